"""Solved blocks, and how each parameter responds to the moments."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from pcireg.data.columns import Array
from pcireg.data.scratch import stacked
from pcireg.errors import PCIError
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.gmm.covariance import CovType, Tallies
from pcireg.moments.block import Block, Theta
from pcireg.moments.means import Valued

_Kind = TypeVar("_Kind")
Loadings = dict[str, Array]
"""A linear function of the mean moments: for each block it uses, a matrix to multiply them by."""


@dataclass(frozen=True)
class Solved:
    block: Block
    params: Array
    means: Array
    """The mean moments at the solution."""
    jacobian: Array
    """With respect to the block's own parameters."""
    corrected: Loadings
    """The block's moments, with the error that earlier estimates pass on to them."""
    influence: Loadings
    """The error of the parameters. Empty for a block that is held fixed."""
    weight: Array | None = None
    efficient_variance: Array | None = None
    """The variance of the moments from which an efficient weight was made."""
    earlier: dict[str, Array] = field(default_factory=dict)
    """The Jacobians with respect to the earlier blocks that it uses."""

    @property
    def is_fixed(self) -> bool:
        return not self.influence


def _stacked(
    blocks: Sequence[Block], theta: Theta, projection: Array | None, chunk: Chunk
) -> Array:
    parts = [block.moments(chunk, theta) for block in blocks]
    values = parts[0] if len(parts) == 1 else stacked([part.T for part in parts]).T
    return values if projection is None else values @ projection.T


def _tallies(blocks: Sequence[Block], theta: Theta, chunk: Chunk) -> Tallies:
    return {block.name: block.tallies(chunk, theta) for block in blocks}


def _classical(blocks: Sequence[Block], theta: Theta, chunk: Chunk) -> dict[str, tuple[Array, ...]]:
    pairs = {block.name: block.classical_residuals(chunk, theta) for block in blocks}
    return {name: (p[0] @ p[0], p[1].T @ p[1]) for name, p in pairs.items() if p is not None}


@dataclass(frozen=True)
class Spread:
    """n times the variance of some blocks' mean moments."""

    blocks: tuple[Block, ...]
    matrix: Array
    clusters: int | None
    carriers: Array
    """For each function that was watched, how many rows or clusters its variance rests on.

    Kish's number of their squared influences: a third of the units if those are normal.
    """
    is_repaired: bool = False
    tallies: Tallies = field(default_factory=dict)
    """Each block's `Block.tallies`."""

    def of(self, loadings: Loadings) -> Array:
        joined = _joined(self.blocks, loadings)
        product = joined @ self.matrix @ joined.T
        return (product + product.T) / 2


def _joined(blocks: Sequence[Block], loadings: Loadings) -> Array:
    rows = len(next(iter(loadings.values())))
    return np.hstack([loadings.get(b.name, np.zeros((rows, len(b.instruments)))) for b in blocks])


def stack_loadings(parts: Sequence[Loadings]) -> Loadings:
    """Several linear functions as one."""
    heights = [len(next(iter(part.values()))) for part in parts]
    widths = {name: matrix.shape[1] for part in parts for name, matrix in part.items()}
    pairs = list(zip(parts, heights, strict=True))
    return {
        name: np.vstack([part.get(name, np.zeros((height, width))) for part, height in pairs])
        for name, width in widths.items()
    }


def user_influence(parts: Sequence[Solved]) -> Loadings:
    return stack_loadings(
        [{n: p.block.params.to_user @ m for n, m in p.influence.items()} for p in parts]
    )


@dataclass(frozen=True)
class Solution:
    """Blocks in the order solved, with the rows and the kind of dependence between them."""

    design: Design
    cov_type: CovType = CovType()
    solved: dict[str, Solved] = field(default_factory=dict)

    @property
    def theta(self) -> dict[str, Array]:
        return {name: part.params for name, part in self.solved.items()}

    def block(self, name: str, kind: type[_Kind]) -> _Kind:
        """The solved block of that name, which the caller knows to be of that kind."""
        block = self.solved[name].block
        assert isinstance(block, kind)
        return block

    def valued(self, name: str) -> Valued:
        """The solved block of that name, as a function of each row."""
        block = self.solved[name].block
        assert isinstance(block, Valued)
        return block

    def plus(self, part: Solved) -> Solution:
        return Solution(self.design, self.cov_type, self.solved | {part.block.name: part})

    def _noisy(self, names: Container[str] | None = None) -> tuple[Block, ...]:
        parts = (p for name, p in self.solved.items() if names is None or name in names)
        return tuple(p.block for p in parts if not p.block.noiseless and not p.is_fixed)

    def spread(self, loadings: Loadings | None = None, watched: Loadings | None = None) -> Spread:
        """One pass: the variance of all moments, or of those that the loadings use."""
        blocks, design = self._noisy(loadings), self.design
        values = partial(_stacked, blocks, self.theta, None)
        tally = partial(_tallies, [p.block for p in self.solved.values()], self.theta)
        found = self.cov_type.watching(
            design,
            values,
            _joined(blocks, watched) if watched else None,
            None if loadings else tally,
        )
        matrix = found.matrix
        if self.cov_type.name == "nonrobust":
            self._make_classical(blocks, matrix)
        start = 0
        for block in blocks:
            own = slice(start, start := start + len(block.instruments))
            if block.bias_variance is not None:
                matrix[own, own] += design.n * block.bias_variance
        return Spread(
            blocks, matrix, found.clusters, found.carriers, found.is_repaired, found.tallies or {}
        )

    def _make_classical(self, blocks: Sequence[Block], matrix: Array) -> None:
        sums = self.design.total(partial(_classical, blocks, self.theta))
        if len(sums) != 1 or any(b.name not in sums and not b.separable for b in blocks):
            raise PCIError(
                'cov_type="nonrobust" assumes one linear equation with errors of constant '
                'variance, which this model is not. Use cov_type="HC0".'
            )
        start = 0
        for block in blocks:
            own, start = (
                slice(start, start + len(block.instruments)),
                start + len(block.instruments),
            )
            if block.name in sums:
                squares, products = sums[block.name]
                matrix[own, own] = squares * products / self.design.n**2

    def variance(self, loadings: Loadings) -> Array:
        """One pass: n times the variance of a function, with no small-sample factor."""
        return self.watching(loadings, is_watched=False)[0]

    def watching(self, loadings: Loadings, is_watched: bool = True) -> tuple[Array, Array]:
        """`variance`, and the `Spread.carriers` of each part of the function."""
        if self.cov_type.label in ("nonrobust", "two-way cluster"):  # made from all the moments
            spread = self.spread(loadings, loadings if self.cov_type.plan else None)
            return spread.of(loadings), spread.carriers
        each = np.eye(len(next(iter(loadings.values())))) if is_watched else None
        found = self.cov_type.watching(self.design, self.row_values(loadings), each)
        variance, carriers = found.matrix, found.carriers
        for name, matrix in loadings.items():
            if (bias := self.solved[name].block.bias_variance) is not None:
                variance = variance + self.design.n * matrix @ bias @ matrix.T
        return variance, carriers

    def row_values(self, loadings: Loadings) -> partial[Array]:
        """A function from a chunk to each row's value of the loadings: its influence."""
        blocks = self._noisy(loadings)
        return partial(_stacked, blocks, self.theta, _joined(blocks, loadings))
