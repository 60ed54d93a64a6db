"""Choose a kernel bridge's bandwidths and penalties from rows that its fits did not see."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pcireg.data.columns import Array
from pcireg.models.nonparametric.inputs import Cells, Inputs, Rows
from pcireg.models.nonparametric.kernel_equations import Goal, Minimax, Moment, TwoStage
from pcireg.models.nonparametric.nystrom import Landmarks, Nystrom
from pcireg.models.nonparametric.overlap import dose_dependence

METHODS = {"minimax": Minimax, "two_stage": TwoStage, "moment": Moment}
_FIRST_BANDWIDTH, _FIRST_FOR_A_CURVE = 2.0, 4.0
_NARROWEST, _WIDEST = 0.5, 8.0
_DEPENDENT_DOSE = 0.4
"""If W and X explain this share of a dose, many pairs of them never occur."""
_CRITIC_BANDWIDTH = 1.5
_PENALTIES = 0.1 * np.sqrt(10) ** np.arange(9)
"""The projected residual cannot see what a bridge does where the proxies say little, so it never
objects to too small a penalty there. Hence the floor, which as a share of n vanishes."""
_CURVE_PENALTIES = np.sqrt(10) ** np.arange(-3, 1)
"""A curve has no trend to fall back on. In noisy data held-out rows favour a larger penalty still,
which flattens the curve and shortens its limits too."""
_CRITIC_PENALTIES = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
_UNDERSMOOTHING = 100.0
"""The penalty that fits q best leaves imbalance, which biases the effect unseen. A smaller one
turns that into variance, which the standard error shows."""
_DOSE_UNDERSMOOTHING = np.sqrt(10)
"""The same for the bridges of a curve."""
_TARGETS = 16
_WORTHWHILE = 0.05
"""A bandwidth moves only if the loss falls by this share of its size, noise included."""


@dataclass(frozen=True)
class Overrides:
    """What the user fixed for one bridge."""

    bandwidths: Mapping[str, float]
    penalty: float | None
    critic_penalty: float | None


@dataclass(frozen=True)
class Tuned:
    method: str
    bridge: str
    features: Nystrom
    penalty: float
    critic: Nystrom
    critic_penalty: float
    goal: Goal | None

    def equations(self, cells: Cells) -> Minimax:
        return METHODS[self.method](cells, self.goal, self.critic, self.critic_penalty)

    @property
    def ridge(self) -> Array:
        return self.features.penalties(self.penalty)


def _critic_penalty(equations: Minimax, own: Landmarks, proxy: str, rows: Rows) -> float:
    """The critic must learn the right-hand side, and functions of the bridge's own proxy."""
    few = Landmarks({proxy: own.points[proxy][:_TARGETS]}, own.medians)
    scale = 1.0
    if equations.goal is None:  # what a line explains is free of the penalty
        rows = rows[rows.arm < equations.cells.shape[0]]
        trend = [rows.groups[name] for name in equations.critic.trend]
        line = np.hstack([np.eye(equations.cells.shape[0])[rows.arm], *trend])
        scale = np.std(rows.y - line @ np.linalg.lstsq(line, rows.y, rcond=1e-10)[0]) or 1.0
    losses = equations.first_stage_losses(Nystrom(few, {proxy: 1.0}, ()), scale, _CRITIC_PENALTIES)
    return _CRITIC_PENALTIES[int(losses.argmin())]


def _descend(
    loss: Callable[[dict[str, float]], tuple[float, float]],
    start: dict[str, float],
    widest: dict[str, float],
) -> dict[str, float]:
    """Take the groups in turn, and double or halve the bandwidth for as long as that helps.

    ``loss`` also gives the least gain that counts.
    """
    best, (least, margin) = start, loss(start)
    for name in widest:
        for factor in 2.0, 0.5:
            before = best
            while _NARROWEST <= best[name] * factor <= widest[name]:
                trial = best | {name: best[name] * factor}
                if (value := loss(trial)[0]) >= least - margin:
                    break
                best, least = trial, value
            if best is not before:
                break
    return best


def _widest_for_dose(bridge: str, rows: Rows) -> float:
    """A wide kernel runs on like a polynomial where a narrow one levels off.

    Held-out rows cannot judge between them at pairs of dose and W that never occur.
    """
    is_judged = bridge == "h" and dose_dependence(rows) < _DEPENDENT_DOSE
    return _WIDEST if is_judged else _WIDEST / len(rows) ** 0.2


def tune(
    method: str,
    bridge: str,
    inputs: Inputs,
    rows: Rows,
    cells: Cells,
    landmarks: Mapping[str, Landmarks],
    fixed: Overrides,
    goal: Goal | None,
) -> Tuned:
    """First the critic, which then stays fixed, so that all candidates are judged alike."""
    proxy, other = "wz" if bridge == "h" else "zw"
    names, critic_names = inputs.of_bridge(proxy), inputs.of_bridge(other)
    width = fixed.bandwidths.get("critic", _CRITIC_BANDWIDTH)
    critic = Nystrom(landmarks[other], dict.fromkeys(critic_names, width), critic_names)
    equations = METHODS[method](cells, goal, critic, np.nan)
    equations.penalty = fixed.critic_penalty or _critic_penalty(
        equations, landmarks[proxy], proxy, rows
    )
    is_curve = bridge == "h" and "a" in names
    penalties = _CURVE_PENALTIES if is_curve else _PENALTIES
    if method == "moment":  # its weights lack the division by the critic's penalty
        penalties = (penalties * (10 if is_curve else 1)) ** 2 / len(rows)
    grid = penalties.tolist() if fixed.penalty is None else [fixed.penalty]
    # A dose-response curve asks for h at pairs of dose and W that never occur together, where a
    # line in either would run on unchecked.
    trend = [name for name in names if name == "x" or "a" not in names]
    tried: dict[tuple[float, ...], tuple[Nystrom, float]] = {}

    def loss(bandwidths: dict[str, float]) -> tuple[float, float]:
        features = Nystrom(landmarks[proxy], bandwidths, trend)
        # For a curve the noise stays in, where it guards against wild fits along the dose.
        total, noise = equations.losses(features, grid, bridge == "h" and not is_curve)
        best = int((total - noise).argmin())
        tried[tuple(bandwidths.values())] = features, grid[best]
        return total[best] - noise[best], _WORTHWHILE * total[best]

    first = _FIRST_FOR_A_CURVE if is_curve else _FIRST_BANDWIDTH
    widest = {name: _widest_for_dose(bridge, rows) if name == "a" else _WIDEST for name in names}
    start = {name: fixed.bandwidths.get(name, min(first, widest[name])) for name in names}
    free = {name: widest[name] for name in names if name not in fixed.bandwidths}
    features, penalty = tried[tuple(_descend(loss, start, free).values())]
    if fixed.penalty is None:
        penalty /= _DOSE_UNDERSMOOTHING if "a" in names else _UNDERSMOOTHING if goal else 1.0
    return Tuned(method, bridge, features, penalty, critic, equations.penalty, goal)
