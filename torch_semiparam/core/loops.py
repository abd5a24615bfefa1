"""Loops over a block's rows, compiled by numba on first use and cached on disk.

Reach them through `fused.loops_for`, since importing this module imports numba. Each adds to its
last arguments, and runs on one thread, so that it leaves none spinning. A design comes as
`fused.arrays` gives it, and an empty ``weight`` stands for ones.
"""

# mypy: disable-error-code="no-untyped-def"

import numpy as np

from torch_semiparam.core.fused import DESIGN, compiled


@compiled(f"{DESIGN}, {DESIGN}, f8[::1], i8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1]")
def absorbed_products(
    dense, codes, values, _, extra_codes, extra_values, weight, terms, gram, diagonal, crossed
):
    """`AbsorbedSum.add`, but for the pairs of absorbed sets.

    ``terms`` has a row for each set: its column of codes, start and stop, where it begins among
    the absorbed levels or in the border, whether it is absorbed, and whether it is an effect. The
    last row has where the extra columns begin. Only the lower triangle of ``gram`` is filled.
    """
    d = dense.shape[1]
    column = np.arange(d + len(terms) + extra_codes.shape[1]).astype(np.uint64)
    entry = np.empty(len(column))
    for i in range(len(weight)):
        for j in range(d):
            entry[j] = dense[i, j]
        size = d
        for t in range(len(terms) - 1):
            code = codes[i, terms[t, 0]]
            if not terms[t, 4] and code < terms[t, 2]:
                column[size] = code - terms[t, 1] + terms[t, 3]
                entry[size] = 1.0 if terms[t, 5] else values[i, terms[t, 0]]
                size += 1
        for j in range(extra_codes.shape[1]):
            column[size] = extra_codes[i, j] + terms[-1, 3]
            entry[size] = extra_values[i, j] if extra_values.shape[1] else 1.0
            size += 1
        for j in range(size):
            row, scaled = column[j], weight[i] * entry[j]
            for k in range(j + 1):
                gram[row, column[k]] += scaled * entry[k]
        for t in range(len(terms) - 1):
            code = min(codes[i, terms[t, 0]], terms[t, 2])
            if terms[t, 4] and (terms[t, 5] or code < terms[t, 2]):
                value = 1.0 if terms[t, 5] else values[i, terms[t, 0]]
                level, scaled = np.uint64(code - terms[t, 1] + terms[t, 3]), weight[i] * value
                diagonal[level] += scaled * value
                for k in range(size):
                    crossed[level, column[k]] += scaled * entry[k]
