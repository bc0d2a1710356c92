"""The command line. This file stays light, so that `--help` does not wait for torch."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence

import robusteval
from robusteval.cli.process import prepared_process
from robusteval.cli.short_help import ALL_FLAGS, PAGES, short_help
from robusteval.errors import InputError, choices

COMMANDS = {
    "demo": ("demo", "attack a small bundled digit classifier; needs no network"),
    "check": ("check", "look at the model and the images before a test; takes the same flags"),
    "test": ("test", "attack a model, and write a run folder with a report"),
    "fit": ("fit", "train or fine-tune a model"),
    "compare": ("compare", "run a grid of attacks, models and budgets, or compare finished runs"),
    "extend": ("extend", "go on from a finished run's examples to a larger budget"),
    "export": ("folders", "write a run's examples into folders of their true classes, to train on"),
    "report": ("folders", "write a run's report again"),
    "verify": ("folders", "ask the model about a run's examples again, and recount every figure"),
    "attacks": ("listing", "list the attacks and their options"),
}
USAGE_ERROR = 2
RESUME_HINT = "Finished work is saved; run the same command again to go on."


def _usage() -> str:
    commands = "\n".join(f"  {name:8} {text}" for name, (_, text) in COMMANDS.items())
    return (
        f"usage: robusteval COMMAND [options]\n\n{robusteval.__doc__}\n\n{commands}\n\nEach command has its own --help."
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 1 for a mismatch or a failed write, 2 for bad input, 3 for a missed threshold."""
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"robusteval {robusteval.__version__}" if name == "--version" else _usage())
        return 0
    if name in PAGES and {"-h", "--help"} & set(arguments):
        print(short_help(name))
        return 0
    arguments = ["--help" if argument in (ALL_FLAGS, "--help-all") else argument for argument in arguments]
    try:
        if name not in COMMANDS:
            raise InputError(f"Unknown command '{name}'. {choices(name, COMMANDS)}")
        module = importlib.import_module(f"{__name__}.{COMMANDS[name][0]}")
        with prepared_process():
            return int(getattr(module, f"{name}_command")(arguments))
    except InputError as error:
        return _fail(f"error: {error}", USAGE_ERROR)
    except OSError as error:
        return _fail(f"error: {error}. {RESUME_HINT}", 1)
    except KeyboardInterrupt:
        return _fail(f"interrupted. {RESUME_HINT}", 130)
    except SystemExit as stop:
        # Lightning turns Ctrl-C into exit(1), and SIGTERM into an exit with status 0.
        if isinstance(stop.__context__, KeyboardInterrupt):
            return _fail(f"interrupted. {RESUME_HINT}", 130)
        if type(stop).__name__ == "SIGTERMException":
            return _fail(f"terminated. {RESUME_HINT}", 143)
        return stop.code if isinstance(stop.code, int) else 0


def _fail(message: str, status: int) -> int:
    print(f"robusteval: {message}", file=sys.stderr)
    return status
