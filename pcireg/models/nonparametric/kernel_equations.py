"""The equations of a kernel bridge, under each method's weighting of the moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from pcireg.data.columns import Array
from pcireg.models.nonparametric.expansion import Instruments
from pcireg.models.nonparametric.inputs import Cells, Rows, training, weighted_cross
from pcireg.models.nonparametric.nystrom import Nystrom
from pcireg.models.nonparametric.ridge import (
    coefficients,
    held_out_loss,
    own_parts,
    ridge_solve,
    squared,
    whitener,
)

Goal = Callable[[Nystrom, Rows], Array]
"""The critic's features in the population to which q must carry the rows."""


def as_observed(critic: Nystrom, rows: Rows) -> Array:
    return rows.remembered(critic)


def _gram_of(rows: Rows, columns: Array) -> Array:
    return squared(columns if (rows.weights == 1).all() else columns * rows.weights[:, None] ** 0.5)


def _embedded(critic: Nystrom, features: Nystrom, stages: Array, rows: Rows, arm: int) -> Array:
    """The bridge's features given Z, the treatment and the covariates."""
    observed = features.kernel(rows.groups, (name for name in features.bandwidths if name != "w"))
    means, width = rows.remembered(critic) @ stages[arm], rows.groups["w"].shape[1]
    return features.assemble({**rows.groups, "w": means[:, :width]}, means[:, width:] * observed)


def _projected(critic: Nystrom, loadings: Array, rows: Rows, arm: int) -> Array:
    return critic.plain(rows.groups) @ loadings[arm]


def _responding(instruments: Instruments, responses: Array, rows: Rows, arm: int) -> Array:
    return instruments(rows, arm) @ responses[arm]


class Minimax:
    """Moments weighted by the inverse of the critic's penalised Gram matrix, arm by arm.

    With ``held_out`` a result has one entry for each fold, made from the rows outside it; without,
    one entry made from all rows. Everything is a sum over rows, not a mean. A treatment bridge
    has a ``goal``, and an outcome bridge none.
    """

    solves_exactly = True
    """Whether the instruments times the residuals sum to just the penalty's slope."""

    def __init__(self, cells: Cells, goal: Goal | None, critic: Nystrom, penalty: float) -> None:
        self.cells, self.goal, self.critic, self.penalty = cells, goal, critic, penalty
        self._gram: Array | None = None
        self._roots: dict[bool, Array] = {}

    @staticmethod
    def _pooled(sums: Array, held_out: bool) -> Array:
        return training(sums) if held_out else sums.sum(axis=1, keepdims=True)

    def critic_sums(self, features: Nystrom, kept: list[Array] | None = None) -> Array:
        """The critic's features times the bridge's and, last, the equation's right-hand side.

        Each batch's plain features are added to ``kept``.
        """

        def products(rows: Rows) -> Array:
            given, plain = rows.remembered(self.critic), features.plain(rows.groups)
            own = weighted_cross(rows, given, plain, rows.y)
            if kept is not None:
                kept.append(plain)
            return own if self._gram is not None else np.hstack([own, _gram_of(rows, given)])

        sums, size = self.cells.sums(products), len(features.mixing)
        if self._gram is None:  # made in the same pass
            sums, self._gram = sums[..., : size + 1], sums[..., size + 1 :]
        sums[..., :-1] = sums[..., :-1] @ features.mixing
        if self.goal is not None:
            sums[..., -1] = self._goal_sums
        return sums

    @property
    def gram(self) -> Array:
        assert self._gram is not None, "critic_sums comes first"
        return self._gram

    @cached_property
    def _goal_sums(self) -> Array:
        goal = self.goal
        assert goal is not None
        if goal is as_observed and len(self.cells.batches) == len(self.cells.every_batch):
            return self.gram[:, :, 0].sum(axis=0)  # the first feature is the constant
        return self.cells.sums(lambda rows: rows.weights @ goal(self.critic, rows), pooled=True)

    def _whiteners(self, held_out: bool) -> Array:
        ridge, grams = self.critic.penalties(self.penalty), self._pooled(self.gram, held_out)
        return np.array([[whitener(gram, ridge) for gram in arm] for arm in grams])

    @cached_property
    def _judge(self) -> Array:
        return self._whiteners(False)[:, 0]

    def _root(self, held_out: bool) -> Array:
        if held_out not in self._roots:
            self._roots[held_out] = self._whiteners(held_out)
        return self._roots[held_out]

    def normal(self, features: Nystrom, sums: Array, held_out: bool) -> Array:
        """The objective as a quadratic form in (coefficients, -1): arms by folds."""
        weighted = self._root(held_out) @ self._pooled(sums, held_out)
        return weighted.swapaxes(-1, -2) @ weighted

    def pulls(self, features: Nystrom, sums: Array, responses: Array) -> Instruments:
        """The instruments times each arm's ``responses``."""
        root = self._root(False)[:, 0]
        loadings = root.swapaxes(-1, -2) @ (root @ sums.sum(axis=1)[..., :-1])
        return partial(_projected, self.critic, self.critic.mixing @ (loadings @ responses))

    @cached_property
    def _own_parts(self) -> list[Array]:
        return [
            own_parts(self._judge[arm], rows.remembered(self.critic), rows.weights)
            for arm, _, _, rows in self.cells.batches
        ]

    def losses(
        self, features: Nystrom, penalties: Sequence[float], parts_noise: bool
    ) -> tuple[Array, Array]:
        """For each penalty, the projected residual in the rows that a fit did not see.

        Second, if ``parts_noise``, comes the part of it that is each row's product with itself.
        """
        kept, (total, noise) = list[Array](), np.zeros((2, len(penalties)))
        sums, fits = self.critic_sums(features, kept if parts_noise else None), {}
        normal, ridges = self.normal(features, sums, True), list(map(features.penalties, penalties))
        for cell in np.ndindex(self.cells.shape):
            fits[cell] = np.column_stack([coefficients(normal[cell], ridge) for ridge in ridges])
            total += held_out_loss(self._judge[cell[0]], sums[cell], fits[cell])
        for i, plain in enumerate(kept):
            arm, fold, _, rows = self.cells.batches[i]
            residuals = rows.y[:, None] - plain @ (features.mixing @ fits[arm, fold])
            noise += self._own_parts[i] @ residuals**2
        return total, noise

    def first_stage_losses(
        self, targets: Nystrom, scale: float, penalties: Sequence[float]
    ) -> Array:
        """The critic's held-out error, less a constant, for the targets and right-hand side."""
        sums, total = self.critic_sums(targets), np.zeros(len(penalties))
        sums[..., -1] /= scale
        grams, rights = training(self.gram), training(sums)
        for cell in np.ndindex(self.cells.shape):
            for i, penalty in enumerate(penalties):
                fit = ridge_solve(grams[cell], self.critic.penalties(penalty), rights[cell])
                total[i] += np.sum(fit * (self.gram[cell] @ fit - 2 * sums[cell]))
        return total


class Moment(Minimax):
    """Equal weights on the critic's features: the V-statistic of the maximum moment restriction."""

    def _root(self, held_out: bool) -> Array:
        sizes = self._pooled(self.cells.sizes, held_out)
        return np.eye(self.gram.shape[-1]) / np.sqrt(sizes)[..., None, None]


class TwoStage(Minimax):
    """Ridge regression of W's kernel features on the critic's, then of Y on the fitted ones.

    The factors of the kernel for the treatment and covariates are observed, and stay as they are.
    """

    solves_exactly = False
    _last: tuple[Nystrom, Array] | None = None

    def _first_stage(self, features: Nystrom) -> Array:
        """From all the rows, held out or not, since it does not see their outcomes."""

        def products(rows: Rows) -> Array:
            own = rows.groups["w"], features.kernel(rows.groups, "w")
            return weighted_cross(rows, rows.remembered(self.critic), *own)

        if self._last is None or self._last[0] is not features:
            pairs = zip(self.gram.sum(axis=1), self.cells.sums(products).sum(axis=1), strict=True)
            ridge = self.critic.penalties(self.penalty)
            self._last = features, np.array([ridge_solve(gram, ridge, own) for gram, own in pairs])
        return self._last[1]

    def normal(self, features: Nystrom, sums: Array, held_out: bool) -> Array:
        fitted = self._instruments(features)

        def products(rows: Rows) -> Array:
            return _gram_of(rows, np.column_stack([fitted(rows, rows.arm[0]), rows.y]))

        return self._pooled(self.cells.sums(products), held_out)

    def _instruments(self, features: Nystrom) -> Instruments:
        return partial(_embedded, self.critic, features, self._first_stage(features))

    def pulls(self, features: Nystrom, sums: Array, responses: Array) -> Instruments:
        return partial(_responding, self._instruments(features), responses)
