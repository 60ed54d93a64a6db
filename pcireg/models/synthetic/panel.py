"""From a long panel, a row for each unit and period, to a wide table and its formula."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcireg.arguments import Data, PerRow
from pcireg.data.columns import Array, all_finite
from pcireg.data.frames import Frame
from pcireg.errors import DataError, FormulaError, PCIError, listed
from pcireg.formula.design import Needs, build_design
from pcireg.formula.factors import Factor
from pcireg.formula.parser import Formula, parse
from pcireg.formula.text import quoted
from pcireg.formula.treatment import Treatment, sort_levels, treatment_factor
from pcireg.models.synthetic.periods import is_post, positions, read_times

Units = Sequence[Hashable]


class _TreatedRows(Frame):
    """The treated unit's rows of a panel, cut as they are asked for, and every unit's outcomes."""

    def __init__(self, panel: Frame, rows: Array, outcomes: dict[str, Array]) -> None:
        self._panel, self._rows, self._data = panel, rows, None
        self.names, self.index = list(dict.fromkeys([*panel.names, *outcomes])), panel.index[rows]
        self._known, self._kept, self._numbers = set(self.names), {}, outcomes
        self._is_passing = False

    def numbers(self, name: str) -> Array | None:
        if name in self._numbers or name not in self:
            return super().numbers(name)
        values = self._panel.numbers(name)
        return None if values is None else values[self._rows]

    def _fetch(self, name: str) -> pd.Series:
        return self._panel.get(name).iloc[self._rows] if name in self else super()._fetch(name)


@dataclass(frozen=True)
class Widened:
    """The treated unit's rows, with a column of outcomes for each control unit."""

    formula: str
    data: Frame
    subset: Array | None
    treated: str


def _read_units(option: str, given: object, controls: Units, treated: Hashable) -> list[Hashable]:
    if not pd.api.types.is_list_like(given) or not (units := list(given)):  # type: ignore[call-overload]
        raise PCIError(f"{option} must be a list of control units, such as {list(controls[:2])}.")
    if treated in units:
        raise DataError(f"{treated!r} is the treated unit; take it out of {option}.")
    if unknown := [unit for unit in units if unit not in controls]:
        raise DataError(
            f"{option} names {listed(unknown)}, but the control units are {listed(controls)}."
        )
    return list(dict.fromkeys(units))


def _outcome_and_treatment(
    formula: Formula,
    frame: Frame,
    scope: Mapping[str, Any],
    treatment: str | None,
    subset: PerRow | None,
) -> tuple[Array, Array, Array, Treatment | None]:
    """The rows that have both, and the two, so that an expression is evaluated alike for all.

    Last comes the treatment's coding, unless it is plain zeros and ones.
    """
    if formula.w or formula.z:
        raise FormulaError(
            f"With unit=, the control units go in donors= and proxies=; write "
            f"{replace(formula, w=(), z=()).written()!r}."
        )
    factors = {code: Factor(code, frame.names, scope) for code in formula.codes()}
    code = treatment_factor(formula, factors, treatment).code
    y, a = (frame.numbers(name) if name in frame else None for name in (formula.outcome, code))
    if subset is None and y is not None and a is not None and all_finite(y):
        post = a == 1
        if 0 < np.count_nonzero(post) == np.count_nonzero(a) < len(a):  # nothing to code or drop
            return np.arange(len(y)), y, post, None
    needs = Needs("synthetic_control", required="", allowed="")
    long = build_design(f"{formula.outcome} ~ {code}", frame, needs, scope, subset=subset)
    long.treatment.require_binary("synthetic_control")
    return positions(long), long.whole().y, is_post(long), long.treatment


def widen(
    text: str,
    data: Data,
    scope: Mapping[str, Any],
    *,
    unit: object,
    time: object,
    donors: object,
    proxies: object,
    treatment: str | None,
    subset: PerRow | None,
) -> Widened:
    if not isinstance(unit, str) or time is None:
        raise PCIError("For a long panel, unit and time must each be the name of a column.")
    formula, frame = parse(text), Frame(data)
    rows, y, post, coding = _outcome_and_treatment(formula, frame, scope, treatment, subset)
    codes, found = frame.get(unit).array.factorize()
    if codes.min() < 0:
        raise DataError(f"{unit!r} is missing in some rows; fill or drop them.")
    labels, numbers = read_times(frame, time)
    units, exposed = found.tolist(), np.flatnonzero(np.bincount(codes[rows][post]))
    if len(exposed) > 1 and coding is not None and len(np.unique(codes[rows][~post])) == 1:
        untreated = (coding.levels or ())[1]
        raise DataError(
            f"{untreated!r} counts as treated, being the second level of {coding.name!r}, but "
            f"every unit has it. If it means untreated, write I({coding.name} != {untreated!r})."
        )
    if len(exposed) > 1:
        raise DataError(
            f"{len(exposed)} units are treated ({listed([units[i] for i in exposed], 4)}), and the "
            "method takes one. Fit each with the others left out by subset=, or average them "
            "into one unit. The treatment is 1 only for the treated unit, once it has started."
        )
    treated = units[exposed[0]]
    present = np.flatnonzero(np.bincount(codes[rows]))
    controls = sort_levels([units[i] for i in present if i != exposed[0]])
    w = _read_units("donors", donors, controls, treated)
    z = [name for name in controls if name not in w]
    z = z if proxies is None else _read_units("proxies", proxies, controls, treated)
    if both := [name for name in z if name in w]:
        raise DataError(f"{listed(both)} is among both donors and proxies; keep it in one.")
    if len(z) < len(w):
        raise DataError(
            f"There are {len(w)} donors and {len(z)} other control units as proxies; there must "
            "be at least as many proxies as donors. Use fewer donors."
        )
    chosen = np.ones(len(frame), bool) if subset is None else frame.selection(subset)
    steps, distinct = pd.factorize(numbers)
    cells = steps * len(units) + codes
    if len(twice := np.flatnonzero(chosen & (np.bincount(cells, chosen)[cells] > 1))):
        raise DataError(
            f"{units[codes[twice[0]]]!r} has several rows for {time} {labels[twice[0]]}; keep one."
        )
    if clash := [name for name in map(str, controls) if name in frame]:
        raise DataError(f"{listed(clash)} names both a unit and a column; rename one of them.")
    outcomes, own = (
        np.full((len(units), len(distinct)), np.nan),
        np.flatnonzero(codes == exposed[0]),
    )
    outcomes[codes[rows], steps[rows]] = y
    series = dict(zip(units, outcomes[:, steps[own]], strict=True))
    is_used = chosen[own] & ~np.isnan(series[treated])
    _check_balanced({name: is_used & np.isnan(series[name]) for name in w + z}, labels, own)
    columns = {str(name): series[name] for name in controls} | {formula.outcome: series[treated]}
    w_terms, z_terms = (tuple((quoted(str(name)),) for name in names) for names in (w, z))
    tagged = formula.tagged_treatment
    x = tuple((f"A({tagged})",) if term == (tagged,) else term for term in formula.x)
    written = replace(formula, x=x, w=w_terms, z=z_terms).written()
    wide = _TreatedRows(frame, own, columns)
    return Widened(written, wide, None if subset is None else chosen[own], str(treated))


def _check_balanced(absent: Mapping[Hashable, Array], labels: pd.Index, own: Array) -> None:
    if names := [name for name, gaps in absent.items() if gaps.any()]:
        first = labels[own[absent[names[0]]]].sort_values().astype(str)
        raise DataError(
            f"The panel has gaps for {listed(names, 4)}: {names[0]!r} has no outcome at "
            f"{listed(first, 4)}. Fill them, name complete units in donors= and proxies=, or "
            "leave periods out with subset=."
        )
