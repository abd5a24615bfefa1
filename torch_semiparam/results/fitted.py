"""A module with its record: what every table, plot and test starts from."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torch_semiparam.data.checks.ordered import Categories
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.serialization import load_layout
from torch_semiparam.data.formula.terms import MAX_COLUMNS, Part, Product
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError, DataWarning
from torch_semiparam.estimands.bands import Linearised
from torch_semiparam.estimands.goodness import looks_binary
from torch_semiparam.estimands.ordered import Combination
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.ordered import MOST_WITH_ERRORS
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES, natural_bounds
from torch_semiparam.results.labels import tidy
from torch_semiparam.results.wald import critical_value
from torch_semiparam.variance.clusters import Degrees
from torch_semiparam.variance.joint import JointCovariance
from torch_semiparam.variance.sandwich import Sandwich

# With fewer rows for each fixed effect than these, the bias passes about 5%; see docs/panels.md.
_ROWS_FOR_EFFECTS, _ROWS_FOR_LINK = 7.5, 19.5
_FEWEST_LEVELS = 30  # with fewer fixed effects, noise outweighs that bias
INTERCEPT = -1  # its place among the columns, where the coefficients are raw
_FEW_COLUMNS = 200  # past which the whole covariance is cheaper than a solve for each
NESTED = (
    "the model has an effect for each cluster or for levels within them, whose errors clusters "
    "cannot show; average over many clusters, or fit without cluster="
)
SHRUNKEN = (
    "a ridge biases the coefficients towards 0 by an amount that no standard error shows; judge "
    "the model on held-out rows, or fit without the penalty"
)
PARTIAL = "a saved model of over 8,000 columns keeps no errors for its fixed effects; fit it again"


class Fitted:
    """A fitted module and its record, with all that is derived from the two.

    A *column* is a coefficient's position in the module, or `INTERCEPT`. ``trusted`` is False
    where the formula came from a file, and so may not run any code.
    """

    def __init__(
        self, module: MonotoneIndex, record: Record, context: Mapping[str, Any] | None
    ) -> None:
        self.module, self.record, self.context = module, record, context
        self.trusted = True

    def __getstate__(self) -> dict[str, Any]:
        # The context may hold whole columns; the encoding keeps only what its factors need.
        state = {"module": self.module, "record": self.record, "trusted": self.trusted}
        if self.context or "encoding" in vars(self):
            state["encoding"] = self.encoding
        return {**state, "context": None}

    @cached_property
    def encoding(self) -> Encoding:
        if self.record.encoding is not None:
            return Encoding.from_dict(self.record.encoding, self.trusted, self.context)
        factors = {name: Factor(name, True, [name], {}) for name in self.record.names}
        return Encoding(None, factors, self.layout, {})

    @property
    def formula_context(self) -> dict[str, Any]:
        """The caller's variables, and those that the formula's factors stored in the fit."""
        factors = self.encoding.factors.values()
        return {**(self.context or {}), **{k: v for f in factors for k, v in f.context.items()}}

    @cached_property
    def layout(self) -> Layout:
        """The columns, which unlike the `encoding` need none of the caller's functions."""
        if self.record.encoding is not None:
            return load_layout(self.record.encoding["layout"])
        names = self.record.names
        return Layout([Product(name, (Part(name),)) for name in names], list(range(len(names))))

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """The positions of each term's columns."""
        layout = self.layout
        spans = [(layout.dense[j], range(i, i + 1)) for i, j in enumerate(layout.order)]
        terms: dict[str, list[np.ndarray]] = {}
        for product, span in spans + layout.spans:
            terms.setdefault(product.term, []).append(np.arange(span.start, span.stop))
        constant = {"Intercept": np.array([INTERCEPT])} if self.has_intercept else {}
        return constant | {term: np.concatenate(parts) for term, parts in terms.items()}

    @cached_property
    def coefficient_groups(self) -> dict[str, list[int]]:
        """The columns that each name of a coefficient or a term stands for."""
        absorbed = self.layout.absorbed if self.wide else ()
        groups = {term: cs.tolist() for term, cs in self.terms.items() if term not in absorbed}
        groups = {term[2:-1]: cs for term, cs in groups.items() if term.startswith("C(")} | groups
        own = dict(zip(self.names(self.listed), self.listed[:, None].tolist(), strict=True))
        return groups | {tidy(name): columns for name, columns in own.items()} | own

    @property
    def has_intercept(self) -> bool:
        """Whether one is reported. An unknown link or selection term absorbs it."""
        selection = self.record.selection
        raw = not self.record.normalised and self.record.method != "ologit"
        raw = raw and (self.record.penalty is None or self.record.method in FAMILIES)
        return raw and (selection is None or bool(selection["heckman"]))

    @property
    def intercept(self) -> float:
        """What the reported index adds to the module's: the intercept, or 0 if there is none."""
        return float(self.coefficients[INTERCEPT]) if self.has_intercept else 0.0

    @property
    def normalize(self) -> str | bool:
        """The value of ``normalize=`` that gives another fit the same scale."""
        return self.record.normalised and self.record.names[0]

    @property
    def wide(self) -> bool:
        """Whether there are fixed effects that the covariance matrix leaves out."""
        return self.module.n_features > MAX_COLUMNS or self.record.selection is not None

    @cached_property
    def listed(self) -> np.ndarray:
        """The positions of the coefficients that a result lists."""
        columns = self.layout.covariates if self.wide else np.arange(self.module.n_features)
        return np.insert(columns, 0, INTERCEPT) if self.has_intercept else columns

    @property
    def covariates(self) -> np.ndarray:
        """The columns of `listed` that are not fixed effects."""
        return self.listed[np.isin(self.listed, [INTERCEPT, *self.layout.covariates])]

    def names(self, columns: np.ndarray) -> list[str]:
        columns = np.asarray(columns)
        own = iter(self.layout.names_at(columns[columns != INTERCEPT]))
        return ["Intercept" if column == INTERCEPT else next(own) for column in columns.tolist()]

    @property
    def separated(self) -> bool:
        """Whether the fit dropped rows whose outcome it could predict perfectly."""
        reasons = self.report.dropped_rows if self.report else {}
        return any(why.startswith("outcome ") for why in reasons)

    @cached_property
    def rows_per_level(self) -> float:
        """The rows for each fixed effect; infinite where their number causes no bias."""
        levels = sum(len(span) for product, span in self.layout.spans if not product.slope)
        unbiased = levels < _FEWEST_LEVELS or self.record.method in ("poisson", "ols")
        return np.inf if unbiased or self.record.penalty else self.record.nobs / levels

    @property
    def warnings(self) -> list[str]:
        """The record's warnings, and one more if units are too short for average effects."""
        if self.rows_per_level >= _ROWS_FOR_EFFECTS:
            return self.record.warnings
        short = (
            f"there are only {self.rows_per_level:.1f} rows for each fixed effect, so marginal "
            "effects, predictions and the link are biased; compare with mundlak()"
        )
        return [*self.record.warnings, short]

    @property
    def notes(self) -> list[str]:
        if not _ROWS_FOR_EFFECTS <= self.rows_per_level < _ROWS_FOR_LINK:
            return self.record.notes
        short = (
            f"with {self.rows_per_level:.1f} rows for each fixed effect, the link is too steep and "
            "single predictions too extreme; ratios and average effects usually suffer less"
        )
        return [*self.record.notes, short]

    def warn_of_short_units(self) -> None:
        for text in self.warnings[len(self.record.warnings) :]:
            warnings.warn(text, DataWarning, stacklevel=4)

    @cached_property
    def categories(self) -> Categories | None:
        """The categories of an ordered outcome, or None."""
        stored = self.report and self.report.categories
        return Categories(**stored) if stored else None

    @cached_property
    def outcomes(self) -> list[tuple[tuple[Any, ...], Linearised]]:
        """The label and model of each thing to average: the mean, or each category's chance."""
        if (categories := self.categories) is None:
            return [((), self.linearised)]
        if self.head.link.thresholds is None or len(categories.labels) > MOST_WITH_ERRORS:
            raise DataError(
                f"effects and averages are for up to {MOST_WITH_ERRORS} ordered categories; cut "
                "the outcome into fewer, or leave out outcome='ordered' for effects on its mean"
            )
        models = Combination.of_categories(self.head)
        return [((label,), own) for label, own in zip(categories.labels, models, strict=True)]

    def refuse_penalised(self, purpose: str) -> None:
        if self.record.penalty is not None:
            raise DataError(f"there is no {purpose} under penalty=: {SHRUNKEN}")

    def refuse_ordered(self, method: str) -> None:
        if self.categories is not None:
            raise DataError(f"{method} cannot be combined with an ordered outcome")

    @property
    def exposure(self) -> str | None:
        return self.report.exposure if self.report else None

    @cached_property
    def report(self) -> Report | None:
        return None if self.record.report is None else Report.from_dict(self.record.report)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The coefficients by column; raw ones end with the intercept."""
        values, link = self.module.coefficients.detach().cpu().double().numpy(), self.module.link
        if self.record.normalised or (self.record.penalty and not self.has_intercept):
            return values
        return np.append(values, float(link.gamma[0].double() - link.location.double()))

    @cached_property
    def joint(self) -> JointCovariance | None:
        """The covariance of β and the link's γ; None if no errors were estimated."""
        return self.module.joint_covariance()

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """Return the covariance of ``columns``; NaN for a normalised or unidentified one."""
        if self.joint is None:
            return np.full((len(columns), len(columns)), np.nan)
        constant = columns == INTERCEPT
        matrix = self.joint.of_columns(torch.from_numpy(columns * ~constant)).numpy()
        if constant.any():
            with_all = self._with_intercept(columns * ~constant)
            matrix[constant], matrix[:, constant] = with_all[:-1], with_all[:-1, None]
            matrix[np.ix_(constant, constant)] = with_all[-1]
        return matrix

    def _with_intercept(self, columns: np.ndarray) -> np.ndarray:
        """Return the intercept's covariances with some coefficients, and last with itself."""
        assert self.joint is not None
        centre, width = self.head.centre, self.module.n_features
        gradient = torch.cat(
            [-centre, centre.new_zeros(width - len(centre)), centre.new_tensor([1, 0])]
        )
        if len(columns) > _FEW_COLUMNS and not self.wide:
            image = self.joint.whole @ gradient
            return np.append(image.numpy()[columns], float(image @ gradient))
        units = torch.nn.functional.pad(self.joint.units(torch.from_numpy(columns)), (0, 2))
        functions = torch.cat([units, gradient[None]])
        return self.joint.of_functions(functions[:, :width], functions[:, width:])[-1].numpy()

    def other_bases(self, other: Fitted) -> list[str]:
        """Return the factors that a fit to other rows measures from another base level."""
        layouts = self.layout, other.layout
        shared = [factor for factor in layouts[0].levels if factor in layouts[1].levels]
        return [f for f in shared if len({own.levels[f][own.baseline(f)] for own in layouts}) > 1]

    def is_fixed(self, columns: np.ndarray) -> np.ndarray:
        """Flag the normalised coefficient."""
        return (columns == 0) & self.record.normalised

    def std_errors(self, columns: np.ndarray) -> np.ndarray:
        """Return the standard errors of ``columns``; NaN also for levels nested in clusters."""
        if self.joint is None:
            return np.full(len(columns), np.nan)
        constant = columns == INTERCEPT
        errors = self.joint.column_variances(torch.from_numpy(columns * ~constant)).sqrt().numpy()
        if constant.any():
            errors[constant] = np.sqrt(self._with_intercept(columns[:0]))
        return np.where(self.degrees.is_withheld(columns), np.nan, errors)

    @property
    def influence(self) -> Sandwich | None:
        """The scores and the bread, if the errors of averages need them and the model has them."""
        kept, report = self.module.link.influence or self.joint, self.report
        needed = report is None or report.weights or report.clusters or report.strata
        return kept if needed and isinstance(kept, Sandwich) and kept.scores is not None else None

    def critical_value(self, alpha: float) -> float:
        """Return the standard errors on either side of an interval for the link or a prediction."""
        return critical_value(alpha, self.degrees.of_clusters())

    @cached_property
    def degrees(self) -> Degrees:
        return Degrees.from_dict(self.record.degrees)

    def covariance_with(self, gradient: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the covariances of ``gradient'β`` with ``columns``, and last its variance."""
        assert self.joint is not None
        if np.count_nonzero(gradient) == np.count_nonzero(gradient[columns]):
            known = np.nan_to_num(self.covariance(columns)) @ gradient[columns]
            return np.append(known, known @ gradient[columns])
        if not self.wide and (self.module.absorbed is None or len(columns) > _FEW_COLUMNS):
            free = self.module.covariance.cpu().double().nan_to_num(0.0).numpy() @ gradient[1:]
            return np.append(np.append(0.0, free)[columns], free @ gradient[1:])
        units = self.joint.units(torch.from_numpy(columns))
        in_beta = torch.cat([units, torch.from_numpy(gradient)[None]])
        in_gamma = in_beta.new_zeros(len(in_beta), self.joint.link_size)
        return self.joint.of_functions(in_beta, in_gamma)[-1].numpy()

    @property
    def index_covariance(self) -> np.ndarray | None:
        """Each column's covariance with the index over the fit's rows, if that was stored."""
        stored = self.module.index_covariance
        return stored.cpu().double().numpy() if stored.numel() else None

    @property
    def has_link(self) -> bool:
        return self.module.link.family != "unfitted"

    @property
    def has_bands(self) -> bool:
        return self.joint is not None

    @property
    def binary(self) -> bool:
        if self.report is not None:
            return self.report.kind == "binary"
        return self.has_link and looks_binary(self.head.link, self.record.nobs)

    @property
    def outcome_bounds(self) -> tuple[float, float]:
        """The range that the outcome is taken to lie in: a share's, an amount's, or any."""
        if self.binary:
            return 0.0, 1.0
        if (extremes := self.module.link.extremes).numel():
            return natural_bounds(*extremes.tolist())
        return (0.0 if self.report and self.report.kind == "count" else -torch.inf), torch.inf

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the model's mean can be, for a unit of exposure."""
        family = FAMILIES.get(self.module.link.family)
        return family.bounds if family else self.outcome_bounds

    @property
    def rivals(self) -> list[str]:
        """The parametric links to compare with, the usual one first."""
        if self.categories:
            return ["ologit"]
        if self.binary:
            return ["logit", "probit"]
        low, high = self.outcome_bounds
        usual = ["logit", "probit"] if high == 1 else ["poisson", "ols"] if low == 0 else ["ols"]
        # A count or a share has a usual model, even where least squares gave the better start.
        counts = self.report is not None and (self.report.kind == "count" or self.exposure)
        first = (
            "poisson" if counts else "logit" if high == 1 else self.module.link.pilot or usual[0]
        )
        return list(dict.fromkeys([first, *usual]))[:2]

    @cached_property
    def head(self) -> MonotoneIndex:
        """The module, with a link, in float64 on the CPU."""
        self.require_link()
        beta = self.module.beta
        if beta.is_cpu and beta.dtype == torch.float64:
            return self.module
        return copy.deepcopy(self.module).to("cpu", torch.float64)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.head)

    def require_link(self) -> None:
        if not self.has_link:
            raise DataError(f"the model has no link, because the run {self.record.failure}")

    def require_variance(self, purpose: str) -> None:
        self.require_link()
        self.refuse_penalised(purpose)
        if not self.has_bands:
            raise DataError(
                f"no standard errors were estimated, so there can be no {purpose}; train with the "
                "SubsampleCovariance callback"
            )
