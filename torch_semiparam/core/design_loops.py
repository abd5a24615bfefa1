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

_TILE = 256  # rows, whose copies stay in the second-level cache
_SPARE = 8  # after a tile's column, or all columns would compete for the same lines of the cache
_VECTOR, _MATRIX, _STACK = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_GRID = "f8, f8"  # the index at the first node, and the nodes in one unit of it

_part = njit(fastmath={"contract", "reassoc"}, error_model="numpy")


@_part
def _by_column(dense):
    """Whether a row's cells lie in more places than the processor can prefetch from."""
    return dense.shape[1] > 16 and dense.strides[0] < dense.strides[1]


@_part
def _index(dense, codes, values, coefficients, out):
    """``X β``, where β ends with a zero for the baseline."""
    n, d = dense.shape
    if _by_column(dense):
        out[:n] = 0.0
        for j in range(d):
            for row in range(n):
                out[row] += dense[row, j] * coefficients[j]
    fours, rest = (0, n) if _by_column(dense) else (n // 4, n - n % 4)
    for four in range(fours):  # side by side, since each sum waits for its last term
        i, a, b, c, e = uint64(4 * four), 0.0, 0.0, 0.0, 0.0
        i1, i2, i3 = i + uint64(1), i + uint64(2), i + uint64(3)
        for j in range(d):
            a += dense[i, j] * coefficients[j]
            b += dense[i1, j] * coefficients[j]
            c += dense[i2, j] * coefficients[j]
            e += dense[i3, j] * coefficients[j]
        out[i], out[i1], out[i2], out[i3] = a, b, c, e
    for row in range(rest, n):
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
    for j in range(d if _by_column(dense) else 0):
        total = 0.0
        for row in range(n):
            total += factor[row] * dense[row, j]
        sums[j] += total
    fours, rest = (0, n) if _by_column(dense) else (n // 4, n - n % 4)
    for four in range(fours):
        i = uint64(4 * four)
        i1, i2, i3 = i + uint64(1), i + uint64(2), i + uint64(3)
        a, b, c, e = factor[i], factor[i1], factor[i2], factor[i3]
        for j in range(d):
            sums[j] += a * dense[i, j] + b * dense[i1, j] + c * dense[i2, j] + e * dense[i3, j]
    for row in range(rest, n):
        for j in range(d):
            sums[j] += factor[row] * dense[row, j]
    for row in range(n if codes.shape[1] else 0):
        for t in range(codes.shape[1]):
            term = factor[row] * values[row, t] if values.shape[1] else factor[row]
            sums[uint64(d + codes[row, t])] += term


@_part
def _new_tile(d):
    """Room for a tile: row by row, column by column, and for four weighted columns."""
    return np.empty((_TILE, d)), np.zeros((d + 3, _TILE + _SPARE)), np.empty((4, _TILE + _SPARE))


@_part
def _centre(dense, centre, tile):
    """Fill the tile with ``dense − centre``."""
    (n, d), (rows, columns, _) = dense.shape, tile
    if _by_column(dense):
        for j in range(d):
            for i in range(n):
                rows[i, j] = columns[j, i] = dense[i, j] - centre[j]
    else:
        for i in range(n):
            for j in range(d):
                rows[i, j] = columns[j, i] = dense[i, j] - centre[j]


@_part
def _plus(sums, factor, terms):
    a, b, c, d = terms
    return sums[0] + factor * a, sums[1] + factor * b, sums[2] + factor * c, sums[3] + factor * d


@_part
def _add_gram(tile, codes, values, weight, gram):
    """The lower triangle of ``Xᵀ diag(weight) X``, and some cells beside it."""
    rows, columns, four = tile
    n, d = len(codes), rows.shape[1]
    for j in range(0, d, 4):  # four columns against four, so that a number loaded is used often
        for place in range(4):
            for i in range(n):
                four[place, i] = weight[i] * columns[uint64(j + place), i]
        for k in range(0, j + 1, 4):
            k0, k1, k2, k3 = uint64(k), uint64(k + 1), uint64(k + 2), uint64(k + 3)
            a = b = c = e = 0.0, 0.0, 0.0, 0.0
            for i in range(n):
                terms = columns[k0, i], columns[k1, i], columns[k2, i], columns[k3, i]
                a, b = _plus(a, four[0, i], terms), _plus(b, four[1, i], terms)
                c, e = _plus(c, four[2, i], terms), _plus(e, four[3, i], terms)
            for place, own in enumerate((a, b, c, e)):
                for other, total in enumerate(own):
                    if j + place < d and k + other < d:
                        gram[uint64(j + place), uint64(k + other)] += total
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
def _add_grouped(tile, codes, values, group, weight, sums):
    """The sums of ``weight · [x, spare, 1]`` by group."""
    rows = tile[0]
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
        part = slice(start, start + _TILE)
        _index(dense[part], codes[part], values[part], coefficients, out[part])


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}")
def rmatvec(dense, codes, values, factor, sums):
    for start in range(0, len(factor), _TILE):
        part = slice(start, start + _TILE)
        _add_sums(dense[part], codes[part], values[part], factor[part], sums)


@_part
def _add_powers(column, centre, reach, sums):
    beyond = second = fourth = 0.0
    for cell in column:
        distance = abs(cell - centre)
        square = min(distance, reach) ** 2
        beyond, second, fourth = beyond + (distance > reach), second + square, fourth + square**2
    sums[0], sums[1], sums[2] = sums[0] + beyond, sums[1] + second, sums[2] + fourth


@compiled(f"f8[:, :], {_VECTOR}, {_VECTOR}, {_MATRIX}")
def powers(dense, centre, reach, sums):
    for start in range(0, len(dense), _TILE):
        for j in range(len(centre)):
            _add_powers(dense[start : start + _TILE, j], centre[j], reach[j], sums[:, j])


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_MATRIX}")
def gram(dense, codes, values, weight, centre, sums):
    tile = _new_tile(len(centre))
    for start in range(0, len(weight), _TILE):
        part = slice(start, start + _TILE)
        _centre(dense[part], centre, tile)
        _add_gram(tile, codes[part], values[part], weight[part], sums)


@compiled(f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}")
def bin_index(dense, codes, values, y, weight, out, coefficients, origin, density, sums):
    """The index, and the linear binning of 1 and y. ``sums`` is ``(nodes + 1, 2)``."""
    for start in range(0, len(y), _TILE):
        part = slice(start, start + _TILE)
        index, outcome, own = out[part], y[part], weight[part]
        _index(dense[part], codes[part], values[part], coefficients, index)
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
        part = slice(start, start + _TILE)
        _residuals(index[part], y[part], weight[part], origin, density, tables, residual)
        _add_sums(dense[part], codes[part], values[part], residual, sums)


@compiled(
    f"{DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}, {_VECTOR}, i8, {_VECTOR}, "
    f"{_STACK}, {_STACK}"
)
def moments(
    dense, codes, values, y, weight, index, origin, density, tables, curve, stride, centre, grams,
    by_node,
):  # fmt: skip
    """The cross-products under ``curve`` and under r², and the sums of x and of r² x by node."""
    tile = _new_tile(len(centre))
    plain, curved, square = np.ones(_TILE), np.empty(_TILE), np.empty(_TILE)
    node, thinning = np.empty(_TILE, np.uint64), 1 / stride
    for start in range(0, len(y), _TILE):
        part = slice(start, start + _TILE)
        own, at, own_codes, own_values = weight[part], index[part], codes[part], values[part]
        _residuals(at, y[part], own, origin, density, tables, square)
        for i in range(len(at)):
            cell, fraction = _locate(at[i], origin, density, len(tables))
            node[i] = np.int64((np.int64(cell) + fraction) * thinning + 0.5)
            if len(own):
                plain[i] = own[i]
            curved[i], square[i] = plain[i] * curve[node[i]], square[i] * square[i]
        _centre(dense[part], centre, tile)
        _add_gram(tile, own_codes, own_values, curved, grams[0])
        _add_gram(tile, own_codes, own_values, square, grams[1])
        _add_grouped(tile, own_codes, own_values, node, plain, by_node[0])
        _add_grouped(tile, own_codes, own_values, node, square, by_node[1])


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
    tile = _new_tile(len(centre))
    first, second = np.empty(_TILE), np.empty(_TILE)
    one, two = np.zeros(_TILE, np.uint64), np.ones(_TILE, np.uint64)
    for start in range(0, len(y), _TILE):
        part = slice(start, start + _TILE)
        own, outcome, own_codes, own_values = weight[part], y[part], codes[part], values[part]
        _index(dense[part], own_codes, own_values, coefficients, first[: len(outcome)])
        losses = squares = weights = 0.0
        for i in range(len(outcome)):
            scale = own[i] if len(own) else 1.0
            latent = first[i] + intercept if scale else 0.0
            about = guess[start + i] if len(guess) else latent
            loss, slope, curvature = _derivatives(family, about, outcome[i])
            first[i], second[i] = scale * (slope + curvature * (latent - about)), scale * curvature
            losses, squares = losses + scale * loss, squares + scale * slope * slope
            weights += scale
        totals[0], totals[1], totals[2] = (
            totals[0] + losses,
            totals[1] + squares,
            totals[2] + weights,
        )
        _centre(dense[part], centre, tile)
        _add_gram(tile, own_codes, own_values, second, gram)
        _add_grouped(tile, own_codes, own_values, one, first, sums)
        _add_grouped(tile, own_codes, own_values, two, second, sums)
