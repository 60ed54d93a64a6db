"""The clean rows of one table in memory: one mask for every column and option."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pcireg.data.answers import yes_of
from pcireg.data.columns import (
    Array,
    Column,
    Labels,
    all_finite,
    check_ids,
    dates_refusal,
    is_numeric,
    read_column,
    read_numbers,
)
from pcireg.data.frames import Frame
from pcireg.errors import DataError, listed

_ONE_ROW = Frame(pd.DataFrame(index=range(1)))

_RUN = 8192
_GOLDEN = 0.6180339887498949


@dataclass
class Partition:
    """All the rows of a DataFrame, or those of one partition of a Dask frame."""

    frame: Frame
    kept: Array | None
    """Positions in the frame of the rows in use; None for all."""
    columns: dict[str, Column]
    extras: dict[str, Any]
    """Weights, clusters, offsets and the like, by role."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Rows left out, by reason."""
    missing: Counter[str] = field(default_factory=Counter)
    """Missing values, by column."""
    factors: dict[str, Column] = field(default_factory=dict)
    cache: dict[Any, Array] | None = None
    """Design matrices kept between passes; None where they would be too large."""

    def __len__(self) -> int:
        return len(self.frame if self.kept is None else self.kept)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": None if self.cache is None else {}}

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.kept is None else self.frame.index[self.kept]

    def first_row(self) -> Partition:
        def cut(columns: dict[str, Column]) -> dict[str, Column]:
            return {name: column[np.arange(1)] for name, column in columns.items()}

        return Partition(_ONE_ROW, None, cut(self.columns), {}, factors=cut(self.factors))

    def thinned(self, rows: int) -> Partition:
        """About so many of the rows, spread over all of them, with their matrices kept."""
        size = len(self)
        # Steps of the golden ratio follow no period that the rows' order may have.
        chosen = np.sort(np.modf(np.arange(min(rows, size)) * _GOLDEN)[0] * size).astype(int)
        chosen, cut = chosen if rows < size else np.arange(size), dict[int, Any]()
        # Read in order, which is quickest, then dealt into runs that are each a sample too.
        runs = len(chosen) // _RUN + 1
        dealt = np.concatenate([np.arange(run, len(chosen), runs) for run in range(runs)])

        def take(columns: Mapping[str, Any]) -> dict[str, Any]:
            cut.update({id(c): c[chosen][dealt] for c in columns.values() if id(c) not in cut})
            return {name: cut[id(column)] for name, column in columns.items()}

        frame, factors = Frame(pd.DataFrame(index=range(len(chosen)))), take(self.factors)
        return Partition(
            frame, None, take(self.columns), take(self.extras), factors=factors, cache={}
        )

    def detached(self) -> Partition:
        """Without the table it came from, to send to workers."""
        return replace(self, frame=Frame(pd.DataFrame(index=range(len(self)))), kept=None)


@dataclass(frozen=True)
class Reader:
    """What to take from a table. Each source is a column name, a Series or an array."""

    variables: Mapping[str, Any]
    numbers: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)
    subset: Any = None

    def sources(self) -> list[Any]:
        sources = [*self.variables.values(), *self.numbers.values(), *self.labels.values()]
        return sources if self.subset is None else [*sources, self.subset]

    def read(self, frame: Frame) -> Partition:
        keep = None if self.subset is None else frame.selection(self.subset)
        gaps: dict[str, Array] = {}
        finite: set[int] = set()

        def take(role: str, source: Any) -> Column:
            name = source if isinstance(source, str) else role
            if isinstance(source, np.ndarray) and source.ndim == 2 and role in self.variables:
                values: Column = source.astype(float)
                missing = np.isnan(source.astype(float)).any(axis=1)
            elif isinstance(source, str) and (plain := frame.numbers(source)) is not None:
                if plain.dtype == np.float64 and all_finite(plain):
                    finite.add(id(plain))
                    return plain
                values, missing = read_numbers(plain)
            else:
                values, missing = read_column(frame.resolve(source, role), name)  # type: ignore[assignment]
            if missing is not None:
                gaps[name] = missing if keep is None else missing & keep
            return values

        columns = {name: take(name, source) for name, source in self.variables.items()}
        options = {**self.numbers, **self.labels}
        extras: dict[str, Any] = {role: take(role, source) for role, source in options.items()}
        for role in self.numbers:
            extras[role] = _as_numbers(extras[role], role)
        for role, source in self.labels.items():
            check_ids(extras[role], source if isinstance(source, str) else role)
        dropped: Counter[str] = Counter()

        def drop(rows: Array, reason: str) -> Array:
            dropped[reason] = int((rows if keep is None else rows & keep).sum())
            return ~rows if keep is None else keep & ~rows

        if gaps:
            keep = drop(np.logical_or.reduce(list(gaps.values())), "missing values")
        if "weights" in extras and not np.all(extras["weights"]):
            keep = drop(extras["weights"] == 0, "zero weight")
        kept = None if keep is None or keep.all() else np.flatnonzero(keep)
        unchecked = [name for name, c in (columns | extras).items() if id(c) not in finite]
        if kept is not None:
            columns = {name: column[kept] for name, column in columns.items()}
            extras = {role: column[kept] for role, column in extras.items()}
        both = columns | extras
        _check_values({name: both[name] for name in unchecked}, extras.get("weights"))
        counts = Counter({name: int(rows.sum()) for name, rows in gaps.items()})
        return Partition(frame, kept, columns, extras, +dropped, +counts)


def _as_numbers(column: Column, role: str) -> Array:
    if isinstance(column, Labels):
        levels = np.fromiter(column.levels, dtype=object, count=len(column.levels))
        if is_numeric(levels):  # a Categorical of numbers; the code -1 finds the NaN
            return np.append(levels.astype(float), np.nan)[column.codes]
        advice = "Convert it with pd.to_numeric."
        if "event" in role:
            advice = (
                f"Say which is the event, as in {role}=data[name] == {yes_of(column.levels)!r}."
            )
        raise DataError(
            f"{role} must hold one number a row, not values such as {listed(column.levels, 3)}. "
            + advice
        )
    if column.dtype.kind in "Mm":
        raise DataError(dates_refusal(role, column))
    if column.ndim != 1:
        raise DataError(f"{role} must hold one number a row, but it has shape {column.shape}.")
    return column.astype(float, copy=False)


def _check_values(columns: Mapping[str, Column], weights: Any) -> None:
    for name, column in columns.items():
        if not isinstance(column, Labels) and column.dtype.kind == "f" and not all_finite(column):
            raise DataError(
                f"{name!r} holds {np.isinf(column).sum()} infinite value(s). Correct them, or "
                "replace them with NaN to have those rows dropped."
            )
    if weights is not None and len(weights) and weights.min() < 0:
        raise DataError(
            f"weights are sampling weights and cannot be negative; found {weights.min():g}."
        )


def add(left: Any, right: Any) -> Any:
    """Add partial results: numbers, arrays, sets, or tuples and dicts of them. None is zero."""
    if left is None or right is None:
        return right if left is None else left
    if type(left) is tuple:
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    if type(left) is dict:
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    return left | right if isinstance(left, set) else left + right


OnSample = Callable[[Callable[[Sequence[Partition]], Any]], Any]


class Source(Protocol):
    """Where the partitions are."""

    def total(self, function: Callable[[Partition], Any], finish: Any = None) -> Any:
        """One pass: add up, in row order, the function's value on each partition.

        ``finish`` is applied to the total where it was formed, before it travels.
        """

    def map(self, step: Callable[[Partition], Partition], needs: Any = None) -> Source:
        """The partitions after a step, which may read one more column, ``needs``."""

    def reread(self, reader: Reader) -> Source:
        """The same table, read afresh."""

    def thinned(self, rows: int, n: int) -> OnSample:
        """A way to call functions on about so many of the n rows, which stay where they are."""


@dataclass(frozen=True)
class LocalSource:
    """A table in memory, which is a single partition."""

    partition: Partition

    def total(self, function: Callable[[Partition], Any], finish: Any = None) -> Any:
        result = function(self.partition)
        return result if finish is None else finish(result)

    def map(self, step: Callable[[Partition], Partition], needs: Any = None) -> LocalSource:
        return LocalSource(step(self.partition))

    def reread(self, reader: Reader) -> LocalSource:
        return LocalSource(reader.read(self.partition.frame))

    def thinned(self, rows: int, n: int) -> OnSample:
        sample = [self.partition.thinned(rows)]
        return lambda function: function(sample)
