"""Results as versioned JSON. Reading a file runs no code.

A file has the keys ``format``, ``version``, ``pcireg`` (the release that wrote it), ``results``,
``first_stage``, ``diagnostics`` and ``checksum``. The fields of `Record` are part of the format:
the files in tests/data/saved-v1 must load for good. What has an order is a list of pairs, as a tool
may sort an object's keys.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from pcireg._version import __version__
from pcireg.diagnostics.report import TABLES, Diagnostics
from pcireg.errors import DataError
from pcireg.files import write_atomically
from pcireg.results.record import Description, Record, Section
from pcireg.tables import table_from_json, table_to_json

_FORMAT, _VERSION = "pcireg results", 1
_CONTENT = ("results", "first_stage", "diagnostics")
_NOT_FINITE = "$float"
"""JSON has no NaN or infinity, so they are written as {"$float": "nan"}."""


def _plain(value: Any, whole: type[int | float] = int) -> Any:
    """As JSON holds it, with integers of the type ``whole``."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item, whole) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, whole) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_NOT_FINITE: str(value)}
    if isinstance(value, int) and not isinstance(value, bool):
        return whole(str(int(value)))  # from text, a float overflows to inf and raises nothing
    return value if value is None or isinstance(value, str | bool | float) else str(value)


def _restored(stored: dict[str, Any]) -> Any:
    return float(stored[_NOT_FINITE]) if set(stored) == {_NOT_FINITE} else stored


def checksum(stored: dict[str, Any]) -> str:
    """Of the values, so that a tool may lay the file out anew or write 1.0 as 1."""
    values = _plain([stored[key] for key in _CONTENT], float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _diagnostics_to_json(found: Diagnostics | str) -> dict[str, Any]:
    if isinstance(found, str):
        return {"unavailable": found}
    tables = {name: table_to_json(frame) for name, frame in found._tables.items()}
    return {
        "facts": list(found._facts.items()),
        "tables": tables,
        "absent": found._absent,
        "notes": found._caveats,
    }


def diagnostics_from_json(stored: dict[str, Any]) -> Diagnostics | str:
    if "unavailable" in stored:
        return str(stored["unavailable"])
    if sorted([*stored["tables"], *stored["absent"]]) != sorted(TABLES):
        raise ValueError("a table of the diagnostics is missing or unknown")
    tables = {
        name: table_from_json(stored["tables"][name]) for name in TABLES if name in stored["tables"]
    }
    return Diagnostics(dict(stored["facts"]), tables, stored["absent"], stored["notes"])


def _record_to_json(record: Record) -> dict[str, Any]:
    description = record.description
    plain = {field.name: getattr(description, field.name) for field in fields(description)}
    plain["sections"] = [asdict(section) for section in description.sections]
    plain["facts"], plain["checks"] = [*description.facts.items()], [*description.checks.items()]
    plain["tables"] = [(name, table_to_json(frame)) for name, frame in description.tables.items()]
    return vars(record) | {"description": plain}


def record_from_json(stored: dict[str, Any]) -> Record:
    description = Description(**stored["description"])
    description.sections = [Section(**section) for section in stored["description"]["sections"]]
    description.facts, description.checks = dict(description.facts), dict(description.checks)
    description.tables = {name: table_from_json(t) for name, t in stored["description"]["tables"]}
    arrays = {name: np.array(stored[name], dtype=float) for name in ("params", "covariance")}
    values: dict[str, Any] = {**stored, **arrays, "description": description}
    record = Record(**values)
    size = len(record.names)
    if record.params.shape != (size,) or record.covariance.shape != (size, size):
        raise ValueError("the names, estimates and covariance differ in size")
    shown = {name for section in description.sections for name in section.names}.union(
        description.effects
    )
    if not shown.issubset(record.names):
        raise ValueError("the summary names a parameter that is absent")
    return record


def save(
    path: str | os.PathLike[str],
    record: Record,
    first_stages: Iterable[Record] | None,
    diagnostics: Diagnostics | str,
) -> None:
    stored: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "pcireg": __version__}
    stored["results"] = _record_to_json(record)
    stored["first_stage"] = None if first_stages is None else [*map(_record_to_json, first_stages)]
    stored["diagnostics"] = _diagnostics_to_json(diagnostics)
    stored["checksum"] = checksum(stored)
    write_atomically(path, json.dumps(_plain(stored), allow_nan=False).encode() + b"\n")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = repr(os.fspath(path))
    try:
        stored = json.loads(Path(path).expanduser().read_bytes(), object_hook=_restored)
    except (ValueError, TypeError, RecursionError) as error:
        raise DataError(
            f"{name} is not JSON, or is cut short ({error}). pcireg.load reads what res.save wrote."
        ) from None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise DataError(f"{name} holds no pcireg results. pcireg.load reads what res.save wrote.")
    version = stored.get("version")
    if type(version) is not int or version < 1:
        raise DataError(
            f"{name} is damaged: its format version is {version!r}. Save the fit again."
        )
    if version != _VERSION:
        raise DataError(
            f"{name} has format version {version}, written by pcireg "
            f"{stored.get('pcireg')}. This release reads version {_VERSION}; upgrade pcireg."
        )
    return stored
