"""A linear outcome bridge that needs only some of Z to be valid, without knowing which."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow
from pcireg.data.columns import Array
from pcireg.diagnostics.strength import WEAK_BELOW, Strength
from pcireg.errors import (
    ConvergenceError,
    FormulaError,
    IdentificationError,
    PCIError,
    ShortIntervalWarning,
    UnavailableError,
    WeakProxyWarning,
    check_alpha,
    check_choice,
    check_count,
    listed,
    respelt,
    silenced,
    warn,
)
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.fit import EFFECT, Fit, Stack, fit_stack, in_user_units
from pcireg.gmm.intervals import standard_errors, wald_frame
from pcireg.gmm.solver import Options
from pcireg.gmm.trust import NOTE, degrees_of_freedom
from pcireg.models.base import Model, shared_parameters
from pcireg.models.invalid.candidates import candidate_columns, remaining_strength, variables_of
from pcireg.models.invalid.curvature import CURVED_BELOW, curvature_pvalues, richer_terms
from pcireg.models.invalid.fortified_equations import (
    CovariatePropensity,
    DirectEffects,
    FortifiedEquations,
    FortifiedGFormula,
    MultiplyRobust,
)
from pcireg.models.invalid.products import Products, product_counts
from pcireg.results.base import Results
from pcireg.results.first_stage import FirstStage
from pcireg.results.record import Description
from pcireg.tables import Table, equals_probability, table

METHODS = ("outcome_bridge", "multiply_robust")
MAX_PRODUCTS = 2000
"""A fit's time grows with the rows times the square of this."""


class FortifiedResults(Results):
    """Results of `fortified`.

    Attributes
    ----------
    min_valid : int
    """

    min_valid: int

    def by_min_valid(self, values: int | Iterable[int] | None = None, alpha: float = 0.05) -> Table:
        """The effect under each assumption about how many of Z are valid.

        Parameters
        ----------
        values : sequence of int, optional
            Values of ``min_valid``; by default from one to the number of Z.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            A DataFrame with ``estimate``, ``se``, ``lower``, ``upper``, the instruments' strength
            ``f`` and the J test's ``j_pvalue``. A value that cannot be fitted has NaN and a note.

        Examples
        --------
        >>> sim = pci.datasets.latent_class(5000, seed=0)
        >>> res = pci.fortified(sim.formula, sim.data, min_valid=2).fit()
        >>> res.by_min_valid().index.tolist()
        [1, 2, 3, 4]
        """
        check_alpha(alpha)
        fit, count = self._fit_with_rows("by_min_valid()"), len(self.model._proxies)
        if len(self._record.description.effects) > 1:
            raise UnavailableError(
                "by_min_valid() follows one effect, and this treatment has more than two levels. "
                "Compare two levels with subset=."
            )
        values = range(1, count + 1) if values is None else values
        values = list(values) if isinstance(values, Iterable) else [values]
        if not values:
            raise PCIError("values is empty; give at least one value of min_valid.")
        for value in values:
            _check_min_valid(value, count)
        index = pd.Index(sorted(set(values)), name="min_valid")
        frame = pd.DataFrame(np.nan, index, ["estimate", "se", "lower", "upper", "f", "j_pvalue"])
        notes = []
        for value in index:
            try:
                other = self._refitted(fit, value)
                frame.loc[value] = self._row(other, alpha)
                if min(curvature_pvalues(other).values(), default=1.0) < CURVED_BELOW:
                    notes.append(f"min_valid={value}: the residuals are curved in Z.")
            except (IdentificationError, ConvergenceError) as error:
                notes.append(f"min_valid={value}: {error}")
        if len(weak := index[frame["f"] < WEAK_BELOW]):
            notes.append(
                f"Identification is weak (f below {WEAK_BELOW:g}) at min_valid = "
                f"{', '.join(map(str, weak))}: do not rely on those rows."
            )
        title = f"ATE by the least number of valid Z, {100 * (1 - alpha):g}% limits"
        return table(frame, title, notes)

    def _refitted(self, fit: Fit, min_valid: int) -> Fit:
        if min_valid == self.model._min_valid:
            return fit
        model = Fortified(fit.design, min_valid, self.model._method)
        with silenced():
            stack = model._stack(fit.design)
            return fit_stack(fit.design, stack, fit.solution.cov_type, fit.options)

    def _row(self, fit: Fit, alpha: float) -> list[float]:
        effect = [fit.solution.solved[EFFECT]]
        df = degrees_of_freedom(fit) if self._df else None
        se = standard_errors(fit.covariance(effect))
        row = wald_frame(*in_user_units(effect), se, alpha, df).iloc[0]
        return [*row[["estimate", "se", "lower", "upper"]], _strength(fit).f, fit.j_test().pvalue]


class Fortified(Model[FortifiedResults]):
    """Fortified estimation on a finite basis, after Yu, Shi and Tchetgen Tchetgen (2025)."""

    _title = "Fortified proximal estimation"

    def __init__(self, design: Design, min_valid: int, method: str) -> None:
        self._min_valid, self._method = int(min_valid), method
        self._proxies = list(candidate_columns(design.layout, "z", "fortified"))
        super().__init__(design)

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        min_valid: int,
        method: str = "outcome_bridge",
        treatment: str | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> Fortified:
        """A linear bridge when at least ``min_valid`` of Z are valid, without knowing which.

        The other Z may act on the outcome through any products of their terms; for a curved
        effect write ``z1 + I(z1**2)``, a spline or ``C(z1)``. The fit warns if the terms leave a
        curve. Products of more proxies than that are the instruments. These are weak if the
        variables are close to jointly normal, and the fit then warns too.
        ``res.by_min_valid()`` gives the effect for every ``min_valid``.

        Parameters
        ----------
        {shared}
        min_valid : int
            From one to the number of Z variables, where the outcome bridge is that of `ols2s`.
        method : {"outcome_bridge", "multiply_robust"}
            "multiply_robust" adds residuals weighted by a treatment bridge, which guards against
            a wrong form for the covariates in the bridge, provided that the logistic propensity
            score is right and the means of Z and their products are linear in the covariates.
            It needs a treatment with two values.

        Returns
        -------
        Model
            Unfitted; call ``.fit()``.

        Examples
        --------
        >>> sim = pci.datasets.latent_class(5000, seed=0)
        >>> res = pci.fortified(sim.formula, sim.data, min_valid=2).fit()
        >>> abs(res.ate - sim.ate) < 3 * res.ate_se
        True
        """
        check_count("min_valid", min_valid, 1)
        method = respelt(method, METHODS, outcome="outcome_bridge")  # as other estimators call it
        check_choice("method", method, METHODS)
        design = build_design(
            formula, data, Needs("fortified"), caller_namespace(eval_env),
            treatment=treatment, weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        return cls(design, min_valid, method)

    @property
    def _order(self) -> int:
        """How many proxies it takes to be sure that one of them is valid."""
        return len(self._proxies) - self._min_valid + 1

    def _check(self, design: Design) -> None:
        layout, count = design.layout, len(self._proxies)
        _check_min_valid(self._min_valid, count)
        if self._method == "multiply_robust":
            design.treatment.require_binary('fortified with method="multiply_robust"')
        widths = [len(columns) for columns in candidate_columns(layout, "z", "fortified").values()]
        copies = 1 + int(_modifiers(design).sum())
        totals = [copies * c for c in product_counts(widths, self._order)[1:]]
        room = min(MAX_PRODUCTS, design.n - layout.size("h") - 1)
        if sum(totals) > room:
            fitting = sum(sum(totals[:size]) <= room for size in range(1, len(totals)))
            advice = f"min_valid={count - fitting + 1} or more, or " * bool(fitting)
            reason = "the limit" if room == MAX_PRODUCTS else f"what {design.n:,} rows allow"
            raise IdentificationError(
                f"There are too many subsets: {self._min_valid} valid among {count} proxies can "
                f"be chosen in {math.comb(count, self._min_valid):,} ways, which takes "
                f"{sum(totals):,} products of columns, and {reason} is {room:,}. Use {advice}"
                "fewer Z terms."
            )

    def _stack(self, design: Design) -> Stack:
        groups = list(candidate_columns(design.layout, "z", "fortified").values())
        if len(groups) < len(self._proxies):
            raise IdentificationError("A proxy does not vary in the rows used.")
        products = Products(design, groups, self._order)
        bridge = FortifiedEquations(design, products, _modifiers(design))
        if self._method == "outcome_bridge":
            return Stack([bridge], FortifiedGFormula(bridge))
        direct, propensity = DirectEffects(bridge), CovariatePropensity(design)
        return Stack([bridge, direct, propensity], MultiplyRobust(direct, propensity))

    def _fitted(
        self, cov_type: str, cov_kwds: CovKeywords, use_t: bool | None, options: Options
    ) -> FortifiedResults:
        if str(cov_type).lower() == "nonrobust":
            raise PCIError('fortified has no classical covariance; use cov_type="HC0".')
        return super()._fitted(cov_type, cov_kwds, use_t, Options("one-step"))

    def _first_stage(self, fit: Fit, use_t: bool) -> FirstStage:
        raise UnavailableError(
            "fortified does not report its first stage; the summary gives its strength."
        )

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        strength = _strength(fit)
        description.checks["Instrument strength"] = (
            f"Cragg-Donald {strength.statistic:.2f} on {strength.df} df, "
            f"p {equals_probability(strength.pvalue)}; F = {strength.f:.2f}"
        )
        if strength.is_weak:
            description.notes.append(
                f"Weak identification: with min_valid={self._min_valid} the instruments say little "
                f"about W (F = {strength.f:.2f}, below {WEAK_BELOW:g}), so the estimate may be "
                "biased and its interval too short. Products of Z are weak when the variables are "
                "close to jointly normal. See res.by_min_valid(), or use adaptive."
            )
            warn(WeakProxyWarning, description.notes[-1])
        _check_curvature(fit, description)

    def _describe(self, fit: Fit, description: Description) -> None:
        description.extras["min_valid"] = self._min_valid
        description.facts["Valid Z"] = f"at least {self._min_valid} of {len(self._proxies)}"
        description.facts["Estimator"] = self._method.replace("_", " ")
        if self._order > 1:
            description.notes.append(
                f"Up to {self._order - 1} of Z may act on the outcome, through their terms as "
                "written and products of them. A curve that those terms miss, or an interaction "
                "with the treatment or a covariate, can bias the estimate."
            )
        if self._method == "multiply_robust":
            description.notes.append(
                "The bridge may have the wrong form in the covariates only if the logistic "
                "propensity score is right, and the means of Z and their products are linear in "
                "the treatment and covariate terms."
            )


def _check_curvature(fit: Fit, description: Description) -> None:
    if not (pvalues := curvature_pvalues(fit)):
        return
    worst = min(pvalues, key=pvalues.__getitem__)
    description.checks["Curvature in Z"] = (
        f"most in {worst}, p {equals_probability(pvalues[worst])}"
    )
    if pvalues[worst] < CURVED_BELOW:
        # A biased bridge bends the residuals in the valid proxies too, so none can be spared.
        description.notes.append(
            f"{NOTE}: the residuals are curved in {worst!r}. A direct effect that the Z terms miss "
            f"can bias the estimate by many standard errors. {richer_terms(fit.design, [*pvalues])}"
            ". If the curve stays, lower min_valid or add terms in the covariates."
        )
        warn(ShortIntervalWarning, description.notes[-1])


def _check_min_valid(value: Any, count: int) -> None:
    check_count("min_valid", value, 1)
    if value > count:
        raise PCIError(f"min_valid is {value}, but the formula has only {count} Z variables.")


def _modifiers(design: Design) -> Array:
    """The treatment's own columns of part 1, if W interacts with it; else none of them."""
    layout, treatment = design.layout, design.treatment
    own = {treatment.name} if treatment.is_column else {*layout.factors[treatment.name].variables}
    for term in layout.terms("w"):
        if others := [v for v in variables_of(layout, term) if v not in {*own, *layout.roles.w}]:
            raise FormulaError(
                f"In fortified, W may interact with the treatment only, and {':'.join(term)!r} "
                f"uses {listed(others)}. Leave the term out, or fit each subgroup with subset=."
            )
    alone = np.array([own.issuperset(variables_of(layout, term)) for term in layout.terms("x")])
    return alone & layout.involves_treatment("x") & layout.involves_treatment("w").any()


def _strength(fit: Fit) -> Strength:
    bridge, layout = fit.solution.solved["h"].block, fit.design.layout
    assert isinstance(bridge, FortifiedEquations)
    absorbed = layout.size("x") + bridge.absorbed
    return remaining_strength(fit.design, bridge.first_stage_products, layout.size("w"), absorbed)


fortified = Fortified.from_formula
