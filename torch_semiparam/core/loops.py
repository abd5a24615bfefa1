"""The compiled loop of `AbsorbedSum`. Reach it through `fused.loops_for`."""

# mypy: disable-error-code="no-untyped-def"

from numpy import uint64

from torch_semiparam.core.fused import DESIGN, compiled


@compiled(f"{DESIGN}, i8[:], f8[::1], f8[:, ::1]")
def sum_by_level(dense, codes, values, level, weight, sums):
    """`Design.add_grouped`, with a row of ``sums`` for each level."""
    d = dense.shape[1]
    for i in range(len(weight)):
        own, scale = uint64(level[i]), weight[i]
        for j in range(d):
            sums[own, j] += scale * dense[i, j]
        for t in range(codes.shape[1]):
            sums[own, uint64(d + codes[i, t])] += scale * values[i, t] if values.shape[1] else scale
