"""Text levels that would mislead: meaningless dummies, and "Yes" as the reference."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from pcireg.data.answers import denial_of
from pcireg.errors import DataError, DataWarning, listed, warn

_NUMBER = re.compile(
    r"[<>=~≤≥$€£]*\s*[-+−]?[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s*(%|[a-zA-Zµ/]{1,6})?"
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_MOST_CODES = 12
_MOST_DECIMALS = 4


def check_text_levels(code: str, levels: Sequence[Any], n: int) -> None:
    """Raise if the levels look like measurements, dates, ids or spellings of one another."""
    if not any(isinstance(level, str) for level in levels):
        return
    override = f"If they really are categories, write C({code})."
    texts = [str(level).strip() for level in levels]
    if len(texts) > _MOST_CODES and 2 * sum(bool(_DATE.fullmatch(t)) for t in texts) > len(texts):
        raise DataError(
            f"{code!r} holds dates as text, such as {texts[0]!r}. Convert them with "
            f"pd.to_datetime and then to a number of days. {override}"
        )
    if len(texts) > _MOST_DECIMALS:
        _check_not_measurements(code, texts, override)
    if len(texts) > _MOST_CODES and 2 * len(texts) > n:
        raise DataError(
            f"{code!r} has {len(texts)} different values in {n} rows, such as {texts[0]!r}, and "
            f"looks like an id. Leave it out, or use it as the clusters. {override}"
        )
    spellings: dict[str, list[Any]] = {}
    for level, text in zip(levels, texts, strict=True):
        words = unicodedata.normalize("NFKC", text).casefold().split()
        spellings.setdefault(" ".join(words), []).append(level)
    for same in spellings.values():
        if len(same) > 1:
            raise DataError(
                f"{code!r} has levels that differ only by case, spaces, encoding or type: "
                f"{listed(same)}. Make them one, for example with .str.strip().str.lower(). "
                f"{override}"
            )


def quoted(name: str) -> str:
    """A column's name as an expression must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def warn_if_yes_is_reference(role: str, name: str, levels: Sequence[Any]) -> None:
    """As it is when Stata's 1 = Yes, 2 = No is read with its labels."""
    if (denial := denial_of(levels[0], levels)) is not None:
        warn(
            DataWarning,
            f"The {role} {name!r} has {levels[0]!r} as its reference, so the results are for "
            f"{denial!r} against {levels[0]!r}. To turn that round write "
            f"C({quoted(name)}, Treatment({denial!r})); to keep it, name {levels[0]!r} there.",
        )


def _check_not_measurements(code: str, texts: list[str], override: str) -> None:
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    has_decimals = any("." in text or "," in text for text in numbers)
    is_padded = len({len(text) for text in numbers}) == 1 and any(t[0] == "0" for t in numbers)
    many_whole = len(texts) > _MOST_CODES and not is_padded
    if 2 * len(numbers) <= len(texts) or not (has_decimals or many_whole):
        return
    odd = next((text for text in texts if not _is_float(text)), None)
    if odd is None:
        cause = f"such as {numbers[0]!r}; convert it with pd.to_numeric"
    elif "," in odd:
        cause = f"probably for the comma in {odd!r}; read the file with decimal= or thousands="
    else:
        cause = f"probably because of {odd!r}; recode such values, then use pd.to_numeric"
    raise DataError(
        f"{code!r} looks like a measurement that was read as text ({len(texts)} different "
        f"values), {cause}. {override}"
    )


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
