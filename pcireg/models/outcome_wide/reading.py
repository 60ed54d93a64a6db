"""Several outcomes beside one design, each missing in rows of its own."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from pcireg.arguments import Data
from pcireg.data.answers import yes_of
from pcireg.data.columns import Array, Labels, read_column
from pcireg.data.frames import Frame, is_distributed
from pcireg.data.partition import Partition
from pcireg.errors import DataError, DataWarning, FormulaError, PCIError, listed, warn
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import Factor
from pcireg.formula.parser import parse, split_outcomes
from pcireg.formula.roles import assign_roles
from pcireg.formula.sample import learn_states, outside_columns
from pcireg.formula.vetting import FILLS, MANY_DROPPED

_STAND_IN = "every_outcome_"
"""The design's own outcome: a column that is missing where every real one is."""


@dataclass(frozen=True)
class Outcome:
    factor: Factor
    sources: Mapping[str, Any]
    """For each of its variables, a column's name or the caller's array."""

    @property
    def name(self) -> str:
        return self.factor.code

    @property
    def role(self) -> str:
        return f"outcome:{self.name}"

    def missing_in(self, frame: Frame) -> Array | None:
        read = (read_column(frame.resolve(s, name), name)[1] for name, s in self.sources.items())
        gaps = [missing for missing in read if missing is not None]
        return np.logical_or.reduce(gaps) if gaps else None

    def columns_in(self, partition: Partition) -> tuple[dict[str, Any], Array | None]:
        """Its variables in the partition's rows, and the rows that lack one."""
        rows, columns, gaps = slice(None) if partition.kept is None else partition.kept, {}, []
        for name, source in self.sources.items():
            values, missing = read_column(partition.frame.resolve(source, name), name)
            columns[name] = values[rows]
            gaps += [] if missing is None else [missing[rows]]
        return columns, np.logical_or.reduce(gaps) if gaps else None

    def own_rows(self, partition: Partition) -> Partition:
        """The rows that have it, with its variables as their only columns."""
        columns, missing = self.columns_in(partition)
        if missing is None:
            return replace(partition, columns=columns)
        rows = np.flatnonzero(~missing)
        return replace(partition, kept=rows, columns={k: v[rows] for k, v in columns.items()})

    def values_in(self, partition: Partition) -> Array:
        """Numbers, with NaN where it is missing."""
        columns, missing = self.columns_in(partition)
        plain = columns[self.factor.variables[0]] if self.factor.is_plain else None
        if isinstance(plain, np.ndarray) and plain.dtype.kind == "f" and plain.ndim == 1:
            return plain  # NaN already stands for missing, so no copy is needed
        if missing is not None and missing.any() and FILLS.search(self.name):
            raise FormulaError(
                f"{self.name!r} deals with missing values, but rows that lack its columns are "
                "dropped before any expression sees them. Make it a column of the data."
            )
        rows = slice(None) if missing is None else np.flatnonzero(~missing)
        out, columns = np.full(len(partition), np.nan), {k: v[rows] for k, v in columns.items()}
        if count := len(out[rows]):
            values = self.factor.evaluate(columns, count)
            if not self.factor.is_rowwise(columns, values):
                raise FormulaError(
                    f"The value of {self.name!r} in one row depends on the other rows. Use "
                    "center(...) or standardize(...), or make it a column of the data."
                )
            out[rows] = self._as_numbers(values)
        return out

    def _as_numbers(self, values: Array | Labels) -> Array:
        if not isinstance(values, Labels):
            if values.size > len(values):
                raise FormulaError(f"The outcome {self.name!r} has several columns; name each.")
            return values.ravel()
        if not set(values.present()) <= {False, True}:
            raise DataError(
                f"The outcome {self.name!r} must be numeric or boolean, but it holds "
                f"{listed(values.present(), 4)}. For a yes-or-no outcome write "
                f"I({self.name} == {yes_of(values.present())!r}), naming the level that counts "
                "as 1; for numbers use pd.to_numeric."
            )
        return np.array([level == 1 for level in values.levels], float)[values.codes]


def _stand_in(outcomes: Sequence[Outcome], frame: Frame) -> Array:
    values, lacking = np.arange(len(frame), dtype=float), np.ones(len(frame), bool)
    for outcome in outcomes:
        missing = outcome.missing_in(frame)
        if missing is None or not (lacking := lacking & missing).any():
            return values
    return np.where(lacking, np.nan, values)


def _stand_in_series(outcomes: Sequence[Outcome], table: pd.DataFrame) -> pd.Series:
    return pd.Series(_stand_in(outcomes, Frame(table)), table.index)


@contextmanager
def under_own_names(outcomes: Sequence[Outcome]) -> Iterator[None]:
    """Errors that quote the formula then show the user's outcomes, and not the stand-in."""
    try:
        yield
    except PCIError as error:
        shown = outcomes[0].name + " + ..." * (len(outcomes) > 1)
        raise type(error)(str(error).replace(_STAND_IN, shown)) from None


def read_outcomes(
    formula: str, data: Data, scope: Mapping[str, Any], **shared: Any
) -> tuple[Design, list[Outcome]]:
    """The design on the rows that have any outcome, and the outcomes."""
    codes, right = split_outcomes(formula)
    first = parse(f"{codes[0]} ~{right}")
    if is_distributed(data):
        frame, names = None, {name: name for name in cast(pd.DataFrame, data).columns}
    else:
        frame = Frame(data)
        unknown = [code for code in codes if code not in frame]
        names = outside_columns(scope, unknown, frame) | {name: name for name in frame.names}
    factors = [Factor(code, names, scope) for code in codes]
    outcomes = [Outcome(f, {name: names[name] for name in f.variables}) for f in factors]
    if _STAND_IN in names:
        raise DataError(f"The column name {_STAND_IN!r} is reserved; rename it.")
    if frame is not None:
        scope = ChainMap({_STAND_IN: _stand_in(outcomes, frame)}, cast(dict[str, Any], scope))
    else:
        table = cast(Any, data)
        used = table[list(dict.fromkeys(name for f in factors for name in f.variables))]
        column = used.map_partitions(partial(_stand_in_series, outcomes), meta=(None, float))
        data = table.assign(**{_STAND_IN: column})
    with under_own_names(outcomes):
        needs = Needs("many_outcomes", distributed=True)
        design = build_design(f"{_STAND_IN} ~{right}", data, needs, scope, **shared)
    for factor in factors:
        known = {**design.sample.factors, factor.code: factor}
        assign_roles(replace(first, outcome=factor.code), known, False)
    return design, outcomes


def _unchanged(partition: Partition) -> Partition:
    return partition


def _attach(outcomes: Sequence[Outcome], partition: Partition) -> Partition:
    columns = {outcome.role: outcome.values_in(partition) for outcome in outcomes}
    return replace(partition, extras=partition.extras | columns)


@dataclass(frozen=True)
class Ranges:
    """Of each outcome: its least and greatest value, and the rows that have it."""

    low: Array
    high: Array
    counts: Array

    def __add__(self, other: Ranges) -> Ranges:
        ends = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Ranges(*ends, self.counts + other.counts)


def _ranges(roles: Sequence[str], partition: Partition) -> Ranges | None:
    if not len(partition):
        return None
    found = []
    for values in (partition.extras[role] for role in roles):
        if np.isnan(low := values.min()):
            gaps = int(np.isnan(values).sum())
            found.append((np.fmin.reduce(values), np.fmax.reduce(values), len(values) - gaps))
        else:
            found.append((low, values.max(), len(values)))
    low, high, counts = np.array(found).T
    return Ranges(low, high, counts.astype(int))


def with_outcomes(design: Design, outcomes: Sequence[Outcome]) -> tuple[Design, Ranges]:
    """The design with each outcome as an extra. One pass, and one for each that must learn."""
    source, learnt = design.sample.source, []
    for outcome in outcomes:
        for column in outcome.sources.values():
            source = source.map(_unchanged, needs=column)
    for outcome in outcomes:
        learnt.append(own := replace(outcome, factor=outcome.factor.unlearnt()))
        if own.factor.stateful:
            learn_states({own.name: own.factor}, source.map(own.own_rows))
    source = source.map(partial(_attach, learnt))
    ranges = source.total(partial(_ranges, [outcome.role for outcome in outcomes]))
    faults = {
        "holds infinite values; correct them, or replace them with NaN": np.isinf(ranges.low)
        | np.isinf(ranges.high),
        "has no two different values in the rows used; leave it out": ~(ranges.low < ranges.high),
        "has missing values; fill them, or pass missing='drop'": (ranges.counts < design.n)
        & (design.request.missing == "raise"),
    }
    for fault, where in faults.items():
        if where.any():
            raise DataError(
                f"The outcome {listed(outcomes[j].name for j in where.nonzero()[0])} {fault}."
            )
    if sparse := [
        o.name
        for o, n in zip(outcomes, ranges.counts, strict=True)
        if n < (1 - MANY_DROPPED) * design.n
    ]:
        warn(
            DataWarning,
            f"Over {MANY_DROPPED:.0%} of the rows lack {listed(sparse)}. The rows that have an "
            "outcome may be a biased sample; consider imputing it.",
        )
    return replace(design, sample=replace(design.sample, source=source)), ranges


def stacked(roles: Sequence[str], origins: Array, chunk: Chunk) -> Array:
    """Outcomes by rows, less their origins."""
    values = np.empty((len(roles), chunk.n))
    for role, origin, row in zip(roles, origins, values, strict=True):
        np.subtract(chunk.extra(role), origin, out=row)
    return values
