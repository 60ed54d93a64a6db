"""The contract between an estimator's equations and the engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pcireg.data.columns import Array
from pcireg.data.products import gram_of, products_of
from pcireg.data.scratch import scratch
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis

Theta = Mapping[str, Array]
"""Each block's parameters in the inner basis, by the block's name."""
Sums = tuple[Array, dict[str, Array]]
"""Moments, and their Jacobians (moments by parameters) with respect to each block they use."""
RowSlope = tuple[str, Array, Array]
"""(block, left, right): ``outer(left[i], right[i])`` is a term of row i's Jacobian for it."""


class Block:
    """Estimating equations for some parameters, given those of the blocks before it.

    A block holds no rows: it may be sent to a worker that has only a part of the data.
    """

    name: str
    params: Basis
    instruments: Basis
    """One name for each moment; the user's moments ``@ to_user`` are the inner ones."""
    title = "Coefficients"
    """Heads the block's part of the summary, and names it in errors."""
    reported = True
    """Whether the parameters stand in ``res.params``."""
    is_effect = False
    """Whether they answer the causal question, so that the fit checks their intervals."""
    linear = False
    """Whether the moments are linear in the block's own parameters, so that one step solves."""
    separable = False
    """Whether the Jacobians for earlier blocks are free of the block's own parameters."""
    noiseless = False
    """Whether every row's moments are zero at the solution."""
    absorbed = 0
    """Columns partialled out of the equations, which small-sample factors count as parameters."""
    weight: Array | None = None
    """Makes ``g' weight g`` free of units; the first step's weight matrix. None is the identity."""
    bias_variance: Array | None = None
    """Added to the variance of the mean moments, to allow for a bias that no row shows."""

    penalty: Array | None = None
    """With it the block minimises ``g' weight g + params' penalty params``; see `penalise`."""
    ridge = 0.0
    """The strength of `penalty`, on the scale of a chi-square statistic."""
    has_leverage = True
    """Whether rows differ in their Jacobians. If not, the jackknife need not find each row's."""

    def __init_subclass__(cls) -> None:
        if "moments" in vars(cls):  # what was derived from the parent's moments no longer holds
            for name in {"row_slopes", "weight_rows"} - set(vars(cls)):
                setattr(cls, name, getattr(Block, name))

    @property
    def has_row_slopes(self) -> bool:
        return type(self).row_slopes is not Block.row_slopes

    @property
    def is_overidentified(self) -> bool:
        return len(self.instruments) > len(self.params)

    def start(self, theta: Theta) -> Array:
        return np.zeros(len(self.params))

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        """Rows by moments, without sampling weights. A fresh array, which the engine overwrites."""
        raise NotImplementedError

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        """The sums over rows, weighted by ``chunk.weights``."""
        raise NotImplementedError

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope] | None:
        """Each row's Jacobians, for the jackknife. With None it takes slower numerical ones."""
        return None

    def weight_rows(self, chunk: Chunk) -> Array | None:
        """Columns whose mean products are the inverse of `weight`, if there are such."""
        return None

    def tallies(self, chunk: Chunk, theta: Theta) -> Array | None:
        """Sums for the summary. They are made in the covariance's pass, which saves one."""
        return None

    def known_means(self, theta: Theta) -> Sums | None:
        """`sums` over all rows divided by n, where that needs no pass over the data."""
        return None

    def classical_residuals(self, chunk: Chunk, theta: Theta) -> tuple[Array, Array] | None:
        """Residuals and instruments, if ``cov_type="nonrobust"`` has a meaning for the block."""
        return None

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        """The message when the solver gives up, at the closest point that it found."""
        return (
            f"{self.title}: no solution of the estimating equations was found. The proxies may be "
            "too weak, or a covariate may predict the response perfectly. Simplify the formula."
        )

    def diagnose_no_root(self, design: Design, means: Array, theta: Theta) -> str:
        """`explain_no_root`, for a block that must look at the rows to choose its advice."""
        return self.explain_no_root(means, theta)

    def explain_singular(self) -> str:
        return (
            f"{self.title}: the equations do not determine the parameters. Z and W may be "
            "unrelated given the treatment and covariates, or a level may occur under one "
            "treatment only. Use other proxies or fewer terms."
        )


def cross(left: Array, factor: Array, right: Array) -> Array:
    """The sum over rows of ``factor * outer(left, right)``."""
    if left is right and np.all(factor >= 0):  # then one triangle will do, however wide
        return gram_of(scaled_rows(left, np.sqrt(factor)))
    return products_of(scaled_rows(left, factor), right)


def scaled_rows(columns: Array, factor: Array | float) -> Array:
    is_plain = columns.ndim == 2 and np.shape(factor) == columns.shape[:1]
    out = scratch(*columns.T.shape) if is_plain and columns.flags.f_contiguous else None
    return np.multiply(columns.T, factor, out=out).T


def largest_gaps(instruments: Basis, gram: Array, means: Array) -> Sequence[tuple[str, float]]:
    """Mean moments in standard deviations of the user's columns, the largest first."""
    to_inner = np.linalg.inv(instruments.to_user)
    if instruments.names[0] == "Intercept":  # centre the other columns
        constant = np.abs(to_inner[:, 0]).argmax()
        to_inner[constant, 1:] = 0.0
    gaps = means @ to_inner / np.sqrt(((gram @ to_inner) * to_inner).sum(axis=0))
    return [(instruments.names[i], float(gaps[i])) for i in np.argsort(-np.abs(gaps))]
