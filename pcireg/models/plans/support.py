"""What the data hold for each time and each plan: strong proxies, balance and followers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.diagnostics.strength import WEAK_BELOW, proxy_strength
from pcireg.errors import (
    DataError,
    ExtrapolationWarning,
    WeakProxyWarning,
    warn,
)
from pcireg.formula.chunk import Chunk
from pcireg.formula.treatment import Treatment
from pcireg.gmm.fit import Fit
from pcireg.models.plans.equations import WeightFactor, weight_of
from pcireg.models.plans.plans import Plan, label_of
from pcireg.moments.block import largest_gaps
from pcireg.results.describe import check_imbalance
from pcireg.results.record import Description

_FEW_ROWS, _FEW_CLUSTERS = 20, 10


def factors_in(fit: Fit) -> list[WeightFactor]:
    return [block for block in fit.stack.blocks if isinstance(block, WeightFactor)]


def treatments_in(fit: Fit, times: int) -> list[Treatment]:
    return [layout.treatment for layout in fit.design.layouts[:times]]


def describe_strength(fit: Fit, description: Description, times: int) -> None:
    weak = []
    for position, layout in enumerate(fit.design.layouts):
        strength = proxy_strength(fit.design, position)
        where = f"at {layout.treatment.name}" + " for q" * (position >= times)
        description.checks[f"Proxy strength {where}"] = (
            f"F = {strength.f:.2f}; least Z-W correlation {strength.correlations[-1]:.3f}"
        )
        weak += [where] * bool(strength.is_weak)
    if weak:
        description.notes.append(
            f"Weak proxies {' and '.join(weak)}: F is below {WEAK_BELOW:g}, so the estimate may be "
            "biased and its interval too short. Use fewer or stronger proxies."
        )
        warn(WeakProxyWarning, description.notes[-1])


def describe_ridges(fit: Fit, description: Description, is_corrected: bool) -> None:
    """Each time's ridge, and what they leave unbalanced."""
    rows, size, worst = fit.design.n * fit.design.sample.weight_ratio, 0.0, ("", 0.0)
    for time, factor in enumerate(factors := factors_in(fit)):
        means, layout = fit.solution.solved[factor.name].means, factor.plain.layout
        assert factor.weight is not None
        size += rows * float(means @ factor.weight @ means)
        terms = zip(layout.names("h"), layout.terms("h"), strict=True)
        totals = {name for name, term in terms if set(term) <= set(layout.treatment.factors)}
        # Each of the earlier plans is weighted to the whole sample.
        gaps = largest_gaps(factor.instruments, layout.products("h", "h"), means / 2**time)
        for name, gap in gaps:
            if name not in totals and abs(gap) > abs(worst[1]):
                worst = f"{name} at {layout.treatment.name}", gap
    ridges = ", ".join(f"{factor.ridge:g}" for factor in factors)
    description.facts["Penalty on q"] = f"ridges of {ridges}"
    description.checks["Left unbalanced"] = (
        f"at most {worst[1]:+.3f} SDs, in {worst[0]}; chi-square {size:.2f} over all times"
    )
    check_imbalance(description, worst, size, "" if is_corrected else 'method="doubly_robust"')


def followers(fit: Fit, plans: Sequence[Plan]) -> pd.DataFrame | None:
    """By plan: the rows and clusters that follow it, and their effective number. None for doses."""
    design, treatments, factors = fit.design, treatments_in(fit, len(plans[0])), factors_in(fit)
    if any(treatment.levels is None for treatment in treatments):
        return None

    def follows(chunk: Chunk) -> Array:
        members = np.ones((chunk.n, len(plans)))
        for time, levels in enumerate(np.array(plans).T):
            members *= chunk.of(time).a[:, None] == levels
        return members

    def sums(chunk: Chunk) -> Array:
        weights = chunk.weights * weight_of(factors, chunk, fit.theta)[0]
        return np.array([np.ones(chunk.n), weights, weights**2]) @ follows(chunk)

    rows, totals, squares = design.total(sums)
    labels = pd.Index([f"({label_of(treatments, plan)})" for plan in plans], name="plan")
    frame = pd.DataFrame({"rows": rows.astype(int)}, labels)
    if fit.clusters is not None:
        frame["clusters"] = fit.solution.cov_type.units_in(design, follows)[0].astype(int)
    if factors:
        frame["effective rows"] = np.rint(totals**2 / np.maximum(squares, 1e-300)).astype(int)
    return frame


def check_followers(counts: pd.DataFrame | None, stand_alone: bool) -> list[str]:
    """Warn of plans that few follow. ``stand_alone`` means rest on their own followers only."""
    if counts is None:
        return []
    unit = "clusters" if "clusters" in counts else "rows"
    if stand_alone and counts[unit].min() < 2:
        raise DataError(
            f"Fewer than two {unit} follow the plan {counts[unit].idxmin()}, so weighting gives "
            'it no standard error. Leave it out with plans=, or use method="doubly_robust".'
        )
    few = counts[(counts["rows"] < _FEW_ROWS) | (counts[unit] < _FEW_CLUSTERS)][unit].sort_values()
    if few.empty:
        return []
    shown = ", ".join(f"{count} follow {plan}" for plan, count in few.head(3).items())
    more = f", and {len(few) - 3} more plans are as thin" * (len(few) > 3)
    message = (
        f"Few {unit} follow some plans: {shown}{more}. The means there rest on the model's form, "
        "or on a few weights. Compare plans that more follow, with plans=."
    )
    warn(ExtrapolationWarning, message)
    return [message]
