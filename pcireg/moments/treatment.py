"""The treatment bridge q, and the weighting and doubly robust scores that use it."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pcireg.data.columns import Array
from pcireg.errors import IdentificationError
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Layout
from pcireg.formula.treatment import Level
from pcireg.moments.block import Block, RowSlope, Sums, Theta, cross, largest_gaps, scaled_rows
from pcireg.moments.means import Score, Slope, Valued, share_of
from pcireg.moments.outcome import GFormula, OutcomeModel, constant_columns_difference
from pcireg.moments.penalty import Penalty, penalise

FORMS = ("exponential", "linear")
_FAR_APART = 1.5
"""Normal arms this many SDs apart leave about a tenth of the rows effective."""


def _arms(chunk: Chunk) -> Array:
    return np.column_stack([1 - chunk.a, chunk.a])


def weight_sums(bridge: Valued, theta: Theta, chunk: Chunk) -> Array:
    """By arm: the sums of the weights and of their squares, the negative ones, and the rows."""
    weights = bridge.value(chunk, theta)[0] * chunk.weights
    arms = chunk.a == np.arange(len(chunk.layout.treatment.levels or ()))[:, None]
    return np.array([weights, weights**2, weights < 0, chunk.weights > 0]) @ arms.astype(float).T


class TreatmentEquations(Block):
    """E[s q(Z, A, X) k(W, A, X) - k(W, 1, X) + k(W, 0, X)] = 0, with s = 2A - 1.

    q is ``1 + exp(s * linear)`` or ``s * linear``, in part 1 and Z.
    """

    name = "q"
    title = "Treatment bridge"
    controls_only = False
    ways_out: tuple[str, ...] = ()
    """Which of "penalty", "att" and "approximate" the estimator offers, for an error's advice."""
    constant_goal: Array | None = None
    """The instruments under treatment less those under control, if all rows share that."""
    _even: Array | None = None

    def __init__(self, design: Design, form: str = "exponential", formula: int = 0) -> None:
        self.formula, self.linear = formula, form == "linear"
        self.layout = layout = design.layouts[formula]
        self.params, self.instruments = layout.basis("k").prefixed("q."), layout.basis("h")
        self.weight = np.linalg.inv(layout.products("h", "h"))

    def start(self, theta: Theta) -> Array:
        return super().start(theta) if self._even is None else self._even

    def with_penalty(self, design: Design, strength: Penalty) -> None:
        """Add a ridge, and start from weights that are even within each arm. Two passes."""
        inverse = np.linalg.inv(self.layout.products("k", "k")) / design.n

        def columns(chunk: Chunk) -> Array:
            return chunk.of(self.formula).k

        sizes, totals = design.total(
            lambda c: (c.weights @ _arms(c), cross(columns(c), c.weights, _arms(c)))
        )
        if not sizes.all():
            raise IdentificationError("One arm has no rows, so nothing can be weighted to it.")
        weights, predictors = self._even_by_arm(sizes / design.n)
        self._even = inverse @ totals @ predictors

        def terms(chunk: Chunk) -> Array:
            return scaled_rows(chunk.of(self.formula).h, _arms(chunk) @ weights)

        cells = (lambda chunk: _arms(chunk)[:, :1]) if self.controls_only else _arms
        penalise(self, design, strength, columns, cells, terms)
        if self.linear and self.penalty is not None:  # the predictor is a weight, not its logarithm
            self.penalty /= np.mean(predictors**2)

    def _even_by_arm(self, shares: Array) -> tuple[Array, Array]:
        """The weights that need no column, and their linear predictors."""
        odds = np.full(2, np.log(shares[0] / shares[1]))
        return 1 / shares, np.array([-1, 1]) / shares if self.linear else odds

    def value(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]:
        """Each row's weight q, and its derivative."""
        weight, slope = chunk.once(self._value, theta[self.name])
        weight.flags.writeable = slope[1].flags.writeable = False
        return weight, slope

    def _value(self, chunk: Chunk, params: Array) -> tuple[Array, Slope]:
        columns, sign = chunk.of(self.formula).k, self._signed(chunk)
        signed = sign * (columns @ params)
        if self.linear:
            return signed, (self.name, sign, columns)
        odds = np.exp(signed)
        return 1 + odds, (self.name, sign * odds, columns)

    def odds(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]:
        """The weight that carries a row to the other arm."""
        weight, slope = self.value(chunk, theta)
        return weight - 1, slope

    def _signed(self, chunk: Chunk) -> Array:
        return 2 * chunk.a - 1

    def _goal(self, chunk: Chunk) -> Array:
        if self.constant_goal is not None:
            return self.constant_goal
        own = chunk.of(self.formula)
        return own.at(1).h - own.at(0).h

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        signed = self._signed(chunk) * self.value(chunk, theta)[0]
        values, goal = scaled_rows(chunk.of(self.formula).h, signed), self._goal(chunk)
        if goal.ndim == 2:
            values -= goal
        else:
            for column in np.flatnonzero(goal):  # most columns do not change with the treatment
                values[:, column] -= goal[column]
        return values

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        instruments, signed = chunk.of(self.formula).h, self._signed(chunk) * chunk.weights
        weight, (_, slope, columns) = self.value(chunk, theta)
        goal = self._goal(chunk)
        goal = chunk.weights @ goal if goal.ndim == 2 else chunk.weights.sum() * goal
        total = (signed * weight) @ instruments - goal
        return total, {self.name: cross(instruments, signed * slope, columns)}

    def tallies(self, chunk: Chunk, theta: Theta) -> Array:
        return weight_sums(self, theta, chunk)

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope]:
        name, slope, columns = self.value(chunk, theta)[1]
        instruments = chunk.of(self.formula).h
        return [(name, scaled_rows(instruments, self._signed(chunk) * slope), columns)]

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        gaps = largest_gaps(self.instruments, self.layout.products("h", "h"), means)
        shown = ", ".join(f"{name} ({gap:+.3g})" for name, gap in gaps[:4])
        cause = f"At the closest point these stay unbalanced, in standard deviations: {shown}."
        if abs(gaps[0][1]) < 1e-6:
            cause = (
                "Its coefficients run off: some rows may have no counterpart in the other arm. "
                "If so, merge rare levels or leave those rows out with subset=."
            )
        return f"The exponential treatment bridge has no root that could be found. {cause}"

    def diagnose_no_root(self, design: Design, means: Array, theta: Theta) -> str:
        message, (distance, treated) = self.explain_no_root(means, theta), self._apart(design)
        if not self.ways_out:
            return message
        if distance > _FAR_APART:
            message += f" The arms overlap poorly: their means lie {distance:.1f} SDs apart."
            if "att" in self.ways_out and not self.controls_only:
                turned = "" if treated < 0.5 else ", once the smaller arm is coded as the treated"
                message += f' The ATE may be out of reach where estimand="att" is not{turned}.'
        ways = ['penalty="auto", which always solves']
        ways += ["fewer proxies"] * (len(self.layout.roles.z) > 1) + ['form="linear"']
        if "approximate" in self.ways_out:
            ways.append("doubly_robust(...).fit(approximate=True), which rests on h alone")
        return f"{message} Use {'; or '.join(ways)}."

    def _apart(self, design: Design) -> tuple[float, float]:
        """Mahalanobis's distance between the arms in W and the covariates; the share treated."""

        def sums(chunk: Chunk) -> tuple[Array, Array, Array]:
            columns, arms = chunk.of(self.formula).at(0).h, _arms(chunk)
            by_arm = cross(arms, chunk.weights, columns)
            return cross(columns, chunk.weights, columns), by_arm, chunk.weights @ arms

        products, totals, sizes = design.total(sums)
        means = totals / np.maximum(sizes, np.finfo(float).tiny)[:, None]
        within = (products - totals.T @ means) / design.n + 1e-8 * np.eye(len(products))
        gap = means[1] - means[0]
        return float(np.sqrt(gap @ np.linalg.solve(within, gap))), float(sizes[1] / design.n)


class ControlOddsEquations(TreatmentEquations):
    """For the ATT: E[((1 - A) q(Z, X) - A) k(W, X)] = 0, with q ``exp(linear)`` or linear."""

    controls_only = True

    def _value(self, chunk: Chunk, params: Array) -> tuple[Array, Slope]:
        """Each row's weight: one for the treated, q for the controls."""
        columns, controls = chunk.of(self.formula).k, 1 - chunk.a
        predictor = controls * (columns @ params)
        if self.linear:
            return predictor + chunk.a, (self.name, controls, columns)
        odds = np.exp(predictor)
        return odds, (self.name, controls * odds, columns)

    def odds(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]:
        return self.value(chunk, theta)

    def _even_by_arm(self, shares: Array) -> tuple[Array, Array]:
        odds = shares[1] / shares[0]
        return np.array([odds, 1.0]), np.full(2, odds if self.linear else np.log(odds))

    def _goal(self, chunk: Chunk) -> Array:
        return np.zeros(len(self.instruments))


class WeightModel(Protocol):
    """What a score needs of q. A propensity score serves as well as a bridge."""

    layout: Layout
    controls_only: bool

    def value(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]: ...

    def odds(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]: ...


class Weighting(Score):
    """E[Y(a)] = E[1(A = a) q (Y - h) + h(W, a, X)].

    With no outcome bridge, h is the outcome's mean: the plain weighted mean where the weights sum
    to one in each arm, and still free of the outcome's origin where they do not.
    """

    def __init__(self, weights: WeightModel, bridge: OutcomeModel | None = None) -> None:
        self.weights, self.bridge = weights, bridge
        self.is_doubly_robust = bridge is not None and bridge.name == "h"
        if weights.controls_only:
            self.estimands = ("att",)

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        share = share_of(chunk, among)
        if level == among:
            return share * chunk.y, []
        weigh = self.weights.value if among is None else self.weights.odds
        weight, (name, slope, columns) = weigh(chunk, theta)
        arm, slopes = chunk.a == level, []
        if self.bridge is None:
            mean = np.full(chunk.n, self.weights.layout.y_center)
        else:
            mean, (bridge, bridge_slope, regressors) = self.bridge.value(chunk.at(level), theta)
            slopes.append((bridge, (share - arm * weight) * bridge_slope, regressors))
        residual = arm * (chunk.y - mean)
        return weight * residual + share * mean, [*slopes, (name, residual * slope, columns)]

    def binary_effect(self, chunk: Chunk, theta: Theta) -> tuple[Array, list[Slope]] | None:
        if self.bridge is None or not (found := GFormula(self.bridge).binary_effect(chunk, theta)):
            return None
        weight, (name, slope, columns) = self.weights.value(chunk, theta)
        mean, (bridge, bridge_slope, regressors) = self.bridge.value(chunk, theta)
        sign = 2 * chunk.a - 1
        residual = sign * (chunk.y - mean)
        slopes = (
            (bridge, -sign * weight * bridge_slope, regressors),
            (name, residual * slope, columns),
        )
        return weight * residual + found[0], [*found[1], *slopes]


def treatment_equations(
    design: Design,
    form: str,
    formula: int = 0,
    for_att: bool = False,
    penalty: Penalty = None,
    ways_out: tuple[str, ...] = ("penalty",),
) -> TreatmentEquations:
    kind = ControlOddsEquations if for_att else TreatmentEquations
    equations = kind(design, form, design.position(formula, for_att))
    equations.ways_out = ways_out
    if not for_att:
        equations.constant_goal = constant_columns_difference(design, formula, 0, 1)
    if penalty:
        equations.with_penalty(design, penalty)
    return equations
