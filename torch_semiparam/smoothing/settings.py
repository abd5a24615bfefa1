"""The settings that define the estimating equation."""

from dataclasses import dataclass

from torch_semiparam.smoothing.kernels import check_order


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """How the link is estimated inside the score. The defaults need no tuning.

    Attributes:
        order: the order of the Epanechnikov kernel: 2, 4, 6 or 8.
        bandwidth: the factor c in ``h = c · scale(z) · n^(−1/10)``.
        adjust: in a run with anchors, halve that bandwidth while it biases the estimate, widen
            it where the equation is too rough to solve, and take order 2 where many rows tie.
        robust_scale: the scale is ``min(sd, IQR / 1.349)`` rather than the standard deviation.
        floor: the paper's least density ``c_f``. With None, sparse rows get weight 0 instead.
        trim: leave out of the update each row that has a dense covariate below this quantile or
            above 1 minus it: the paper's box. Needs ``orthogonal=False``.
        orthogonal: multiply residuals by ``x − Ê[x|z]`` rather than by x.
        exact: sum the kernel over all pairs of rows rather than on a grid; for checking.
        sieve: fit the link by Legendre polynomials up to this degree rather than by a kernel, as
            SBGD does; 0 chooses the degree from the number of rows.
    """

    order: int = 6
    bandwidth: float = 1.0
    adjust: bool = True
    robust_scale: bool = True
    floor: float | None = None
    trim: float = 0.0
    orthogonal: bool = True
    exact: bool = False
    sieve: int | None = None

    def rate(self, count: int) -> float:
        """Return the bandwidth for ``count`` rows, as a multiple of the index's scale."""
        return self.bandwidth * count**-0.1

    def __post_init__(self) -> None:
        check_order(self.order)
        if not self.bandwidth > 0:
            raise ValueError(f"bandwidth must be positive, not {self.bandwidth}")
        if self.floor is not None and not self.floor > 0:
            raise ValueError(f"floor must be positive or None, not {self.floor}")
        if not 0 <= self.trim < 0.5:
            raise ValueError(f"trim is a tail's share, in [0, 0.5), not {self.trim}")
        if self.trim and self.orthogonal:
            raise ValueError("trim applies to the paper's score; set orthogonal=False with it")
        if self.sieve is not None and (self.sieve < 0 or self.exact):
            raise ValueError("sieve must be a degree, or 0 to choose one, and excludes exact=True")
