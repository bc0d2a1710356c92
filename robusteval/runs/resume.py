"""Deciding whether a folder's run is the one that is asked for."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from robusteval.attacks.base import Attack
from robusteval.errors import InputError
from robusteval.models.fingerprints import same_fingerprint
from robusteval.runs.files import json_safe
from robusteval.runs.folder import Manifest, read_manifest, read_records
from robusteval.runs.journal import holds_answers
from robusteval.runs.outputs import Output

OWN_NAMES = (
    *("summary.json", "records.csv", "curves.npz", "survival.json"),
    *("batches", "originals", "examples", "closest", "reference", "masks"),
    *("findings", "journal", "traffic", "witnesses"),
)
"""What a run keeps beside its run.json, and must be free to write. The files in its subfolders go by their numbers."""


def check_writable(output: Output, pages: Iterable[str]) -> None:
    """Before any work. A run that is resumed leaves its config.yaml as it is."""
    folder = output.folder
    if (folder / "run.json").exists():
        read_manifest(folder)
    elif taken := [name for name in OWN_NAMES if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} is not a run folder, but it holds {taken[0]}. Choose an empty or new folder.")
    else:
        output.check("config.yaml", "run.json")
    output.check_not_read(*OWN_NAMES)
    output.check(*pages)


def check_resumable(folder: Path, wanted: Manifest) -> bool:
    """True if the folder holds this run, False if it holds nothing worth keeping; otherwise it is refused."""
    if not (folder / "run.json").exists():
        return False
    stored = read_manifest(folder)
    changes = list(differences(stored, wanted))
    # Under other settings, the same model's answers in the journal would still hold.
    is_other = not same_fingerprint(stored.model_fingerprint, wanted.model_fingerprint)
    if changes and (read_records(folder) or (is_other and holds_answers(folder))):
        raise changed_error(folder, "run", changes)
    return not changes


def changed_error(folder: Path, kind: str, changes: list[str]) -> InputError:
    return InputError(
        "\n  ".join([f"{folder} holds a different {kind}:", *changes])
        + "\nUndo the change to resume it. To start afresh, choose another folder or delete this one."
    )


def differences(stored: Manifest, wanted: Manifest) -> Iterator[str]:
    before, after = (json.loads(json.dumps(json_safe(m.settings.stored()))) for m in (stored, wanted))
    if before["attack"] != after["attack"]:
        before, after = ({key: side[key] for key in ("attack", "queries", "seed")} for side in (before, after))
    elif method := wanted.settings.method:
        before["attack_options"] |= {name: after["attack_options"][name] for name in _alike(before, method)}
        if stored.settings.guides is None and before["attack_options"].get("surrogate"):  # Format 1 names none.
            before["guides"] = after["guides"]
        elif any("is_parent" not in guide for guide in before["guides"] or [{}]):
            # Formats 1 and 2 know nothing of the parents that `auto` now adds, nor of the pool's pictures.
            names = {guide["name"] for guide in before["guides"] or ()}
            kept = [guide for guide in after["guides"] or () if guide["name"] in names or not guide.get("is_parent")]
            after["guides"] = [
                {key: own[key] for key in ("role", "name", "fingerprint", "is_model")} for own in kept
            ] or None
    for was, now in zip(before.get("guides") or (), after.get("guides") or (), strict=False):
        if same_fingerprint(was["fingerprint"], now["fingerprint"]):
            was["fingerprint"] = now["fingerprint"]
    yield from changed_values(before, after)
    if not same_fingerprint(stored.model_fingerprint, wanted.model_fingerprint):
        yield "the model differs (its weights, layers or normalisation)"
    elif bool((stored.conventions or {}).get("randomised")) < bool((wanted.conventions or {}).get("randomised")):
        yield "the model is now declared as randomised, so its examples need other confirmations"
    old, new = stored.images or {}, wanted.images or {}
    if old.keys() != new.keys():
        yield f"the images differ: there were {len(old)}, and now {len(new)} ({len(new.keys() - old.keys())} new)"
    elif changed := [index for index in old if old[index] != new[index]]:
        yield f"{len(changed)} of the images changed in content or label, the first being number {changed[0]}"
    elif stored.pool_digest != wanted.pool_digest and stored.settings.seed == wanted.settings.seed:
        yield "the pool of start images differs: images were added to the source, removed or changed"


def _alike(stored: dict[str, Any], method: Attack) -> Iterator[str]:
    """Options that mean what they meant in the folder, though they may read differently."""
    was = stored["attack_options"]
    for option in dataclasses.fields(method):
        name, value = option.name, getattr(method, option.name)
        had_default = name not in was or (name, was[name]) in method.former_defaults
        # However a network is named, its fingerprint in `guides` says whether it is the same.
        both_named = name in method.network_options and was.get(name) is not None and value is not None
        if both_named or (had_default and value == option.default):
            yield name


def changed_values(before: Any, after: Any, name: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from changed_values(before.get(key), after.get(key), f"{name}.{key}".lstrip("."))
    elif _are_sections(before) and _are_sections(after) and len(before) == len(after):
        for at, (old, new) in enumerate(zip(before, after, strict=True)):
            yield from changed_values(old, new, f"{name}[{at}]")
    elif before != after:
        yield f"{name} was {str(before)[:60]} and is now {str(after)[:60]}"


def _are_sections(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)
