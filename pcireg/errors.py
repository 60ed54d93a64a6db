"""The package's errors and warnings, and the checks on options that raise them."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType
from typing import Any, ParamSpec, TypeVar


class PCIError(ValueError):
    """Base of every error that pcireg raises for a model, its data or an option."""


class FormulaError(PCIError):
    """The formula cannot be read, or gives a variable an impossible role."""


class DataError(PCIError):
    """A column cannot be used as it stands."""


class IdentificationError(PCIError):
    """The model and data do not determine the quantity asked for."""


class ConvergenceError(PCIError):
    """No solution of the estimating equations was found."""


class PCIWarning(UserWarning):
    """Base of every warning that pcireg gives."""


class WeakProxyWarning(PCIWarning):
    """The proxies say so little about each other that Wald intervals may mislead."""


class RedundantColumnWarning(PCIWarning):
    """Columns were dropped because others determine them."""


class DataWarning(PCIWarning):
    """The data were used as they stand, but that may not be what was meant."""


class ShortIntervalWarning(PCIWarning):
    """On data like these the interval may be too short. The message names a call that holds."""


class FewClustersWarning(ShortIntervalWarning):
    """There are too few clusters for a reliable covariance matrix."""


class ExtrapolationWarning(PCIWarning):
    """A treatment level lies outside the range of the data."""


class WideDesignWarning(PCIWarning):
    """A factor has so many dummies that the fit will be slow; ``absorb`` is the way round."""


class FailedDrawsWarning(PCIWarning):
    """Some resampled or simulated data sets could not be fitted."""


class UnavailableError(PCIError, AttributeError):
    """This kind of model or result has no such attribute; ``hasattr`` says False."""


class NotInMemoryError(DataError, UnavailableError):
    """This needs every row at once, and the rows are in a Dask frame."""


class KeywordError(PCIError, TypeError):
    """A constructor was given a keyword that it does not take."""


_Value = TypeVar("_Value")
_Arguments = ParamSpec("_Arguments")
_ESTIMANDS = ("ate", "att", "atc")
_SILENCED = ContextVar("pcireg_silenced", default=False)
_LOGS: ContextVar[tuple[list[str], ...]] = ContextVar("pcireg_logs", default=())
_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(category: type[PCIWarning], message: str) -> None:
    """Warn at the first caller outside the package."""
    if _SILENCED.get():
        return
    for log in _LOGS.get():
        log.append(message)
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def is_silenced() -> bool:
    return _SILENCED.get()


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Keep the messages of the warnings given meanwhile, for a report."""
    log: list[str] = []
    token = _LOGS.set((*_LOGS.get(), log))
    try:
        yield log
    finally:
        _LOGS.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Mute the package's warnings in refits. Unlike a warnings filter, safe in threads."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def _is_numpy_scalar(value: object) -> bool:
    numpy = sys.modules.get("numpy")  # importing it here would slow "import pcireg"
    return numpy is not None and isinstance(value, numpy.number | numpy.bool_)


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise PCIError(f"{option} must be one of {listed(choices, 20)}, not {value!r}.")


def check_count(option: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PCIError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_number(option: str, value: object) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise PCIError(f"{option} must be a number, not {value!r}.")


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise PCIError(f"alpha must lie between 0 and 1 (0.05 gives 95% limits), not {alpha!r}.")


def _plain(word: str) -> str:
    return word.strip().lower().replace(" ", "_").replace("-", "_")


def respelt(value: _Value, choices: Collection[str], **synonyms: str) -> _Value | str:
    """The choice that a word stands for, whatever its case or hyphens; else the value itself."""
    if not isinstance(value, str):
        return value
    word = _plain(value)
    return word if word in choices else synonyms.get(word, value)


def with_checked_keywords(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """A function that says what to write in place of a keyword that it lacks."""
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = [name for name in parameters if name != "cls"]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> _Value:
        keywords = {k: v.item() if _is_numpy_scalar(v) else v for k, v in keywords.items()}
        if "estimand" in keywords:
            keywords["estimand"] = respelt(keywords["estimand"], _ESTIMANDS)
        if isinstance(keywords.get("method"), str):
            keywords["method"] = _plain(keywords["method"])
        for name in () if takes_any else [k for k in keywords if k not in parameters]:
            advice = _in_place_of(name, keywords[name], known, "cov_type" not in known)
            raise KeywordError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}. {advice}"
            )
        return function(*args, **keywords)

    return checked


def as_constructor(function: Callable[..., _Value]) -> Callable[..., _Value]:
    """With checked keywords, and with its warnings kept on the model."""
    checked = with_checked_keywords(function)

    @functools.wraps(function)
    def constructor(*args: Any, **keywords: Any) -> _Value:
        with recorded() as warned:
            model = checked(*args, **keywords)
        vars(model)["_warned"] = warned
        return model

    return constructor


def is_keyword_check(frame: FrameType) -> bool:
    """Whether a frame is that of `with_checked_keywords`, which no stack depth should count."""
    return frame.f_globals is globals()


def _in_place_of(name: str, value: object, known: list[str], has_fit: bool) -> str:
    shown = f'"{value}"' if isinstance(value, str) else "..."
    if has_fit and name in ("estimand", "scale", "contrast", "by"):
        argument = shown if name == "estimand" else f"{name}={shown}"
        return f"Ask for it after fitting, with .fit().effect({argument})."
    if has_fit and name in ("cov_type", "cov_kwds", "use_t"):
        return f"It belongs in .fit({name}={shown})."
    if name in ("groups", "cluster", "clusters"):
        groups = f'{{"groups": {shown}}}'
        call = f'.fit("cluster", {groups})' if has_fit else f'cov_type="cluster", cov_kwds={groups}'
        return f"For clusters write {call}."
    if name == "absorb":
        return (
            "Fixed effects cancel only from one linear equation in all the rows; weights, links, "
            "hazards, cells and tuned fits would have to estimate them. "
        ) * has_fit + (
            "Use absorb in ols2s, the linear outcome_bridge, unconfounded or diagnose; or, if each "
            "level has many rows, write C(name) in the formula."
        )
    near = difflib.get_close_matches(name, known, 1)
    return f"Did you mean {near[0]!r}?" if near else f"It takes {listed(known, 30)}."
