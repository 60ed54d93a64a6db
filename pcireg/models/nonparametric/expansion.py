"""How fitted nonparametric bridges give potential outcomes, and their errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pcireg.data.columns import Array
from pcireg.errors import IdentificationError
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.formula.treatment import Level
from pcireg.models.nonparametric.inputs import ByRow, Inputs, Rows
from pcireg.moments.block import Block, RowSlope, Sums, Theta
from pcireg.moments.means import Score, Slope, share_of

Instruments = Callable[[Rows, int], Array]
"""For rows of one arm: what multiplies the residual in the equations for the coefficients."""
ROUGHER = 2.0
"""Limits allow for a true bridge this many times as rough as the fit, since they must hold at its
sharpest bend and not only on average."""
_MOST_LEVERAGE = 0.9
"""Instruments are not regressors, so a row's leverage has no upper limit of its own."""


@dataclass(frozen=True)
class Expansion:
    """An outcome bridge with its own coefficients in each arm."""

    inputs: Inputs
    features: Callable[[Rows], Array]
    coefficients: Array
    """Arms by features, for the centred outcome."""

    def centred(self, rows: Rows, features: Array) -> Array:
        return np.einsum("ij,ij->i", features, self.coefficients.take(rows.arm, 0, mode="clip"))

    def placed(self, columns: Array, arm: Array | int) -> Array:
        """Each row's columns among the coefficients of its arm, and zeros among the others."""
        if len(self.coefficients) == 1:
            return columns
        wide = np.zeros((len(columns), *self.coefficients.shape))
        wide[np.arange(len(columns)), arm] = columns
        return wide.reshape(len(columns), -1)

    def __call__(self, chunk: Chunk) -> Array:
        rows = self.inputs.read(chunk, self.inputs.of_bridge("w"))
        return self.centred(rows, self.features(rows)) + self.inputs.y_center


class Linearised(Block):
    """The error of coefficients that are already solved for, so that the sandwich counts it.

    A row moves its arm's coefficients by its residual times its ``pulls``. A ridge leaves the
    sum of those moves short of zero: that is ``leftover``, which takes a pass if it is not known.
    ``bias`` is, for each arm, the variance to allow for what smoothing removed.
    """

    name, title = "h", "Outcome bridge"
    reported, linear = False, True

    def __init__(
        self,
        bridge: Expansion,
        pulls: Instruments,
        leftover: Array | None,
        bias: Sequence[Array] = (),
    ) -> None:
        self.bridge, self.rows, self._arm_pulls = bridge, bridge.inputs.rows, pulls
        names = [str(i) for i in range(bridge.coefficients.size)]
        self.params = self.instruments = Basis.plain(names)
        self.bias_variance = block_diag(*bias) if bias else None
        self.features = ByRow(bridge.features, self.rows, bridge.coefficients.shape[1])
        self.pulls = ByRow(self._pulls, self.rows, bridge.coefficients.shape[1])
        if leftover is None:
            parts = (self.rows.weights[part] @ self._shares(part) for part in self.rows.slices())
            leftover = np.sum(list(parts), axis=0) / len(self.rows)
        self._mean = leftover.ravel()

    def _pulls(self, rows: Rows) -> Array:
        arms, width = self.bridge.coefficients.shape
        if self.bridge.inputs.arms == 1:
            return self._arm_pulls(rows, 0)
        pulls = np.zeros((len(rows), width))
        for arm in range(arms):
            if (own := rows.arm == arm).any():
                pulls[own] = self._arm_pulls(rows[own], arm)
        return pulls

    def _shares(self, positions: slice) -> Array:
        rows = self.rows[positions]
        residuals = rows.y - self.bridge.centred(rows, self.features(positions))
        shares = self.pulls(positions) * (residuals * len(self.rows))[:, None]
        return self.bridge.placed(shares, rows.arm)

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        shares = self._shares(chunk.rows)
        return np.subtract(shares, self._mean + theta[self.name], out=shares)

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope]:
        """Those of the equations that the block stands for, with their instruments held fixed."""
        pulls, features = self.pulls(chunk.rows), self.features(chunk.rows)
        leverage = chunk.weights * np.einsum("ij,ij->i", pulls, features)
        scale = len(self.rows) / np.maximum(leverage / _MOST_LEVERAGE, 1.0)
        placed = partial(self.bridge.placed, arm=self.rows.arm[chunk.rows])
        return [(self.name, placed(-scale[:, None] * pulls), placed(features))]

    def known_means(self, theta: Theta) -> Sums:
        return -theta[self.name], {self.name: -np.eye(len(self.params))}

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        slope = -np.eye(len(self.params)) * chunk.weights.sum()
        return chunk.weights @ self.moments(chunk, theta), {self.name: slope}


class BridgeScore(Score):
    """A score that is linear in the outcomes, through its bridge and perhaps directly."""

    block: Linearised

    def direct(self, chunk: Chunk, level: Level, among: int | None) -> Array:
        """What multiplies each row's residual."""
        return np.zeros(chunk.n)

    def features_at(self, chunk: Chunk, level: Level) -> Array:
        bridge = self.block.bridge
        if isinstance(level, int) and bridge.inputs.arms > 1:
            return bridge.placed(self.block.features(chunk.rows), level)
        return bridge.features(bridge.inputs.at(chunk, level))

    def implied_weights(self, design: Design, among: int | None) -> Array:
        """How much each row's outcome counts in the sum of the score at the row's own level."""
        block, levels = self.block, range(self.block.bridge.inputs.fitted_arms)

        def direct(chunk: Chunk) -> Array:
            return np.array([self.direct(chunk, level, among) for level in levels])

        totals = design.total(
            lambda chunk: (
                (chunk.weights * (share_of(chunk, among) - direct(chunk)))
                @ block.features(chunk.rows)
            )
        )

        def weights(chunk: Chunk) -> Array:
            own = totals.take(block.rows.arm[chunk.rows], 0, mode="clip")
            return direct(chunk).sum(axis=0) + np.einsum("ij,ij->i", block.pulls(chunk.rows), own)

        return block.rows.weights * design.by_row(weights)


class Averaged(BridgeScore):
    """The proximal g-formula of an expansion."""

    def __init__(self, block: Linearised) -> None:
        self.block = block

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        bridge, share = self.block.bridge, share_of(chunk, among)
        if among == level:
            return share * chunk.y, []
        slopes = self.features_at(chunk, level)
        values = slopes @ (bridge.coefficients.ravel() + theta["h"]) + bridge.inputs.y_center
        return share * values, [("h", share, slopes)]


class CrossFitted(BridgeScore):
    """The doubly robust score, from bridges that never saw the row's fold.

    ``h`` is rows by arms. ``q``, and ``correction``, which is q times the residual, are at the
    row's own arm. The error of h counts as far as q leaves its features unbalanced.
    """

    is_doubly_robust = True

    def __init__(self, h: Array, correction: Array, q: Array, block: Linearised) -> None:
        self.h, self.correction, self.q, self.block = h, correction, q, block

    def direct(self, chunk: Chunk, level: Level, among: int | None) -> Array:
        return (chunk.a == level) * (self.q[chunk.rows] - (among is not None))

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        assert isinstance(level, int)
        observed = chunk.a == level
        if among == level:
            return observed * chunk.y, []
        h, correction = self.h[chunk.rows, level], self.correction[chunk.rows]
        if among is None:
            values = h + observed * correction
        elif self.h.shape[1] > 2:
            raise IdentificationError(
                "With more than two treatment levels the minimax weights lead to the whole sample "
                "only. For the ATT or ATC compare two levels with subset=, or use sieve."
            )
        else:
            values = np.where(observed, correction - (chunk.y - h), h)
        factor = share_of(chunk, among) - self.direct(chunk, level, among)
        columns = self.features_at(chunk, level)
        return values + factor * (columns @ theta["h"]), [("h", factor, columns)]
