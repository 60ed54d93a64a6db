"""A Dask frame as a source of partitions. Each pass is one graph, and only its total returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any
from zlib import crc32

import dask
import numpy as np

from pcireg.data.columns import Array, Labels
from pcireg.data.frames import Frame, names_in, no_such_column
from pcireg.data.partition import OnSample, Partition, Reader, add
from pcireg.data.scratch import reusing_memory
from pcireg.errors import DataError

_FAN_IN, _SAMPLED_PARTITIONS = 8, 4
_MOST_HASHED = 1000
_ROUNDING = 1e-10
Step = Callable[[Partition], Partition]


def _fingerprint(partition: Partition) -> Array:
    """The count of rows, then each column's sum and sum of squares, which add over partitions."""
    sums: list[tuple[Any, Any]] = [(len(partition), 0.0)]
    for column in (*partition.columns.values(), *partition.extras.values()):
        if isinstance(column, Labels):
            levels = column.levels if len(column.levels) <= _MOST_HASHED else ()
            hashes = [crc32(str(level).encode(errors="replace")) for level in levels]
            values = np.array(hashes, float)[column.codes] if hashes else np.zeros(0)
        else:
            values = column.ravel().astype(float, copy=False)
        with np.errstate(over="ignore"):
            sums.append((np.einsum("i->", values), values @ values))
    return np.array(sums)


def _visit(reader: Reader, steps: tuple[Step, ...], function: Any, table: Any) -> Any:
    partition = reader.read(Frame(table, is_passing=True))
    fingerprint = _fingerprint(partition)
    for step in steps:
        partition = step(partition)
    with reusing_memory():
        return function(partition), fingerprint


def _finished(finish: Any, seen: Array | None, total: tuple[Any, Array]) -> tuple[Any, Array]:
    value, found = total
    if seen is not None:
        scale = np.column_stack([np.sqrt(seen[0, 0] * seen[:, 1]), seen[:, 1]])
        with np.errstate(invalid="ignore"):
            is_changed = (np.abs(found - seen) > _ROUNDING * scale).any()
        if is_changed:
            raise DataError(
                f"The Dask frame gave other rows or values than when it was first read "
                f"({found[0, 0]:,.0f} rows now, {seen[0, 0]:,.0f} then). Were its files rewritten, "
                "or are rows drawn with no seed? Call data.persist(), and build the model again."
            )
    return value if finish is None else finish(value), found


def _thinned(reader: Reader, steps: tuple[Step, ...], rows: int, table: Any) -> Partition:
    return reduce(lambda rest, step: step(rest), steps, reader.read(Frame(table))).thinned(rows)


def _add_all(*parts: Any) -> Any:
    return reduce(add, parts)


@dataclass(frozen=True)
class DaskSource:
    frame: Any
    reader: Reader
    steps: tuple[Step, ...] = ()
    more_columns: tuple[Any, ...] = ()
    first_pass: dict[str, Array] = field(default_factory=dict, compare=False)
    """The fingerprint that every later pass must match; shared with the sources made from this."""

    def __post_init__(self) -> None:
        # Assigning a column changes a Dask frame in place. A copy shares only its graph.
        object.__setattr__(self, "frame", self.frame.copy())

    def _columns(self) -> list[str]:
        names, subset = self.reader.sources(), self.reader.subset
        if isinstance(subset, str) and subset not in self.frame.columns:
            names[-1:] = names_in(subset, self.frame.columns) or [subset]
        names += self.more_columns
        for name in names:
            if not isinstance(name, str):
                raise DataError(
                    "With a Dask frame, weights, groups, subset, offsets and by must be column "
                    f"names; got {type(name).__name__}. Add it with data.assign(...)."
                )
            if name not in self.frame.columns:
                raise DataError(no_such_column(name, self.frame.columns))
        # In the frame's own order, or Dask would copy every partition to rearrange it.
        return [name for name in dict.fromkeys(self.frame.columns) if name in names]

    def total(self, function: Callable[[Partition], Any], finish: Any = None) -> Any:
        visit = dask.delayed(partial(_visit, self.reader, self.steps, function), name="pcireg-sum")
        parts = [visit(table, pure=False) for table in self.frame[self._columns()].to_delayed()]
        combine = dask.delayed(_add_all, pure=False)
        while len(parts) > 1:  # neighbours only, so that lags across partitions stay in order
            parts = [combine(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        close = partial(_finished, finish, self.first_pass.get("fingerprint"))
        total, fingerprint = dask.delayed(close, name="pcireg-end")(parts[0], pure=False).compute()
        self.first_pass.setdefault("fingerprint", fingerprint)
        return total

    def map(self, step: Step, needs: Any = None) -> DaskSource:
        more = self.more_columns if needs is None else (*self.more_columns, needs)
        return replace(self, steps=(*self.steps, step), more_columns=more)

    def reread(self, reader: Reader) -> DaskSource:
        return DaskSource(self.frame, reader)

    def thinned(self, rows: int, n: int) -> OnSample:
        tables = self.frame[self._columns()].to_delayed()
        count = min(len(tables), max(_SAMPLED_PARTITIONS, -(-rows * len(tables) // n)))
        thin = dask.delayed(partial(_thinned, self.reader, self.steps, rows // count + 1))
        chosen = np.linspace(0, len(tables) - 1, count).round().astype(int)
        sample = dask.delayed(list, pure=False)([thin(tables[i], pure=False) for i in chosen])
        sample = sample.persist()
        return lambda function: dask.delayed(function, pure=False)(sample).compute()
