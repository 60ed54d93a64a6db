"""How the parameters move when each row, or each cluster, is left out.

Each move is one Newton step from the full solution, with the unit taken out of the Jacobian as well
as out of the moments. That is exact for a linear equation, and needs no refit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pcireg.data.columns import Array
from pcireg.data.products import gram_of
from pcireg.errors import PCIError
from pcireg.formula.chunk import Chunk
from pcireg.gmm.absorbed import for_leaving_out
from pcireg.gmm.covariance import ClusterSums, carriers_of, cluster_keys, powers_of, sum_by_key
from pcireg.gmm.solution import Solution, Solved, user_influence
from pcireg.gmm.two_way import TwoWay, floored
from pcireg.moments.block import Theta
from pcireg.moments.means import Means

_STEP = 1e-6
_SLACK = 1e-9
"""Keeps a step finite along a coefficient that only the unit left out determines."""
_CELLS_AT_ONCE, _MOST_CELLS = 2**23, 2**28

Factors = tuple[Array, Array]
"""Each row's Jacobian as a sum of outer products: rows by terms by equations, and by unknowns."""


def _numerical(part: Solved, name: str, chunk: Chunk, theta: Theta, moments: Array) -> Factors:
    size = len(theta[name])
    step, left = _STEP * (np.abs(theta[name]).max() or 1.0), np.empty((size, *moments.shape))
    for column, unit in zip(left, np.eye(size), strict=True):
        moved = part.block.moments(chunk, {**theta, name: theta[name] + step * unit})
        np.divide(moved - moments, step, out=column)
    return left.transpose(1, 0, 2), np.broadcast_to(np.eye(size), (chunk.n, size, size))


def _padded(values: Array, before: int, after: int) -> Array:
    return np.pad(values, ((0, 0), (0, 0), (before, after)))


class _System:
    """A block's equations, as many as its unknowns.

    The minimum of ``g' W g + t' P t`` solves ``g = inverse(W) u`` and ``G' u + P t = 0``, so a
    block with spare moments or a penalty gains the unknowns u.
    """

    def __init__(self, part: Solved, moving: Sequence[str]) -> None:
        block, jacobian = part.block, part.jacobian
        self.part, self.name, self.size = part, block.name, len(part.params)
        self.is_widened = block.is_overidentified or block.penalty is not None
        if self.is_widened:
            weight = np.eye(len(jacobian)) if part.weight is None else part.weight
            spread = np.linalg.inv(weight)
            self.unit = np.abs(spread).max() / np.abs(jacobian).max()  # evens out the two halves
            self.multipliers = self.unit * weight @ part.means
            penalty = np.zeros((self.size,) * 2) if block.penalty is None else block.penalty
            jacobian = np.block(
                [[jacobian, -spread / self.unit], [self.unit * penalty, jacobian.T]]
            )
        self.jacobian, self.inverse = jacobian, np.linalg.inv(jacobian)
        self.earlier = {name: slope for name, slope in part.earlier.items() if name in moving}
        self.has_rows = block.has_leverage and not block.noiseless
        # As outer products, the Jacobians of many means would grow with their square in each row.
        is_plain = isinstance(block, Means) and type(block).moments is Means.moments
        self.means = cast(Means, block) if is_plain else None

    def rows(self, chunk: Chunk, theta: Theta) -> tuple[Array, dict[str, Factors]]:
        """Each row's part in the equations, and in their Jacobians by block."""
        block = self.part.block
        if block.noiseless:
            return np.zeros((chunk.n, len(self.jacobian))), {}
        moments, factors = block.moments(chunk, theta), dict[str, Factors]()
        if self.means is not None:
            return moments, factors
        given = block.row_slopes(chunk, theta) if self.has_rows else None
        for name in (self.name, *self.earlier) if self.has_rows else ():
            if given is None:
                factors[name] = _numerical(self.part, name, chunk, theta, moments)
            elif pairs := [(left, right) for other, left, right in given if other == name]:
                lefts, rights = zip(*pairs, strict=True)
                factors[name] = np.stack(lefts, axis=1), np.stack(rights, axis=1)
        return self._widened(chunk, moments, factors) if self.is_widened else (moments, factors)

    def _widened(
        self, chunk: Chunk, moments: Array, factors: dict[str, Factors]
    ) -> tuple[Array, dict[str, Factors]]:
        block, size, count = self.part.block, self.size, moments.shape[1]
        if self.name not in factors:
            return np.pad(moments, ((0, 0), (0, size))), factors
        left, right = factors[self.name]
        lefts = [_padded(left, 0, size), _padded(right, count, 0)]
        rights = [_padded(right, 0, count), _padded(left, size, 0)]
        instruments = block.weight_rows(chunk) if self.part.weight is block.weight else None
        if instruments is not None:  # the weight matrix loses the row too
            scaled = instruments[:, None] / np.sqrt(self.unit)
            lefts.append(_padded(-scaled, 0, size))
            rights.append(_padded(scaled, size, 0))
            moments = moments - scaled[:, 0] * (scaled @ self.multipliers)
        turned = np.einsum("nr,nrp->np", left @ self.multipliers, right)
        own = np.concatenate(lefts, axis=1), np.concatenate(rights, axis=1)
        return np.hstack([moments, turned]), factors | {self.name: own}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the Jacobians that a unit has a part in."""
        shapes = {name: slope.shape for name, slope in self.earlier.items()}
        return {self.name: self.jacobian.shape, **shapes} if self.has_rows else {}

    def passed_on(self, moves: Mapping[str, Array], own: Mapping[str, Array], gap: Array) -> None:
        """Take from ``gap`` what the earlier blocks' moves do to the other units' moments."""
        for name, slope in self.earlier.items():
            gap[:, : len(slope)] -= moves[name] @ slope.T - own.get(name, 0.0)


def _row_moves(systems: Sequence[_System], theta: Theta, n: int, chunk: Chunk) -> Array:
    share, moves = chunk.weights[:, None] / n, dict[str, Array]()
    for system in systems:
        moments, factors = system.rows(chunk, theta)
        gap, own = moments * (share if system.has_rows else share / (1 - share)), {}
        for name, (left, right) in factors.items():
            if name != system.name:
                along = np.einsum("nrp,np->nr", right, moves[name]) * share
                own[name] = np.einsum("nr,nrm->nm", along, left)
        system.passed_on(moves, own, gap)
        if system.means is not None:
            gap += system.means.moved(chunk, theta, moves) * share
            rest = (1 + _SLACK) * system.jacobian.diagonal() + system.means.counted(chunk) * share
            moves[system.name] = gap / rest
            continue
        move = gap @ system.inverse.T
        if system.name in factors:  # Woodbury's identity
            left, right = factors[system.name]
            pulls = (left.reshape(-1, left.shape[2]) @ system.inverse.T).reshape(left.shape)
            pulls *= share[:, :, None]
            rest = (1 + _SLACK) * np.eye(left.shape[1]) - right @ pulls.transpose(0, 2, 1)
            along = right @ move[:, :, None]
            along = along / rest if left.shape[1] == 1 else np.linalg.solve(rest, along)
            move += np.einsum("nr,nrp->np", along[:, :, 0], pulls)
        moves[system.name] = move[:, : system.size]
    return np.hstack(list(moves.values()))


def _by_cluster(
    systems: Sequence[_System], theta: Theta, n: int, by_code: bool, chunk: Chunk
) -> ClusterSums:
    """A row for each cluster: its share of the weight, then the blocks' moments and Jacobians."""
    share, keys = chunk.weights[:, None] / n, cluster_keys(chunk, by_code)
    distinct, codes, sizes = ClusterSums.members(keys)
    order, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
    alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    members = [order[starts[which, None] + np.arange(sizes[which[0]])] for which in alike]

    def products(left: Array, right: Array) -> Array:
        sums, left = np.empty((len(sizes), left.shape[2] * right.shape[2])), left * share[:, None]
        for which, rows in zip(alike, members, strict=True):
            lefts, rights = (v[rows].reshape(len(rows), -1, v.shape[2]) for v in (left, right))
            sums[which] = (lefts.transpose(0, 2, 1) @ rights).reshape(len(rows), -1)
        return sums

    def of_columns(left: Array, right: Array) -> Array:
        return products(left.T[:, None], right[:, None]).reshape(len(sizes), len(left), -1)

    columns = [np.add.reduceat(share[order], starts)]
    for system in systems:
        moments, factors = system.rows(chunk, theta)
        columns.append(np.add.reduceat((moments * share)[order], starts))
        found = {name: products(*pair) for name, pair in factors.items()}
        found |= {} if system.means is None else system.means.by_unit(chunk, theta, of_columns)
        for name, shape in system.shapes().items():
            slopes = found[name] if name in found else np.zeros((len(sizes), *shape))
            columns.append(slopes.reshape(len(sizes), -1))
    return ClusterSums(((distinct, np.hstack(columns)),))


def _cluster_moves(systems: Sequence[_System], sums: Array) -> Array:
    share, start, moves = sums[:, :1], 1, dict[str, Array]()

    def following(*shape: int) -> Array:
        nonlocal start
        return sums[:, start : (start := start + int(np.prod(shape)))].reshape(-1, *shape)

    for system in systems:
        gap = following(len(system.jacobian)) / (1 if system.has_rows else 1 - share)
        slopes = {name: following(*shape) for name, shape in system.shapes().items()}
        lost = slopes.pop(system.name, None)
        own = {name: np.einsum("gmp,gp->gm", slope, moves[name]) for name, slope in slopes.items()}
        system.passed_on(moves, own, gap)
        move = gap @ system.inverse.T
        if lost is not None:
            rest = (1 + _SLACK) * np.eye(len(system.jacobian)) - system.inverse @ lost
            move = np.linalg.solve(rest, move[:, :, None])[:, :, 0]
        moves[system.name] = move[:, : system.size]
    return np.hstack(list(moves.values()))


def _products(wanted: Array, watched: Sequence[int], moves: Array) -> tuple[Array, Array]:
    values = (wanted @ moves.T).T
    return gram_of(values), powers_of(values[:, watched], np.eye(len(watched)))


def _summary(
    systems: Sequence[_System], wanted: Array, watched: Sequence[int], sums: Array
) -> tuple[Array, Array]:
    products, powers = _products(wanted, watched, _cluster_moves(systems, sums))
    return products * (1 - 1 / len(sums)), carriers_of(powers)


def _finish(
    summary: Callable[[Array], tuple[Array, Array]],
    plan: object,
    watched: Sequence[int],
    total: ClusterSums,
) -> tuple[Array, Array]:
    keys, sums = total.merged()
    if not isinstance(plan, TwoWay):
        return summary(sums)
    first, second = (summary(sum_by_key(way[keys.astype(int)], sums)[1]) for way in plan.ways)
    return floored(first[0], second[0], summary(sums)[0], watched), np.fmin(first[1], second[1])


@dataclass(frozen=True)
class LeftOut:
    """The covariance of some blocks' parameters, in the user's units."""

    places: dict[str, Array]
    covariance: Array
    carriers: Array
    """As `Spread.carriers`."""

    def of(self, parts: Sequence[Solved]) -> Array:
        places = np.concatenate([self.places[part.block.name] for part in parts])
        return self.covariance[np.ix_(places, places)]


def needed_by(solution: Solution, parts: Sequence[Solved]) -> list[Solved]:
    """These blocks and the estimated ones that they rest on, in solving order."""
    names = {part.block.name for part in parts}
    for part in reversed(solution.solved.values()):
        if part.block.name in names:
            names |= set(part.earlier)
    return [p for name, p in solution.solved.items() if name in names and not p.is_fixed]


def places_of(parts: Sequence[Solved]) -> dict[str, Array]:
    """Where each block's parameters stand once they are joined."""
    ends = np.cumsum([len(part.params) for part in parts])
    return {p.block.name: np.arange(e - len(p.params), e) for p, e in zip(parts, ends, strict=True)}


def allowance_for_bias(solution: Solution, parts: Sequence[Solved]) -> Array | float:
    """What `Block.bias_variance` adds to the parts' covariance, which no resampling shows."""
    total: Array | float = 0.0
    for name, loadings in user_influence(parts).items():
        if (bias := solution.solved[name].block.bias_variance) is not None:
            total = total + loadings @ bias @ loadings.T
    return total


def _way_by_way(solution: Solution, parts: Sequence[Solved], watched: Sequence[int]) -> LeftOut:
    """Two-way clusters over absorbed effects, which move differently for each kind of unit."""
    design, errors, found = solution.design, replace(solution.cov_type, plan=None), []
    rows = design.partition()
    for groups in (*design.ways, rows.extras["groups"]):
        own = design.with_rows(replace(rows, extras=rows.extras | {"groups": groups}))
        one_way = replace(solution, design=own, cov_type=errors)
        found.append(leave_out(one_way, parts, len(np.unique(groups)), watched))
    covariance = floored(found[0].covariance, found[1].covariance, found[2].covariance, watched)
    return LeftOut(found[0].places, covariance, np.fmin(found[0].carriers, found[1].carriers))


def leave_out(
    solution: Solution,
    parts: Sequence[Solved],
    clusters: int | None,
    watched: Sequence[int] = (),
) -> LeftOut:
    """One pass. ``watched`` are positions among the parameters of ``parts``."""
    if isinstance(solution.cov_type.plan, TwoWay) and solution.design.absorbed is not None:
        return _way_by_way(solution, parts, watched)
    design = for_leaving_out(solution.design, clusters is not None)
    theta, needed = solution.theta, needed_by(solution, parts)
    systems = [_System(part, [other.block.name for other in needed]) for part in needed]
    places, columns, watched = places_of(parts), places_of(needed), list(watched)
    wanted = np.zeros([sum(map(len, side.values())) for side in (places, columns)])
    for block in (part.block for part in parts):
        wanted[np.ix_(places[block.name], columns[block.name])] = block.params.to_user
    cells = 1 + sum(int(np.prod(shape)) for system in systems for shape in system.shapes().values())
    is_numerical = any(s.has_rows and not (s.means or s.part.block.has_row_slopes) for s in systems)
    rows, plan = max(_CELLS_AT_ONCE // cells, 1) if is_numerical else None, solution.cov_type.plan
    if clusters is None:
        moves = partial(_row_moves, systems, theta, design.n)
        covariance, powers = design.total(lambda c: _products(wanted, watched, moves(c)), rows=rows)
        carriers = carriers_of(powers)
        covariance *= 1 - (solution.cov_type.leave_out == "jackknife") / design.n
    else:
        units = len(plan.ways[0]) if isinstance(plan, TwoWay) else clusters
        if units * cells > _MOST_CELLS:
            raise PCIError(
                f"The jackknife holds a Jacobian for each group, and {units:,} of them with "
                f"{wanted.shape[1]:,} parameters would pass 2 GiB. Use fewer terms, or "
                'cov_type="cluster".'
            )
        covariance, carriers = design.total(
            partial(_by_cluster, systems, theta, design.n, design.in_memory),
            partial(_finish, partial(_summary, systems, wanted, watched), plan, watched),
            rows=rows,
        )
    return LeftOut(places, covariance + allowance_for_bias(solution, parts), carriers)


def moves_by_row(solution: Solution, parts: Sequence[Solved], is_clustered: bool) -> Array:
    """For each row in memory, how the parts' inner parameters move without it or its cluster."""
    design, theta, needed = solution.design, solution.theta, needed_by(solution, parts)
    systems = [_System(part, [other.block.name for other in needed]) for part in needed]
    wanted = np.concatenate([places_of(needed)[part.block.name] for part in parts])
    if not is_clustered:
        return design.by_row(partial(_row_moves, systems, theta, design.n))[:, wanted]
    keys, sums = design.total(partial(_by_cluster, systems, theta, design.n, True)).merged()
    order = np.argsort(keys)
    own = order[np.searchsorted(keys, cluster_keys(design.whole(), True), sorter=order)]
    return _cluster_moves(systems, sums)[np.ix_(own, wanted)]
