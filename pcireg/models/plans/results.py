"""Each plan's mean outcome, and the effect of one plan against another."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pcireg.arguments import Contrast, PerRow
from pcireg.data.columns import Array
from pcireg.errors import PCIError, UnavailableError, silenced
from pcireg.gmm.fit import EFFECT, user_influence
from pcireg.gmm.intervals import standard_errors, wald_frame
from pcireg.gmm.solver import solve
from pcireg.gmm.trust import NOTE, degrees_of_freedom, few_carriers, warn_of
from pcireg.models.plans.equations import MEANS, PlanMeans, averages_of, weight_of
from pcireg.models.plans.plans import Plan, Plans, label_of, read_plans, values_of
from pcireg.models.plans.support import check_followers, factors_in, followers
from pcireg.moments.means import LinearEffects
from pcireg.results.base import Results
from pcireg.results.describe import ESTIMANDS, caveats
from pcireg.results.effects import Effect, on_scale, read_estimand, read_scale
from pcireg.tables import Table, table


class LongitudinalResults(Results):
    """A fit of `longitudinal`.

    ``params`` has the outcome bridges (``h1.x0`` is at the second time; ``h0[1].x0`` at the first,
    for plans that go on with 1), the treatment bridges (``q0.z0``), each plan's mean or the
    coefficients of the ``msm``, and last ``ATE``. The summary leaves the bridges out.
    """

    @cached_property
    def _diagnostics(self) -> str:
        return (
            "diagnostics() is for one treatment. The summary has the proxies' strength at each "
            "time; for more, pass one time's formula to pcireg.diagnose."
        )

    def _combined(
        self, plans: Sequence[Plan], signs: Array
    ) -> tuple[Array, Array, int | None, list[str]]:
        """Sums of some plans' means, with their covariance, degrees of freedom and notes."""
        fit, model, source = self._fit_with_rows("this"), self.model, MEANS
        is_fitted = set(plans) <= set(model._plans)
        with silenced() if is_fitted else nullcontext():  # the fit has warned of its own plans
            notes = check_followers(followers(fit, plans), model._stand_alone)
        if model._msm is not None:
            slopes = model._msm.matrix(plans)
        elif is_fitted:
            slopes = np.eye(len(model._plans))[list(map(model._plans.index, plans))]
        else:
            steps, averages = averages_of(fit.design, plans, model._method, factors_in(fit))
            source, slopes = "other means", np.eye(len(plans))
            blocks = [*steps, *averages, PlanMeans(source, list(map(str, plans)), slopes, averages)]
            new = [block for block in blocks if block.name not in fit.theta]
            fit = replace(fit, solution=solve(fit.solution, new, fit.options))
        labels = list(map(str, range(len(signs))))
        block = LinearEffects("requested", labels, {source: signs @ slopes})
        values, covariance, carriers = fit.extended([block])
        of_fit = caveats(self._record.description)
        if not any(note.startswith(NOTE) for note in of_fit):
            notes += warn_of(fit, few_carriers(fit, carriers))
        df = None if self._df is None else degrees_of_freedom(fit, carriers)
        return values, covariance, df, [*of_fit, *notes]

    def effect(
        self,
        estimand: str | None = None,
        scale: str = "difference",
        contrast: Contrast | None = None,
        by: PerRow | None = None,
    ) -> Effect:
        """The effect of one plan against another, in the whole population.

        Parameters
        ----------
        estimand : "ate", optional
        scale : {"difference", "ratio", "odds_ratio"}
            How the two means are compared.
        contrast : (reference, treated), optional
            Two plans, each a tuple with a value for each time; by default those of the ``ATE``.
            They need not be among the fit's. With an ``msm``, the means are that model's.
        by : None
            Subgroups are refused; fit each with ``subset``.

        Returns
        -------
        Effect

        Examples
        --------
        >>> sim = pci.datasets.longitudinal(4000, seed=0)
        >>> late = pci.longitudinal(sim.formula, sim.data).fit().effect(contrast=((0, 0), (0, 1)))
        >>> abs(late.estimate - 1) < 3 * late.se
        True
        """
        scale, model = read_scale(scale), self.model
        if read_estimand(estimand) not in (None, "ate") or by is not None:
            raise UnavailableError(
                "Plans are compared in the whole population only. For a subgroup defined before "
                "the first treatment, refit with subset=."
            )
        plans = [model._plans[0], model._plans[-1]]
        if contrast is not None:
            plans = read_plans(model._treatments, contrast, "contrast")
        if len(plans) != 2 or plans[0] == plans[1]:
            raise PCIError("contrast must be two different plans: (reference, treated).")
        plans, is_ratio = plans[::-1], scale != "difference"
        difference = np.array([[1.0, -1.0]])
        values, covariance, df, notes = self._combined(plans, np.eye(2) if is_ratio else difference)
        if is_ratio:
            values, covariance = on_scale(scale, values, covariance, difference)
        names = ", ".join(treatment.name for treatment in model._treatments)
        shown = " vs ".join(f"({label_of(model._treatments, plan)})" for plan in plans)
        found = Effect(
            f"{ESTIMANDS['ate']} of {names}: {scale.replace('_', ' ')}",
            pd.Index([shown], name="contrast"), values, covariance, df,
            is_single=True, is_logarithm=is_ratio, notes=notes,
        )  # fmt: skip
        return self._as_origin(found, contrast)

    def potential_outcomes(self, levels: Plans | None = None, alpha: float = 0.05) -> Table:  # type: ignore[override]
        """The mean outcome had everyone followed each plan.

        Parameters
        ----------
        levels : list of tuples, optional
            Plans; by default the fit's. With an ``msm``, the means are that model's.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            By plan: ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> sim = pci.datasets.longitudinal(4000, seed=0)
        >>> pci.longitudinal(sim.formula, sim.data).fit().potential_outcomes().index.tolist()
        [(0, 0), (0, 1), (1, 0), (1, 1)]
        """
        treatments, plans = self.model._treatments, self.model._plans
        if levels is not None:
            plans = list(dict.fromkeys(read_plans(treatments, levels, "levels")))
        values, covariance, df, notes = self._combined(plans, np.eye(len(plans)))
        index = pd.MultiIndex.from_tuples(
            [values_of(treatments, plan) for plan in plans], names=[t.name for t in treatments]
        )
        frame = wald_frame(index, values, standard_errors(covariance), alpha, df)
        title = f"Mean potential outcome of {self._record.description.outcome}"
        return table(frame[["estimate", "se", "lower", "upper"]], title, notes)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight under its own plan: the product of its treatment bridges."""
        fit = self._fit_with_rows("weights")
        if not (factors := factors_in(fit)):
            raise UnavailableError("This fit models the outcome alone, so it has no weights.")
        return fit.design.series(lambda chunk: weight_of(factors, chunk, fit.theta)[0], "weights")

    @property
    def influence(self) -> pd.Series:
        """Each row's influence on the ``ATE``, bridges included, before any sampling weight."""
        fit = self._fit_with_rows("influence")
        values = fit.solution.row_values(user_influence([fit.solution.solved[EFFECT]]))
        return fit.design.series(lambda chunk: values(chunk)[:, 0], "influence").rename("ATE")
