"""Columns by name from pandas, polars or Arrow, and the options that stand for a column."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.data.foreign import categoricals_from_pandas, is_foreign_column, library_of, to_pandas
from pcireg.errors import DataError, listed

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_ALWAYS_COPY_ROWS = 100_000
_WORD = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|(\w+)""")

_SUBSET_FORMS = (
    "subset must be a condition, True or False for each row, or distinct labels of the data's "
    'index. For a 0/1 column write subset="name == 1".'
)


def is_distributed(data: Any) -> bool:
    # Asked for an attribute that it lacks, pandas is slow to search its columns.
    return not isinstance(data, pd.DataFrame) and hasattr(data, "__dask_graph__")


def no_such_column(name: str, names: Iterable[Any]) -> str:
    """The sentence for an unknown name, with the nearest ones."""
    by_folded = {str(known).casefold(): known for known in names}
    near = [by_folded[k] for k in difflib.get_close_matches(name.casefold(), by_folded, 3, 0.5)]
    if near:
        return f"There is no column {name!r}. Did you mean {listed(near)}?"
    return f"There is no column {name!r}. The columns are {listed(by_folded.values())}."


def names_in(condition: str, names: Iterable[Any]) -> list[str]:
    """The columns that a condition such as ``"age > 50 and `blood pressure` < 140"`` reads."""
    words = {quoted or word for quoted, word in _WORD.findall(condition)}
    return [name for name in names if name in words and name]


def _are_tuples(labels: Any) -> bool:
    is_list = isinstance(labels, list | pd.Index | np.ndarray) and np.ndim(labels[:0]) == 1
    return is_list and len(labels) > 0 and all(isinstance(label, tuple) for label in labels)


def _as_array(values: Any, option: str) -> Any:
    if isinstance(values, pd.Index) and values.nlevels == 1:
        return values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return np.array(values.tolist(), dtype=object)
    if isinstance(values, list | tuple) and any(isinstance(v, str) or v is None for v in values):
        return np.fromiter(values, dtype=object, count=len(values))  # NaN must not become "nan"
    try:
        return np.asarray(values)
    except ValueError:
        raise DataError(f"{option} has parts of unequal length; give one value a row.") from None


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict of columns. If every value is a scalar, it is one row."""

    def read(name: Any, values: Any) -> Any:
        if is_foreign_column(values):
            return to_pandas(values).array
        return _as_array(values, repr(name)) if isinstance(values, list | tuple) else values

    is_row = bool(columns) and all(map(pd.api.types.is_scalar, columns.values()))
    given = {name: read(name, values) for name, values in columns.items()}
    try:
        return pd.DataFrame(given, index=[0] if is_row else None)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The dict does not make a table ({error}). Give each name one value for each row."
        ) from None


def _holds_numbers(column: pd.Series) -> bool:
    return isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "fiub"


class Frame:
    """A table in memory, read one column at a time and never written to.

    ``is_passing`` says that nobody can edit it while it is in use, so that no column is copied.
    """

    def __init__(self, data: Any, is_passing: bool = False) -> None:
        library = library_of(data)
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            data = _from_columns(data) if isinstance(data, Mapping) else pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            self._data, self.names = data.copy(deep=False), data.columns.tolist()
            self.index = data.index
        elif library == "polars" and hasattr(data, "get_column"):
            self._data, self.names = data.clone(), data.columns
            self.index = pd.RangeIndex(len(data))
        elif library == "pyarrow" and hasattr(data, "column_names"):
            self._data, self.names = data, data.column_names
            self.index = pd.RangeIndex(len(data))
        elif is_distributed(data) or library == "polars" and hasattr(data, "collect"):
            step = "compute" if is_distributed(data) else "collect"
            raise DataError(f"This needs the data in memory; pass data.{step}().")
        else:
            raise DataError(
                "data must be a pandas or polars DataFrame, an Arrow table or a dict of columns; "
                f"got {type(data).__name__}."
            )
        self._known, self._is_passing = set(self.names), is_passing
        self._kept: dict[str, pd.Series] = {}
        self._numbers: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def get(self, name: str) -> pd.Series:
        """A column that later edits of the caller's table cannot reach."""
        if name not in self._kept:
            if name in self._numbers:
                self._kept[name] = pd.Series(self._numbers[name], self.index, name=name, copy=False)
            else:
                self._kept[name] = self._shielded(self._fetch(name))
        return self._kept[name]

    def numbers(self, name: str) -> Array | None:
        """`get` as a bare array, which is quicker; None unless it holds NumPy's own numbers."""
        if name not in self._numbers:
            if name in self._kept or self._is_passing or len(self) > _ALWAYS_COPY_ROWS:
                column = self.get(name)
                return column.to_numpy() if _holds_numbers(column) else None
            if not _holds_numbers(column := self._fetch(name)):
                self._kept[name] = self._shielded(column)
                return None
            self._numbers[name] = column.to_numpy(copy=True)
            self._numbers[name].flags.writeable = False
        return self._numbers[name]

    def _shielded(self, column: pd.Series) -> pd.Series:
        # Copy-on-write shields a view from every edit made through pandas.
        is_shielded = self._is_passing or (_COPY_ON_WRITE and len(column) > _ALWAYS_COPY_ROWS)
        return column.copy() if isinstance(self._data, pd.DataFrame) and not is_shielded else column

    def _fetch(self, name: str) -> pd.Series:
        if name not in self._known:
            raise DataError(no_such_column(name, self.names))
        if len(self._known) < len(self.names) and self.names.count(name) > 1:
            raise DataError(f"Several columns are labelled {name!r}; rename or drop all but one.")
        column = self._data[name]
        if isinstance(column, pd.Series):
            return column
        is_arrow = library_of(column) == "pyarrow"
        return to_pandas(column, is_arrow and name in categoricals_from_pandas(self._data))

    def _computed(self, source: Any, option: str) -> Any:
        """A polars expression, or a column of polars or Arrow, as a pandas array."""
        if library_of(source) == "polars" and type(source).__name__ in ("Expr", "Then"):
            if library_of(self._data) != "polars":
                raise DataError(f"{option} is a polars expression, but the data are not polars.")
            try:
                source = self._data.select(source).to_series()
            except Exception as error:
                raise DataError(f"{option} cannot be evaluated: {error}".strip()) from error
        return to_pandas(source).array if is_foreign_column(source) else source

    def resolve(self, source: Any, option: str) -> pd.Series:
        """A column name, a Series (aligned on the index) or an array, as one value a row."""
        if isinstance(source, str):
            return self.get(source)
        if isinstance(source, pd.Series):
            return self._aligned(source, option)
        values = _as_array(self._computed(source, option), option)
        if values.shape != (len(self),):
            raise DataError(
                f"{option} must be a column name, a Series or an array with one value for each "
                f"of the {len(self)} rows; got shape {values.shape}."
            )
        return pd.Series(values, copy=True)

    def _aligned(self, series: pd.Series, option: str) -> pd.Series:
        if series.index.equals(self.index):
            return series.copy()
        way_out = "Make it a column of the data, or pass an array in the order of the rows."
        if not series.index.is_unique:
            raise DataError(
                f"{option} has a repeated index that differs from the data's. {way_out}"
            )
        positions = series.index.get_indexer(self.index)
        if (positions < 0).any():
            absent = listed(self.index[positions < 0][:3].tolist())
            raise DataError(f"The index of {option} lacks rows of the data ({absent}). {way_out}")
        return series.iloc[positions]

    def selection(self, subset: Any) -> Array:
        """The rows that ``subset`` keeps: it is a condition, a mask or a list of index labels."""
        if isinstance(subset, str) and subset not in self:
            return self._where(subset)
        subset = self._computed(subset, "subset")
        if isinstance(self.index, pd.MultiIndex) and _are_tuples(subset):
            labels = list(subset)
            if len(set(labels)) < len(labels) or not set(labels) <= set(self.index):
                raise DataError(_SUBSET_FORMS)
            return np.asarray(self.index.isin(labels))
        if not isinstance(subset, str):
            is_list = pd.api.types.is_list_like(subset, allow_sets=False)
            if not is_list or isinstance(subset, Mapping) or _as_array(subset, "subset").ndim != 1:
                raise DataError(_SUBSET_FORMS)
        values = self.get(subset) if isinstance(subset, str) else pd.Series(subset)
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            mask = self.resolve(subset, "subset")
            return mask.astype("boolean").fillna(False).to_numpy(dtype=bool)
        if isinstance(subset, str) or not values.is_unique or not values.isin(self.index).all():
            raise DataError(_SUBSET_FORMS)
        return np.asarray(self.index.isin(values))

    def _where(self, condition: str) -> Array:
        """A condition as in ``DataFrame.query``, which is false where its truth is unknown."""
        names = names_in(condition, self.names)
        if not names:
            first = next((q or w for q, w in _WORD.findall(condition) if q or w), condition)
            raise DataError(f"In subset={condition!r}: {no_such_column(first, self.names)}")
        is_ranked = "<" in condition or ">" in condition
        columns = {name: self.get(name).reset_index(drop=True) for name in names}
        table = pd.DataFrame({name: _with_unknowns(c, is_ranked) for name, c in columns.items()})
        try:
            mask = table.eval(condition, engine="python", local_dict={}, global_dict={})
        except Exception as error:
            raise DataError(
                f"subset={condition!r} cannot be evaluated ({error}). Write it as for "
                """DataFrame.query, as in "age > 50 and sex == 'F'", or pass a boolean Series."""
            ) from error
        if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
            raise DataError(_SUBSET_FORMS)
        return mask.fillna(False).to_numpy(dtype=bool)


def _with_unknowns(column: pd.Series, is_ranked: bool) -> pd.Series:
    """In nullable types, so that ``x != 1`` is not true of a missing x, and with wide integers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.ordered and is_ranked:
            return column
        column = column.astype(object)
    column = column.convert_dtypes()
    is_narrow = column.dtype.kind in "iu" and not (column >= 2**63).any()
    return column.astype("Int64") if is_narrow else column
