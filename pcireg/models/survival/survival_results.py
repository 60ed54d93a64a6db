"""The results of `survival`: its curves and restricted means, with their errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcireg.data.columns import Array
from pcireg.formula.design import Design
from pcireg.gmm.fit import Fit
from pcireg.models.bridges.base import WeightedResults
from pcireg.models.survival.late_entry import Reweighted
from pcireg.models.survival.survival_equations import RestrictedMeans, SurvivalMeans
from pcireg.models.survival.sweep import swept
from pcireg.models.two_stage.entry import entry_of, origin_note, origin_of
from pcireg.models.two_stage.follow_up import even_times, read_times
from pcireg.results.curves import RESTRICTED_MEAN, SURVIVAL, Curves
from pcireg.results.effects import chosen_levels

AREAS = "restricted means"
"""The name of a block."""
ONE_ARM = " in one arm"
_TIMES_A_PASS, _TIMES_A_JACKKNIFE_PASS = 26, 4


def _areas(fit: Fit) -> RestrictedMeans:
    solved = fit.solution.solved[AREAS].block
    block = solved.inner if isinstance(solved, Reweighted) else solved
    assert isinstance(block, RestrictedMeans)
    return block


def widen_jackknife(fit: Fit, effect: str) -> None:
    """Add `SurvivalMeans.unseen_variance` to the variance of the difference in the areas."""
    if fit.left_out is not None and fit.solution.cov_type.leave_out == "jackknife":
        place = fit.left_out.places[effect]
        fit.left_out.covariance[place, place] += _areas(fit).unseen_variance(fit.theta).sum()


def _times_a_pass(fit: Fit) -> int:
    return _TIMES_A_JACKKNIFE_PASS if fit.solution.cov_type.leave_out else _TIMES_A_PASS


def _in_passes(fit: Fit, kind: type[SurvivalMeans], times: Array) -> tuple[Array, Array]:
    """As `swept`, through the engine."""
    solved, like = fit.solution.solved[AREAS].block, _areas(fit)
    size, values, variances = 1 if kind is RestrictedMeans else _times_a_pass(fit), [], []
    for some in np.split(times, range(size, len(times), size)):
        block = kind("requested", like.design, like.arms, like.weights, like.bridge, some)
        means, covariance = fit.further(
            [Reweighted(block, solved.entry) if isinstance(solved, Reweighted) else block]
        )
        own, shared = covariance.diagonal().reshape(2, -1), covariance.diagonal(len(some))
        if fit.solution.cov_type.leave_out == "jackknife":
            own = own + block.unseen_variance(fit.theta | {block.name: means})
        values.append(means.reshape(2, -1))
        variances.append(np.vstack([own, own.sum(axis=0) - 2 * shared]))
    return np.hstack(values), np.hstack(variances)


def curves_of(fit: Fit, kind: type[SurvivalMeans], times: Array, df: int | None) -> Curves:
    design, found = fit.design, None
    if kind is SurvivalMeans and len(times) > 2 * _times_a_pass(fit) and entry_of(design) is None:
        found = swept(fit, _areas(fit), times)
    estimates, variances = found or _in_passes(fit, kind, times)
    quantity = RESTRICTED_MEAN if kind is RestrictedMeans else SURVIVAL
    index, entry = pd.Index(times, name=design.layout.formula.outcome), entry_of(design)
    levels, errors = chosen_levels(design.treatment, None), np.sqrt(np.maximum(variances, 0.0))
    notes = [] if entry is None else origin_note(entry)
    return Curves(quantity, levels, index, estimates, errors, df, notes)


class SurvivalResults(WeightedResults):
    """Fitted bridges for a censored time, with the curves that they give.

    Attributes
    ----------
    horizon : float
        Where the default curves and the restricted mean in ``params`` end.
    survival_grid : dict of lists
        `survival_curves` at the default times, which `save` keeps.
    """

    horizon: float
    survival_grid: dict[str, list[Any]]
    _pooled_from_each = ("survival_curves", "rmst")

    def _times(self, times: Any, default: Any) -> Array:
        limit = end_of_follow_up(self._fit_with_rows("A curve").design)
        return read_times("times", default if times is None else times, limit, ONE_ARM)

    def survival_curves(self, times: ArrayLike | None = None) -> Curves:
        """The chance of no event by each time, had everyone received each treatment.

        The pointwise errors count both bridges and the censoring weights.

        Parameters
        ----------
        times : float or sequence, optional
            By default 51 even times, from zero or the first entry to the horizon.

        Returns
        -------
        Curves
            With ``estimate``, ``se``, ``summary_frame()`` and ``difference()``.

        Examples
        --------
        >>> sim = pci.datasets.ying(2000, seed=0)
        >>> res = pci.survival(sim.formula, sim.data, event="event").fit()
        >>> bool(res.survival_curves(0.5).difference().loc[0.5, "pvalue"] < 0.05)
        True
        """
        fit = self._fit_with_rows("A curve")
        times = self._times(times, even_times(self.horizon, origin_of(fit.design)))
        return curves_of(fit, SurvivalMeans, times, self._df)

    def rmst(self, times: ArrayLike | None = None) -> Curves:
        """The restricted mean survival time: the area under each of `survival_curves`.

        Parameters
        ----------
        times : float or sequence, optional
            Where the area ends; by default, at the horizon.

        Returns
        -------
        Curves

        Examples
        --------
        >>> sim = pci.datasets.ying(2000, seed=0)
        >>> pci.survival(sim.formula, sim.data, event="event").fit().rmst(1.0).estimate.shape
        (1, 2)
        """
        times = self._times(times, self.horizon)
        return curves_of(self._fit_with_rows("A curve"), RestrictedMeans, times, self._df)


def end_of_follow_up(design: Design) -> float:
    """In the arm where it ends first."""
    whole = design.whole()
    return float(min(whole.y[whole.a == arm].max() for arm in (0, 1)))
