"""Plans of treatment, and a marginal structural model of their means."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pcireg.data.columns import Array, Column, Labels
from pcireg.data.frames import Frame
from pcireg.data.partition import Partition
from pcireg.errors import FormulaError, IdentificationError, PCIError, listed
from pcireg.formula.coding import MAX_COLUMNS, Coding
from pcireg.formula.factors import Factor
from pcireg.formula.parser import parse
from pcireg.formula.treatment import Treatment, sort_levels

Plan = tuple[float, ...]
"""For each time, the position of the treatment's level, or its dose."""
Plans = Sequence[Sequence[Hashable]]
"""As users write them, in the treatments' own values."""
MOST_PLANS = 256


def check_plan_count(count: int, times: int) -> None:
    if count > MOST_PLANS:
        ends = f"[(0,) * {times}, (1,) * {times}]"
        raise PCIError(
            f"There would be {count:,} plans, and each needs regressions of its own; the most is "
            f"{MOST_PLANS}. Name those that matter, as in plans={ends}."
        )


def _is_ordered(values: object) -> bool:
    """A set has no order, and a dict would be read as its keys."""
    return pd.api.types.is_list_like(values, allow_sets=False) and not isinstance(values, Mapping)


def read_plans(treatments: Sequence[Treatment], given: Any, option: str) -> list[Plan]:
    """Encoded, in the order given."""
    rows = given.to_numpy(object) if isinstance(given, pd.DataFrame) else given
    if isinstance(given, pd.DataFrame) and list(given) != [t.name for t in treatments]:
        rows = None
    is_listed = _is_ordered if option == "contrast" else pd.api.types.is_list_like
    rows = list(rows) if is_listed(rows) else []
    if not rows or not all(_is_ordered(r) and len(r) == len(treatments) for r in rows):
        raise PCIError(
            f"{option} must hold plans, each a tuple with a value for "
            f"{listed((t.name for t in treatments), 20)}, in that order."
        )
    check_plan_count(len(rows), len(treatments))
    return [tuple(t.encode(v) for t, v in zip(treatments, row, strict=True)) for row in rows]  # type: ignore[misc]


def chosen_plans(treatments: Sequence[Treatment], given: Plans | None) -> list[Plan]:
    """A model's plans, sorted, so that never treated comes first and always treated last."""
    if given is not None:
        plans = sorted(set(read_plans(treatments, given, "plans")))
        if len(plans) < 2:
            raise PCIError("plans must hold at least two different plans.")
        return plans
    if doses := [t.name for t in treatments if t.levels is None]:
        raise PCIError(
            f"{listed(doses)} has more than two values, so say which plans to compare, as in "
            f"plans=[{(0,) * len(treatments)}, {(1,) * len(treatments)}]."
        )
    counts = [len(t.levels or ()) for t in treatments]
    check_plan_count(math.prod(counts), len(treatments))
    return list(product(*map(range, counts)))


def values_of(treatments: Sequence[Treatment], plan: Plan) -> tuple[Any, ...]:
    pairs = zip(treatments, plan, strict=True)
    return tuple(level if t.levels is None else t.levels[int(level)] for t, level in pairs)


def label_of(treatments: Sequence[Treatment], plan: Plan) -> str:
    shown = (f"{v:.12g}" if isinstance(v, float) else str(v) for v in values_of(treatments, plan))
    return ", ".join(shown)


class StructuralModel:
    """E[Y(plan)] as a linear function of terms in the treatments."""

    def __init__(
        self,
        text: object,
        treatments: Sequence[Treatment],
        plans: Sequence[Plan],
        scope: Mapping[str, Any],
    ) -> None:
        names = [treatment.name for treatment in treatments]
        if not isinstance(text, str) or "~" in text:
            raise FormulaError(f"msm is a right-hand side, such as 'I({' + '.join(names)})'.")
        formula = parse(f"mean ~ {text}")
        self.text, self._treatments = text, treatments
        self._factors = {code: Factor(code, names, scope) for code in formula.codes()}
        columns = self._columns(plans)
        fixed = {code: f for code, f in self._factors.items() if f.variables and not f.stateful}
        values = {code: f.evaluate(columns, len(plans)) for code, f in fixed.items()}
        is_plain = all(
            code in fixed and f.is_rowwise(columns, values[code])
            for code, f in self._factors.items()
        )
        if formula.w or formula.z or not is_plain:
            raise FormulaError(
                f"Each term of msm must be a fixed function of {listed(names, 20)} alone. For a "
                f"curve write I({names[0]} ** 2)."
            )
        levels = {c: sort_levels(v.present()) for c, v in values.items() if isinstance(v, Labels)}
        levels |= {
            code: tuple(level for level in value.levels if level in levels[code])
            for code, value in values.items()
            if isinstance(value, Labels) and value.declared
        }
        frame = Frame(pd.DataFrame(index=range(len(plans))))
        row = Partition(frame, None, columns, {}, factors=values).first_row()
        self._coding = Coding(formula, self._factors, levels, row, MAX_COLUMNS + 1)
        self.names, matrix = self._coding.names, self.matrix(plans)
        lengths = np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
        if np.linalg.matrix_rank(matrix / lengths) < len(self.names):
            raise IdentificationError(
                f"The {len(plans)} plans do not determine the coefficients of msm "
                f"({listed(self.names)}). Use fewer terms, or more plans."
            )

    def _columns(self, plans: Sequence[Plan]) -> dict[str, Column]:
        """Two words, or False and True, count as 0 and 1, so that a sum counts the doses."""
        columns: dict[str, Column] = {}
        for treatment, codes in zip(self._treatments, np.array(plans, float).T, strict=True):
            levels = treatment.levels
            if levels is not None and np.array(levels).dtype.kind in "iuf":
                columns[treatment.name] = np.array(levels)[codes.astype(int)]
            elif levels is None or treatment.is_binary:
                columns[treatment.name] = codes
            else:
                columns[treatment.name] = Labels(codes.astype(np.intp), levels, declared=True)
        return columns

    def matrix(self, plans: Sequence[Plan]) -> Array:
        columns, out = self._columns(plans), np.empty((len(self._coding.names), len(plans)))
        values = {code: f.evaluate(columns, len(plans)) for code, f in self._factors.items()}
        self._coding.fill(values, out)
        return out.T
