"""Means of potential outcomes, and differences between them, as moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from pcireg.data.columns import Array
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.formula.treatment import Level
from pcireg.moments.block import Block, Sums, Theta
from pcireg.moments.levels import AtLevels

Slope = tuple[str, Array, Array]
"""(block, factor, columns): row i's derivative for that block is ``factor[i] * columns[i]``."""
Products = Callable[[Array, Array], Array]
"""From factors by rows, and rows by columns, to their weighted products within some sets."""


@runtime_checkable
class Valued(Protocol):
    """A block that fits a function of each row, such as a bridge."""

    def value(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]: ...


class Score:
    """How an estimator turns its bridges into E[Y(level)]."""

    estimands: tuple[str, ...] = ("ate", "att", "atc")
    """Those that it identifies. The first is the one that ``params`` reports."""
    notes: tuple[str, ...] = ()
    """What a reader of its effects and potential outcomes must know."""
    is_doubly_robust = False
    """Whether its mean given the covariates is E[Y(level) | X] if either bridge is right."""

    def __init_subclass__(cls) -> None:
        if "__call__" in vars(cls):  # the parent's shortcuts no longer hold
            for name in {"at_every_level", "binary_effect"} - set(vars(cls)):
                setattr(cls, name, getattr(Score, name))

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        """Values whose mean is E[Y(level) 1(A = among)], or E[Y(level)] if ``among`` is None."""
        raise NotImplementedError

    def at_every_level(self, chunk: Chunk, theta: Theta) -> AtLevels | None:
        """The values for ``among=None``, if they come at once and the others are a part of them."""
        return None

    def binary_effect(self, chunk: Chunk, theta: Theta) -> tuple[Array, list[Slope]] | None:
        """The values at level 1 less those at level 0, for ``among=None``, if they come at once."""
        return None

    def constant_difference(
        self, design: Design, reference: Level, treated: Level
    ) -> dict[str, Array] | None:
        """If every row has the same effect, linear in the parameters: its slopes, by block."""
        return None


class KnownBridges(Score):
    """A score whose error ignores that the bridges were estimated."""

    def __init__(self, score: Score) -> None:
        self.score, self.estimands = score, score.estimands
        self.is_doubly_robust = score.is_doubly_robust

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        return self.score(chunk, theta, level, among)[0], []


def share_of(chunk: Chunk, among: int | None) -> Array:
    """One for the rows in the population of interest, else zero."""
    return np.ones(chunk.n) if among is None else (chunk.a == among).astype(float)


@dataclass(frozen=True)
class Target:
    """E[Y(treated) - Y(reference) | A = among], or E[Y(treated) | ...] with no reference."""

    treated: Level
    reference: Level | None = None
    among: int | None = None


_BINARY = Target(1, 0)


def _by_subgroup(members: Array, left: Array, right: Array) -> Array:
    if len(left) == 1:
        return ((members * left) @ right)[:, None]
    return np.array([(left * member) @ right for member in members])


@dataclass(frozen=True)
class _OneByOne:
    """Any score, target by target, so that only one level's columns are held at a time."""

    score: Score
    chunk: Chunk
    theta: Theta
    targets: Sequence[Target]

    def __iter__(self) -> Iterator[tuple[Array, list[Slope]]]:
        last: tuple[object, tuple[Array, list[Slope]]] | None = None
        for target in self.targets:
            if target == _BINARY and (found := self.score.binary_effect(self.chunk, self.theta)):
                yield found
                continue
            values, slopes = self.score(self.chunk, self.theta, target.treated, target.among)
            if target.reference is not None:
                if last is None or last[0] != (target.reference, target.among):
                    key = target.reference, target.among
                    last = key, self.score(self.chunk, self.theta, *key)
                baseline, more = last[1]
                values, slopes = values - baseline, slopes + [(n, -f, c) for n, f, c in more]
            yield values, slopes

    def values(self) -> Array:
        """Targets by rows."""
        return np.array([values for values, _ in self])

    def summed(self, products: Products) -> tuple[Array, dict[str, Array]]:
        """`values`, and by block the sums of their derivatives: ... by targets by parameters."""
        rows, jacobians = [], dict[str, Array]()
        for position, (values, slopes) in enumerate(self):
            rows.append(values)
            for name, factor, columns in slopes:
                if columns.strides[0]:
                    sums = products(factor[None], columns)
                else:  # one row, repeated
                    sums = products(factor[None], np.ones((len(columns), 1))) * columns[0]
                if name not in jacobians:
                    jacobians[name] = np.zeros(
                        (*sums.shape[:-2], len(self.targets), sums.shape[-1])
                    )
                jacobians[name][..., position, :] += sums[..., 0, :]
        return np.array(rows), jacobians

    def along(self, moves: Theta) -> Array:
        changes = np.zeros((len(self.targets), self.chunk.n))
        for row, (_, slopes) in zip(changes, self, strict=True):
            for name, factor, columns in (slope for slope in slopes if slope[0] in moves):
                row += factor * np.einsum("np,np->n", columns, moves[name])
        return changes


class _AllAtOnce:
    """As `_OneByOne`, for a score that knows its value at every level."""

    def __init__(self, found: AtLevels, targets: Sequence[Target], shares: Array) -> None:
        self.found, self.shares = found, shares
        self.treated = np.array([target.treated for target in targets])
        self.reference = np.array([target.reference or 0 for target in targets])
        self.is_difference = np.array([[target.reference is not None] for target in targets])

    def _of_targets(self, by_level: Array) -> Array:
        values = by_level[self.treated] - by_level[self.reference] * self.is_difference
        return values * self.shares

    def values(self) -> Array:
        return self._of_targets(self.found.values)

    def summed(self, products: Products) -> tuple[Array, dict[str, Array]]:
        found = self.found
        total = products(self._of_targets(found.slopes), found.base)
        for levels, sign in ((self.treated, 1), (self.reference, -1 * self.is_difference)):
            if levels.any():  # the reference has no changes
                sums = products(found.slopes[levels] * self.shares * sign, found.modifiers.T)
                total += found.changed(levels, sums)
        return self.values(), {found.block: total}

    def along(self, moves: Theta) -> Array:
        if self.found.block not in moves:
            return np.zeros_like(self.shares)
        return self._of_targets(self.found.along(moves[self.found.block]))


class Means(Block):
    """Each target, within each subgroup of ``chunk.extra("by")`` if there are any."""

    title = "Effect"
    is_effect = linear = separable = True

    def __init__(
        self,
        name: str,
        labels: Sequence[str],
        score: Score,
        targets: Sequence[Target],
        subgroups: int = 0,
    ) -> None:
        self.name, self.score, self.targets, self.subgroups = name, score, targets, subgroups
        self.params = self.instruments = Basis.plain(labels)

    def _members(self, chunk: Chunk) -> Array:
        if not self.subgroups:
            return np.ones((1, chunk.n))
        return (chunk.extra("by").codes == np.arange(self.subgroups)[:, None]).astype(float)

    def _shares(self, chunk: Chunk) -> Array:
        """Targets by rows: one where the row is in the target's population."""
        known = {among: share_of(chunk, among) for among in {t.among for t in self.targets}}
        return np.array([known[target.among] for target in self.targets])

    def _scores(self, chunk: Chunk, theta: Theta) -> _OneByOne | _AllAtOnce:
        are_levels = all(isinstance(target.treated, int) for target in self.targets)
        is_worth_it = are_levels and len(self.targets) > 1
        if is_worth_it and (found := self.score.at_every_level(chunk, theta)) is not None:
            return _AllAtOnce(found, self.targets, self._shares(chunk))
        return _OneByOne(self.score, chunk, theta, self.targets)

    def counted(self, chunk: Chunk) -> Array:
        """Rows by means: one where the row counts. Less this is its own, diagonal, Jacobian."""
        return self._in_subgroups(chunk, self._shares(chunk))

    def _in_subgroups(self, chunk: Chunk, values: Array) -> Array:
        return (values[:, None] * self._members(chunk)).reshape(-1, chunk.n).T

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        values = self._in_subgroups(chunk, self._scores(chunk, theta).values())
        values -= self.counted(chunk) * theta[self.name]
        return values

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        members = self._members(chunk) * chunk.weights
        values, jacobians = self._scores(chunk, theta).summed(partial(_by_subgroup, members))
        shares = (self._shares(chunk) @ members.T).ravel()
        found = {n: j.swapaxes(0, 1).reshape(len(shares), -1) for n, j in jacobians.items()}
        totals = (values @ members.T).ravel() - shares * theta[self.name]
        return totals, found | {self.name: -np.diag(shares)}

    def moved(self, chunk: Chunk, theta: Theta, moves: Theta) -> Array:
        """How each row's moments change if the earlier blocks make that row's own ``moves``."""
        return self._in_subgroups(chunk, self._scores(chunk, theta).along(moves))

    def by_unit(self, chunk: Chunk, theta: Theta, products: Products) -> dict[str, Array]:
        """The Jacobians of each of the units over which ``products`` sums."""
        members = self._members(chunk)

        def in_subgroups(left: Array, right: Array) -> Array:
            return np.stack([products(left * member, right) for member in members], axis=1)

        own = products(self.counted(chunk).T, np.ones((chunk.n, 1)))
        jacobians = self._scores(chunk, theta).summed(in_subgroups)[1]
        found = {n: j.swapaxes(1, 2).reshape(*own.shape[:2], -1) for n, j in jacobians.items()}
        return found | {self.name: -own * np.eye(len(self.params))}

    def explain_singular(self) -> str:
        return (
            "A subgroup has no rows at the treatment level that the estimand averages over. "
            "Merge subgroups, or ask for the ATE."
        )


class LinearEffects(Block):
    """Effects that are the same in every row, and so need no pass over the data."""

    title = "Effect"
    is_effect = linear = separable = noiseless = True

    def __init__(self, name: str, labels: Sequence[str], slopes: dict[str, Array]) -> None:
        self.name, self.slopes = name, slopes
        self.params = self.instruments = Basis.plain(labels)

    def known_means(self, theta: Theta) -> Sums:
        gaps = sum((s @ theta[name] for name, s in self.slopes.items()), -theta[self.name])
        return gaps, self.slopes | {self.name: -np.eye(len(gaps))}

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        return np.tile(self.known_means(theta)[0], (chunk.n, 1))

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        (gaps, jacobians), total = self.known_means(theta), chunk.weights.sum()
        return gaps * total, {name: jacobian * total for name, jacobian in jacobians.items()}


def effect_block(
    name: str, labels: Sequence[str], design: Design, score: Score, targets: Sequence[Target]
) -> Block:
    """The cheapest block for differences in the whole sample."""
    slopes = []
    for target in targets:
        assert target.reference is not None
        slope = score.constant_difference(design, target.reference, target.treated)
        if slope is None:
            return Means(name, labels, score, targets)
        slopes.append(slope)
    return LinearEffects(name, labels, {b: np.array([s[b] for s in slopes]) for b in slopes[0]})


def targets_for(estimand: str, contrasts: Sequence[tuple[Level, Level]]) -> list[Target]:
    def among(reference: Level, treated: Level) -> int | None:
        level = {"ate": None, "att": treated, "atc": reference}[estimand]
        return level if isinstance(level, int) else None

    return [Target(treated, ref, among(ref, treated)) for ref, treated in contrasts]
