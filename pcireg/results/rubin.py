"""Rubin's rules, for effects and for curves."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.errors import PCIError, listed
from pcireg.gmm.intervals import standard_errors, wald_frame
from pcireg.results.curves import Curves
from pcireg.results.effects import Effect

_LARGEST_DF = 1e12


class Combined(NamedTuple):
    values: Array
    covariance: Array
    df: Array
    fraction_missing: Array


def combine(
    values: Sequence[Array], covariances: Sequence[Array], dfs: Sequence[float | Array | None]
) -> Combined:
    """``dfs`` are the complete data's degrees of freedom; None where a fit has normal limits."""
    count, gaps = len(values), values - np.mean(values, axis=0)
    between = (1 + 1 / count) * gaps.T @ gaps / (count - 1)
    total = np.mean(covariances, axis=0) + between
    share = between.diagonal() / np.maximum(total.diagonal(), np.finfo(float).tiny)
    df = _degrees_of_freedom(share, dfs)
    return Combined(np.mean(values, axis=0), total, df, share + (1 - share) * 2 / (df + 3))


def _degrees_of_freedom(share: Array, dfs: Sequence[float | Array | None]) -> Array:
    """``share`` is that of the variance which lies between the imputations."""
    inverse = share**2 / (len(dfs) - 1)
    if finite := [df for df in dfs if df is not None]:  # Barnard and Rubin (1999)
        complete = np.array(finite).mean(axis=0)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        inverse = inverse + 1 / np.maximum(observed, 1 / _LARGEST_DF)
    return 1 / np.maximum(inverse, 1 / _LARGEST_DF)


def pooled_notes(of_each: Iterable[Sequence[str]]) -> list[str]:
    """One of each kind of note, since their figures differ between imputations."""
    kinds = {note.partition(":")[0][:40]: note for notes in of_each for note in notes}
    return list(kinds.values())


class PooledEffect(Effect):
    """Effects pooled over imputations. Ratios are pooled on the log scale.

    Attributes
    ----------
    df, fraction_missing : float or Series
        The degrees of freedom, and the fraction of missing information.
    """

    def __init__(self, effects: Sequence[Effect]) -> None:
        first = effects[0]
        for other in effects[1:]:
            if other._title != first._title or not other._index.equals(first._index):
                raise PCIError(
                    f"To be pooled, effects must be the same in kind and rows. One is "
                    f"{first._title!r} for {listed(first._index)}, and another {other._title!r} "
                    f"for {listed(other._index)}. Make the same call on each fit."
                )
        outcomes = {e._origin.description.outcome for e in effects if e._origin is not None}
        if len(outcomes) > 1:
            raise PCIError(
                f"The effects are on different outcomes, {listed(sorted(outcomes))}. Pool one "
                "model, fitted to each imputed data set."
            )
        self._combined = combined = combine(
            [e._values for e in effects], [e._covariance for e in effects], [e._df for e in effects]
        )
        note = (
            f"Pooled over {len(effects)} imputations. The fraction of missing information is "
            f"{'at most ' * (len(first._index) > 1)}{combined.fraction_missing.max():.2f}."
        )
        super().__init__(
            first._title, first._index, combined.values, combined.covariance,
            round(combined.df.min()), is_single=first._is_single, is_logarithm=first._is_logarithm,
            notes=[*pooled_notes(e._notes for e in effects), note],
        )  # fmt: skip
        self.df, self.fraction_missing = (
            float(values[0]) if first._is_single else pd.Series(values, first._index)
            for values in (combined.df, combined.fraction_missing)
        )

    def _frame(self, alpha: float = 0.05) -> pd.DataFrame:
        se, df = standard_errors(self._covariance), self._combined.df
        return wald_frame(self._index, self._values, se, alpha, df, self._is_logarithm)


def pooled_curves(each: Sequence[Curves]) -> Curves:
    """Point by point, for the levels and for their differences from the first."""
    first, count = each[0], len(each)
    levels, times = first.estimate.columns, first.estimate.index
    for other in each[1:]:
        if not (other.estimate.columns.equals(levels) and other.estimate.index.equals(times)):
            raise PCIError(
                "The imputations' curves are at different times or levels, as their defaults "
                "follow the data. Give the times, as in survival_curves([1, 2])."
            )
    values = np.array([curves.estimate.to_numpy().T for curves in each])
    within = np.mean([np.vstack([c.se.to_numpy().T, c._difference_se]) ** 2 for c in each], axis=0)
    between = np.hstack([values, values[:, 1:] - values[:, :1]]).var(axis=0, ddof=1)
    between *= 1 + 1 / count
    share = between / np.maximum(within + between, np.finfo(float).tiny)
    df = _degrees_of_freedom(share, [curves._df for curves in each])
    notes = [*pooled_notes(c._notes for c in each), f"Pooled over {count} imputations."]
    errors = np.sqrt(within + between)
    pooled = Curves(first._quantity, levels, times, values.mean(axis=0), errors, df, notes)
    pooled._notes = list(dict.fromkeys(pooled._notes))
    return pooled
