"""Each command's flags. Nothing heavy is imported until they are parsed, so help is quick."""

import argparse
from collections.abc import Callable
from typing import Any

from torch_semiparam.cli.console import PROGRAM
from torch_semiparam.errors import DataError

COMMANDS = {
    "fit": "estimate a model from a file and a formula",
    "selection": "estimate a two-step selection model from a file and two formulas",
    "effects": "average the effects or predictions of a saved model, by group and at values",
    "predict": "apply a saved model to the rows of a file",
    "simulate": "write a table drawn from the paper's Monte Carlo design",
}
PARAMETRIC = ("logit", "probit", "poisson", "ols", "ologit")
HELP, FULL_HELP = ("-h", "--help"), "--help-all"

_MODEL = "a saved model, or the folder that fit --out wrote"
_ROWS_OUT = "a .csv, .csv.gz or .parquet file; by default, CSV goes to standard output"
_READ = "--read.delimiter, --read.missing, --read.sheet and others say how to read a file. "
_SETTINGS = "Every key of a config is a flag too, as in --trainer.max_steps 500. "

Add = Callable[..., Any]


def _fit(add: Add) -> None:
    add("FILE", help="CSV, Parquet (also a folder), Feather, Stata, SPSS, SAS or a workbook")
    add(
        "--formula",
        help="as in 'y ~ x + np.log(z) + C(g)'; fixed effects as 'y ~ x | firm'; instruments as "
        "'y ~ x + [e ~ q]'",
    )
    add("--normalize", metavar="NAME", help="the covariate whose coefficient is fixed at 1 or -1")
    add(
        "--no-normalize",
        dest="normalize",
        action="store_const",
        const=False,
        help="with a known link: raw coefficients and an intercept",
    )
    add(
        "--method",
        default="kmbgd",
        help="kmbgd (the default), akmbgd (one pass), kbgd or sbgd; or, with a known link, "
        + ", ".join(PARAMETRIC),
    )
    add("--outcome", metavar="ordered", help="give each threshold of the outcome its own link")
    add("--penalty", help="a ridge, for prediction: its size, or auto")
    _design(add)
    add("--exposure", metavar="NAME", help="the column of time or size at risk, for a rate")
    add("--trials", metavar="NAME", help="the outcome counts the successes in so many trials")
    add("--effects", metavar="NAME", nargs="*", help="add the marginal effects of these, or of all")
    add(
        "--compare",
        metavar="FAMILY",
        nargs="?",
        const=True,
        help="add a parametric fit and the test of its link; by default the outcome's usual one",
    )
    add("--config", action="config", help="a YAML file with any of these options, or 'paper'")
    add("--out", metavar="DIR", help="keep the model, tables and plots here, and resume from it")
    add("--json", action="store_true", help="print JSON instead of the tables")


def _design(add: Add) -> None:
    add("--efficient", action="store_true", help="weight the score as Klein and Spady do")
    add("--weights", metavar="NAME", help="the column of sampling weights")
    add("--cluster", metavar="NAME", nargs="+", help="one or two columns of clusters")
    add(
        "--vcov", metavar="KIND", help="CR1 or CR3 clustered errors; by default CR3 if they are few"
    )
    add("--strata", metavar="NAME", help="the column of a survey's strata")
    add(
        "--freq_weights",
        "--freq-weights",
        metavar="NAME",
        help="the observations that a row stands for",
    )
    add("--positive", metavar="VALUE", help="the value of a binary outcome that is the event")
    add("--seed", type=int, default=0, help="for the minibatches")


def _selection(add: Add) -> None:
    add("FILE", help="a table, as for fit")
    add("--selection", required=True, help="the first step's formula, as in 'works ~ age + kids'")
    add("--outcome", required=True, help="the formula for the selected rows, as in 'wage ~ age'")
    add("--normalize", metavar="NAME", help="the first step's normalised covariate")
    add("--method", default="kmbgd", help="kmbgd (the default), or probit for Heckman's estimator")
    _design(add)
    add("--out", metavar="FILE", help="write the table to a .txt, .md, .tex, .html or .csv file")
    add("--save", metavar="FILE", help="save the model to a .tsp file")


def _effects(add: Add) -> None:
    add("MODEL", help=_MODEL)
    add("FILE", help="the rows to average over, usually those of the fit")
    add("--variables", metavar="NAME", nargs="+", help="by default all")
    add("--by", metavar="NAME", nargs="+", help="average each group of these columns on its own")
    add("--at", metavar="NAME=V,V", nargs="+", help="give every row each value, as in age=30,60")
    add(
        "--method",
        choices=("dydx", "eyex", "eydx", "dyex"),
        help="dydx (the default) for derivatives, eyex for elasticities",
    )
    add("--predictions", action="store_true", help="average the predictions instead")
    add("--alpha", type=float, default=0.05, help="0.05 gives 95%% intervals")
    add("--out", metavar="FILE", help="a .txt, .md, .tex, .html or .csv file; by default, print")


def _predict(add: Add) -> None:
    add("MODEL", help=_MODEL)
    add("FILE", help="a table with the model's covariates")
    add("--alpha", type=float, help="add a confidence band: 0.05 gives 95%%")
    add("--kind", help="mean, index; for an ordered outcome also probabilities, quantile or cdf")
    add("--q", type=float, nargs="+", help="the quantiles, as in 0.1 0.9")
    add("--at", nargs="+", help="the values of the outcome at which the cdf is wanted")
    add("--unseen", default="nan", help="for a new level: nan (the default), mean or error")
    add("--exposure", metavar="NAME", help="another column of exposure, or a number: 1 gives rates")
    add("--out", metavar="FILE", help=_ROWS_OUT)


def _simulate(add: Add) -> None:
    add("ROWS", type=int, help="the number of rows")
    add("--errors", default="cauchy", help="cauchy (the default), t4, chi2 or normal")
    add("--seed", type=int, default=0, help="the same seed gives the same table")
    add("--out", metavar="FILE", help=_ROWS_OUT)


# For each command: its usage, what adds its own flags, and the help on those of library classes.
_FLAGS = {
    "fit": ("FILE --formula FORMULA", _fit, _READ + _SETTINGS),
    "selection": ("FILE --selection FORMULA --outcome FORMULA", _selection, _READ),
    "effects": ("MODEL FILE", _effects, _READ),
    "predict": ("MODEL FILE", _predict, _READ),
    "simulate": ("ROWS", _simulate, ""),
}


def _heading(command: str) -> dict[str, Any]:
    return {
        "prog": f"{PROGRAM} {command}",
        "usage": f"%(prog)s {_FLAGS[command][0]} [options]",
        "description": COMMANDS[command][0].upper() + COMMANDS[command][1:] + ".",
    }


def short_help(command: str) -> str:
    """Return help on the command's own flags, without those of the library's classes."""
    _, flags, others = _FLAGS[command]
    epilog = others and f"{others}{FULL_HELP} lists them."
    parser = argparse.ArgumentParser(**_heading(command), epilog=epilog)
    parser.register("action", "config", argparse._StoreAction)
    flags(parser.add_argument)
    return parser.format_help()


def parser_of(command: str) -> Any:
    """Return the jsonargparse parser of all the command's flags."""
    from jsonargparse import ArgumentParser

    from torch_semiparam.data.files import ReadOptions

    # An abbreviation that works today would break when a flag is added.
    parser = ArgumentParser(
        **_heading(command), allow_abbrev=False, exit_on_error=False, print_config=None
    )
    _, flags, others = _FLAGS[command]
    flags(parser.add_argument)
    if _READ in others:
        parser.add_class_arguments(ReadOptions, "read")
    if _SETTINGS in others:
        from torch_semiparam.config import Config

        parser.add_class_arguments(Config)
    return parser


def refuse_repeats(arguments: list[str], examples: dict[str, str]) -> None:
    """Raise `DataError` if a flag that takes a list is repeated; only the last would count."""
    for flag, example in examples.items():
        if sum(argument.partition("=")[0] == flag for argument in arguments) > 1:
            raise DataError(f"{flag} is given twice; for several, write {flag} {example}")
