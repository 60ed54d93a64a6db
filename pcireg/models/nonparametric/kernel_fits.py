"""Solve tuned kernel bridges on all the rows."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pcireg.data.columns import Array
from pcireg.models.nonparametric.expansion import ROUGHER, CrossFitted, Expansion, Linearised
from pcireg.models.nonparametric.inputs import Cells, Inputs
from pcireg.models.nonparametric.kernel_tuning import Tuned
from pcireg.models.nonparametric.ridge import coefficients, ridge_solve

_ROUGHER_BY_ARM = np.sqrt(2)
"""Less than for a curve, since an arm's mean averages over all of its bridge."""


def _solved(normal: Array, ridge: Array) -> Array:
    """Arms by folds by features."""
    return np.array([[coefficients(one, ridge) for one in arm] for arm in normal])


class Summed:
    """A tuned bridge's sums within each arm and fold."""

    def __init__(self, tuned: Tuned, cells: Cells) -> None:
        self.tuned, self.cells, self.equations = tuned, cells, tuned.equations(cells)
        self.sums = self.equations.critic_sums(tuned.features)

    def normal(self, held_out: bool) -> Array:
        return self.equations.normal(self.tuned.features, self.sums, held_out)

    @cached_property
    def outside_folds(self) -> Array:
        """Coefficients from the rows outside each fold: arms by folds by features."""
        return _solved(self.normal(True), self.tuned.ridge)

    def own_values(self) -> Array:
        """Each row's value of the bridge from the other folds; zero in an arm that has none."""
        values, fitted = np.zeros(len(self.cells.fold)), self.outside_folds
        for arm, fold, positions, rows in self.cells.batches:
            values[positions] = self.tuned.features.times(rows, fitted[arm, fold])
        return values


def outcome_bridge(inputs: Inputs, h: Summed) -> Linearised:
    """The bridge from all rows, in the block that carries its error."""
    features, ridge, normal = h.tuned.features, h.tuned.ridge, h.normal(False)
    bridge = Expansion(inputs, features, _solved(normal, ridge)[:, 0])
    responses = np.array(
        [ridge_solve(arm[0, :-1, :-1], ridge, np.eye(len(ridge))) for arm in normal]
    )
    curved, bias = slice(features.linear, None), []
    rougher = ROUGHER if inputs.arms == 1 else _ROUGHER_BY_ARM
    for response, fitted in zip(responses, bridge.coefficients * rougher, strict=True):
        # The ridge removes ``lost @ b``. Judge the size of the true b, in every direction, by
        # that of the fitted one in those that the data determine.
        lost = (response * ridge)[:, curved]
        determined = max(lost.shape[1] - np.trace(lost[curved]), 1.0)
        bias.append(lost @ lost.T * (fitted[curved] @ fitted[curved]) / determined)
    leftover = responses @ (ridge * bridge.coefficients)[..., None]
    pulls = h.equations.pulls(features, h.sums, responses)
    return Linearised(bridge, pulls, leftover if h.equations.solves_exactly else None, bias)


def cross_fit(block: Linearised, h: Summed, q: Tuned) -> CrossFitted:
    """The score of a discrete treatment, from one split."""
    inputs, outcomes = block.bridge.inputs, h.outside_folds
    rows, values = inputs.rows, np.zeros((len(inputs.rows), inputs.fitted_arms))
    for _, fold, positions, batch in h.cells.every_batch:
        values[positions] = h.tuned.features.times(batch, outcomes[:, fold].T)
    weights = Summed(q, h.cells).own_values()
    own = values[np.arange(len(rows)), np.minimum(rows.arm, inputs.fitted_arms - 1)]
    return CrossFitted(values + inputs.y_center, weights * (rows.y - own), weights, block)


def mean_score(splits: Iterable[CrossFitted]) -> CrossFitted:
    """Each row's score, averaged over splits of which only one is held at a time."""
    count, h, correction, q = 0, np.zeros(1), np.zeros(1), np.zeros(1)
    for one in splits:
        count, h, correction, q = count + 1, h + one.h, correction + one.correction, q + one.q
    return CrossFitted(h / count, correction / count, q / count, one.block)
