"""The `eegtl` command. Nothing heavy is imported before a subcommand needs it."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from eegtl import __version__
from eegtl.errors import EegtlError, describe
from eegtl.progress import show_progress
from eegtl.registry import import_modules

# Each has a module here with `add_arguments` and `run`. Hydra parses those of `train`.
_COMMANDS = {
    "inspect": "what would be loaded, and what looks wrong",
    "report": "rebuild a run's report, or merge runs into one",
    "predict": "decode a new person's recording",
    "live": "decode an amplifier's LSL stream, or list the streams",
    "record": "save an amplifier's LSL stream, and show cues",
    "replay": "play a recording as LSL streams",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit status. EEGTL_DEBUG=1 shows tracebacks."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    debug = os.environ.get("EEGTL_DEBUG", "0") not in ("", "0")
    show_progress(logging.DEBUG if debug else logging.INFO)
    try:
        imports, arguments = _import_option().parse_known_args(arguments)
        import_modules(imports.modules)
        if arguments[:1] == ["train"]:
            from eegtl.api.launch import train

            train(arguments[1:])
        else:
            parsed = _parse(arguments)
            parsed.run(parsed)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    except Exception as error:
        if debug:
            raise
        hint = "" if isinstance(error, EegtlError | OSError) else " (EEGTL_DEBUG=1 shows where.)"
        print(f"Error: {describe(error)}{hint}", file=sys.stderr)
        return 1
    return 0


def _parse(arguments: list[str]) -> argparse.Namespace:
    """argparse alone would refuse settings that follow an option."""
    parser = _parser()
    parsed, rest = parser.parse_known_args(arguments)
    if rest and (not hasattr(parsed, "settings") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        parsed.settings = [*parsed.settings, *rest]
    return parsed


def _import_option() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="eegtl", add_help=False, allow_abbrev=False)
    parser.add_argument(
        "--import",
        dest="modules",
        action="append",
        default=[],
        metavar="MODULE",
        help="with any command: first import a module that holds your networks or methods",
    )
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="eegtl",
        description="Transfer learning for EEG brain-computer interfaces.",
        parents=[_import_option()],
    )
    parser.add_argument("--version", action="version", version=f"eegtl {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("train", help="run an experiment: eegtl train experiment=loso_ea")

    for name, purpose in _COMMANDS.items():
        module = import_module(f"eegtl.cli.{name}")
        command = commands.add_parser(name, help=purpose, parents=[_import_option()])
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
