"""Choose the inner basis: centre and scale, and where that is not enough, orthogonalise.

Products of columns square the condition number. They are used as they stand only when that
costs few digits. Otherwise a QR factor, summed over chunks, finds the redundant columns and
gives an orthonormal basis for the rest, in which products are harmless.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pcireg.data.columns import Array, Labels
from pcireg.data.partition import Partition, Source
from pcireg.data.products import gram_of
from pcireg.errors import DataError, IdentificationError, RedundantColumnWarning, listed, warn
from pcireg.formula.chunk import Chunk, sum_over_chunks
from pcireg.formula.coding import Coding
from pcireg.formula.factors import Factor
from pcireg.formula.layout import Layout
from pcireg.formula.parser import Formula
from pcireg.formula.roles import Roles
from pcireg.formula.treatment import Treatment

_WORST_CONDITION = 1e6
_ROUNDING = 1e-13
"""A column is redundant if what is new in it is this small beside the numbers that cancel."""


@dataclass(frozen=True)
class Products:
    """Sums of products of ``columns - origin``. The last column is the constant one."""

    origin: Array
    sums: Array

    def about(self, origin: Array) -> Array:
        gap = self.origin - origin
        half = np.outer(gap, self.sums[-1] + gap * self.sums[-1, -1] / 2)
        return self.sums + half + half.T

    def __add__(self, other: Products) -> Products:
        return Products(self.origin, self.sums + other.about(self.origin))


def _products(chunk: Chunk) -> Products:
    columns = chunk.coded(spare=2)
    columns[-2] = chunk.y
    columns[-1] = 1.0
    origin = columns @ chunk.weights / max(chunk.weights.sum(), np.finfo(float).tiny)
    origin[-1] = 0.0
    columns -= origin[:, None]
    if chunk.is_weighted:
        columns *= np.sqrt(chunk.weights)
    return Products(origin, gram_of(columns.T))


def numeric_products(
    formula: Formula, roles: Roles, factors: Mapping[str, Factor], partition: Partition
) -> Products | None:
    """What `condition` would sum, from rows that need no levels to be coded; else None."""
    if not len(partition) or any(isinstance(v, Labels) for v in partition.factors.values()):
        return None
    if np.asarray(partition.factors[formula.outcome]).size > len(partition):
        return None  # refused once the pass is over
    coding = Coding(formula, factors, {}, partition.first_row(), sys.maxsize)
    unknown = Treatment("", True, (), None)  # products never set the treatment
    return sum_over_chunks(
        _products, [Layout.plain(formula, roles, factors, unknown, coding)], partition
    )


def _inner_products(chunk: Chunk) -> Array:
    rows = np.flatnonzero(chunk.weights)  # a bootstrap draw leaves out over a third
    columns = np.empty((chunk.matrix.shape[1] + 1, len(rows)))
    np.take(chunk.matrix.T, rows, axis=1, out=columns[:-1], mode="clip")
    columns[-1] = chunk.y[rows] - chunk.layout.y_center
    columns *= np.sqrt(chunk.weights[rows])
    return gram_of(columns.T)


@dataclass(frozen=True)
class _Triangle:
    """The R of a QR factorisation, which adds by stacking."""

    factor: Any

    def __add__(self, other: _Triangle) -> _Triangle:
        return _Triangle(np.linalg.qr(np.vstack([self.factor, other.factor]), mode="r"))


def _triangle(chunk: Chunk) -> _Triangle:
    columns = chunk.layout.to_inner(chunk.coded()) * np.sqrt(chunk.weights)
    return _Triangle(np.linalg.qr(columns.T, mode="r"))


def _total(source: Source, layout: Layout, function: Callable[[Chunk], Any]) -> Any:
    return source.total(partial(sum_over_chunks, function, [layout]))


def is_well_conditioned(gram: Array) -> bool:
    """Whether the regressors' part of a `Layout.gram` can be solved as it stands."""
    eigenvalues = np.linalg.eigvalsh(gram[:-1, :-1])
    return bool(eigenvalues[0] * _WORST_CONDITION > eigenvalues[-1])


def inner_gram(source: Source, layouts: tuple[Layout, ...], formula: int, n: int) -> Array:
    def products(chunk: Chunk) -> Array:
        return _inner_products(chunk.of(formula))

    return source.total(partial(sum_over_chunks, products, layouts)) / n


def condition(
    source: Source, coded: Layout, n: int, noise: Array | float = 0.0, known: Products | None = None
) -> Layout:
    """The layout with its inner basis and mean products. The source must hold no cache.

    ``noise`` is each column's error, where an earlier step has left more than rounding would.
    ``known`` are the `numeric_products`, if an earlier pass made them.
    """
    if known is None:
        products = _total(source, coded, _products)
    else:  # made before the weights had a mean of one
        products = replace(known, sums=known.sums * n / known.sums[-1, -1])
    if not np.isfinite(products.sums).all():
        names = [*coded.coding.names, coded.formula.outcome]
        huge = [
            name for name, s in zip(names, products.sums.diagonal(), strict=False) if s == np.inf
        ]
        raise DataError(f"The squares of {listed(huge or names)} overflow; change the units.")
    center = np.zeros_like(products.origin)
    if coded.formula.intercept:
        center[:-1] = (products.origin + products.sums[-1] / products.sums[-1, -1])[:-1]
        center[coded.coding.parts["x"].start] = 0.0
    gram = products.about(center)[:-1, :-1] / n
    spread = np.sqrt(np.maximum(gram.diagonal()[:-1], 0.0))
    size = np.maximum(np.hypot(center[:-2], spread), noise / _ROUNDING)
    varies = spread > _ROUNDING * size
    scale = np.append(1 / np.where(varies, spread, np.where(size > 0, size, 1.0)), 1.0)
    gram = gram * scale * scale[:, None]
    layout = replace(coded, center=center[:-2], scale=scale[:-1], gram=gram, y_center=center[-2])
    if varies.all() and is_well_conditioned(gram):
        return layout
    layout = _orthogonalised(source, layout, size * layout.scale, n)
    return replace(layout, gram=inner_gram(source, (layout,), 0, n))


def _orthogonalised(source: Source, layout: Layout, size: Array, n: int) -> Layout:
    factor = _total(source, layout, _triangle).factor / np.sqrt(n)
    width = factor.shape[1]
    x, changes = layout.positions("x"), layout.involves_treatment("x")
    mixing, relations = np.zeros((width, width)), {}
    images = np.zeros((len(factor), width))  # factor @ mixing: orthonormal or zero columns

    def admit(column: int, others: Array) -> None:
        combination, rest = np.zeros(width), factor[:, column]
        combination[column] = 1.0
        for _ in range(2):  # Gram-Schmidt needs a second round to stay orthogonal
            overlap = (rest @ images) * others
            rest, combination = rest - images @ overlap, combination - mixing @ overlap
        length, cancelled = np.linalg.norm(rest), np.abs(combination) @ size
        if length <= _ROUNDING * cancelled:
            relations[column] = combination / max(cancelled, 1.0)
        else:
            images[:, column], mixing[:, column] = rest / length, combination / length

    # The treatment comes last, so that it is the one found redundant if a covariate repeats it.
    for column in (*x[~changes], *x[changes]):
        admit(column, np.ones(width))
    for part, bridge in (("w", "h"), ("z", "k")):
        members = np.isin(np.arange(width), layout.positions(bridge))
        for column in layout.positions(part):
            admit(column, members)
    names = layout.coding.names
    kept = np.array([column for column in range(width) if column not in relations], dtype=int)
    if layout.formula.intercept:
        mixing[:, x[0]] = np.arange(width) == x[0]
    involved = {names[i] for r in relations.values() for i in np.flatnonzero(abs(r) > 1e-8)}
    if any(abs(r @ (layout.center * layout.scale)) > 1e-8 for r in relations.values()):
        involved.add(names[x[0]])  # centring hid the intercept's part in the relation
    reduced = replace(layout, kept=kept, mixing=mixing[:, kept], entangled=frozenset(involved))
    if relations:
        _check_proxies_survive(layout, reduced)
        _check_effect_survives(source, layout, relations, n)
        warn(
            RedundantColumnWarning,
            f"Dropped {listed((names[i] for i in sorted(relations)), 20)}: constant, or a linear "
            "combination of other columns. The effect is unchanged.",
        )
    return reduced


def _check_proxies_survive(layout: Layout, reduced: Layout) -> None:
    for part in "wz":
        codes = {code for term in reduced.terms(part) for code in term}
        left = {name for code in codes for name in layout.factors[code].variables}
        lost = [name for name in getattr(layout.roles, part) if name not in left]
        if lost:
            raise IdentificationError(
                f"The proxy {listed(lost)} is redundant: constant, or a linear combination of the "
                "treatment, covariates and other proxies. It says nothing about the confounder; "
                "leave it out, or drop the column that repeats it."
            )


def _check_effect_survives(
    source: Source, layout: Layout, relations: dict[int, Array], n: int
) -> None:
    """Dropping a column is harmless only if its relation also holds at other treatments."""
    suspects = [c for c in layout.positions("h")[layout.involves_treatment("h")] if c in relations]
    if not suspects:
        return
    combinations = np.array([relations[column] for column in suspects])
    levels = {level for pair in layout.treatment.contrasts() for level in pair}

    def squares(chunk: Chunk) -> Array:
        gaps = (combinations @ layout.to_inner(chunk.at(level).coded()) for level in levels)
        return sum((gap**2 @ chunk.weights for gap in gaps), np.zeros(len(suspects)))

    broken = np.sqrt(_total(source, layout, squares) / n) > 100 * _ROUNDING
    if broken.any():
        names, column = layout.coding.names, suspects[int(broken.argmax())]
        relation = abs(relations[column])
        others = [names[i] for i in np.flatnonzero(relation > 1e-8 * relation.max()) if i != column]
        cause = f"a linear combination of {listed(others)}" if others else "constant"
        raise IdentificationError(
            f"The treatment column {names[column]!r} is redundant: it is {cause} in the rows "
            "used, so the effect is not identified. Drop the covariate that fixes the treatment, "
            "or merge levels in which only one treatment occurs."
        )
