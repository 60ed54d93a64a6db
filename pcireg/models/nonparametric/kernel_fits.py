"""Solve tuned kernel bridges on all the rows."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from pcireg.data.columns import Array
from pcireg.models.nonparametric.expansion import CrossFitted, Expansion, Linearised, responding
from pcireg.models.nonparametric.inputs import Cells, Inputs
from pcireg.models.nonparametric.kernel_tuning import Tuned
from pcireg.models.nonparametric.ridge import coefficients, ridge_solve


def _solved(normal: Array, ridge: Array) -> Array:
    """Arms by folds by features."""
    return np.array([[coefficients(one, ridge) for one in arm] for arm in normal])


def outcome_bridge(inputs: Inputs, tuned: Tuned) -> Linearised:
    """The bridge from all rows, in the block that carries its error."""
    rows, features, ridge = inputs.rows, tuned.features, tuned.ridge
    equations = tuned.equations(Cells(rows, np.zeros(len(rows), int), (inputs.fitted_arms, 1)))
    sums = equations.critic_sums(features)
    normal = equations.normal(features, sums, False)
    bridge = Expansion(inputs, features, _solved(normal, ridge)[:, 0])
    responses = np.array(
        [ridge_solve(arm[0, :-1, :-1], ridge, np.eye(len(ridge))) for arm in normal]
    )
    curved, bias = slice(features.linear, None), []
    for response, fitted in zip(responses, bridge.coefficients, strict=True):
        # The ridge removes ``lost @ b``. Take the true b to be as large, in every direction, as
        # the fitted one is in those that the data determine.
        lost = (response * ridge)[:, curved]
        determined = max(lost.shape[1] - np.trace(lost[curved]), 1.0)
        bias.append(lost @ lost.T * (fitted[curved] @ fitted[curved]) / determined)
    pulls = partial(responding, equations.instruments(features, sums), responses)
    return Linearised(bridge, pulls, bias)


def outside_folds(cells: Cells, tuned: Tuned) -> Array:
    """Coefficients from the rows outside each fold: arms by folds by features."""
    equations = tuned.equations(cells)
    sums = equations.critic_sums(tuned.features)
    return _solved(equations.normal(tuned.features, sums, True), tuned.ridge)


def own_values(cells: Cells, tuned: Tuned, fitted: Array) -> Array:
    """Each row's value of a bridge from the other folds; zero in an arm that has no bridge."""
    values = np.zeros(len(cells.fold))
    for arm, fold, positions, rows in cells.batches:
        values[positions] = tuned.features.times(rows, fitted[arm, fold])
    return values


def cross_fit(block: Linearised, cells: Cells, h: Tuned, q: Tuned) -> CrossFitted:
    """The score of a discrete treatment, from one split."""
    inputs, outcomes = block.bridge.inputs, outside_folds(cells, h)
    rows, values = inputs.rows, np.zeros((len(inputs.rows), inputs.fitted_arms))
    for _, fold, positions, batch in cells.every_batch:
        values[positions] = h.features.times(batch, outcomes[:, fold].T)
    weights = own_values(cells, q, outside_folds(cells, q))
    own = values[np.arange(len(rows)), np.minimum(rows.arm, inputs.fitted_arms - 1)]
    return CrossFitted(values + inputs.y_center, weights * (rows.y - own), weights, block)


def mean_score(splits: Iterable[CrossFitted]) -> CrossFitted:
    """Each row's score, averaged over splits of which only one is held at a time."""
    count, h, correction, q = 0, np.zeros(1), np.zeros(1), np.zeros(1)
    for one in splits:
        count, h, correction, q = count + 1, h + one.h, correction + one.correction, q + one.q
    return CrossFitted(h / count, correction / count, q / count, one.block)
