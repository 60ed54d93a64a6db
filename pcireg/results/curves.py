"""A quantity over time under each level of the treatment, with pointwise errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.errors import PCIError, check_choice
from pcireg.gmm.intervals import wald_frame
from pcireg.tables import Printable, Report, Table, panel_of, table

SURVIVAL = "Survival"
RESTRICTED_MEAN = "Restricted mean survival time"
INCIDENCE = "Cumulative incidence"
_MOST_PRINTED = 11
_LIMITS = ["estimate", "se", "lower", "upper"]


class Curves(Printable):
    """Counterfactual curves: one for each level of the treatment, had everyone received it.

    Attributes
    ----------
    estimate, se : DataFrame
        Times by levels. The errors are pointwise.

    Examples
    --------
    >>> sim = pci.datasets.ying(2000, seed=0)
    >>> curves = pci.survival(sim.formula, sim.data, event="event").fit().survival_curves([0.5, 1])
    >>> curves.estimate.shape
    (2, 2)
    >>> bool(curves.difference().loc[1.0, "upper"] < 0)
    True
    """

    def __init__(
        self,
        quantity: str,
        levels: pd.Index,
        times: pd.Index,
        values: Array,
        errors: Array,
        df: int | Array | None,
        notes: Sequence[str] = (),
    ) -> None:
        """``errors`` has a row for each level, then one for each difference from the first.

        ``df`` is one number, or one for each error.
        """
        self._quantity, self._notes = quantity, list(notes)
        self._df = None if df is None else np.broadcast_to(df, errors.shape)
        self._is_chance = quantity.startswith((SURVIVAL, INCIDENCE))
        if self._is_chance and np.abs(values - 0.5).max() > 0.5 + 1e-9:
            self._notes.append(
                "Some estimates lie outside 0 to 1, which the method does not prevent. Far "
                "outside, the model fits badly; otherwise see summary_frame(monotone=True)."
            )
        rounding = 1e-9 * np.abs(values).max()
        errors = np.where(errors <= rounding, 0.0, errors)  # as at time zero
        self.estimate = pd.DataFrame(values.T, times, levels)
        self.se = pd.DataFrame(errors[: len(levels)].T, times, levels)
        self._difference_se = errors[len(levels) :]

    def _df_of(self, rows: slice) -> Array | None:
        return None if self._df is None else self._df[rows].ravel()

    def summary_frame(self, alpha: float = 0.05, *, monotone: bool = False) -> Table:
        """``estimate``, ``se``, ``lower`` and ``upper``, by level and time.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        monotone : bool
            The estimators do not force a curve to be monotone, or a probability to lie between
            0 and 1. True clips the estimate and limits, and takes their running extremes.
        """
        check_choice("monotone", monotone, (False, True))
        index = pd.MultiIndex.from_product([self.estimate.columns, self.estimate.index])
        values, se = (frame.to_numpy().T.ravel() for frame in (self.estimate, self.se))
        df = self._df_of(slice(self.estimate.shape[1]))
        frame = wald_frame(index, values, se, alpha, df)[_LIMITS].copy()
        if monotone:
            extreme = np.minimum if self._quantity == SURVIVAL else np.maximum
            most = 1.0 if self._is_chance else np.inf
            for name in ("estimate", "lower", "upper"):
                curves = frame[name].to_numpy().reshape(self.estimate.shape[::-1]).clip(0.0, most)
                frame[name] = extreme.accumulate(curves, axis=1).ravel()
        return table(frame, self._quantity, self._notes)

    def difference(self, alpha: float = 0.05) -> Table:
        """Each level's curve less the first level's, with its error, test and limits, by time.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        reference, *others = self.estimate.columns
        if not others:
            raise PCIError("A difference needs two levels of the treatment; ask for more.")
        contrasts = pd.Index([f"{level} vs {reference}" for level in others], name="contrast")
        index, title = self.estimate.index, f"{self._quantity}: difference"
        if len(others) == 1:
            title += f", {contrasts[0]}"
        else:
            index = pd.MultiIndex.from_product([contrasts, index])
        values = self.estimate.to_numpy().T
        gaps, se = (values[1:] - values[0]).ravel(), self._difference_se.ravel()
        frame = wald_frame(index, gaps, se, alpha, self._df_of(slice(len(values), None)))
        frame.loc[se == 0, ["statistic", "pvalue"]] = np.nan
        return table(frame, title, self._notes)

    def summary(self, alpha: float = 0.05) -> Report:
        """The curves and their differences at up to eleven times, ready for a report."""
        times, notes = self.estimate.index, list(self._notes)
        shown = times[np.linspace(0, len(times) - 1, _MOST_PRINTED).round().astype(int)]
        if len(times) > _MOST_PRINTED:
            notes.append(f"summary_frame() and difference() have all {len(times)} times.")
        frames = [self.summary_frame(alpha)]
        frames += [self.difference(alpha)] if self.estimate.shape[1] > 1 else []
        panels = [
            panel_of(frame[frame.index.get_level_values(-1).isin(shown)], frame._title * bool(i))
            for i, frame in enumerate(frames)
        ]
        return Report(f"{self._quantity}, {100 * (1 - alpha):g}% pointwise limits", panels, notes)


def as_grid(curves: Curves) -> dict[str, list[Any]]:
    """Plain lists, which a saved file can hold."""
    frame = curves.summary_frame()[["estimate", "se"]].rename_axis(["level", "time"]).reset_index()
    return {name: frame[name].tolist() for name in frame}


def from_grid(grid: dict[str, list[Any]], treatment: str, time: str, df: int | None) -> Curves:
    levels = pd.Index(list(dict.fromkeys(grid["level"])), name=treatment)
    values, se = (np.array(grid[k], float).reshape(len(levels), -1) for k in ("estimate", "se"))
    times = pd.Index(grid["time"][: values.shape[1]], name=time)
    errors = np.vstack([se, np.full_like(se[1:], np.nan)])
    return Curves(SURVIVAL, levels, times, values, errors, df)
