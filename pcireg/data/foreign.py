"""Columns of polars and Arrow as pandas Series, with nothing lost or invented on the way."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def library_of(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def is_foreign_column(thing: Any) -> bool:
    return library_of(thing) in ("polars", "pyarrow") and hasattr(thing, "null_count")


def to_pandas(column: Any, keeps_order: bool = False) -> pd.Series:
    """Integers stay exact beside a null, and only an order that someone chose is kept.

    The levels of a polars Categorical or of an unordered Arrow dictionary stand in the order in
    which the rows were read. ``keeps_order`` says that they came from a pandas Categorical.
    """
    if library_of(column) == "polars":
        return _from_polars(column)
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        return _masked(column.fill_null(0), column.is_null())
    if pa.types.is_dictionary(column.type) and pa.types.is_unsigned_integer(column.type.index_type):
        # As polars exports them, and older Arrow cannot convert them.
        column = column.cast(pa.dictionary(pa.int64(), column.type.value_type, column.type.ordered))
    if pa.types.is_dictionary(column.type) and not (column.type.ordered or keeps_order):
        values = column.cast(column.type.value_type)
        return to_pandas(values) if _is_text(values.type) else _sorted(column.to_pandas())
    return column.to_pandas().reset_index(drop=True)


def _is_text(kind: Any) -> bool:
    return "string" in str(kind)


def _sorted(series: pd.Series) -> pd.Series:
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def _masked(filled: Any, missing: Any) -> pd.Series:
    return pd.Series(pd.arrays.IntegerArray(np.array(filled), np.array(missing, dtype=bool)))


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Categorical":
        column = column.cast(str)
    elif kind in ("Int128", "UInt128", "Object"):
        return pd.Series(column.to_list(), dtype=object)
    elif column.dtype.is_integer() and column.null_count():
        return _masked(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    try:
        return column.to_pandas()
    except ImportError:  # polars without pyarrow
        series = pd.Series(column.to_numpy())
        if kind == "Enum":
            return series.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
        return series


def categoricals_from_pandas(table: Any) -> set[str]:
    """The columns of an Arrow table that pandas wrote as Categoricals."""
    columns = (table.schema.pandas_metadata or {}).get("columns", ())
    return {c.get("field_name") for c in columns if c.get("pandas_type") == "categorical"}
