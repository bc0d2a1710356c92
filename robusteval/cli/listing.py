"""`robusteval attacks`."""

from __future__ import annotations

import argparse
import dataclasses
import textwrap

from robusteval.attacks.registry import ATTACKS, DEFAULT_ATTACK, make_attack


def attacks_command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("robusteval attacks", description="List the attacks and their options.")
    parser.add_argument("names", nargs="*", help="show only these")
    for name in parser.parse_args(arguments).names or ATTACKS:
        attack = make_attack(name)
        print(
            f"{name}{' (the default)' * (name == DEFAULT_ATTACK)}: {', '.join(attack.norms)}; {', '.join(attack.goals)}"
        )
        for text in (" ".join((type(attack).__doc__ or "").split()), attack.citation):
            print(textwrap.fill(text, 110, initial_indent="  ", subsequent_indent="  "))
        for field in dataclasses.fields(attack):
            setting = f"    {field.name} = {getattr(attack, field.name)}".ljust(31) + " "
            print(
                textwrap.fill(field.metadata.get("text", "-"), 110, initial_indent=setting, subsequent_indent=" " * 32)
            )
        print()
    return 0
