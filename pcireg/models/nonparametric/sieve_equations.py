"""The smallest outcome bridge within a spline basis, and its debiased averages."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcireg.data.columns import Array
from pcireg.errors import PCIError
from pcireg.models.nonparametric.expansion import ROUGHER, Expansion, Linearised
from pcireg.models.nonparametric.inputs import Cells, Inputs, Rows, training, weighted_cross
from pcireg.models.nonparametric.ridge import own_parts, ridge_solve, squared, whitener
from pcireg.models.nonparametric.splines import SCOPES, Margins, Splines

SIZES = ((1, 0), (2, 1), (3, 2), (4, 3), (6, 4), (8, 5))
"""(df, interaction_df), from the smallest basis to the largest."""
_ROWS_PER_FUNCTION = 10
_MOST_FUNCTIONS = 300
_JITTER = 1e-8
_HALF_SPARED = 3.0
"""The first-stage F at which a line is spared half of the penalty."""
_ROWS_FOR_A_FINER_CURVE = 2000


@dataclass(frozen=True)
class Bases:
    """Functions of (W, A, X) for the bridge, and of (Z, A, X) for its equations."""

    df: int
    interaction_df: int
    scope: int
    bridge: Splines
    critic: Splines
    lines_in_w: int

    @property
    def size(self) -> int:
        return max(len(self.bridge), len(self.critic))

    def extends(self, other: Bases) -> bool:
        """Whether it gives up none of the other's products."""
        return self.interaction_df >= other.interaction_df and self.scope <= other.scope

    def penalty(self, rows: float) -> float:
        """Near the squared correlations that the bases reach by chance, and slower to vanish."""
        return min(self.critic.with_proxy.sum() * np.log(rows) / (5 * rows), 0.5)

    def dose_ridge(self, rows: float) -> Array:
        """As if a few rows, with doses unrelated to their other inputs, showed no interaction.

        A curve needs h at such rows, where a product that is small in the data can be huge.
        """
        return self.bridge.dose_products * rows / (15 * np.log(rows))

    def gram(self, rows: Rows) -> Array:
        """Of the critic's functions, the bridge's, the outcome, and lines in W and in Z."""
        lines = rows.groups["w"], rows.groups["z"]
        columns = np.column_stack([self.critic(rows), self.bridge(rows), rows.y, *lines])
        return squared(columns * np.sqrt(rows.weights)[:, None])


def candidates(inputs: Inputs, df: int | None, interaction_df: int | None) -> list[Bases]:
    """Ever larger bases, each with as many products as the smallest arm has rows for."""
    margins, found = Margins(inputs, fine_curve=df is None), list[Bases]()
    most = min(np.bincount(inputs.rows.arm).min() // _ROWS_PER_FUNCTION, _MOST_FUNCTIONS)
    most += margins.grown  # which must not crowd out the other inputs' curves

    def shrinking(main: int, product: int) -> Iterator[Bases]:
        sizes = range(min(product, main), 0, -1) if interaction_df is None else [interaction_df]
        plans = [(size, scope) for scope in range(len(SCOPES)) for size in sizes]
        for size, scope in plans + [(0, len(SCOPES))] * (interaction_df is None):
            bridge = margins.basis("w", main, size, scope)
            critic = margins.basis("z", main, size, scope, 1)
            if bridge.pairs or critic.pairs or not size:
                yield Bases(main, size, scope, bridge, critic, inputs.rows.groups["w"].shape[1])

    for main, product in SIZES:
        bases = None
        for bases in shrinking(df or main, product):
            if bases.size <= most:
                break
        if bases is None:
            raise PCIError("No two inputs of a bridge form a product; leave out interaction_df.")
        if not found or (found[-1].size < bases.size <= most and bases.extends(found[-1])):
            found.append(bases)
    # Held-out rows favour a small basis long after its bias has outgrown the standard error.
    is_finer = inputs.arms == 1 and len(inputs.rows) >= _ROWS_FOR_A_FINER_CURVE
    return found[2 + is_finer :] or found[-1:]


def _jitter(gram: Array) -> Array:
    """Gives a function that does not vary in these rows a coefficient of zero."""
    return np.append(0.0, np.full(len(gram) - 1, _JITTER * gram[0, 0]))


def _size(bases: Bases, gram: Array, spares_lines: bool) -> Array:
    """The quadratic form that is penalised: the part of h's mean square that is due to W.

    A line in W that a line in Z clearly determines may be spared. It carries most of the
    adjustment, so shrinking it would leave confounding.
    """
    size, rows = len(bases.bridge), gram[0, 0]
    gram = gram[len(bases.critic) :, len(bases.critic) :]
    given = np.flatnonzero(~bases.bridge.with_proxy)
    own = gram[np.ix_(given, given)]
    rest = gram - squared(whitener(own, _jitter(own)) @ gram[given])
    if not spares_lines:
        return rest[:size, :size]
    w, z = slice(size + 1, size + 1 + bases.lines_in_w), slice(size + 1 + bases.lines_in_w, None)
    left, right = (whitener(rest[s, s], np.full(len(rest[s]), _JITTER * rows)) for s in (w, z))
    lines, correlations, _ = np.linalg.svd(left @ rest[w, z] @ right.T, full_matrices=False)
    evidence = (rows * correlations**2 / (len(left) + len(right) - 1) / _HALF_SPARED) ** 2
    spared = np.sqrt(evidence / (1 + evidence))[:, None] * (lines.T @ left @ rest[w, :size])
    return rest[:size, :size] - squared(spared)


@dataclass(frozen=True)
class _Equations:
    """``H = G' O^-1 G`` with its right-hand side, and H with the penalty."""

    root: Array
    weighted: Array
    normal: Array
    penalised: Array

    @classmethod
    def of(cls, bases: Bases, gram: Array, rows: float, penalty: float | None) -> _Equations:
        critics = len(bases.critic)
        own = gram[:critics, :critics]
        root = whitener(own, _jitter(own))
        weighted = root @ gram[:critics, critics : critics + len(bases.bridge) + 1]
        normal = squared(weighted)
        ridge = (penalty or bases.penalty(rows)) * _size(bases, gram, penalty is None)
        if penalty is None:
            ridge += np.diag(bases.dose_ridge(rows))
        return cls(root, weighted, normal, normal[:-1, :-1] + ridge)

    def solve(self, right: Array) -> Array:
        return ridge_solve(self.penalised, _jitter(self.penalised), right)

    def smallest(self) -> Array:
        return self.solve(self.normal[:-1, -1])

    def debiased(self) -> Array:
        """For any m, this adds to ``m' smallest`` the mean of m's representer times residuals."""
        first = self.smallest()
        return first + self.solve(self.normal[:-1, -1] - self.normal[:-1, :-1] @ first)


def choose(
    options: Sequence[Bases], cells: Cells, penalty: float | None, tick: Callable[[], object]
) -> Bases:
    """The basis with the least projected residual in held-out rows, under the largest critic."""
    if len(options) == 1:
        return options[0]
    critic, losses = options[-1].critic, []
    grams = cells.sums(lambda rows: weighted_cross(rows, *[rows.remembered(critic)] * 2)).sum(1)
    judges = [whitener(gram, _jitter(gram) + 1.0) for gram in grams]
    # A discrete treatment keeps each row's own noise, without which large bases win by chance.
    is_curve = cells.shape[0] == 1
    parts = {
        i: own_parts(judges[arm], rows.remembered(critic), rows.weights)
        for i, (arm, _, _, rows) in enumerate(cells.batches)
        if is_curve
    }
    for bases in options:
        outside, loss, fits = training(cells.sums(bases.gram)), 0.0, {}
        for cell in np.ndindex(cells.shape):
            gram = outside[cell]
            fits[cell] = _Equations.of(bases, gram, gram[0, 0], penalty).debiased()
        moments = np.zeros((*cells.shape, len(critic)))
        for i, (arm, fold, _, rows) in enumerate(cells.batches):
            residuals = rows.y - bases.bridge(rows) @ fits[arm, fold]
            moments[arm, fold] += (rows.weights * residuals) @ rows.remembered(critic)
            if is_curve:
                loss -= parts[i] @ residuals**2
        losses.append(loss + np.sum((moments @ np.swapaxes(judges, 1, 2)) ** 2))
        tick()
    return options[int(np.argmin(losses))]


class _Representer:
    """How the debiased coefficients of one arm answer to each row's outcome."""

    def __init__(self, bases: Bases, equations: _Equations, rows: Rows) -> None:
        self.bases, self.root, self.loadings = bases, equations.root, equations.weighted[:, :-1]
        self.inverse = equations.solve(np.eye(len(bases.bridge)))
        sums = sum(self._sums(part) for part in rows.batches())
        first, sums = equations.smallest(), np.asarray(sums)
        self.coefficients = first + self.inverse @ (sums[:, -1] - sums[:, :-1] @ first)
        self.first = self.inverse - self.inverse @ sums[:, :-1].T @ self.inverse
        # Residuals are smaller than errors by what was fitted.
        self.scale = 1 / np.sqrt(1 - np.sum(self.inverse * equations.normal[:-1, :-1]) / len(rows))
        less = np.append(-self.coefficients, 1.0)
        moves = equations.normal[:-1] @ less @ self.first + sums @ less @ self.inverse
        self.leftover = self.scale * moves
        self.kept = self.first.T @ equations.normal[:-1, :-1] + self.inverse @ sums[:, :-1]

    def bias_variance(self) -> Array:
        """For what the ridge takes from the products with a dose, judging their size by the fit."""
        products = self.bases.bridge.dose_products
        lost = (np.eye(len(products)) - self.kept)[:, products]
        return lost @ lost.T * np.mean((ROUGHER * self.coefficients[products]) ** 2)

    def _instruments(self, rows: Rows, features: Array) -> tuple[Array, Array]:
        """The fitted features, and the same less the row's own part in them.

        That part is correlated with the row's residual, and with many instruments it draws the
        estimate to the confounded regression. The second stage's leverage offsets some of it.
        """
        whitened = self.bases.critic(rows) @ self.root.T
        fitted = whitened @ self.loadings
        spare = (whitened**2).sum(axis=1) - (fitted @ self.inverse * fitted).sum(axis=1)
        return fitted, fitted - (rows.weights * spare)[:, None] * (features - fitted)

    def _sums(self, rows: Rows) -> Array:
        features = self.bases.bridge(rows)
        return weighted_cross(rows, self._instruments(rows, features)[1], features, rows.y)

    def __call__(self, rows: Rows) -> Array:
        fitted, corrected = self._instruments(rows, self.bases.bridge(rows))
        return self.scale * (fitted @ self.first + corrected @ self.inverse)


def _of_arm(arms: Sequence[_Representer], rows: Rows, arm: int) -> Array:
    return arms[arm](rows)


def solve(inputs: Inputs, bases: Bases, penalty: float | None) -> tuple[Linearised, list[float]]:
    """The debiased bridge, in the block that carries its error, and each arm's penalty."""
    rows, counts = inputs.rows, np.bincount(inputs.rows.arm)
    grams = Cells(rows, np.zeros(len(rows), int), (inputs.arms, 1)).sums(bases.gram)[:, 0]
    arms = [
        _Representer(bases, _Equations.of(bases, gram, count, penalty), rows[rows.arm == arm])
        for arm, (gram, count) in enumerate(zip(grams, counts, strict=True))
    ]
    bridge = Expansion(inputs, bases.bridge, np.array([arm.coefficients for arm in arms]))
    penalties = [penalty or bases.penalty(count) for count in counts]
    leftover = np.array([arm.leftover for arm in arms])
    bias = [arms[0].bias_variance()] if bases.bridge.dose_products.any() else []
    return Linearised(bridge, partial(_of_arm, arms), leftover, bias), penalties
