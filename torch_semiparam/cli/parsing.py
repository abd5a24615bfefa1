"""The parser that the commands share."""

from jsonargparse import ArgumentParser

from torch_semiparam.cli.console import PROGRAM


def new_parser(command: str, usage: str, description: str) -> ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    return ArgumentParser(
        prog=f"{PROGRAM} {command}",
        usage=f"%(prog)s {usage}",
        description=description,
        allow_abbrev=False,
        exit_on_error=False,
        print_config=None,
    )
