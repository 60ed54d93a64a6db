"""What a stage of a two-stage regression explains, and the columns it is explained by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcireg.data.columns import Array
from pcireg.data.scratch import stacked
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.moments.block import Theta

FAMILY_LINKS = {
    "gaussian": "identity",
    "poisson": "log",
    "negative_binomial": "log",
    "binomial": "logit",
    "multinomial": "logit",
    "hazards": "additive",
}


@dataclass(frozen=True)
class Response:
    """The outcome, or one outcome proxy, with its family."""

    name: str
    family: str
    labels: tuple[str, ...]
    """One for each linear predictor: a multinomial has one for each level but the reference."""
    columns: tuple[int, ...] | None = None
    """A proxy's positions among the W columns. None for the outcome."""
    codes: tuple[float, ...] = ()
    """For a categorical outcome, the value of ``chunk.y`` behind each label."""
    alpha: float | None = None
    """A negative binomial's dispersion, if it is given."""
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    """These three are roles, for ``chunk.extra``."""

    @property
    def link(self) -> str:
        return FAMILY_LINKS[self.family]

    @property
    def is_categorical(self) -> bool:
        return self.link == "logit"

    def values(self, chunk: Chunk) -> Array:
        """Labels by rows."""
        if self.columns is not None:
            return chunk.raw("w").T[list(self.columns)]
        if self.codes:
            return (chunk.y == np.array(self.codes)[:, None]).astype(float)
        return chunk.y[None]

    def known(self, chunk: Chunk) -> Array:
        """The part of the linear predictor that has no coefficient."""
        offset = np.zeros(chunk.n) if self.offset is None else chunk.extra(self.offset)
        return offset if self.exposure is None else offset + np.log(chunk.extra(self.exposure))


def base_columns(chunk: Chunk, given: Sequence[Response]) -> Array:
    """Columns by rows: part 1, Z, and the indicators of the responses conditioned on."""
    return stacked([chunk.k.T, *(r.values(chunk) for r in given)]) if given else chunk.k.T


class KnownProducts(NamedTuple):
    """`Layout.gram`, with the base columns and the response as combinations of its columns."""

    gram: Array
    base: Array
    response: Array


def known_products(
    design: Design, response: Response, given: Sequence[Response]
) -> KnownProducts | None:
    """For a gaussian W whose regression needs no pass over the rows; else None."""
    layout, sample = design.layout, design.sample
    is_plain = response.family == "gaussian" and not response.offset and layout.mixing is None
    is_binary = sample.outcome_values == (0, 1) and not sample.outcome_is_categorical
    are_outcome = all(is_binary and r.columns is None and r.codes in ((), (1,)) for r in given)
    if response.columns is None or not (is_plain and are_outcome):
        return None
    unit = np.eye(len(layout.gram))
    one, place = unit[layout.parts["x"].start], layout.positions("w")[response.columns[0]]
    base = np.vstack([unit[layout.parts["k"]], *(unit[-1] + layout.y_center * one for _ in given)])
    proxy = unit[place] / layout.scale[place] + layout.center[place] * one
    return KnownProducts(layout.gram, base.T, proxy)


@dataclass(frozen=True)
class Fitted:
    """A regressor that is the linear predictor of an earlier block."""

    column: int
    block: str
    loadings: Array
    """From that block's parameters to coefficients on the base columns."""


@dataclass(frozen=True)
class Regressors:
    """Every regressor of either stage is a combination of the base columns.

    So one set of sums over the base columns gives a stage's moments and all their Jacobians.
    """

    basis: Basis
    fixed: Array
    """Base columns by regressors."""
    fitted: tuple[Fitted, ...] = ()

    @cached_property
    def plain(self) -> int:
        """How many of the first regressors are the first base columns as they stand."""
        differs = (self.fixed != np.eye(*self.fixed.shape)).any(axis=0)
        return min([*np.flatnonzero(differs), *(f.column for f in self.fitted), *self.fixed.shape])

    def matrix(self, theta: Theta) -> Array:
        matrix = self.fixed.copy()
        for part in self.fitted:
            matrix[:, part.column] += part.loadings @ theta[part.block]
        return matrix

    def without_intercept(self) -> Regressors:
        basis = Basis(self.basis.names[1:], self.basis.to_user[1:, 1:])
        fitted = tuple(Fitted(f.column - 1, f.block, f.loadings) for f in self.fitted)
        return Regressors(basis, self.fixed[:, 1:], fitted)
