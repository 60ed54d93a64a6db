"""Checks on a learnt sample, for requests that can be met but were probably meant otherwise."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcireg.data.answers import yes_of
from pcireg.data.columns import Array, Column, Labels, read_column, to_labels
from pcireg.data.partition import LocalSource, Partition, Reader
from pcireg.errors import DataError, DataWarning, FormulaError, PCIError, listed, warn
from pcireg.formula.factors import Factor
from pcireg.formula.parser import Formula
from pcireg.formula.sample import Sample
from pcireg.formula.text import quoted, warn_if_yes_is_reference

MANY_DROPPED = 0.2
FILLS = re.compile(r"\b(fillna|[fb]fill|interpolate|nan_to_num|(is|not)(na|nan|null))\(")
_RANKS = re.compile(r"\b(rank|rankdata|argsort)\(")


def check_sample(
    sample: Sample, formulas: Sequence[Formula], reader: Reader, categorical_outcome: bool
) -> None:
    outcome = formulas[0].outcome
    if sample.outcome_is_categorical and not categorical_outcome:
        factor = sample.factors[outcome]
        is_column = factor.is_plain or factor.is_marked_categorical
        column = quoted(factor.variables[0]) if is_column else outcome
        raise DataError(
            f"The outcome {outcome!r} must be numeric or boolean, but it holds "
            f"{listed(sample.outcome_values, 4)}. For a yes-or-no outcome write "
            f"I({column} == {yes_of(sample.outcome_values)!r}), naming the level that counts as "
            "1; for numbers use pd.to_numeric."
        )
    _check_fills(sample)
    if isinstance(sample.source, LocalSource) and sample.source.partition.kept is not None:
        for code in sorted(sample.not_rowwise):
            _check_other_rows(sample.factors[code], sample.source.partition, reader)
    _warn_of_references(sample, outcome)
    _warn_of_dropped_rows(sample)
    for top, bottom in dict.fromkeys(pair for formula in formulas for pair in formula.nested):
        if all(code in sample.factors and code not in sample.levels for code in (top, bottom)):
            warn(
                DataWarning,
                f"{top} / {bottom} is no ratio: it stands for {top} + {top}:{bottom}. Write "
                f"I({top} / {bottom}) for the ratio, or else write out those two terms.",
            )


def _warn_of_references(sample: Sample, outcome: str) -> None:
    def is_unchosen(code: str) -> bool:
        return sample.factors[code].source in ("_column0", "_call_C(_column0)")

    treatment = sample.treatment
    coded = [code for code in treatment.factors if code in sample.levels]
    if treatment.levels and coded and all(map(is_unchosen, coded)):
        warn_if_yes_is_reference("treatment", treatment.name, treatment.levels)
    if sample.outcome_is_categorical and is_unchosen(outcome):
        name = sample.factors[outcome].variables[0]
        warn_if_yes_is_reference("outcome", name, sample.outcome_values)


def _warn_of_dropped_rows(sample: Sample) -> None:
    lost, total = sample.dropped["missing values"], sample.n + sample.dropped.total()
    if lost > MANY_DROPPED * total:
        gaps = ", ".join(f"{name!r} ({count:,})" for name, count in sample.missing.most_common(5))
        warn(
            DataWarning,
            f"{lost:,} of {total:,} rows ({lost / total:.0%}) were dropped for missing values, "
            f"most of all in {gaps}. The complete rows may be a biased sample. Impute those "
            "columns, leave them out, or drop the rows yourself if that is what you mean.",
        )


def _check_fills(sample: Sample) -> None:
    for code, factor in sample.factors.items():
        gaps = [name for name in factor.variables if sample.missing[name]]
        if gaps and not factor.is_plain and FILLS.search(code):
            raise FormulaError(
                f"{code!r} deals with missing values, but the rows that lack {listed(gaps)} are "
                "dropped before any expression sees them. Make it a column of the data."
            )


def _check_other_rows(factor: Factor, partition: Partition, reader: Reader) -> None:
    """An expression that reads other rows has seen only those that were kept."""
    n, values = len(partition), partition.factors[factor.code]
    columns = {name: _every_row(partition, reader.variables[name]) for name in factor.variables}
    before = _evaluated(factor, columns, len(partition.frame))
    if before is not None and _same(values, before[partition.kept]):
        return
    order = np.random.default_rng(0).permutation(n)
    shuffled = _evaluated(factor, {v: partition.columns[v][order] for v in factor.variables}, n)
    left_out = f"{len(partition.frame) - n:,} rows are left out of the fit"
    if shuffled is None or not _same(values[order], shuffled) or _RANKS.search(factor.code):
        raise FormulaError(
            f"{factor.code!r} reads other rows, and {left_out}, so it would skip over them. Make "
            "it a column of the data first."
        )
    if before is None or not _is_rescaled(values, before[partition.kept]):
        warn(
            DataWarning,
            f"{factor.code!r} reads other rows, and {left_out}. It was computed from the {n:,} "
            "rows used; to compute it from all of them, make it a column of the data.",
        )


def _every_row(partition: Partition, source: Any) -> Column:
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return source
    values, missing = read_column(partition.frame.resolve(source, "A column"), "A column")
    if missing is None:
        return values
    if isinstance(values, Labels):  # the code -1 then finds None
        return values if values.declared else Labels(values.codes, (*values.levels, None))
    return np.where(missing, np.nan, values) if values.dtype.kind in "iub" else values


def _evaluated(factor: Factor, columns: Mapping[str, Column], n: int) -> Column | None:
    try:
        return factor.computed(columns, n, allow_missing=True)
    except PCIError:
        return None


def _same(one: Column, other: Column) -> bool:
    if isinstance(one, Labels) or isinstance(other, Labels):
        return bool((_objects(one) == _objects(other)).all())
    tolerance = 1e-12 * np.abs(one).max()
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=tolerance)


def _objects(column: Column) -> Array:
    labels = to_labels(column)
    return np.fromiter((*labels.levels, None), dtype=object)[labels.codes]


def _is_rescaled(one: Column, other: Column) -> bool:
    """Whether two columns differ by origin and unit alone, as those of ``x - x.mean()`` do."""
    if isinstance(one, Labels) or isinstance(other, Labels) or one.ndim + other.ndim > 2:
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(one, other)[0, 1] > 1 - 1e-12)
