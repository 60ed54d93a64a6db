"""What a ridge on the treatment bridge leaves unbalanced, and how an estimator allows for it."""

from __future__ import annotations

import numpy as np

from pcireg.formula.design import Design
from pcireg.gmm.fit import Fit
from pcireg.moments.block import largest_gaps
from pcireg.moments.outcome import OutcomeEquations
from pcireg.moments.treatment import TreatmentEquations
from pcireg.results.describe import check_imbalance
from pcireg.results.record import Description

_SMALLEST_SOLUTION = 1e-8


class Leftover(OutcomeEquations):
    """A linear function of the balanced columns, which prices what a ridge leaves unbalanced.

    With exact balance it would change nothing. With more W than Z many fit, and any one serves.
    """

    name, reported = "leftover", False

    def __init__(self, design: Design, for_att: bool) -> None:
        super().__init__(design, "identity", design.position(0, for_att), for_att)
        if len(self.params) > len(self.instruments):
            self.penalty = _SMALLEST_SOLUTION * np.eye(len(self.params)) / self.layout.gram[-1, -1]


def describe_penalty(fit: Fit, description: Description, if_uncorrected: str = "") -> None:
    """Show the ridge of the block named "q", and the largest gaps that it leaves.

    ``if_uncorrected`` is the way out for an estimator with no outcome model to take up the gaps.
    """
    block, means = fit.solution.block("q", TreatmentEquations), fit.solution.solved["q"].means
    if block.penalty is None or block.weight is None:
        return
    layout, tallies = block.layout, fit.spread.tallies["q"]
    share = tallies[0, 1] / fit.design.n if block.controls_only and tallies is not None else 1.0
    terms = zip(layout.names("h"), layout.terms("h"), strict=True)
    totals = {name for name, term in terms if set(term) <= set(layout.treatment.factors)}
    gaps = largest_gaps(block.instruments, layout.products("h", "h"), means / share)
    gaps = [(name, gap) for name, gap in gaps if name not in totals]
    size = fit.design.n * fit.design.sample.weight_ratio * float(means @ block.weight @ means)
    shown = ", ".join(f"{name} {gap:+.3f}" for name, gap in gaps[:3])
    description.facts["Penalty on q"] = f"ridge of {block.ridge:g}"
    description.checks["Left unbalanced"] = f"{shown} (SDs); chi-square {size:.2f} in all"
    att = "" if block.controls_only or "att" not in block.ways_out else ', or use estimand="att"'
    check_imbalance(description, gaps[0] if gaps else ("", 0.0), size, if_uncorrected, att)
