"""The compiled loops over a design's rows. Reach them through `fused.loops_over`.

A loop takes arrays that have an entry for each row, then what all rows share, then the sums that
it adds to. A design comes as `fused.arrays` gives it, and an empty ``weight`` stands for ones.
Rows are taken a tile at a time, so that each is read from memory once.

The loops share one file because numba renews its cache only when a loop's own file changes.
"""

# mypy: disable-error-code="no-untyped-def"

import numpy as np
from numba import njit
from numpy import uint64

from torch_semiparam.core.fused import DESIGN, compiled

_TILE = 256  # rows; three copies of 32 columns stay in the second-level cache
_VECTOR, _MATRIX, _STACK = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_GRID = "f8, f8"  # the index at the first node, and the nodes in one unit of it

_part = njit(fastmath={"contract", "reassoc"}, error_model="numpy")


@_part
def _index(dense, codes, values, coefficients, out):
    """``X β``, where β ends with a zero for the baseline."""
    n, d = dense.shape
    for four in range(n // 4):  # side by side, since each sum waits for its last term
        i, a, b, c, e = uint64(4 * four), 0.0, 0.0, 0.0, 0.0
        i1, i2, i3 = i + uint64(1), i + uint64(2), i + uint64(3)
        for j in range(d):
            a += dense[i, j] * coefficients[j]
            b += dense[i1, j] * coefficients[j]
            c += dense[i2, j] * coefficients[j]
            e += dense[i3, j] * coefficients[j]
        out[i], out[i1], out[i2], out[i3] = a, b, c, e
    for row in range(n - n % 4, n):
        out[row] = 0.0
        for j in range(d):
            out[row] += dense[row, j] * coefficients[j]
    for t in range(codes.shape[1]):
        for row in range(n):
            effect = coefficients[uint64(d + codes[row, t])]
            out[row] += effect * values[row, t] if values.shape[1] else effect


@_part
def _add_sums(dense, codes, values, factor, sums):
    """``Xᵀ factor``, with a spare entry for the baseline."""
    n, d = dense.shape
    for four in range(n // 4):
        i = uint64(4 * four)
        i1, i2, i3 = i + uint64(1), i + uint64(2), i + uint64(3)
        a, b, c, e = factor[i], factor[i1], factor[i2], factor[i3]
        for j in range(d):
            sums[j] += a * dense[i, j] + b * dense[i1, j] + c * dense[i2, j] + e * dense[i3, j]
    for row in range(n - n % 4, n):
        for j in range(d):
            sums[j] += factor[row] * dense[row, j]
    for row in range(n if codes.shape[1] else 0):
        for t in range(codes.shape[1]):
            term = factor[row] * values[row, t] if values.shape[1] else factor[row]
            sums[uint64(d + codes[row, t])] += term


@_part
def _centre(dense, centre, rows, columns):
    """``dense − centre``, both row by row and column by column."""
    for i in range(dense.shape[0]):
        for j in range(dense.shape[1]):
            rows[i, j] = columns[j, i] = dense[i, j] - centre[j]


@_part
def _add_gram(rows, columns, codes, values, weight, gram):
    """The lower triangle of ``Xᵀ diag(weight) X``, from the tile that `_centre` filled."""
    n, d, last = len(codes), len(columns), len(columns) - 1
    for j in range(0, d, 2):  # two columns against four, so that a number loaded is used often
        j1 = min(j + 1, last)
        for k in range(0, j1 + 1, 4):
            k0, k1 = uint64(k), uint64(min(k + 1, last))
            k2, k3 = uint64(min(k + 2, last)), uint64(min(k + 3, last))
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for i in range(n):
                a, b = weight[i] * columns[uint64(j), i], weight[i] * columns[uint64(j1), i]
                a0, b0 = a0 + a * columns[k0, i], b0 + b * columns[k0, i]
                a1, b1 = a1 + a * columns[k1, i], b1 + b * columns[k1, i]
                a2, b2 = a2 + a * columns[k2, i], b2 + b * columns[k2, i]
                a3, b3 = a3 + a * columns[k3, i], b3 + b * columns[k3, i]
            for place, (first, second) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                if k + place <= j:
                    gram[j, k + place] += first
                if k + place <= j1 and j1 > j:
                    gram[j1, k + place] += second
    for i in range(n if codes.shape[1] else 0):
        for t in range(codes.shape[1]):
            own = uint64(d + codes[i, t])
            scaled = weight[i] * values[i, t] if values.shape[1] else weight[i]
            for j in range(d):
                gram[own, j] += scaled * rows[i, j]
            for u in range(t + 1):
                term = scaled * values[i, u] if values.shape[1] else scaled
                gram[own, uint64(d + codes[i, u])] += term


@_part
def _add_grouped(rows, codes, values, group, weight, sums):
    """The sums of ``weight · [x, spare, 1]`` by group, from the tile that `_centre` filled."""
    d, last = rows.shape[1], uint64(sums.shape[1] - 1)
    for i in range(len(codes)):
        own, scale = group[i], weight[i]
        for j in range(d):
            sums[own, j] += scale * rows[i, j]
        for t in range(codes.shape[1]):
            sums[own, uint64(d + codes[i, t])] += scale * values[i, t] if values.shape[1] else scale
        sums[own, last] += scale


@_part
def _locate(index, origin, density, nodes):
    """`Grid.locate` for one row."""
    position = (index - origin) * density
    position = min(position, nodes - 1.0) if position > 0 else 0.0
    cell = np.int64(position)
    return uint64(cell), position - cell


@_part
def _residuals(index, y, weight, origin, density, tables, out):
    """``weight · (a − b y)``, where ``tables`` holds a, b and their rises at each node."""
    for i in range(len(index)):
        cell, fraction = _locate(index[i], origin, density, len(tables))
        fitted = tables[cell, 0] + fraction * tables[cell, 2]
        residual = fitted - (tables[cell, 1] + fraction * tables[cell, 3]) * y[i]
        out[i] = residual * weight[i] if len(weight) else residual


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}")
def matvec(dense, codes, values, out, coefficients):
    for start in range(0, len(out), _TILE):
        tile = slice(start, start + _TILE)
        _index(dense[tile], codes[tile], values[tile], coefficients, out[tile])


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}")
def rmatvec(dense, codes, values, factor, sums):
    _add_sums(dense, codes, values, factor, sums)


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_MATRIX}")
def gram(dense, codes, values, weight, centre, sums):
    rows, columns = np.empty((_TILE, len(centre))), np.empty((len(centre), _TILE))
    for start in range(0, len(weight), _TILE):
        tile = slice(start, start + _TILE)
        _centre(dense[tile], centre, rows, columns)
        _add_gram(rows, columns, codes[tile], values[tile], weight[tile], sums)


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}")
def bin_index(dense, codes, values, y, weight, out, coefficients, origin, density, sums):
    """The index, and the linear binning of 1 and y. ``sums`` is ``(nodes + 1, 2)``."""
    for start in range(0, len(y), _TILE):
        tile = slice(start, start + _TILE)
        index, outcome, own = out[tile], y[tile], weight[tile]
        _index(dense[tile], codes[tile], values[tile], coefficients, index)
        for i in range(len(index)):
            cell, fraction = _locate(index[i], origin, density, len(sums) - 1)
            whole = own[i] if len(own) else 1.0
            upper = whole * fraction
            sums[cell, 0] += whole - upper
            sums[cell, 1] += (whole - upper) * outcome[i]
            sums[cell + uint64(1), 0] += upper
            sums[cell + uint64(1), 1] += upper * outcome[i]


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}, {_VECTOR}")
def score(dense, codes, values, y, weight, index, origin, density, tables, sums):
    """``Xᵀ r``, for the `_residuals` r."""
    residual = np.empty(_TILE)
    for start in range(0, len(y), _TILE):
        tile = slice(start, start + _TILE)
        _residuals(index[tile], y[tile], weight[tile], origin, density, tables, residual)
        _add_sums(dense[tile], codes[tile], values[tile], residual, sums)


@compiled(
    f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}, {_VECTOR}, i8, {_VECTOR}, "
    f"{_STACK}, {_STACK}"
)
def moments(
    dense, codes, values, y, weight, index, origin, density, tables, curve, stride, centre, grams,
    by_node,
):  # fmt: skip
    """The cross-products under ``curve`` and under r², and the sums of x and of r² x by node."""
    rows, columns = np.empty((_TILE, len(centre))), np.empty((len(centre), _TILE))
    plain, curved, square = np.ones(_TILE), np.empty(_TILE), np.empty(_TILE)
    node, thinning = np.empty(_TILE, np.uint64), 1 / stride
    for start in range(0, len(y), _TILE):
        tile = slice(start, start + _TILE)
        own, at, own_codes, own_values = weight[tile], index[tile], codes[tile], values[tile]
        _residuals(at, y[tile], own, origin, density, tables, square)
        for i in range(len(at)):
            cell, fraction = _locate(at[i], origin, density, len(tables))
            node[i] = np.int64((np.int64(cell) + fraction) * thinning + 0.5)
            if len(own):
                plain[i] = own[i]
            curved[i], square[i] = plain[i] * curve[node[i]], square[i] * square[i]
        _centre(dense[tile], centre, rows, columns)
        _add_gram(rows, columns, own_codes, own_values, curved, grams[0])
        _add_gram(rows, columns, own_codes, own_values, square, grams[1])
        _add_grouped(rows, own_codes, own_values, node, plain, by_node[0])
        _add_grouped(rows, own_codes, own_values, node, square, by_node[1])


@compiled(f"{_VECTOR}, {_VECTOR}, {_VECTOR}, f8, f8, f8, {_MATRIX}")
def bin_knots(index, y, weight, location, scale, bend, sums):
    """The sums of 1, s, s y, s², s² y and s² y² at each `nearest_knot`: ``(knots, 6)``."""
    half, last, reach = (len(sums) - 1) / 2, len(sums) - 1.0, bend * scale
    for i in range(len(y)):
        away = index[i] - location
        position = (away / (abs(away) + reach) + 1) * half + 0.5
        knot = uint64(np.int64(min(position, last) if position > 0 else 0.0))
        own = weight[i] if len(weight) else 1.0
        outcome = own * y[i]
        for place, term in enumerate((1.0, own, outcome, own * own, own * outcome, outcome**2)):
            sums[knot, place] += term


@_part
def _derivatives(family, latent, y):
    """`Family.derivatives` for one row; ``family`` is 0 for logit, 1 for Poisson, 2 for OLS."""
    if family == 2:
        return (latent - y) ** 2 / 2, latent - y, 1.0
    own = y * np.log(y) if y * (1 - y) != 0 else 0.0
    if family == 1:
        level = np.exp(min(latent, 300.0))
        return level - y + own - y * latent, level - y, level
    if y * (1 - y) != 0:
        own += (1 - y) * np.log(1 - y)
    odds = np.exp(-abs(latent))
    common = 1 / (1 + odds)
    event, other = (common, odds * common) if latent > 0 else (odds * common, common)
    tail = np.log(1 + odds) if odds > 1e-8 else odds
    return tail + max(latent, 0.0) - y * latent + own, event * (1 - y) - other * y, event * other


@compiled(
    f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, i8, {_VECTOR}, f8, {_VECTOR}, {_MATRIX}, "
    f"{_MATRIX}, {_VECTOR}"
)
def newton(
    dense, codes, values, y, weight, guess, family, coefficients, intercept, centre, gram, sums,
    totals,
):  # fmt: skip
    """A GLM's curvature; the ``sums`` of x under the loss's two derivatives; and the ``totals`` of
    the loss, of its squared derivative and of the weights. The loss is expanded about ``guess``,
    unless that is empty.
    """
    rows, columns = np.empty((_TILE, len(centre))), np.empty((len(centre), _TILE))
    first, second = np.empty(_TILE), np.empty(_TILE)
    one, two = np.zeros(_TILE, np.uint64), np.ones(_TILE, np.uint64)
    for start in range(0, len(y), _TILE):
        tile = slice(start, start + _TILE)
        own, outcome, own_codes, own_values = weight[tile], y[tile], codes[tile], values[tile]
        _index(dense[tile], own_codes, own_values, coefficients, first[: len(outcome)])
        for i in range(len(outcome)):
            scale = own[i] if len(own) else 1.0
            latent = first[i] + intercept if scale else 0.0
            about = guess[start + i] if len(guess) else latent
            loss, slope, curvature = _derivatives(family, about, outcome[i])
            first[i], second[i] = scale * (slope + curvature * (latent - about)), scale * curvature
            totals[0] += scale * loss
            totals[1] += scale * slope * slope
            totals[2] += scale
        _centre(dense[tile], centre, rows, columns)
        _add_gram(rows, columns, own_codes, own_values, second, gram)
        _add_grouped(rows, own_codes, own_values, one, first, sums)
        _add_grouped(rows, own_codes, own_values, two, second, sums)
