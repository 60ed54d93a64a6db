"""The results of every estimator."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcireg.arguments import Contrast, Data, EvalEnv, Learner, PerRow, Seed
from pcireg.data.columns import Array
from pcireg.errors import UnavailableError, listed
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.fit import EFFECT, Fit, user_influence
from pcireg.gmm.model import StackedGMM
from pcireg.moments.means import Score
from pcireg.results.assumed import standalone
from pcireg.results.bootstrap import Bootstrap, Refit, bootstrap_parameters
from pcireg.results.describe import ESTIMANDS, caveats
from pcireg.results.effects import (
    Effect,
    estimate_effect,
    estimate_potential_outcomes,
    read_estimand,
    read_scale,
)
from pcireg.results.first_stage import FirstStage
from pcireg.results.record import Record
from pcireg.results.reportable import Reportable
from pcireg.tables import Table

if TYPE_CHECKING:
    from pcireg.results.conditional.effects import ConditionalEffects


class Results(Reportable):
    """A fitted proximal model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The outcome bridge's coefficients, the treatment bridge's with the prefix ``q.``, and last
        ``ATE`` or ``ATT`` where the model identifies it.
    nobs : int
        The rows used.
    cov_type : str

    Examples
    --------
    >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
    >>> bool(res.t_test("ATE = 0").pvalue < 0.05)
    True
    """

    def __init__(self, record: Record, model: StackedGMM | None = None) -> None:
        super().__init__(record, model)
        self.__dict__.update(record.description.extras)

    def _fit_with_rows(self, wanted: str) -> Fit:
        """The fit with its rows, which loaded results lack."""
        fit = self._any_fit(wanted)
        if fit is None:
            raise UnavailableError(f"{self._record.description.method} does not give {wanted}.")
        return fit

    def _score(self, wanted: str) -> Score:
        description = self._record.description
        score = None if description.no_effect else self._fit_with_rows(wanted).stack.score
        if score is None:
            raise UnavailableError(
                description.no_effect or f"{description.method} does not give {wanted}."
            )
        return score

    def _ate_position(self) -> int:
        description = self._record.description
        if "ATE" in description.effects:
            return self._record.names.index("ATE")
        raise UnavailableError(
            description.no_effect
            or f"This fit has no single ATE; it has {listed(description.effects)}. "
            "Use res.effect()."
        )

    @property
    def ate(self) -> float:
        """The average treatment effect, as a difference of means."""
        return float(self._record.params[self._ate_position()])

    @property
    def ate_se(self) -> float:
        """The standard error of `ate`."""
        return float(self.bse[self._ate_position()])

    def effect(
        self,
        estimand: str | None = None,
        scale: str = "difference",
        contrast: Contrast | None = None,
        by: PerRow | None = None,
    ) -> Effect:
        """An average causal effect, with its delta-method error.

        The error counts every estimated bridge and the averaging over rows.

        Parameters
        ----------
        estimand : {"ate", "att", "atc"}, optional
            Average over everyone, over the treated or over the controls. The default is the
            one in ``params``: the ATE, unless the model was fitted for the ATT alone.
        scale : {"difference", "ratio", "odds_ratio"}
            How the two mean potential outcomes are compared. "risk_ratio" is "ratio".
        contrast : (reference, treated), optional
            Two values of the treatment. By default each level against the reference; for a
            numeric treatment with more than two values, one more unit for every row.
        by : str, list of str, Series or array, optional
            Give the effect within each value of a covariate, or of a function of covariates, or
            within each combination of several.

        Returns
        -------
        Effect
            With ``estimate``, ``se``, ``pvalue``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> data = pci.datasets.cui(2000, seed=0).data
        >>> res = pci.ols2s("y ~ a * x1 + x2 | w | z", data).fit()
        >>> lower, upper = res.effect("att", scale="ratio").conf_int()
        >>> res.effect(by=data["x1"] > 0.25).estimate.index.tolist()
        [False, True]
        """
        estimand, scale = read_estimand(estimand), read_scale(scale)
        stored = self._stored_effect(estimand, scale) if contrast is None and by is None else None
        if stored is not None:
            return self._as_origin(stored, contrast)
        score, fit = self._score("effect()"), self._fit_with_rows("effect()")
        estimand = score.estimands[0] if estimand is None else estimand
        found = estimate_effect(fit, score, estimand, scale, contrast, by, self._df)
        return self._as_origin(found, contrast)

    def _as_origin(self, effect: Effect, contrast: Contrast | None) -> Effect:
        effect._origin = standalone(self._record, self.model, has_contrast=contrast is None)
        return effect

    def _stored_effect(self, estimand: str | None, scale: str) -> Effect | None:
        """The effect in ``params``, for results that were loaded and have no rows."""
        names = self._record.description.effects
        kind = names[0][:3].lower() if names else ""
        if hasattr(self.model, "_fit") or self._record.description.no_effect:
            return None
        if scale != "difference" or kind not in ESTIMANDS or estimand not in (None, kind):
            return None
        rows = [self._record.names.index(name) for name in names]
        values, covariance = self._record.params[rows], self._record.covariance[np.ix_(rows, rows)]
        index, is_single = pd.Index(names), len(rows) == 1
        return Effect(
            ESTIMANDS[kind], index, values, covariance, self._df,
            is_single=is_single, notes=caveats(self._record.description),
        )  # fmt: skip

    def potential_outcomes(self, levels: ArrayLike | None = None, alpha: float = 0.05) -> Table:
        """The mean outcome had everyone received each level of the treatment, E[Y(a)].

        Parameters
        ----------
        levels : sequence, optional
            Values of the treatment; by default every level of a discrete one.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            A DataFrame with ``estimate``, ``se``, ``lower`` and ``upper``. A model fitted for
            the ATT alone gives the means among the treated.

        Examples
        --------
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
        >>> res.potential_outcomes([0, 1]).shape
        (2, 4)
        """
        score, fit = (
            self._score("potential_outcomes()"),
            self._fit_with_rows("potential_outcomes()"),
        )
        return estimate_potential_outcomes(fit, score, levels, alpha, self._df)

    def cate(
        self,
        formula: str,
        *,
        learner: Learner | str | None = None,
        contrast: Contrast | None = None,
        folds: int | None = None,
        quantiles: int | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        eval_env: EvalEnv = 0,
    ) -> ConditionalEffects:
        """How the effect varies with covariates, from the fit's doubly robust score.

        For `doubly_robust`, the minimax `kernel`, `unconfounded` with ``method="aipw"``, and
        `custom_bridge` or `saturated` with both bridges. Errors are of the fit's type.

        Parameters
        ----------
        formula : str
            Terms in the fit's covariates, such as ``"bs(age, df=4) + C(sex)"``. Never W or Z.
        learner : "auto" or regressor, optional
            By default, give the best linear summary in the terms. Otherwise regress the score on
            them with the default learner of `dml`, or with one from scikit-learn.
        contrast : (reference, treated), optional
            Two values of the treatment, if it has more.
        folds, quantiles : int, optional
            With a learner: the folds, by default 5, and the groups of predictions, by default 4.
        seed, n_jobs, progress
            With a learner: as in `dml`.
        eval_env : int, dict or EvalEnvironment
            Where the formula finds functions: by default, the caller's names.

        Returns
        -------
        ConditionalEffects
            With ``params``, ``variation_test``, ``predict`` and ``summary``.

        Examples
        --------
        >>> sim = pci.datasets.varying_effect(4000, seed=0)
        >>> res = pci.doubly_robust(sim.formula, sim.data).fit()
        >>> res.cate("x1").params.round(1).to_dict()
        {'Intercept': 0.5, 'x1': 1.0}
        """
        from pcireg.results.conditional.estimation import conditional_effects, read_settings
        from pcireg.results.conditional.score import Difference

        difference = Difference.of(self._any_fit("cate()"), self._method, contrast)
        fit, scope = self._fit_with_rows("cate()"), caller_namespace(eval_env)
        settings = read_settings(fit, learner, folds, quantiles, seed, n_jobs, progress)
        return conditional_effects(fit, self._record, difference, formula, scope, settings)

    def predict(self, data: Data | None = None) -> pd.Series:
        """The outcome bridge h(W, A, X), which is not the regression of Y on those columns.

        Parameters
        ----------
        data : DataFrame, optional
            New rows, coded as the fit's were. By default, the rows used in the fit.

        Returns
        -------
        Series
            One value for each row; NaN where a value that h needs is missing.

        Examples
        --------
        >>> data = pci.datasets.cui(2000, seed=0).data
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", data).fit()
        >>> len(res.predict(data.head(3).assign(a=1)))
        3
        """
        fit = self._fit_with_rows("predict()")
        bridge = self.model._bridge(fit)
        if data is None:
            return fit.design.series(bridge, "predict()").rename(None)
        return fit.design.predict(bridge, data, self.model._predicts_from)

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        fit = self._fit_with_rows("resid")
        if not fit.design.in_memory:
            raise UnavailableError("resid needs the data in memory.")
        return -self.predict() + fit.design.by_row(lambda chunk: chunk.y)

    @property
    def influence(self) -> pd.Series | pd.DataFrame:
        """Each row's influence on the effect, bridges included, before any sampling weight.

        The estimate's error is near the weighted mean of these values.
        """
        self._score("influence")
        fit = self._fit_with_rows("influence")
        values = fit.solution.row_values(user_influence([fit.solution.solved[EFFECT]]))
        rows = fit.design.by_row(values, "influence")
        frame = pd.DataFrame(rows, fit.design.partition().index, self._record.description.effects)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def weight_matrix(self) -> Array:
        """The weights that the fit gave the moments, for ``model.gmmobjective``."""
        self._fit_with_rows("weight_matrix")
        return self.model._weight_matrix()

    @cached_property
    def first_stage(self) -> FirstStage:
        """For each column of W, the results of its regression on the treatment, X and Z."""
        fit = self._fit_with_rows("first_stage")
        return self.model._first_stage(fit, self.use_t)

    def bootstrap(
        self,
        reps: int = 1000,
        seed: Seed = None,
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit on rows drawn with replacement, or on whole clusters if the fit has them.

        Parameters
        ----------
        reps : int
            The number of draws.
        seed : int or Generator, optional
            The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int, optional
            Worker processes, as in joblib; -1 uses every core.
        progress : bool
            Show a progress bar once the run has taken two seconds.

        Returns
        -------
        Bootstrap
            With ``draws``, ``bse``, ``conf_int()``, ``summary_frame()`` and ``failed``.

        Examples
        --------
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
        >>> res.bootstrap(100, seed=0).draws["ATE"].shape
        (100,)
        """
        fit = self._fit_with_rows("bootstrap()")
        return bootstrap_parameters(fit, self._refit(), reps, seed, n_jobs, progress)

    def _refit(self) -> Refit:
        return Refit.of(self._fit_with_rows("bootstrap()"), self.model._without_rows()._stack)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, covariance, summary and diagnostics as JSON, with no row of data.

        The file is replaced in one step, and every later release reads it with `pcireg.load`.
        Diagnostics and first stages that were not yet asked for take a few passes over the data.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
        >>> res.save("fit.json")
        >>> pci.load("fit.json").ate == res.ate
        True
        """
        from pcireg.results.saving import save

        try:
            stages = list(self.first_stage._records.values())
        except UnavailableError:
            stages = None
        save(path, standalone(self._record, self.model), stages, self._diagnostics)
