"""From a saved file back to results."""

from __future__ import annotations

import os
from dataclasses import replace

from pcireg.errors import DataError
from pcireg.results.base import Results
from pcireg.results.estimates import labelled
from pcireg.results.first_stage import FirstStage
from pcireg.results.many import MANY, ManyOutcomesResults
from pcireg.results.pooling import POOLED, PooledManyOutcomes, PooledResults
from pcireg.results.record import Record
from pcireg.results.saving import checksum, diagnostics_from_json, read, record_from_json


def _results_of(record: Record) -> Results:
    description = record.description
    taken = dir(Results(replace(record, description=replace(description, extras={}))))
    if any(name.startswith("_") or name in taken for name in description.extras):
        raise ValueError("an attribute has a reserved name")
    if MANY in description.extras:
        return (PooledManyOutcomes if POOLED in description.extras else ManyOutcomesResults)(record)
    return (PooledResults if POOLED in description.extras else Results)(record)


def load(path: str | os.PathLike[str]) -> Results:
    """Read results that ``res.save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results
        With every table and test of the fit, and its ``diagnostics()``. What needs rows of data,
        such as ``predict`` and ``bootstrap``, raises an error that says so.

    Raises
    ------
    DataError
        If the file is not one that ``save`` wrote, or has been cut short or changed since.

    Examples
    --------
    >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
    >>> res.save("fit.json")
    >>> str(pci.load("fit.json").summary()) == str(res.summary())
    True
    """
    stored = read(path)
    try:
        results = _results_of(record_from_json(stored["results"]))
        results._diagnostics = diagnostics_from_json(stored["diagnostics"])
        if stored["first_stage"] is not None:
            stages = [record_from_json(record) for record in stored["first_stage"]]
            results.first_stage = FirstStage(stages)
        if stored["checksum"] != checksum(stored):
            raise ValueError("its contents were changed after it was written")
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise DataError(
            f"{os.fspath(path)!r} is damaged ({type(error).__name__}: {error}). Save the fit again."
        ) from None
    return labelled(results)
