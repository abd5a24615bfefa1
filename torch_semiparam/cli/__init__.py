"""The command line: chooses a command, and turns its ending into an exit status.

A command's module is imported only once chosen, so that ``--help`` starts without torch.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from torch_semiparam import __version__
from torch_semiparam.cli.console import PROGRAM, Status, Termination, plain_streams, say, show
from torch_semiparam.cli.parsing import COMMANDS, FULL_HELP, HELP, parser_of, short_help
from torch_semiparam.errors import DataError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    with plain_streams(), Termination() as termination:
        try:
            name = _parser().parse_args(arguments[:1]).command
            status = _run(name, arguments[1:])
        except (DataError, argparse.ArgumentError, OSError) as error:
            say(f"error: {error}")
            status = Status.BAD_INPUT
        except KeyboardInterrupt:
            say("interrupted")
            status = Status.INTERRUPTED
        except SystemExit as stop:
            status = stop.code or Status.OK
        except Exception:
            # An import or a reader that is cut short can raise an error of its own instead.
            if not termination.received:
                raise
        return int(Status.TERMINATED if termination.received else status)


def _run(command: str, arguments: list[str]) -> int | str:
    if FULL_HELP in arguments:
        show(parser_of(command).format_help())
    elif set(HELP) & set(arguments):
        show(short_help(command))
    else:
        return import_module(f"{__name__}.{command}").run(arguments)
    return Status.OK


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="Monotone index models with an unknown link.",
        epilog=f"'{PROGRAM} COMMAND --help' lists a command's options.",
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
