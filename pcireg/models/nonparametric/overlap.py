"""Whether the data hold the rows that an effect, or a dose, asks a bridge about."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcireg.data.columns import Array
from pcireg.formula.design import Design
from pcireg.gmm.trust import NOTE, uneven_weights
from pcireg.models.nonparametric.expansion import BridgeScore
from pcireg.models.nonparametric.inputs import Inputs, Rows

LEAST_OVERLAP = 0.9
_BINS = 20
_POOR_SHARE, _POOR_ROWS = 0.25, 100
"""With effective rows below both, an arm is not merely small, but unlike the rest."""


@dataclass(frozen=True)
class Arm:
    """Kish's number of the weights with which an arm's outcomes enter an effect."""

    level: object
    effective: float
    rows: int
    doubts: list[str]

    @property
    def overlaps_poorly(self) -> bool:
        return bool(self.doubts) and self.effective < min(_POOR_SHARE * self.rows, _POOR_ROWS)


def weigh_arms(design: Design, score: BridgeScore, among: int | None) -> list[Arm]:
    """Each arm of a discrete treatment that is carried to the population of interest."""
    inputs, treatment, arms = score.block.bridge.inputs, design.treatment, []
    if inputs.arms == 1:
        return []
    lines = 1 + sum(inputs.rows.groups[name].shape[1] for name in inputs.of_bridge("w"))
    implied = score.implied_weights(design, among)
    for arm, level in enumerate(treatment.levels or ()):
        if arm != among:
            weights = implied[inputs.rows.arm == arm]
            effective = float(weights.sum() ** 2 / (weights @ weights))
            rows = len(weights)
            doubts = uneven_weights(effective, rows, lines, f"{treatment.name} = {level}")
            arms.append(Arm(level, effective, rows, doubts))
    return arms


def poor_overlap(design: Design, score: BridgeScore, arms: Sequence[Arm]) -> str | None:
    """The warning, if any. It names another estimand only if that one's weights pass."""
    if not any(arm.overlaps_poorly for arm in arms):
        return None
    advice = "Keep the rows in which the arms overlap, with subset=."
    if design.treatment.is_binary and len(arms) == 2:
        for name, among in ("att", 1), ("atc", 0):
            if not weigh_arms(design, score, among)[0].doubts:
                advice = f'Use effect("{name}"), for which the arms do overlap.'
    return (
        f"{NOTE}: {'; '.join(doubt for arm in arms for doubt in arm.doubts)}. The estimate rests "
        "on how the bridge runs on beyond the data, and no covariance type can be relied on to "
        f"cover that error. {advice}"
    )


def _near(inputs: Inputs, ordered: Array, doses: Array) -> tuple[Array, Array]:
    """Where the rows near each dose start and end, among the observed doses in order."""
    scale, step = inputs.dose_scale, np.median(np.diff(np.unique(ordered)))
    even, at = scale(ordered), scale(doses)
    reach = even.std() / len(even) ** 0.2
    low = np.minimum(at - reach, scale(doses - 0.51 * step))  # doses may be whole numbers
    high = np.maximum(at + reach, scale(doses + 0.51 * step))
    return np.searchsorted(even, low), np.searchsorted(even, high)


def unseen_step(design: Design, inputs: Inputs) -> str | None:
    """The warning, if one more unit takes many rows to a dose that nobody had."""
    observed, name = design.by_row(lambda chunk: chunk.a), design.treatment.name
    ordered, stepped = np.sort(observed), observed + 1
    starts, ends = _near(inputs, ordered, stepped)
    share = np.average(starts == ends, weights=inputs.rows.weights)
    if share <= 1 - LEAST_OVERLAP:
        return None
    return (
        f"One more unit of {name} takes {share:.0%} of the rows to a dose near which there are no "
        "data, so that effect is an extrapolation and its interval may miss. Compare doses that "
        "occur, with effect(contrast=(low, high)) or dose_response()."
    )


def dose_overlap(inputs: Inputs, observed: Array, doses: Array) -> Array:
    """For each dose, the share of rows that are like some row near that dose.

    Rows are alike if they fall in the same twentieth of a column of W or X, or of the linear
    prediction of the dose from those. The share is the least over these columns.
    """
    rows = inputs.rows
    order = np.argsort(observed, kind="stable")
    starts, ends = _near(inputs, observed[order], doses)
    shares = np.ones(len(doses))
    for column in (*_others(rows).T, _predicted_dose(rows).round(9)):
        edges = np.quantile(column, np.arange(1, _BINS) / _BINS)
        # Both sides, so that a value on an edge has a bin of its own, whichever way it is coded.
        bins = (np.searchsorted(edges, column) + np.searchsorted(edges, column, "right"))[order]
        sizes = np.bincount(bins, rows.weights[order]) / rows.weights.sum()
        seen = [
            sizes[np.unique(bins[start:end])].sum() for start, end in zip(starts, ends, strict=True)
        ]
        shares = np.minimum(shares, seen)
    return shares.round(9)


def thin_doses(name: str, doses: Array, overlap: Array) -> str | None:
    """The warning, if any dose has too little overlap."""
    thin = [f"{d:.4g} ({s:.0%})" for d, s in zip(doses, overlap, strict=True) if s < LEAST_OVERLAP]
    if not thin:
        return None
    shown = thin if len(thin) <= 8 else [*thin[:4], f"{len(thin) - 8} more", *thin[-4:]]
    return (
        f"Little overlap at {name} = {', '.join(shown)}: only that share of the rows is like any "
        "row near the dose, in W and the covariates. The estimate there rests on how the bridge "
        "runs on beyond the data, and no covariance type can be relied on to cover that error. "
        f"Report the doses whose overlap in dose_response() is at least {LEAST_OVERLAP:g}."
    )


def dose_dependence(rows: Rows) -> float:
    """The share of a dose's variance that a line in W and X explains, beyond what chance would."""
    residuals = rows.groups["a"][:, 0] - _predicted_dose(rows)
    free = max(len(rows) - 1 - _others(rows).shape[1], 1)
    return float(1 - residuals @ residuals / free / rows.groups["a"].var())


def _others(rows: Rows) -> Array:
    return np.hstack([rows.groups[name] for name in "wx" if name in rows.groups])


def _predicted_dose(rows: Rows) -> Array:
    line = np.column_stack([np.ones(len(rows)), _others(rows)])
    return line @ np.linalg.lstsq(line, rows.groups["a"][:, 0], rcond=1e-10)[0]
