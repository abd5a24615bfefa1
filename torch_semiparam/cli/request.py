"""What ``fit`` was asked for, from its flags and config files."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import Any, get_args

from jsonargparse import ArgumentParser
from lightning.pytorch import Trainer

from torch_semiparam.api import Method
from torch_semiparam.cli.parsing import new_parser
from torch_semiparam.config import Config, read_config
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError

# What a config file may hold for the options that the parser leaves as they were typed. Read as
# YAML, a label such as "no" or "01" on the command line would lose its spelling.
_TEXT = (str, "text (put it in quotes)")
_SWITCH = (bool, "true or false")
_KINDS: dict[str, tuple[Any, str]] = {
    "formula": _TEXT,
    "normalize": _TEXT,
    "weights": _TEXT,
    "cluster": _TEXT,
    "out": _TEXT,
    "positive": (str | int | float, "one label or number"),
    "efficient": _SWITCH,
    "json": _SWITCH,
}
_OPTIONS = ("formula", "normalize", "method", "efficient", "weights", "cluster", "positive", "seed")


@dataclass(frozen=True)
class Request:
    """``options`` are the arguments of `fit` that have a flag of the same name."""

    file: str
    options: dict[str, Any]
    read: ReadOptions
    config: Config
    out: str | None
    json: bool

    def resolved(self) -> dict[str, Any]:
        """Every setting, as a config file holds them."""
        config = asdict(self.config)
        return {"format": config["format"], **self.options, "read": asdict(self.read), **config}

    def trainer(self) -> dict[str, Any]:
        """The ``trainer`` section, checked, with the objects that ``class_path`` names built."""
        if not self.config.trainer:
            return {}
        parser = ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Trainer, "trainer", instantiate=False)
        built = parser.instantiate(parser.parse_object({"trainer": self.config.trainer})).trainer
        return {key: built[key] for key in self.config.trainer}


def parse_request(arguments: list[str]) -> Request:
    if sum(argument.partition("=")[0] == "--cluster" for argument in arguments) > 1:
        raise DataError("--cluster is given twice; for two ways, write --cluster firm year")
    given = _parser().parse_args(_configs_first(arguments)).as_dict()
    for key, (kind, words) in _KINDS.items():
        several = key == "cluster" and isinstance(given[key], list)
        for value in given[key] if several else [given[key]]:
            if value is not None and not isinstance(value, kind):
                raise DataError(f"in the config, {key} must be {words}, not {value!r}")
    if given["formula"] is None:
        raise DataError("give --formula, such as --formula 'y ~ x1 + x2', or a config that has one")
    options = {key: given[key] for key in _OPTIONS}
    config = read_config({field.name: given[field.name] for field in fields(Config)})
    read = ReadOptions(**given["read"])
    return Request(given["FILE"], options, read, config, given["out"], bool(given["json"]))


def _configs_first(arguments: list[str]) -> list[str]:
    """The parser lets the later of two settings win, but a flag should beat a file anywhere."""
    configs, others = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if previous == "--config" or argument.partition("=")[0] == "--config":
            configs.append(argument)
        else:
            others.append(argument)
    return arguments if configs[-1:] == ["--config"] else configs + others


def _parser() -> ArgumentParser:
    parser = new_parser(
        "fit", "FILE --formula FORMULA [options]", "Estimate a monotone index model."
    )
    add = parser.add_argument
    add("FILE", help="CSV, Parquet (also a folder), Feather, Stata, SPSS, SAS or a workbook")
    add("--formula", help="as in 'y ~ x + np.log(z) + C(g)'")
    add("--normalize", metavar="NAME", help="the covariate whose coefficient is fixed at 1 or -1")
    add("--method", choices=get_args(Method), default="kmbgd", help="the estimator")
    add("--efficient", action="store_true", help="weight the score as Klein and Spady do")
    add("--weights", metavar="NAME", help="the column of sampling weights")
    add("--cluster", metavar="NAME", nargs="+", help="one or two columns of clusters")
    add("--positive", metavar="VALUE", help="the value of a binary outcome that is the event")
    add("--seed", type=int, default=0, help="for the minibatches")
    add("--config", action="config", help="a YAML file with any of these options")
    add("--out", metavar="DIR", help="keep the model, tables and plots here, and resume from it")
    add("--json", action="store_true", help="print JSON instead of the table")
    parser.add_class_arguments(ReadOptions, "read")
    parser.add_class_arguments(Config)
    return parser
