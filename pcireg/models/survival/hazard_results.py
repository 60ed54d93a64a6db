"""The results of `hazards2s`: counterfactual curves, with errors from the bootstrap."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcireg.arguments import Seed
from pcireg.data.columns import Array
from pcireg.errors import PCIError, UnavailableError, check_count
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.treatment import Level
from pcireg.gmm.fit import Fit
from pcireg.gmm.solution import Solution
from pcireg.models.survival.incidence import Piece, counterfactual_curves
from pcireg.models.two_stage.additive_hazards import HazardStage
from pcireg.models.two_stage.base import SECOND, second_stage_of
from pcireg.models.two_stage.entry import check_risk_sets, entry_of, origin_note, origin_of
from pcireg.models.two_stage.follow_up import default_horizon, even_times, read_times
from pcireg.results.base import Results
from pcireg.results.bootstrap import Refit, resample
from pcireg.results.curves import INCIDENCE, RESTRICTED_MEAN, SURVIVAL, Curves, as_grid
from pcireg.results.effects import chosen_levels

COMPETING, EARLY = "competing cause", "competing cause, early"
"""Names of blocks."""

_CURVE_PARAMETERS = """levels : sequence, optional
            Values of the treatment, the reference first; by default all of a discrete one.
        reps : int
            Bootstrap draws, of rows or of the fit's clusters, whose standard deviation is the
            error. Zero gives the estimates alone.
        seed, n_jobs, progress
            As in `bootstrap`."""


def _curve_parameters(function: Any) -> Any:
    function.__doc__ = (function.__doc__ or "").replace("{bootstrap}", _CURVE_PARAMETERS)
    return function


def _changes(levels: Sequence[Level], coefficients: Array, chunk: Chunk) -> Array:
    at_levels = [chunk.at(level).x[:, 1:] @ coefficients for level in levels]
    return np.column_stack(at_levels) - (chunk.x[:, 1:] @ coefficients)[:, None]


def _end_of_follow_up(fit: Fit) -> float:
    """Each stratum has its own baseline hazard, which is unknown once its last row is censored."""
    stage, whole = second_stage_of(fit), fit.design.whole()
    assert isinstance(stage, HazardStage)
    censored = whole.extra("event") == 0
    ends = [s.times[-1] for s in stage.strata if s.counts(censored)[-1]]
    return float(min(ends, default=whole.y.max()))


@dataclass(frozen=True)
class _Request:
    """One kind of curve, from a solved stack or from a bootstrap draw."""

    kind: str
    cause: int | None
    levels: Sequence[Level]
    times: Array
    refit: Refit | None = None

    def of(self, solution: Solution) -> Array:
        design = solution.design
        causes = (name for name in (SECOND, COMPETING, EARLY) if name in solution.solved)
        blocks = {name: solution.block(name, HazardStage) for name in causes}

        def shifts(name: str) -> Array:
            coefficients = solution.theta[name][: design.layout.size("x") - 1]
            return design.by_row(partial(_changes, self.levels, coefficients)).T

        origin = origin_of(design)
        pieces = [Piece(0, blocks[SECOND], shifts(SECOND), origin)]
        if COMPETING in blocks:
            start = blocks[COMPETING].strata[0].start
            pieces.append(Piece(1, blocks[COMPETING], np.zeros_like(pieces[0].shifts), start))
            if EARLY in blocks:
                pieces.append(Piece(1, blocks[EARLY], shifts(EARLY), origin, start))
        values = counterfactual_curves(pieces, self.times)[self.kind]
        return values if self.cause is None else values[self.cause]

    def __call__(self, design: Design) -> Array:
        assert self.refit is not None
        return self.of(self.refit(design))


class HazardResults(Results):
    """A fitted two-stage additive hazards model, with its counterfactual curves."""

    _pooled_from_each = ("survival_curves", "rmst", "cumulative_incidence", "cumulative_hazard")

    def _curves(
        self, quantity: str, kind: str, cause: int | None, times: Any, levels: Any, *draws: Any
    ) -> Curves:
        fit, reps = self._fit_with_rows("A curve"), draws[0]
        design, whole = fit.design, fit.design.whole()
        check_count("reps", reps, 0)
        limit, origin = _end_of_follow_up(fit), origin_of(design)
        where = " in one level of a categorical W" if limit < whole.y.max() else ""
        if times is None:
            horizon = default_horizon(whole.y, whole.weights, limit, origin)
            times = horizon if kind == "rmst" else even_times(horizon, origin)
        times = read_times("times", times, limit, where)
        if levels is None and design.treatment.levels is None:
            raise PCIError(
                f"{design.treatment.name!r} is continuous, so say at which values, as in "
                "levels=[0, 1]."
            )
        index = chosen_levels(design.treatment, levels).unique()
        request = _Request(kind, cause, [design.treatment.encode(x) for x in index.tolist()], times)
        values, notes = request.of(fit.solution), []
        if (entry := entry_of(design)) is not None:
            strata = [sets.rows for sets in fit.solution.block(SECOND, HazardStage).strata]
            where = " in one level of a categorical W" * (len(strata) > 1)
            notes = origin_note(entry) + check_risk_sets(design, strata, where)
        errors = np.full((2 * len(index) - 1, len(times)), np.nan)
        if reps:
            kept, _ = resample(design, replace(request, refit=self._refit()), *draws)
            drawn = np.array(list(kept.values()))
            errors = np.hstack([drawn, drawn[:, 1:] - drawn[:, :1]]).std(axis=0, ddof=1)
            unit = "rows" if fit.clusters is None else "clusters"
            notes += [f"Errors are standard deviations of {len(kept):,} bootstrap draws of {unit}."]
        at = pd.Index(times, name=design.layout.formula.outcome)
        return Curves(quantity, index, at, values, errors, self._df, notes)

    def _cause(self, cause: Any) -> tuple[int, str]:
        """Its position, and its words in a title."""
        self._fit_with_rows("A curve")
        codes = [1] if self.model._competing is None else [1, self.model._competing]
        if np.ndim(cause) or cause not in codes:
            raise PCIError(f"cause must be one of the event codes {codes}, not {cause!r}.")
        return codes.index(cause), f" of cause {cause:g}" * (len(codes) - 1)

    @_curve_parameters
    def survival_curves(
        self,
        times: ArrayLike | None = None,
        *,
        levels: ArrayLike | None = None,
        reps: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Curves:
        """The chance of no event of any cause by each time, had everyone received each level.

        Parameters
        ----------
        times : float or sequence, optional
            By default 51 even times, up to about when a tenth are still followed.
        {bootstrap}

        Returns
        -------
        Curves

        Examples
        --------
        >>> sim = pci.datasets.hazards(2000, seed=0)
        >>> res = pci.hazards2s(sim.formula, sim.data, event="event").fit()
        >>> res.survival_curves([0.2, 0.4], reps=20, seed=0).difference().shape
        (2, 6)
        """
        return self._curves(SURVIVAL, "survival", None, times, levels, reps, seed, n_jobs, progress)

    @_curve_parameters
    def rmst(
        self,
        times: ArrayLike | None = None,
        *,
        levels: ArrayLike | None = None,
        reps: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Curves:
        """The restricted mean survival time: the area under each of `survival_curves`.

        Parameters
        ----------
        times : float or sequence, optional
            Where the area ends; by default, about when a tenth are still followed.
        {bootstrap}

        Returns
        -------
        Curves

        Examples
        --------
        >>> sim = pci.datasets.hazards(2000, seed=0)
        >>> res = pci.hazards2s(sim.formula, sim.data, event="event").fit()
        >>> res.rmst(0.5, reps=20, seed=0).estimate.shape
        (1, 2)
        """
        draws = reps, seed, n_jobs, progress
        return self._curves(RESTRICTED_MEAN, "rmst", None, times, levels, *draws)

    @_curve_parameters
    def cumulative_incidence(
        self,
        times: ArrayLike | None = None,
        *,
        cause: float = 1,
        levels: ArrayLike | None = None,
        reps: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Curves:
        """The chance of an event of one cause by each time, had everyone received each level.

        Parameters
        ----------
        times : float or sequence, optional
            As in `survival_curves`.
        cause : int
            1 for the event, or the code given as ``competing``.
        {bootstrap}

        Returns
        -------
        Curves

        Examples
        --------
        >>> sim = pci.datasets.competing_risks(4000, seed=0)
        >>> res = pci.hazards2s(sim.formula, sim.data, event="event", competing=2).fit()
        >>> res.cumulative_incidence([0.1, 0.2], reps=20, seed=0).se.shape
        (2, 2)
        """
        (position, words), draws = self._cause(cause), (reps, seed, n_jobs, progress)
        return self._curves(INCIDENCE + words, "incidence", position, times, levels, *draws)

    @_curve_parameters
    def cumulative_hazard(
        self,
        times: ArrayLike | None = None,
        *,
        cause: float = 1,
        levels: ArrayLike | None = None,
        reps: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Curves:
        """The population's cumulative hazard of one cause, had everyone received each level.

        Parameters
        ----------
        times, cause
            As in `cumulative_incidence`.
        {bootstrap}

        Returns
        -------
        Curves

        Examples
        --------
        >>> sim = pci.datasets.hazards(2000, seed=0)
        >>> res = pci.hazards2s(sim.formula, sim.data, event="event").fit()
        >>> res.cumulative_hazard(reps=0).estimate.shape
        (51, 2)
        """
        (position, words), draws = self._cause(cause), (reps, seed, n_jobs, progress)
        return self._curves(f"Cumulative hazard{words}", "hazard", position, times, levels, *draws)

    @property
    def survival_grid(self) -> dict[str, list[Any]]:
        """`survival_curves` at the default times, with no errors, as lists for `save`."""
        if self._fit_with_rows("survival_grid").design.treatment.levels is None:
            raise UnavailableError("A continuous treatment has no default curves; give levels=.")
        return as_grid(self.survival_curves(reps=0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as JSON, with `survival_grid` and no row of data."""
        saved, description = copy.copy(self), self._record.description
        if grid := getattr(self, "survival_grid", None):  # made only now, so that fits stay quick
            description = replace(description, extras=description.extras | {"survival_grid": grid})
        saved._record = replace(self._record, description=description)
        Results.save(saved, path)
