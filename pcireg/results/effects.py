"""Effects and potential outcomes, with errors that count the bridges and the averaging."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcireg.arguments import Contrast, PerRow
from pcireg.data.columns import Array
from pcireg.errors import (
    DataError,
    ExtrapolationWarning,
    IdentificationError,
    PCIError,
    check_choice,
    respelt,
    silenced,
    warn,
)
from pcireg.formula.subgroups import with_subgroups
from pcireg.formula.treatment import Treatment, read_contrasts
from pcireg.gmm.fit import Fit
from pcireg.gmm.intervals import standard_errors, wald_frame, wald_panel
from pcireg.gmm.trust import NOTE, degrees_of_freedom, doubts_of, few_carriers, warn_of
from pcireg.gmm.units import check_cells
from pcireg.moments.means import Means, Score, Target, effect_block, targets_for
from pcireg.results.describe import ESTIMANDS
from pcireg.results.record import Record
from pcireg.style import Labels, Stars, read_style
from pcireg.tables import Printable, Report, Table, table

SCALES = ("difference", "ratio", "odds_ratio")
_BLOCK = "requested"
_FAR_SHARE = 0.25


class Effect(Printable):
    """One effect, or one for each subgroup or treatment level.

    Attributes
    ----------
    estimate, se, pvalue : float or Series
        Floats for a single effect. The test is of no effect. For a ratio the test and the limits
        are formed on the log scale, and ``se`` is the delta-method error of the ratio itself.
    """

    _origin: Record | None = None
    """Of the fit, for a comparison's facts and warnings."""

    def __init__(
        self,
        title: str,
        index: pd.Index,
        values: Array,
        covariance: Array,
        df: int | None,
        *,
        is_single: bool,
        is_logarithm: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._index, self._notes = title, index, notes
        self._values, self._covariance, self._df = values, covariance, df
        self._is_single, self._is_logarithm = is_single, is_logarithm

    def _frame(self, alpha: float = 0.05) -> pd.DataFrame:
        se = standard_errors(self._covariance)
        return wald_frame(self._index, self._values, se, alpha, self._df, self._is_logarithm)

    def _column(self, name: str) -> Any:
        column = self._frame()[name]
        return float(column.iloc[0]) if self._is_single else column

    @property
    def estimate(self) -> Any:
        return self._column("estimate")

    @property
    def se(self) -> Any:
        return self._column("se")

    @property
    def pvalue(self) -> Any:
        return self._column("pvalue")

    def conf_int(self, alpha: float = 0.05) -> Any:
        """``[lower, upper]`` for a single effect; else a DataFrame with those two columns."""
        limits = self._frame(alpha)[["lower", "upper"]]
        return limits.to_numpy()[0] if self._is_single else limits

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, as for a test that two subgroups differ."""
        slope = np.exp(self._values) if self._is_logarithm else np.ones(len(self._values))
        return pd.DataFrame(self._covariance * np.outer(slope, slope), self._index, self._index)

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """``estimate``, ``se``, ``statistic``, ``pvalue``, ``lower`` and ``upper``."""
        return table(self._frame(alpha), self._title, self._notes)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        digits: int | None = None,
        stars: Stars = False,
        labels: Labels = None,
    ) -> Report:
        """The effects, ready for a report. The keywords are those of `Results.summary`."""
        frame = self._frame(alpha).set_axis(_row_labels(self._index))
        start, of, rest = self._title.partition(" of ")
        treatment, colon, scale = rest.rpartition(": ")
        style = read_style(digits, stars, labels, [*frame.index, treatment])
        title = start + of + style.label(treatment) + colon + scale
        panel = wald_panel("", frame, alpha, self._df, style)
        return Report(title, [panel], [*self._notes, *style.notes()])


def _row_labels(index: pd.Index) -> list[str]:
    named = [
        [
            str(v) if name in (None, "contrast") else f"{name} = {v}"
            for v in index.get_level_values(i)
        ]
        for i, name in enumerate(index.names)
    ]
    return [", ".join(parts) for parts in zip(*named, strict=True)]


def _within(contrasts: pd.Index, groups: pd.Index) -> pd.MultiIndex:
    """Every subgroup under each contrast."""
    rows = np.tile(np.arange(len(groups)), len(contrasts))
    levels = [groups.get_level_values(level)[rows] for level in range(groups.nlevels)]
    return pd.MultiIndex.from_arrays([contrasts.repeat(len(groups)), *levels])


def read_scale(scale: str) -> str:
    ratios = dict.fromkeys(("risk_ratio", "relative_risk"), "ratio")
    scale = respelt(scale, SCALES, risk_difference="difference", **ratios)
    check_choice("scale", scale, SCALES)
    return scale


def read_estimand(estimand: str | None) -> str | None:
    if estimand is not None:
        check_choice("estimand", estimand := respelt(estimand, ESTIMANDS), ESTIMANDS)
    return estimand


def check_estimand(score: Score, treatment: Treatment, estimand: str) -> None:
    check_choice("estimand", estimand, ESTIMANDS)
    if estimand not in score.estimands:
        offered = " and ".join(name.upper() for name in score.estimands)
        raise IdentificationError(
            f"This fit identifies the {offered} only. For the {estimand.upper()}, fit ols2s or "
            "doubly_robust with its default estimand, and ask that fit's effect()."
        )
    if estimand != "ate" and treatment.levels is None:
        raise PCIError(
            f"{treatment.name!r} is continuous, so there is no treated or control group. Use "
            f'estimand="ate", or C({treatment.name}) if it has only a few values.'
        )


def check_shift(fit: Fit) -> list[str]:
    """Warn, and return the note, if one more unit of a dose takes a curve far past the data."""
    design, score, treatment = fit.design, fit.stack.score, fit.design.treatment
    if treatment.support is None or score is None:
        return []
    bridge = fit.solution.solved.get("h")
    in_bridge = set(treatment.factors).intersection(design.layout.formula.codes("xw"))
    is_plain = all(design.layout.factors[code].is_plain for code in in_bridge)
    if score.constant_difference(design, *treatment.contrasts()[0]) is not None or (
        is_plain and bridge is not None and bridge.block.linear and bridge.block.reported
    ):
        return []  # a straight line has the same slope in any unit
    largest = treatment.support[1]
    share = design.total(lambda chunk: chunk.weights @ (chunk.a + 1 > largest)) / design.n
    if share <= _FAR_SHARE:
        return []
    message = (
        f"One more unit takes {share:.0%} of the rows past the largest {treatment.name} observed, "
        "so the ATE is an extrapolation. Use potential_outcomes(levels) or effect(contrast=...), "
        "or smaller units."
    )
    warn(ExtrapolationWarning, message)
    return [message]


def on_scale(
    scale: str, means: Array, covariance: Array, signs: Array, or_else: str = ""
) -> tuple[Array, Array]:
    """Contrasts of the means, of their logarithms or of their logits, with their covariance."""
    values, slopes = means, np.ones(len(means))
    if scale != "difference":
        upper = 1.0 if scale == "odds_ratio" else np.inf
        if len(outside := means[(means <= 0) | (means >= upper)]):
            needed = "between 0 and 1" if scale == "odds_ratio" else "above 0"
            raise DataError(
                f"scale={scale!r} needs mean potential outcomes {needed}, but one is "
                f'{outside[0]:.4g}. Use scale="difference"{or_else}.'
            )
        values, slopes = np.log(means), 1 / means
    if scale == "odds_ratio":
        values, slopes = values - np.log1p(-means), slopes / (1 - means)
    return signs @ values, (signs * slopes) @ covariance @ (signs * slopes).T


def _doubts(fit: Fit, carriers: float, is_same_population: bool) -> list[str]:
    """The note on an interval in doubt. It is a warning too, unless the fit has given one."""
    # Weights that lead to another population say nothing of this one's.
    of_fit = doubts_of(fit if is_same_population else replace(fit, doubts=[]))
    with silenced() if of_fit else nullcontext():
        return warn_of(fit, of_fit or few_carriers(fit, carriers))


def estimate_effect(
    fit: Fit,
    score: Score,
    estimand: str,
    scale: str,
    contrast: Contrast | None,
    by: PerRow | None,
    df: int | None,
) -> Effect:
    design, treatment = fit.design, fit.design.treatment
    check_estimand(score, treatment, estimand)
    check_choice("scale", scale, SCALES)
    contrasts = read_contrasts(treatment, contrast)
    targets = targets_for(estimand, contrasts)
    if estimand == "att" and score.estimands == ("att",) and targets[0].among != 1:
        raise IdentificationError(
            f"This fit identifies the effect among those with {treatment.name} = "
            f"{(treatment.levels or ())[1]} only. To turn it round, refit with "
            f"C({treatment.name}, Treatment(...)) naming the other level as the reference."
        )
    shifted = check_shift(fit) if contrast is None else []
    described = [treatment.describe(*pair) for pair in contrasts]
    index, count, notes = pd.Index(described, name="contrast"), 0, [*score.notes, *shifted]
    if by is not None:
        design, groups, caveats = with_subgroups(design, by)
        index = groups if len(index) == 1 else _within(index, groups)
        count, notes = len(groups), notes + caveats
        is_constant = score.constant_difference(design, *contrasts[0]) is not None
        if not is_constant or scale != "difference":
            arms = sorted({level for pair in contrasts for level in pair if isinstance(level, int)})
            names = _row_labels(groups)
            notes += check_cells(design, fit.solution.cov_type, arms, names)
        if is_constant:
            notes.append(
                "The bridge has no interaction with the treatment, so the difference is the same "
                "in every subgroup by construction."
            )
    if scale != "difference":
        pairs = [(t.treated, t.among) for t in targets] + [(t.reference, t.among) for t in targets]
        targets = [Target(level, None, among) for level, among in pairs if level is not None]
    labels = [str(i) for i in range(len(targets) * max(count, 1))]
    if scale == "difference" and by is None:
        block = effect_block(_BLOCK, labels, design, score, targets)
    else:
        block = Means(_BLOCK, labels, score, targets, count)
    values, covariance, carriers = fit.extended([block], design)
    df = None if df is None else degrees_of_freedom(fit, carriers if carriers < np.inf else None)
    if not any(note.startswith(NOTE) for note in notes):
        notes += _doubts(fit, carriers, estimand == score.estimands[0])
    if scale != "difference":
        signs = np.kron([1.0, -1.0], np.eye(len(values) // 2))  # the treated, then the references
        values, covariance = on_scale(scale, values, covariance, signs, ", or a log or logit link")
    title = f"{ESTIMANDS[estimand]} of {treatment.name}: {scale.replace('_', ' ')}"
    title += f", {described[0]}" if by is not None and len(described) == 1 else ""
    is_single, is_logarithm = by is None and len(contrasts) == 1, scale != "difference"
    return Effect(
        title, index, values, covariance, df,
        is_single=is_single, is_logarithm=is_logarithm, notes=notes,
    )  # fmt: skip


def chosen_levels(treatment: Treatment, levels: Any) -> pd.Index:
    if levels is None:
        if treatment.levels is None:
            raise PCIError(
                f"{treatment.name!r} is continuous, so say at which values, as in "
                "potential_outcomes(np.linspace(low, high, 20))."
            )
        levels = treatment.levels
    values = list(levels) if pd.api.types.is_list_like(levels) else [levels]
    if not values:
        raise PCIError("levels is empty; give at least one value of the treatment.")
    return pd.Index(values, name=treatment.name)


def estimate_potential_outcomes(
    fit: Fit, score: Score, levels: Any, alpha: float, df: int | None
) -> Table:
    treatment, formula = fit.design.treatment, fit.design.layout.formula
    index = chosen_levels(treatment, levels)
    among = 1 if score.estimands[0] == "att" else None
    targets = [Target(treatment.encode(level), None, among) for level in index.tolist()]
    values, covariance, carriers = fit.extended(
        [Means(_BLOCK, list(map(str, index)), score, targets)]
    )
    df = None if df is None else degrees_of_freedom(fit, carriers)
    frame = wald_frame(index, values, standard_errors(covariance), alpha, df)
    title = f"Mean potential outcome of {formula.outcome}" + (" among the treated" if among else "")
    return table(frame[["estimate", "se", "lower", "upper"]], title, score.notes)
