"""The compiled loops over a design's rows. Reach them through `fused.loops_over`.

A loop takes arrays that have an entry for each row, then what all rows share, then the sums that
it adds to. A design comes as `fused.arrays` gives it, and an empty ``weight`` stands for ones.
Rows are taken a tile at a time, so that each is read from memory once.

The loops share one file because numba renews its cache only when a loop's own file changes.
"""

# mypy: disable-error-code="no-untyped-def"

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic
from numpy import uint64

_TILE = 256  # rows, whose copies stay in the second-level cache
_RUN = 2048  # rows of a tile that is not copied; each tile costs about 600 ns to begin
_SPARE = 8  # after a tile's column, or all columns would compete for the same lines of the cache
_VECTOR, _MATRIX, _STACK = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_DESIGN = "f8[:, :], i8[:, :], f8[:, :]"  # what `fused.arrays` gives, in numba's notation
_GRID = "f8, f8"  # the index at the first node, and the nodes in one unit of it

_part = njit(fastmath={"contract", "reassoc"}, error_model="numpy")


def compiled(arguments: str) -> Callable[[Any], Any]:
    """Return a decorator that compiles a loop on its first call, and caches it on disk.

    The loop's ``build()`` does that without a call.
    """

    def decorate(loop: Any) -> Any:
        @cache
        def built() -> Any:
            options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
            options["fastmath"] = {"contract"}
            signature = f"void({arguments})"
            try:
                try:
                    return njit(signature, cache=True, **options)(loop)
                except Exception:  # A damaged cache raises whatever unpickling it does.
                    njit(cache=True, **options)(loop).recompile()  # empties this loop's cache
                    return njit(signature, cache=True, **options)(loop)
            except (RuntimeError, OSError):  # nowhere to keep a cache
                return njit(signature, **options)(loop)

        run: Any = wraps(loop)(lambda *given: built()(*given))
        run.build = built
        return run

    return decorate


@intrinsic
def _add_four(_, target, at, source, start, scale):
    """Do ``target.flat[at : at + 4] += scale * source.flat[start : start + 4]`` in one instruction.

    The compiler would not: it keeps vectors for loops much longer than a row.
    """

    def generate(context, builder, signature, given):
        four = ir.VectorType(ir.DoubleType(), 4)

        def pointer(which):
            array = context.make_array(signature.args[which])(context, builder, given[which])
            return builder.bitcast(builder.gep(array.data, [given[which + 1]]), four.as_pointer())

        to, factor = pointer(0), ir.Constant(four, None)
        for lane in range(4):
            factor = builder.insert_element(factor, given[4], ir.IntType(32)(lane))
        term = builder.fmul(factor, builder.load(pointer(2), align=8), flags=["contract"])
        total = builder.fadd(builder.load(to, align=8), term, flags=["contract"])
        builder.store(total, to, align=8)

    return types.void(target, types.int64, source, types.int64, types.float64), generate


@njit(inline="always")
def add_row(target, i, source, j, scale):
    """Add ``scale`` times row j of ``source`` to the start of row i of ``target``.

    Both are contiguous. The source's width is a multiple of 4, and at most the target's.
    """
    at, start = np.int64(i) * target.shape[1], np.int64(j) * source.shape[1]
    for k in range(0, source.shape[1], 4):
        _add_four(target, at + k, source, start + k, scale)


@_part
def _by_column(dense):
    """Return whether to loop by column, since a row's cells are too scattered to prefetch."""
    return dense.shape[1] > 16 and dense.strides[0] < dense.strides[1]


@_part
def _index(dense, codes, values, coefficients, out):
    """Write ``X β`` to ``out``. β ends with a zero for the baseline."""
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
    """Add ``Xᵀ factor`` to ``sums``, which has a spare entry for the baseline."""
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
def _new_tile(d, width):
    """Allocate a tile twice: by row, ``width`` wide, and by column with five spare ones."""
    return np.zeros((_TILE, width)), np.zeros((d + 5, _TILE + _SPARE))


@_part
def _centre(dense, centre, tile):
    """Fill the tile with ``dense − centre``."""
    (n, d), (rows, columns) = dense.shape, tile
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
    """Add the upper triangle of ``Xᵀ diag(weight) X``, and some cells beside it, to ``gram``."""
    rows, columns = tile
    n, d = len(codes), len(columns) - 5
    j0, j1 = uint64(d + 3), uint64(d + 4)  # two weighted columns, after the three that pad a four
    for j in range(0, d, 2):  # two columns against four: any more sums would not fit the registers
        for i in range(n):
            columns[j0, i] = weight[i] * columns[uint64(j), i]
        for i in range(n):
            columns[j1, i] = weight[i] * columns[uint64(j + 1), i]
        for k in range(j, d, 4):
            k0, k1, k2, k3 = uint64(k), uint64(k + 1), uint64(k + 2), uint64(k + 3)
            a = b = 0.0, 0.0, 0.0, 0.0
            for i in range(n):
                terms = columns[k0, i], columns[k1, i], columns[k2, i], columns[k3, i]
                a = _plus(a, columns[j0, i], terms)
                b = _plus(b, columns[j1, i], terms)
            for place, own in enumerate((a, b)):
                for other, total in enumerate(own):
                    if j + place < d and k + other < d:
                        gram[uint64(j + place), uint64(k + other)] += total
    for t in range(codes.shape[1]):
        for i in range(n):
            own = uint64(d + codes[i, t])
            scaled = weight[i] * values[i, t] if values.shape[1] else weight[i]
            for j in range(d):
                gram[j, own] += scaled * rows[i, j]
            for u in range(t, codes.shape[1]):
                term = scaled * values[i, u] if values.shape[1] else scaled
                gram[own, uint64(d + codes[i, u])] += term


@_part
def _add_grouped(rows, codes, values, group, weight, sums):
    """Add ``weight`` times a tile's ``rows``, and after them its dummies, to each row's group."""
    for i in range(len(codes)):
        add_row(sums, group[i], rows, i, weight[i])
    for t in range(codes.shape[1]):
        for i in range(len(codes)):
            term = weight[i] * values[i, t] if values.shape[1] else weight[i]
            sums[group[i], uint64(rows.shape[1] + codes[i, t])] += term


@_part
def _add_centred_sums(tile, codes, values, weight, sums):
    """Add ``weight · [x, spare, 1]`` to ``sums``."""
    columns, n = tile[1], len(codes)
    d = len(columns) - 5
    for j in range(d):
        total = 0.0
        for i in range(n):
            total += weight[i] * columns[j, i]
        sums[j] += total
    for i in range(n if codes.shape[1] else 0):
        for t in range(codes.shape[1]):
            term = weight[i] * values[i, t] if values.shape[1] else weight[i]
            sums[uint64(d + codes[i, t])] += term
    total = 0.0
    for i in range(n):
        total += weight[i]
    sums[-1] += total


@_part
def _locate(index, origin, density, nodes):
    """Find one index's cell of the grid and its place within it, as `Grid.locate` does."""
    position = (index - origin) * density
    position = min(position, nodes - 1.0) if position > 0 else 0.0
    cell = np.int64(position)
    return uint64(cell), position - cell


@_part
def _residuals(index, y, weight, origin, density, tables, out):
    """Write ``weight · (a − b y)`` to ``out``; ``tables`` has a, b and their rises by node."""
    for i in range(len(index)):
        cell, fraction = _locate(index[i], origin, density, len(tables))
        fitted = tables[cell, 0] + fraction * tables[cell, 2]
        residual = fitted - (tables[cell, 1] + fraction * tables[cell, 3]) * y[i]
        out[i] = residual * weight[i] if len(weight) else residual


@compiled(f"{_DESIGN}, {_VECTOR}, {_VECTOR}")
def matvec(dense, codes, values, out, coefficients):
    for start in range(0, len(out), _RUN):
        part = slice(start, start + _RUN)
        _index(dense[part], codes[part], values[part], coefficients, out[part])


@compiled(f"{_DESIGN}, {_VECTOR}, {_VECTOR}")
def rmatvec(dense, codes, values, factor, sums):
    for start in range(0, len(factor), _RUN):
        part = slice(start, start + _RUN)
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


@compiled(f"{_DESIGN}, {_VECTOR}, {_VECTOR}, {_MATRIX}")
def gram(dense, codes, values, weight, centre, sums):
    tile = _new_tile(len(centre), len(centre))
    for start in range(0, len(weight), _TILE):
        part = slice(start, start + _TILE)
        _centre(dense[part], centre, tile)
        _add_gram(tile, codes[part], values[part], weight[part], sums)


@compiled(f"{_DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}")
def bin_index(dense, codes, values, y, weight, out, coefficients, origin, density, sums):
    """Compute the index, and bin 1 and y linearly on it. ``sums`` is ``(nodes + 1, 2)``."""
    for start in range(0, len(y), _RUN):
        part = slice(start, start + _RUN)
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


@compiled(f"{_DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}, {_VECTOR}")
def score(dense, codes, values, y, weight, index, origin, density, tables, sums):
    """Add ``Xᵀ r`` to ``sums``, for the `_residuals` r."""
    residual = np.empty(_RUN)
    for start in range(0, len(y), _RUN):
        part = slice(start, start + _RUN)
        _residuals(index[part], y[part], weight[part], origin, density, tables, residual)
        _add_sums(dense[part], codes[part], values[part], residual, sums)


@compiled(
    f"{_DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_GRID}, {_MATRIX}, {_VECTOR}, i8, {_VECTOR}, "
    f"{_STACK}, {_STACK}"
)
def moments(
    dense, codes, values, y, weight, index, origin, density, tables, curve, stride, centre, grams,
    by_node,
):  # fmt: skip
    """Add the cross-products weighted by ``curve`` and by r², and x and r² x by node.

    A row of ``by_node`` holds the dense columns, then 1, zeros up to a multiple of 4, and dummies.
    """
    tile = _new_tile(len(centre), len(centre) // 4 * 4 + 4)
    tile[0][:, len(centre)] = 1.0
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
        _add_grouped(tile[0], own_codes, own_values, node, plain, by_node[0])
        _add_grouped(tile[0], own_codes, own_values, node, square, by_node[1])


@compiled(f"{_VECTOR}, {_VECTOR}, {_VECTOR}, f8, f8, f8, {_MATRIX}")
def bin_knots(index, y, weight, location, scale, bend, sums):
    """Sum 1, s y and s² y² at each `nearest_knot`; with weights s, also s, s² and s² y."""
    half, last, reach = (len(sums) - 1) / 2, len(sums) - 1.0, bend * scale
    knots = np.empty(_RUN, np.int32)
    for start in range(0, len(y), _RUN):
        at, outcome = index[start : start + _RUN], y[start : start + _RUN]
        for i in range(len(at)):
            away = at[i] - location
            position = (away / (abs(away) + reach) + 1) * half + 0.5
            knots[i] = np.int32(min(position, last) if position > 0 else 0.0)
        for i in range(len(at)):
            own = weight[start + i] if len(weight) else 1.0
            knot, term = uint64(knots[i]), own * outcome[i]
            sums[knot, 0] += 1.0
            sums[knot, 1] += term
            sums[knot, 2] += term * term
            if len(weight):
                sums[knot, 3] += own
                sums[knot, 4] += own * own
                sums[knot, 5] += own * term


@_part
def _derivatives(family, latent, y, loss, first, second):
    """Compute `Family.derivatives`; ``family`` is 0 for logit, 1 for Poisson and 2 for OLS.

    The calls of exp and log have loops of their own, so that the others can be vectorised.
    """
    n = len(y)
    if family == 2:
        for i in range(n):
            loss[i], first[i], second[i] = (latent[i] - y[i]) ** 2 / 2, latent[i] - y[i], 1.0
        return
    for i in range(n):  # the loss of a perfect fit
        own = y[i] * np.log(y[i]) if y[i] * (1 - y[i]) != 0 else 0.0
        loss[i] = own + (1 - y[i]) * np.log(1 - y[i]) if own and family == 0 else own
    if family == 1:
        for i in range(n):
            second[i] = np.exp(min(latent[i], 300.0))
            first[i] = second[i] - y[i]
            loss[i] += first[i] - y[i] * latent[i]
        return
    for i in range(n):
        second[i] = np.exp(-abs(latent[i]))
    for i in range(n):
        first[i] = np.log(1 + second[i])
    for i in range(n):
        odds, common = second[i], 1 / (1 + second[i])
        event = common if latent[i] > 0 else odds * common
        other = odds * common if latent[i] > 0 else common
        loss[i] += (first[i] if odds > 1e-8 else odds) + max(latent[i], 0.0) - y[i] * latent[i]
        first[i], second[i] = event * (1 - y[i]) - other * y[i], event * other


@_part
def _weigh(weight, latent, about, loss, first, second, totals):
    """Weight the derivatives, move the first from ``about`` to ``latent``, and add to totals."""
    losses = squares = weights = 0.0
    for i in range(len(weight)):
        losses, squares = losses + weight[i] * loss[i], squares + weight[i] * first[i] * first[i]
        weights += weight[i]
    totals[0], totals[1], totals[2] = totals[0] + losses, totals[1] + squares, totals[2] + weights
    for i in range(len(weight)):
        first[i] = weight[i] * (first[i] + second[i] * (latent[i] - about[i]))
        second[i] *= weight[i]


@compiled(
    f"{_DESIGN}, {_VECTOR}, {_VECTOR}, {_VECTOR}, i8, {_VECTOR}, f8, {_VECTOR}, {_MATRIX}, "
    f"{_MATRIX}, {_VECTOR}"
)
def newton(
    dense, codes, values, y, weight, guess, family, coefficients, intercept, centre, gram, sums,
    totals,
):  # fmt: skip
    """Add up one Newton step of a GLM, about ``guess`` unless that is empty.

    ``gram`` gets the curvature, ``sums`` x times the loss's two derivatives, and ``totals`` the
    loss, its squared derivative and the weights.
    """
    tile, ones = _new_tile(len(centre), len(centre)), np.ones(_TILE)
    latent, loss, first, second = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for start in range(0, len(y), _TILE):
        part = slice(start, start + _TILE)
        outcome, own_codes, own_values = y[part], codes[part], values[part]
        own = weight[part] if len(weight) else ones[: len(outcome)]
        _index(dense[part], own_codes, own_values, coefficients, latent[: len(outcome)])
        for i in range(len(outcome)):
            latent[i] = latent[i] + intercept if own[i] else 0.0
        about = guess[part] if len(guess) else latent
        _derivatives(family, about, outcome, loss, first, second)
        _weigh(own, latent, about, loss, first, second, totals)
        _centre(dense[part], centre, tile)
        _add_gram(tile, own_codes, own_values, second, gram)
        _add_centred_sums(tile, own_codes, own_values, first, sums[0])
        _add_centred_sums(tile, own_codes, own_values, second, sums[1])


@compiled(f"{_DESIGN}, {_VECTOR}, i8[:, ::1], {_MATRIX}, {_MATRIX}, {_MATRIX}")
def border_sums(dense, codes, values, weight, levels, scales, gram, by_level):
    """Add a narrow design's cross-products to ``gram``, and its sums to the rows of ``by_level``.

    Each set has a row of ``levels``, and one of ``scales`` unless that is empty. The sums' width is
    a multiple of 4. ``gram`` gets the dense columns' upper triangle, and the dummies' whole rows.
    """
    d, sets = dense.shape[1], len(levels)
    tile, centre = _new_tile(d, gram.shape[1]), np.zeros(d)
    rows = tile[0]
    for start in range(0, len(weight), _TILE):
        part = slice(start, start + _TILE)
        own, own_codes, own_values = weight[part], codes[part], values[part]
        rows.fill(0.0)
        _centre(dense[part], centre, tile)
        _add_gram(tile, own_codes[:, :0], own_values, own, gram)
        for t in range(codes.shape[1]):
            for i in range(len(own)):
                rows[i, uint64(d + own_codes[i, t])] = own_values[i, t] if values.shape[1] else 1.0
        for i in range(len(own)):  # all sums in one loop, since each waits for its last term
            for t in range(codes.shape[1]):
                column = uint64(d + own_codes[i, t])
                add_row(gram, column, rows, i, own[i] * rows[i, column])
            row = uint64(start + i)
            for s in range(sets):
                scale = own[i] * scales[s, row] if len(scales) else own[i]
                add_row(by_level, levels[s, row], rows, i, scale)
