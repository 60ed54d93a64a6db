"""Labels that answer a question with yes or no, however they are spelt or numbered."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

_YES = {"yes", "y", "true", "ja", "oui", "si", "sí", "sim"}
_NO = {"no", "n", "false", "nein", "non", "não", "nee"}
_EVENTS = {"case", "cases", "event", "dead", "death", "died", "positive"}
_NUMBERING = re.compile(r"^\W*\d+\W+")


def _word(level: Any) -> str:
    return _NUMBERING.sub("", level).strip().casefold() if isinstance(level, str) else ""


def denial_of(level: Any, levels: Sequence[Any]) -> Any:
    """The level that says no where this one says yes ("No aspirin" to "Aspirin"), or None."""
    word = _word(level)
    denials = _NO if word in _YES else {p + word for p in ("no ", "not ", "non", "non-", "un")}
    return next((other for other in levels if word and _word(other) in denials), None)


def yes_of(levels: Sequence[Any]) -> Any:
    """The level that another denies, or that names an event; failing those, the last."""
    denied = (x for x in levels[:10] if denial_of(x, levels) is not None)
    return next(chain(denied, (x for x in levels[:10] if _word(x) in _EVENTS)), levels[-1])
