"""A run of rows as plain arrays: all that a moment block sees of the data."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pcireg.data.columns import Array, Column, Labels
from pcireg.data.partition import Partition, add
from pcireg.data.scratch import scratch, stacked
from pcireg.formula.layout import USER_ORDER, Layout
from pcireg.formula.treatment import Level

_Value = TypeVar("_Value")
_CHUNK_ROWS = 8192
_CHUNK_CELLS = 2**22


class _Rows(Mapping[str, Column]):
    """Some rows of a dict of columns, cut when asked for."""

    def __init__(self, columns: Mapping[str, Column], rows: slice) -> None:
        self._columns, self._rows = columns, rows

    def __getitem__(self, name: str) -> Column:
        return self._columns[name][self._rows]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


class Chunk:
    """Rows of the design. Its arrays are shared: never write to them.

    ``x``, ``w``, ``z``, ``h`` and ``k`` are rows by columns in the inner basis, which is centred,
    scaled and well conditioned. ``Layout.basis`` leads back to the user's units.
    """

    def __init__(
        self,
        partition: Partition,
        rows: slice,
        layouts: Sequence[Layout],
        formula: int = 0,
        level: Level | None = None,
    ) -> None:
        self.partition, self.rows, self.n = partition, rows, rows.stop - rows.start
        self._layouts, self._formula, self._level = layouts, formula, level
        self.layout = layouts[formula]
        self._observed: Array | None = None
        self._coded: Array | None = None
        self._coded_parts: set[str] = set()
        self._computed: dict[object, tuple[bytes, Any]] = {}
        self._relatives: dict[tuple[int, Level | None], Chunk] = {}

    def at(self, level: Level) -> Chunk:
        """The same rows with the treatment set to ``level``, rebuilt through the formula."""
        return self._relative(self._formula, level)

    def of(self, formula: int) -> Chunk:
        """The same rows under another of the model's formulas."""
        return self if formula == self._formula else self._relative(formula, self._level)

    def _relative(self, formula: int, level: Level | None) -> Chunk:
        if (formula, level) not in self._relatives:
            if len(self._relatives) > 3:  # a dose-response curve asks for many levels
                self._relatives.clear()
            relative = Chunk(self.partition, self.rows, self._layouts, formula, level)
            if formula == self._formula and self._level is None:
                relative._observed = vars(self).get("matrix")
            self._relatives[formula, level] = relative
        return self._relatives[formula, level]

    @property
    def columns(self) -> Mapping[str, Column]:
        """The data columns that the formula names, as observed."""
        return _Rows(self.partition.columns, self.rows)

    @cached_property
    def factors(self) -> Mapping[str, Column]:
        """The value of each factor, by its code."""
        values = _Rows(self.partition.factors, self.rows)
        if self._level is None:
            return values
        layout = self.layout
        changed = layout.treatment.set_to(self._level, layout.factors, self.columns, values)
        return ChainMap(changed, values)  # type: ignore[arg-type]

    def coded(self, spare: int = 0) -> Array:
        """A fresh array of every coded column, in rows, with ``spare`` empty rows below."""
        coding = self.layout.coding
        out = scratch(len(coding.names) + spare, self.n)
        coding.fill(self.factors, out)
        return out

    @cached_property
    def matrix(self) -> Array:
        cache = self.partition.cache if self._level in (None, 0, 1) else None
        key = (self._formula, self.rows.start, self.rows.stop, self._level)
        if cache is not None and key in cache:
            return cache[key]
        is_kin = self._observed is not None and self.layout.mixing is None
        matrix = self._from_observed() if is_kin else self.layout.to_inner(self.coded()).T
        matrix.flags.writeable = False
        if cache is not None:
            cache[key] = matrix
        return matrix

    def _from_observed(self) -> Array:
        """The matrix at the observed treatment, with only the terms that change built again."""
        assert self._observed is not None
        layout, columns = self.layout, stacked([self._observed.T])
        changing = set(layout.treatment.factors)
        products = [p for p in layout.coding.products if not changing.isdisjoint(p.term)]
        layout.coding.fill(self.factors, columns, products)
        for own in (slice(product.start, product.stop) for product in products):
            columns[own] -= layout.center[own, None]
            columns[own] *= layout.scale[own, None]
        return columns.T

    def raw(self, part: str) -> Array:
        """A part's columns in the user's units, in the order of ``Layout.basis(part).names``."""
        coding, positions = self.layout.coding, self.layout.positions(part)
        if self._coded is None:
            self._coded = scratch(len(coding.names), self.n)
        for piece in set(USER_ORDER[part]) - self._coded_parts:
            span = coding.parts[piece]
            own = [p for p in coding.products if span.start <= p.start < span.stop]
            coding.fill(self.factors, self._coded, own)
            self._coded_parts.add(piece)
        return self._coded[positions].T

    def once(self, compute: Callable[[Chunk, Array], _Value], params: Array) -> _Value:
        """``compute(chunk, params)``, kept until the parameters change. Never write to it."""
        key = params.tobytes()
        if compute not in self._computed or self._computed[compute][0] != key:
            self._computed[compute] = key, compute(self, params)
        return self._computed[compute][1]

    def part(self, part: str) -> Array:
        return self.matrix[:, self.layout.parts[part]]

    @property
    def x(self) -> Array:
        """Part 1: intercept, treatment and covariates."""
        return self.part("x")

    @property
    def w(self) -> Array:
        return self.part("w")

    @property
    def z(self) -> Array:
        return self.part("z")

    @property
    def h(self) -> Array:
        """W, then part 1: what the outcome bridge is a function of."""
        return self.part("h")

    @property
    def k(self) -> Array:
        """Part 1, then Z: the outcome bridge's instruments."""
        return self.part("k")

    @cached_property
    def y(self) -> Array:
        """The outcome in the user's units; the position of its level if it is categorical."""
        values = self.partition.factors[self.layout.formula.outcome][self.rows]
        return np.asarray(values.codes if isinstance(values, Labels) else values, float).ravel()

    @cached_property
    def a(self) -> Array:
        """The observed treatment: the position of its level (0 is the reference), or the dose."""
        values = _Rows(self.partition.factors, self.rows)
        return self.layout.treatment.observed(self.columns, values)

    @property
    def is_weighted(self) -> bool:
        return "weights" in self.partition.extras

    @cached_property
    def weights(self) -> Array:
        """Sampling weights with a mean of one. In a bootstrap draw some are zero."""
        return self.extra("weights") if self.is_weighted else np.ones(self.n)

    def extra(self, role: str) -> Any:
        """An offset, event indicator or other option that has a value for each row."""
        return self.partition.extras[role][self.rows]


def chunks(
    partition: Partition, layouts: Sequence[Layout], rows: int | None = None
) -> Iterator[Chunk]:
    width = max(len(layout.coding.names) for layout in layouts)
    size, n = min(rows or _CHUNK_ROWS, _CHUNK_CELLS // width), len(partition)
    for start in range(0, n, size):
        yield Chunk(partition, slice(start, min(start + size, n)), layouts)


def sum_over_chunks(
    function: Callable[[Chunk], Any],
    layouts: Sequence[Layout],
    partition: Partition,
    rows: int | None = None,
) -> Any:
    total = None
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # callers test the total
        for chunk in chunks(partition, layouts, rows):
            total = add(total, function(chunk))
    return total


def on_chunks(
    function: Callable[[Sequence[Chunk]], Any],
    layouts: Sequence[Layout],
    partitions: Sequence[Partition],
) -> Any:
    every = [chunk for partition in partitions for chunk in chunks(partition, layouts)]
    ones = np.ones(_CHUNK_ROWS)
    for chunk in every:
        if not chunk.is_weighted:  # as all are held at once
            chunk.weights = ones[: chunk.n]
    return function(every)
