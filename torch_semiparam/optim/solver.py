"""The settings that say how the equation is solved."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How `KMBGD` moves. The defaults need no tuning.

    Attributes:
        start: begin at the logit, Poisson or least-squares estimate, rather than at the head's
            present coefficients.
        precondition: multiply the score by Λ⁻¹, which makes the columns' units irrelevant.
        anchor_every: the steps from one pass over all rows to the next. The passes give the control
            variate and measure the distance to go. None leaves them out, as the paper does.
        efficient: finish on Klein and Spady's weighted score.
        online: use each minibatch once and read nothing else, so that a stream of any length is
            fitted in one pass. The estimate is then the iterates' mean; see `PolyakAveraging`.
    """

    start: bool = True
    precondition: bool = True
    anchor_every: int | None = 4
    efficient: bool = False
    online: bool = False

    def __post_init__(self) -> None:
        if self.online and not self.precondition:
            raise ValueError("online=True needs the preconditioner; leave precondition=True")
        if self.anchor_every is not None and self.anchor_every < 1:
            raise ValueError(f"anchor_every must be at least 1, or None; not {self.anchor_every}")
        if self.anchor_every is not None and not self.precondition:
            raise ValueError("anchors need the preconditioner; set anchor_every=None too")
        if self.efficient and self.anchor_every is None and not self.online:
            raise ValueError("efficient=True needs anchors; leave anchor_every at its default")
