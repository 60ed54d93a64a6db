"""A formula and its data, ready for passes over the rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast, overload

import numpy as np
import pandas as pd

from pcireg.arguments import Absorb, Data, PerRow
from pcireg.data.columns import Array, Labels, check_ids, read_column, to_labels
from pcireg.data.frames import Frame, is_distributed
from pcireg.data.partition import LocalSource, Partition, Reader, Source
from pcireg.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    NotInMemoryError,
    check_choice,
    listed,
    silenced,
)
from pcireg.formula.absorbed import (
    Absorbed,
    read_absorb,
    role_of,
)
from pcireg.formula.chunk import Chunk, chunks, on_chunks, sum_over_chunks
from pcireg.formula.conditioning import (
    condition,
    inner_gram,
    is_well_conditioned,
)
from pcireg.formula.factors import Factor
from pcireg.formula.layout import Layout
from pcireg.formula.parser import parse
from pcireg.formula.request import Needs as Needs
from pcireg.formula.request import Request, fulfil
from pcireg.formula.roles import balanced, check_parts
from pcireg.formula.sample import Sample, evaluate_factors, outside_columns
from pcireg.formula.treatment import Treatment
from pcireg.progress import count_pass

_Sum = TypeVar("_Sum")
_End = TypeVar("_End")
_SAMPLE_ROWS = 2**14
_CACHE_BYTES = 2**26
_WHOLE_BYTES = 2**33


def build_design(
    formula: str | Sequence[str],
    data: Data | Frame,
    needs: Needs,
    scope: Mapping[str, Any],
    *,
    treatment: str | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    numbers: Mapping[str, Any] | None = None,
    absorb: Absorb = None,
) -> Design:
    """Read the data for one formula, or for a list of them on the same rows.

    ``numbers`` maps roles such as "offset" to a column name, Series or array (None for absent).
    They join the row mask, and reach the moments as ``chunk.extra(role)``. With ``absorb`` the
    chunks hold what fixed effects leave of each column, which suits a linear equation alone.
    """
    check_choice("missing", missing, ("drop", "raise"))
    formulas = tuple(map(parse, formula if isinstance(formula, list) and formula else [formula]))  # type: ignore[arg-type]
    for parsed in formulas:
        check_parts(parsed, needs.required, needs.allowed)
    codes = list(dict.fromkeys(c for f in formulas for c in (f.outcome, *f.codes())))
    if is_distributed(data):
        if not needs.distributed:
            raise DataError(
                f"{needs.method} needs its data in memory; pass data.compute(). A Dask frame works "
                "with ols2s, outcome_bridge, treatment_bridge, doubly_robust, glm2s, single_proxy, "
                "many_outcomes and diagnose."
            )
        frame, names = None, {name: name for name in cast(pd.DataFrame, data).columns}
    else:
        frame = data if isinstance(data, Frame) else Frame(data)
        unknown = [code for code in codes if code not in frame]
        outside = outside_columns(scope, unknown, frame)
        names = outside | {name: name for name in frame.names}
    factors = {code: Factor(code, names, scope) for code in codes}
    variables = {name: names[name] for factor in factors.values() for name in factor.variables}
    given = {"weights": weights, **(numbers or {})}
    crossings = (
        () if absorb is None else read_absorb(absorb, names if frame is None else frame.names)
    )
    labels = {role_of(name): name for crossing in crossings for name in crossing}
    reader = Reader(variables, {k: v for k, v in given.items() if v is not None}, labels, subset)
    if crossings:  # the dummies hold an intercept, so other factors lose a level
        formulas = tuple(replace(parsed, intercept=True) for parsed in formulas)
    request = Request(formulas, factors, reader, treatment, missing, needs, crossings)
    if frame is not None:
        return _learn(request, LocalSource(reader.read(frame)))
    if crossings:
        raise DataError(
            "absorb needs the data in memory; pass data[columns].compute(). On a Dask frame, a "
            "factor with a few hundred levels can stand in the formula as C(name)."
        )
    from pcireg.data.distributed import DaskSource

    return _learn(request, DaskSource(data, reader))


def _learn(request: Request, source: Source) -> Design:
    sample, layouts, absorbed = fulfil(request, source)
    width = sum(len(layout.kept) for layout in layouts)
    if isinstance(sample.source, LocalSource) and 8 * width * sample.n <= _CACHE_BYTES:
        sample = replace(sample, source=LocalSource(replace(sample.source.partition, cache={})))
    return Design(request, sample, layouts, absorbed)


def _attach(role: str, column: Any, partition: Partition) -> Partition:
    values, missing = read_column(partition.frame.resolve(column, role), role)
    rows = slice(None) if partition.kept is None else partition.kept
    gaps = partition.missing.copy()
    gaps[f"<{role}>"] = 0 if missing is None else int(missing[rows].sum())
    return replace(
        partition, extras=partition.extras | {role: check_ids(values[rows], role)}, missing=gaps
    )


@dataclass(frozen=True)
class Design:
    """The rows in use and their columns. Immutable: each change gives a new design."""

    request: Request
    sample: Sample
    layouts: tuple[Layout, ...]
    absorbed: Absorbed | None = None
    ways: tuple[Array, ...] = ()
    """With two-way clusters, each row's code in either direction."""
    chunk_rows: int | None = None
    """For an estimator that makes far more columns from a chunk than the formula has."""

    @property
    def layout(self) -> Layout:
        """The columns of the main formula."""
        return self.layouts[0]

    @property
    def n(self) -> int:
        return self.sample.n

    @property
    def treatment(self) -> Treatment:
        return self.sample.treatment

    @property
    def is_weighted(self) -> bool:
        return "weights" in self.request.reader.numbers

    @property
    def in_memory(self) -> bool:
        return isinstance(self.sample.source, LocalSource)

    @property
    def absorbed_rank(self) -> int:
        """How many fixed effects are absorbed, less the redundant ones."""
        return 0 if self.absorbed is None else self.absorbed.projection.rank

    @cached_property
    def absorbed_parameters(self) -> int:
        """Those of them that small-sample factors count: not the ones nested in the clusters."""
        if self.absorbed is None:
            return 0
        codes = self.cluster_codes()
        return self.absorbed.parameters(self.ways or ([] if codes is None else [codes]))

    @property
    def effective_rows(self) -> float:
        """Kish's number of the rows that absorbed effects leave."""
        return (self.n - self.absorbed_rank) * self.sample.weight_ratio

    def within(self, function: Callable[[Chunk], Array]) -> Callable[[Chunk], Array]:
        """A function's columns, less their fit on the absorbed effects if there are any."""
        return function if self.absorbed is None else self.absorbed.within(self.by_row(function))

    def position(self, formula: int, untreated: bool) -> int:
        """Where a formula stands in ``layouts``: as written, or without the treatment."""
        return formula + len(self.request.formulas) * untreated

    @overload
    def total(self, function: Callable[[Chunk], _Sum], *, rows: int | None = None) -> _Sum: ...

    @overload
    def total(
        self,
        function: Callable[[Chunk], _Sum],
        finish: Callable[[_Sum], _End],
        *,
        rows: int | None = None,
    ) -> _End: ...

    def total(
        self, function: Callable[[Chunk], Any], finish: Any = None, *, rows: int | None = None
    ) -> Any:
        """One pass: the sum over chunks of numbers, arrays, or tuples and dicts of them."""
        count_pass()
        return self.sample.source.total(
            partial(sum_over_chunks, function, self.layouts, rows=rows or self.chunk_rows), finish
        )

    def thinned(self) -> Callable[[Callable[[Sequence[Chunk]], _End]], _End] | None:
        """A way to call functions on a sample of the rows; None if that would save nothing.

        Only estimators that could take a Dask frame have blocks that hold no rows of their own.
        """
        if not self.request.needs.distributed or (self.in_memory and self.n < 3 * _SAMPLE_ROWS):
            return None
        most = min(8 * _SAMPLE_ROWS, _CACHE_BYTES // (16 * len(self.layout.kept)))
        rows = min(self.n // 8, most) if self.in_memory else most
        on_sample = self.sample.source.thinned(max(rows, _SAMPLE_ROWS), self.n)
        return lambda function: on_sample(partial(on_chunks, function, self.layouts))

    def partition(self, purpose: str = "This") -> Partition:
        if not isinstance(self.sample.source, LocalSource):
            raise NotInMemoryError(
                f"{purpose} needs the data in memory; fit on data.compute() instead."
            )
        return self.sample.source.partition

    def whole(self, purpose: str = "This") -> Chunk:
        """Every row as one chunk, for methods that are not sums over rows."""
        if 8 * self.n * len(self.layout.kept) > _WHOLE_BYTES:
            widest = max(self.layout.coding.products, key=lambda p: p.stop - p.start)
            raise DataError(
                f"{purpose} holds the whole design, which is past the memory limit of 8 GiB. The "
                f"largest term is {':'.join(widest.term)!r}. Use fewer terms or rows."
            )
        return Chunk(self.partition(purpose), slice(0, self.n), self.layouts)

    def by_row(self, function: Callable[[Chunk], Array], purpose: str = "This") -> Array:
        """A function's values for every row."""
        every = chunks(self.partition(purpose), self.layouts, self.chunk_rows)
        return np.concatenate([function(chunk) for chunk in every])

    def series(self, function: Callable[[Chunk], Array], name: str) -> pd.Series:
        """`by_row`, labelled with the data's index."""
        return pd.Series(self.by_row(function, name), index=self.partition().index, name=name)

    def first_row(self) -> Chunk:
        return Chunk(self.sample.row, slice(0, 1), self.layouts)

    def attached(self, role: str, column: Any) -> tuple[Design, int]:
        """With one more column as ``chunk.extra(role)``, and how many of its values are missing."""
        source = self.sample.source.map(partial(_attach, role, column), needs=column)
        gaps = source.total(lambda partition: partition.missing[f"<{role}>"])
        design = self._with(source)
        if role == "weights" and self.absorbed is not None:  # the effects follow the weights
            absorbed = self.absorbed.reweighted(design.partition().extras[role])
            design = design.with_rows(absorbed.refitted(design.partition(), self.layout))
            design = replace(design, absorbed=absorbed)
        return design, gaps

    def with_rows(self, partition: Partition) -> Design:
        """The same rows and coding, with other values."""
        return self._with(LocalSource(partition))

    def with_groups(self, groups: PerRow) -> Design:
        """With clusters. Rows that have none leave the sample, and everything is learnt again."""
        design, gaps = self.attached("groups", groups)
        if not gaps:
            return design
        reader = replace(
            self.request.reader, labels={**self.request.reader.labels, "groups": groups}
        )
        factors = {code: factor.unlearnt() for code, factor in self.request.factors.items()}
        request = replace(self.request, reader=reader, factors=factors)
        return _learn(request, self.sample.source.reread(reader))

    def with_outcome(self, outcome: Factor, sources: Mapping[str, Any]) -> Design:
        """The same terms for another outcome, learnt afresh on the rows that have it."""
        request, (formula,) = self.request, self.request.formulas
        factors = {code: request.factors[code].unlearnt() for code in formula.codes()}
        reader = replace(request.reader, variables={**request.reader.variables, **sources})
        request = replace(
            request,
            formulas=(replace(formula, outcome=outcome.code),),
            factors=factors | {outcome.code: outcome.unlearnt()},
            reader=reader,
        )
        return _learn(request, self.sample.source.reread(reader))

    def cluster_codes(self) -> Array | None:
        """Each row's cluster as 0, 1, ..., or None in a fit without clusters."""
        groups = self.partition().extras.get("groups")
        if groups is None:
            return None
        return to_labels(groups.codes if isinstance(groups, Labels) else groups).codes

    def reweighted(self, counts: Array) -> Design:
        """With each row counted ``counts`` times, as in a bootstrap draw. The coding stays."""
        partition = self.partition("Resampling")
        weights = counts * partition.extras.get("weights", 1.0)
        partition = replace(
            partition, extras=partition.extras | {"weights": weights / weights.mean()}
        )
        if self.absorbed is not None:
            absorbed = self.absorbed.reweighted(partition.extras["weights"])
            with silenced():
                partition, layout = absorbed.applied(partition, self.layout.uncentred())
            return replace(self._with(LocalSource(partition), (layout,)), absorbed=absorbed)
        source = LocalSource(partition)
        grams = [inner_gram(source, self.layouts, i, self.n) for i in range(len(self.layouts))]
        if all(map(is_well_conditioned, grams)):
            pairs = zip(self.layouts, grams, strict=True)
            return self._with(source, tuple(replace(layout, gram=gram) for layout, gram in pairs))
        bare = LocalSource(replace(partition, cache=None))
        with silenced():  # a rare level is absent from this draw
            layouts = tuple(condition(bare, layout.uncentred(), self.n) for layout in self.layouts)
        cache: Any = None if partition.cache is None else {}
        return self._with(LocalSource(replace(partition, cache=cache)), layouts)

    def detached(self) -> Design:
        """Without the caller's table, to send to workers."""
        design = self._with(LocalSource(self.partition("Resampling").detached()))
        reader = Reader({}, {role: role for role in self.request.reader.numbers})
        return replace(design, request=replace(self.request, reader=reader))

    def _with(self, source: Source, layouts: tuple[Layout, ...] | None = None) -> Design:
        sample = replace(self.sample, source=source)
        return replace(self, sample=sample, layouts=layouts or self.layouts)

    def predict(
        self, function: Callable[[Chunk], Array], data: Data, parts: str = "xw"
    ) -> pd.Series:
        """A function's value on new rows, in the fitted coding; NaN where a value is missing."""
        codes = self.layout.formula.codes(parts)
        if fixed := self.sample.not_rowwise.intersection(codes):
            raise FormulaError(
                f"The value of {listed(fixed)} in one row depends on the other rows, so new rows "
                "cannot be coded as the fit's were. Refit with center(...) or standardize(...)."
            )
        frame, factors = Frame(data), {code: self.sample.factors[code] for code in codes}
        reader = Reader({name: name for factor in factors.values() for name in factor.variables})
        partition = evaluate_factors(factors, reader.read(frame))
        values = np.full(len(frame), np.nan)
        if len(partition):
            rows = slice(None) if partition.kept is None else partition.kept
            values[rows] = np.concatenate([function(c) for c in chunks(partition, self.layouts)])
        return pd.Series(values, index=frame.index)

    def require_instruments(self, bridge: str, formula: int = 0) -> None:
        """The order condition: "h" needs as many Z columns as W columns, and "q" the reverse."""
        layout = self.layouts[formula]
        own, other = ("w", "z") if bridge == "h" else ("z", "w")
        if layout.size(other) >= layout.size(own):
            return
        written = layout.formula if self.absorbed is None else self.request.formulas[0]
        meant = balanced(written)
        if meant == written:
            count = len(getattr(written, other))
            meant = replace(written, **{own: getattr(written, own)[:count]})
        guess = "" if meant == written else f" Did you mean {meant.written()!r}?"
        raise IdentificationError(
            f"The {'outcome' if bridge == 'h' else 'treatment'} bridge needs at least as many "
            f"{other.upper()} columns as {own.upper()} columns. After coding there are "
            f"{layout.size(own)} {own.upper()} ({listed(layout.names(own))}) and "
            f"{layout.size(other)} {other.upper()} ({listed(layout.names(other))}). Add "
            f"{other.upper()} terms or remove {own.upper()} terms.{guess}"
        )
