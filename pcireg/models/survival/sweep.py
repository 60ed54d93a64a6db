"""Survival curves and their errors at many times, by one sweep and no array of rows by times.

A row's influence at time t is ``c(t) @ s + alive(t) * d(t) @ u``, with c and d the same for all
rows. The bridge, which is smooth in t, enters s by its values at Chebyshev nodes. So the sum of
squares needs only running sums of products of s and u, which change once for each row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pcireg.data.columns import Array
from pcireg.formula.chunk import Chunk
from pcireg.gmm.covariance import sum_by_key
from pcireg.gmm.fit import Fit
from pcireg.gmm.jackknife import moves_by_row
from pcireg.models.survival.censoring import Censoring
from pcireg.models.survival.survival_equations import SurvivalMeans
from pcireg.models.two_stage.additive_hazards import from_the_end
from pcireg.moments.block import cross, scaled_rows

_WIDEST_EXPONENT, _ROUNDING = 60.0, 1e-6
_ROWS_AT_ONCE = 4096
_SUMS_OF_SQUARES = ("HC0", "HC1", "HC3", "cluster", "jackknife")


@dataclass(frozen=True)
class _Piece:
    """Some columns of s and of c. The factors stand apart, so that the arrays can be shared."""

    s: Array
    by_row: Array
    c: Array
    sign: float = 1.0

    def at(self, time: int) -> Array:
        return self.s @ self.c[time] * self.by_row * self.sign


@dataclass(frozen=True)
class _Terms:
    """A function of row and time, in the parts named above. Arrays have rows or times first."""

    exits: Array
    """At how many of the times each row is known to be alive."""
    pieces: list[_Piece]
    u: Array
    d: Array

    def scaled(self, by_row: Array) -> _Terms:
        pieces = [replace(piece, by_row=piece.by_row * by_row) for piece in self.pieces]
        return replace(self, pieces=pieces, u=scaled_rows(self.u, by_row))

    def less(self, other: _Terms) -> _Terms:
        """For two arms, so that no row is alive in both."""
        pieces = [*self.pieces, *(replace(piece, sign=-piece.sign) for piece in other.pieces)]
        u, d = np.hstack([self.u, other.u]), np.hstack([self.d, -other.d])
        return _Terms(self.exits + other.exits, pieces, u, d)

    def squares(self, units: Array) -> Array:
        """At each time, the sum of squares of the units' totals."""
        order = np.lexsort((-self.exits, units))  # in a unit, each row after those that outlive it
        firsts = np.searchsorted(units[order], units[order])
        total = self._of_s(units, np.split(order, np.unique(firsts[::_ROWS_AT_ONCE])[1:]))
        rounding = _ROUNDING * total
        total += 2 * self._across(units) + self._of_u(order, firsts)
        for t in np.flatnonzero(total < rounding).tolist():  # the parts cancel before any event
            rows = sum(piece.at(t) for piece in self.pieces) + self.u @ self.d[t] * (self.exits > t)
            total[t] = np.sum(np.bincount(units, rows) ** 2)
        return total

    def _of_s(self, units: Array, runs: list[Array]) -> Array:
        """The squares of the first part. Each of the runs of rows holds whole units."""
        products: Any = 0.0
        for rows in runs:
            s = np.hstack([p.s[rows] * (p.sign * p.by_row[rows, None]) for p in self.pieces])
            totals = sum_by_key(units[rows], s)[1]
            products = products + totals.T @ totals
        total = np.empty(len(self.d))
        for start in range(0, len(total), _ROWS_AT_ONCE):
            times = slice(start, start + _ROWS_AT_ONCE)
            c = np.hstack([piece.c[times] for piece in self.pieces])
            total[times] = np.einsum("tf,tf->t", c @ products, c)
        return total

    def _across(self, units: Array) -> Array:
        """The products of the two parts."""
        from scipy.sparse import csr_array

        total, shape = np.zeros(len(self.d)), (len(self.d) + 1, units.max() + 1)
        by_exit = [
            csr_array((u[u != 0], (self.exits[u != 0], units[u != 0])), shape) for u in self.u.T
        ]
        for piece in self.pieces:
            for s, c in zip(piece.s.T, piece.c.T, strict=True):
                totals = np.bincount(units, s * piece.by_row)
                alive = sum(
                    d * from_the_end(u @ totals)[1:] for d, u in zip(self.d.T, by_exit, strict=True)
                )
                total += piece.sign * c * alive
        return total

    def _of_u(self, order: Array, firsts: Array) -> Array:
        """The squares of the second part. ``firsts`` are where the sorted rows' units begin."""
        exits, u, d, total = self.exits[order], self.u[order], self.d, np.zeros(len(self.d))
        for k, column in enumerate(u.T):
            others = np.cumsum(column) - column
            partners = 2 * (others - others[firsts]) + column
            for j in range(u.shape[1]):
                total += d[:, j] * d[:, k] * _while_alive(exits, u[:, j] * partners, len(d))
        return total


def _while_alive(exits: Array, values: Array, count: int) -> Array:
    return from_the_end(np.bincount(exits, values, count + 1))[1:]


def _nodes(fit: Fit, like: SurvivalMeans, times: Array) -> int | None:
    """Enough to hold the bridge to rounding error, or None if it spans too many powers of e."""
    if like.bridge is None:
        return 1
    own, end = fit.theta[like.bridge.name], times[-1] / like.bridge.span
    rates = (fit.design.by_row(lambda c, a=level: c.at(a).h @ own[:-1]) for level in (0, 1))  # type: ignore[misc]
    width = end * max(np.abs(rate).max() for rate in rates) + 3 * abs(own[-1]) * end**2
    return int(18 + width) if width < _WIDEST_EXPONENT else None


class _Curve:
    """One arm's curve, with what its errors are made of."""

    def __init__(self, fit: Fit, like: SurvivalMeans, level: int, times: Array, nodes: int) -> None:
        design, theta, bridge = fit.design, fit.theta, like.bridge
        self.design, self.level, self.bridge, self.arm = design, level, bridge, like.arms[level]
        arm, weights = self.arm, self.arm.weights

        def weigh(chunk: Chunk) -> Array:
            weight, (_, slope, columns) = like.weights.value(chunk, theta)
            both = np.column_stack([weight, scaled_rows(columns, slope)])
            return scaled_rows(both, chunk.a == level)

        both, self.earlier = design.by_row(weigh), np.searchsorted(arm.times, times)
        self.q, self.q_slopes, self.inverse = both[:, 0], both[:, 1:], arm.inverse[self.earlier]
        sides = (np.searchsorted(times, arm.time, side) for side in ("right", "left"))
        self.exits = np.where(arm.censored, *sides) * arm.members
        sums = np.array([_while_alive(self.exits, weights * x, len(times)) for x in both.T])
        self.seen, slopes = sums[0] * self.inverse, (sums[1:] * self.inverse).T
        if bridge is None:  # h is the curve itself, the same for every row
            self.mass, self.h = weights * self.q, np.ones((design.n, 1))
            self.values = self.seen / self.mass.sum()
            self.basis, by_bridge = self.values[:, None], np.empty((len(times), 0))
        else:
            points = chebyshev.chebpts1(nodes)
            self.basis = chebyshev.chebvander(2 * times / times[-1] - 1, nodes - 1)
            self.basis = self.basis @ np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
            self.mass, self.shares = weights, (points + 1) * times[-1] / bridge.span / 2
            self.h = design.by_row(lambda c: bridge.value(c.at(level), theta, self.shares).T)
            rest, shares = weights * (1 - self.q), times / bridge.span
            fitted = self.basis @ (rest @ self.h)
            linear = design.total(lambda c: cross(self.h[c.rows], rest[c.rows], c.at(level).h))
            self.values = (self.seen + fitted) / design.n
            by_bridge = scaled_rows(
                np.column_stack([self.basis @ linear, shares * fitted]), -shares
            )
        self.slopes = np.hstack(
            [slopes - self.basis @ cross(self.h, weights, self.q_slopes), by_bridge]
        )
        """Of the sum of the moments, in the parameters of q and then of h."""

    def influence(self, through: Array, moves: Array | None = None) -> _Terms:
        """``through`` is each row's part in the bridges' error. With the jackknife's ``moves``, a
        row's own terms are taken to first order at the parameters fitted without it."""
        arm, q, count = self.arm, self.q, self.q_slopes.shape[1]
        if moves is not None:
            q = q + np.einsum("np,np->n", self.q_slopes, moves[:, :count])
        smooth, rest = self.h, 1 - q
        if moves is not None and self.bridge is not None:
            own = moves[:, count:]
            linear = self.design.by_row(lambda c: (c.at(self.level).h * own[c.rows, :-1]).sum(1))
            change = np.column_stack([rest, scaled_rows(np.c_[linear, own[:, -1]], self.q - 1)])
            smooth, rest = change @ self.shares ** np.arange(3)[:, None], np.ones(len(q))
            smooth *= self.h
        final, seen = arm.leverage(slice(0, len(q)), np.array([np.inf]))[0], self.seen
        plain = np.column_stack([np.ones(len(q)), final])
        terms = _Terms(
            self.exits,
            [
                _Piece(smooth, rest * arm.weights, self.basis),
                _Piece(plain, arm.weights, np.column_stack([-self.values, seen])),
                _Piece(through, np.full(len(q), 1 / len(q)), self.slopes),
            ],
            scaled_rows(np.column_stack([q, arm.members, final]), arm.weights),
            np.column_stack([self.inverse, -seen * arm.expected[self.earlier], -seen]),
        )
        return terms.scaled(np.full(len(q), 1 / self.mass.sum()))

    def unseen(self) -> Array:
        """As `SurvivalMeans.unseen_variance`."""
        members, rows = self.arm.members, np.arange(len(self.q))
        fitted = _Piece(self.h, np.ones(len(rows)), self.basis, -1.0)
        gaps = _Terms(self.exits, [fitted], np.ones((len(rows), 1)), self.inverse[:, None])
        plain, weighted = (
            gaps.scaled(self.arm.weights * x).squares(rows) for x in (members, self.q)
        )
        even = np.average(self.q**2, weights=self.arm.weights * members) * plain
        return np.maximum(even - weighted, 0.0) / len(rows) ** 2


def swept(fit: Fit, like: SurvivalMeans, times: Array) -> tuple[Array, Array] | None:
    """Both arms' curves, and the variances of each and of their difference.

    None where the influence has another form, so that the times must be taken a few at once.
    """
    design, solution, errors = fit.design, fit.solution, fit.solution.cov_type
    if errors.label not in _SUMS_OF_SQUARES or type(like.arms[0]) is not Censoring:
        return None
    if (nodes := _nodes(fit, like, times)) is None:
        return None
    curves = [_Curve(fit, like, level, times, nodes) for level in (0, 1)]
    parts = [solution.solved[block.name] for block in (like.weights, like.bridge) if block]
    codes, unseen = design.cluster_codes(), np.zeros((2, len(times)))
    units = np.arange(design.n) if codes is None else codes
    if errors.leave_out:
        moves, terms = moves_by_row(solution, parts, codes is not None), []
        through = scaled_rows(moves, -design.n / np.bincount(units)[units])
        for curve in curves:
            left = 1 - np.bincount(units, curve.mass)[units] / curve.mass.sum()
            terms.append(curve.influence(through, moves).scaled(1 / left))
        factor = 1 - (errors.leave_out == "jackknife") / (units.max() + 1)
        if errors.leave_out == "jackknife":
            unseen = np.array([curve.unseen() for curve in curves])
    else:
        each = np.hstack([design.by_row(solution.row_values(part.influence)) for part in parts])
        through, factor = scaled_rows(each, like.arms[0].weights), fit.scale * design.n
        terms = [curve.influence(through) for curve in curves]
    squares = np.array([x.squares(units) for x in (*terms, terms[1].less(terms[0]))])
    variances = factor * squares + np.vstack([unseen, unseen.sum(axis=0)])
    return np.array([curve.values for curve in curves]), variances
