"""What ``fit`` was asked for, from its flags and config files."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from importlib.resources import files
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser
from lightning.pytorch import Trainer

from torch_semiparam.cli.parsing import PARAMETRIC, parser_of, refuse_repeats
from torch_semiparam.config import Config, read_config
from torch_semiparam.data.columns.roles import ROLES
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError, listing

# What a config file may hold for the options that the parser leaves as they were typed. Read as
# YAML, a label such as "no" or "01" on the command line would lose its spelling.
_TEXT = (str, "text (put it in quotes)")
_KINDS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(["formula", "method", *ROLES, "vcov", "outcome", "out"], _TEXT),
    **dict.fromkeys(["efficient", "json"], (bool, "true or false")),
    "normalize": (str | bool, "a name, or false"),
    "effects": (str | bool, "true, or a list of names"),
    "compare": (str | bool, "true, or the name of a family"),
    "positive": (str | int | float, "one label or number"),
    "penalty": (str | int | float, "a number, or auto"),
}
_OPTIONS = ["formula", "normalize", "method", "efficient", *ROLES, "vcov", "outcome", "positive"]
_OPTIONS += ["seed", "penalty"]


@dataclass(frozen=True)
class Request:
    """The settings of one ``fit`` command.

    Attributes:
        options: the arguments of `fit` that have a flag of the same name.
        effects: the variables whose effects are wanted; empty for all, and None for none.
        compare: the parametric family to add; True for the outcome's usual one.
    """

    file: str
    options: dict[str, Any]
    read: ReadOptions
    config: Config
    out: str | None
    json: bool
    effects: list[str] | None
    compare: str | bool

    def resolved(self) -> dict[str, Any]:
        """Return every setting, as a config file holds them."""
        config = asdict(self.config)
        return {"format": config["format"], **self.options, "read": asdict(self.read), **config}

    def trainer(self) -> dict[str, Any]:
        """Check the ``trainer`` section, and build the objects that ``class_path`` names."""
        if not self.config.trainer:
            return {}
        parser = ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)
        built = parser.instantiate(parser.parse_object({"trainer": self.config.trainer})).trainer
        return {key: built[key] for key in self.config.trainer}


def parse_request(arguments: list[str]) -> Request:
    refuse_repeats(arguments, {"--cluster": "firm year", "--effects": "age income"})
    given = parser_of("fit").parse_args(_configs_first(arguments)).as_dict()
    for key, (kind, words) in _KINDS.items():
        several = key in ("cluster", "effects") and isinstance(given[key], list)
        for value in given[key] if several else [given[key]]:
            if value is not None and not isinstance(value, kind):
                raise DataError(f"in the config, {key} must be {words}, not {value!r}")
    if given["formula"] is None:
        raise DataError("give --formula, such as --formula 'y ~ x1 + x2', or a config that has one")
    options = {key: given[key] for key in _OPTIONS}
    with suppress(TypeError, ValueError):
        options["penalty"] = float(options["penalty"])
    config = read_config({field.name: given[field.name] for field in fields(Config)})
    read = ReadOptions(**given["read"])
    added = _effects(given["effects"]), _family_to_compare(given["compare"], given["method"])
    return Request(given["FILE"], options, read, config, given["out"], bool(given["json"]), *added)


def _effects(given: list[str] | str | bool | None) -> list[str] | None:
    if given is None or isinstance(given, bool):
        return [] if given else None
    return [given] if isinstance(given, str) else given


def _family_to_compare(given: str | bool | None, method: str) -> str | bool:
    if isinstance(given, str) and given not in PARAMETRIC:
        raise DataError(f"--compare takes one of {listing(PARAMETRIC)}, or nothing; not {given!r}")
    if given and method in PARAMETRIC:
        raise DataError(f"--compare adds a parametric fit to another; leave out --method {method}")
    return given or False


def _configs_first(arguments: list[str]) -> list[str]:
    """Move ``--config`` to the front: the later setting wins, and a flag should beat a file."""
    configs, others = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = argument.partition("=")
        if previous == "--config":
            configs.append(_packaged(argument))
        elif flag == "--config":
            configs.append(flag + equals + _packaged(value))
        else:
            others.append(argument)
    return arguments if configs[-1:] == ["--config"] else configs + others


def _packaged(name: str) -> str:
    """Return the path of the config that ships under this name, unless the user has one."""
    shipped = files("torch_semiparam") / "configs" / f"{name}.yaml"
    return (
        str(shipped) if name.isalnum() and shipped.is_file() and not Path(name).is_file() else name
    )
