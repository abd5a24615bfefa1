"""Choosing and judging the covariate whose coefficient is fixed."""

from collections.abc import Collection, Mapping, Sequence

from torch_semiparam.errors import DataError, listing
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.start import Start

# Every other coefficient is a ratio to the normalised one. By its t statistic:
WEAK = 4.0  # below this at the start, such ratios are far from normal
SKEWED = 4.5  # below this at the end of the fit, their spread can be 1.5 times their standard error
HOPELESS = 2.0  # below this, not even their sign is known
_MANY_VALUES = 20
_AS_GOOD = 0.75  # of another t statistic: near 4, a difference of one standard error


def favourites(distinct: Mapping[int, int], plain: Collection[int]) -> list[int]:
    """Return the columns that `choose` prefers, whose t statistics the start must settle.

    ``distinct`` counts each candidate's values; ``plain`` ones are no power or product.
    """
    smooth = [j for j in distinct if distinct[j] >= _MANY_VALUES] or list(distinct)
    return [j for j in smooth if j in plain] or smooth


def choose(start: Start, distinct: Mapping[int, int], plain: Collection[int]) -> int:
    """Pick the strongest column with many values; if none is clearly significant, the strongest.

    Among those, a ``plain`` one goes before a power or a product, unless the fit would be the less
    reliable for it: a ratio to the coefficient of ``age²`` is hard to read.
    """
    strength = start.t_values.abs().nan_to_num(0).tolist()
    usable = [j for j in distinct if j not in start.separated] or list(distinct)
    smooth = [j for j in usable if distinct[j] >= _MANY_VALUES and strength[j] >= WEAK]
    best = max(smooth or usable, key=strength.__getitem__)
    passed = max(bar for bar in (0, HOPELESS, WEAK, SKEWED) if strength[best] >= bar)
    least = max(passed, min(SKEWED, _AS_GOOD * strength[best]))
    readable = [j for j in smooth or usable if j in plain and strength[j] >= least]
    return max(readable, key=strength.__getitem__, default=best)


def separation(start: Start, names: Sequence[str]) -> list[str]:
    """Return a warning if the start has no maximum along some columns."""
    if not start.separated:
        return []
    return [
        f"{listing([names[j] for j in start.separated])}: quasi-complete separation. Some "
        "rows are predicted perfectly along these columns, so their coefficients and standard "
        "errors mean nothing; drop or pool them"
    ]


def judge(
    start: Start,
    names: Sequence[str],
    distinct: Mapping[int, int],
    plain: Collection[int],
    weak_instruments: bool = False,
) -> list[str]:
    """Return warnings about the start with column 0 normalised.

    A weak normalised covariate spoils the ratios, but not predictions or effects. So it is an error
    only where no covariate has a clear effect, and ``weak_instruments``, which loosen every
    coefficient, do not explain that.
    """
    found = separation(start, names)
    strength, best = abs(float(start.t_values[0])), choose(start, distinct, plain)
    if strength >= WEAK:
        return found
    better = abs(float(start.t_values[best]))
    remedy = "no continuous covariate is clearly stronger, so add one or use more rows"
    if best != 0 and better >= HOPELESS and not better <= strength:
        remedy = f"normalise {names[best]!r} instead (|t| = {better:.1f})"
    elif weak_instruments:
        remedy = "the weak instruments leave no covariate clearly stronger"
    model = f"{FAMILIES[start.family].title} fit"
    problem = f"the normalised covariate {names[0]!r} is weak (|t| = {strength:.1f} in a {model})"
    clear = weak_instruments or float(start.t_values.abs().nan_to_num(0).max()) >= WEAK
    if not (strength >= HOPELESS or (clear and strength > 0)):
        raise DataError(
            f"{problem}: it may have no effect, or none that is monotone, and every coefficient "
            f"would be a ratio to it; {remedy}"
        )
    return [*found, f"{problem}, so the intervals of the ratios to it are unreliable; {remedy}"]
