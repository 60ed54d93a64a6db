"""A treatment at each of several times, with proxies of the confounders at each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow
from pcireg.errors import (
    DataError,
    FormulaError,
    PCIError,
    PCIWarning,
    UnavailableError,
    check_choice,
    listed,
    warn,
)
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.formula.treatment import Treatment
from pcireg.gmm.fit import EFFECT, Fit, JTest, Stack
from pcireg.gmm.solver import Options
from pcireg.gmm.trust import uneven_weights
from pcireg.models.base import Model, shared_parameters
from pcireg.models.plans import support
from pcireg.models.plans.assumed import SEQUENTIAL
from pcireg.models.plans.equations import MEANS, PlanMeans, Step, averages_of, factors_of
from pcireg.models.plans.history import History, lost_terms, omitted_treatments
from pcireg.models.plans.plans import (
    Plans,
    StructuralModel,
    check_plan_count,
    chosen_plans,
    label_of,
)
from pcireg.models.plans.results import LongitudinalResults
from pcireg.moments.means import LinearEffects
from pcireg.moments.penalty import Penalty, read_penalty
from pcireg.results.describe import ESTIMANDS
from pcireg.results.record import Description

METHODS = {
    "outcome": "recursive least squares",
    "weighting": "weighting",
    "doubly_robust": "doubly robust",
}


def _one_for_each_time(option: str, given: object, times: int | None = None) -> list[str]:
    if not isinstance(given, list | tuple) or not given or len(given) != (times or len(given)):
        raise FormulaError(f"{option} must be a list, with one entry for each time in order.")
    return list(given)


class Longitudinal(Model[LongitudinalResults]):
    """The proximal estimators of Ying et al. (2023) for plans of treatment."""

    _title = "Proximal plans of treatment"
    _assumptions = SEQUENTIAL

    def __init__(
        self,
        design: Design,
        times: int,
        method: str,
        plans: Plans | None,
        msm: str | None,
        penalty: Penalty,
        scope: Mapping[str, Any],
    ) -> None:
        self._treatments = [layout.treatment for layout in design.layouts[:times]]
        self._method, self._takes_penalty, self._q_penalty = method, method != "outcome", penalty
        super().__init__(design)
        self._plans = chosen_plans(self._treatments, plans)
        self._msm = None
        if msm is not None:
            self._msm = StructuralModel(msm, self._treatments, self._plans, scope)
        self._stand_alone = method == "weighting" and msm is None

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: Sequence[str],
        data: Data,
        *,
        method: str = "outcome",
        msm: str | None = None,
        plans: Plans | None = None,
        treatment_formulas: Sequence[str] | None = None,
        penalty: Penalty = None,
        treatment: Sequence[str] | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> Longitudinal:
        """The mean outcome under plans of treatment, when each treatment moves later confounders.

        The data have a row for each person. ``formula`` is a list with one formula for each time,
        in order, and so is ``treatment``. Each has the final outcome, names that time's treatment
        first, and lists the history that its bridge uses. A person who lacks any of these values,
        as after dropping out, is left out altogether.

        Parameters
        ----------
        {shared}
        method : {"outcome", "weighting", "doubly_robust"}
            "outcome" is recursive two-stage least squares, and also takes doses and more than two
            levels. "doubly_robust" is consistent if all outcome bridges are right, or all
            treatment bridges.
        msm : str, optional
            A marginal structural model: a right-hand side in the treatments, such as
            ``"I(a0 + a1)"``, fitted with equal weight on each plan. Two words, or False and True,
            count as 0 and 1. By default each plan has its own mean.
        plans : list of tuples, optional
            A value of the treatment for each time. By default every combination, up to 256; doses
            have no default. The ``ATE`` compares the last plan in sorted order with the first,
            which by default is always treated against never.
        treatment_formulas : list of str, optional
            For "doubly_robust": the treatment bridges' own formulas. By default ``formula``.
        penalty : "auto" or float, optional
            A ridge on each treatment bridge, as in `doubly_robust`. The default errors become the
            jackknife's.

        Returns
        -------
        Model
            Unfitted; call ``.fit()``.

        Examples
        --------
        >>> data = pci.datasets.longitudinal(4000, seed=0).data
        >>> formulas = ["y ~ a0 + x0 | w0 | z0", "y ~ a1 + a0 + x0 + x1 | w0 + w1 | z0 + z1"]
        >>> res = pci.longitudinal(formulas, data, msm="I(a0 + a1)").fit()
        >>> res.params.index[-3:].tolist()
        ['Intercept', 'I(a0 + a1)', 'ATE']
        """
        penalty = read_penalty(penalty)
        check_choice("method", method, METHODS)
        formulas = _one_for_each_time("formula", formula)
        times, scope = len(formulas), caller_namespace(eval_env)
        if plans is None:
            check_plan_count(2**times, times)
        if penalty and method == "outcome":
            raise PCIError('penalty is for the weights, and method="outcome" has none.')
        if treatment_formulas is not None:
            if method != "doubly_robust":
                raise PCIError('treatment_formulas is for method="doubly_robust".')
            formulas += _one_for_each_time("treatment_formulas", treatment_formulas, times)
        named: Sequence[str | None] = [None] * times
        if treatment is not None:
            named = _one_for_each_time("treatment", treatment, times)
        design = build_design(
            formulas, data, Needs("longitudinal", arrange=History(tuple(named))), scope,
            treatment=named[0], weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        return cls(design, times, method, plans, msm, penalty, scope)

    @property
    def formula(self) -> str:
        return "; ".join(f.text for f in self._design.request.formulas[: len(self._treatments)])

    def _check(self, design: Design) -> None:
        times, method = len(self._treatments), self._method
        for time, treatment in enumerate(self._treatments):
            if design.layouts[time].treatment.levels != treatment.levels:
                raise DataError(
                    f"The rows with no group hold a whole level of {treatment.name!r}. Leave them "
                    "out with subset=."
                )
            if method != "weighting":
                design.require_instruments("h", time)
            if method != "outcome":
                _require_binary(treatment)
                design.require_instruments("q", len(design.layouts) - times + time)

    def _stack(self, design: Design) -> Stack:
        times, plans, msm = len(self._treatments), self._plans, self._msm
        factors = [] if self._method == "outcome" else factors_of(design, times, self._q_penalty)
        steps, averages = averages_of(design, plans, self._method, factors)
        if msm is None:
            outcome, matrix = design.layout.formula.outcome, np.eye(len(plans))
            labels = [f"E[{outcome}({label_of(self._treatments, plan)})]" for plan in plans]
        else:
            labels, matrix = msm.names, msm.matrix(plans)
        means = PlanMeans(MEANS, labels, matrix, averages)
        effect = LinearEffects(EFFECT, ["ATE"], {MEANS: matrix[-1:] - matrix[:1]})
        means.title = "Mean outcome under each plan" if msm is None else "Marginal structural model"
        effect.title = ESTIMANDS["ate"]
        return Stack([*steps, *factors, *averages, means, effect])

    def _fitted(
        self, cov_type: str, cov_kwds: CovKeywords, use_t: bool | None, options: Options
    ) -> LongitudinalResults:
        return super()._fitted(cov_type, cov_kwds, use_t, replace(options, weighting="one-step"))

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        support.describe_strength(fit, description, len(self._treatments))

    def _j_test(self, fit: Fit) -> JTest:
        """Along the first plan. The steps of the others may repeat its moments exactly."""
        solved = {
            name: part
            for name, part in fit.solution.solved.items()
            if not isinstance(step := part.block, Step)
            or step.later == self._plans[0][step.time + 1 :]
        }
        return replace(fit, solution=replace(fit.solution, solved=solved)).j_test()

    def _describe(self, fit: Fit, description: Description) -> None:
        treatments, facts, notes = self._treatments, description.facts, description.notes
        names = [treatment.name for treatment in treatments]
        ends = [label_of(treatments, self._plans[end]).split(", ") for end in (-1, 0)]
        compared = " vs ".join(f"({', '.join(end)})" for end in ends)
        if all(len(set(end)) == 1 for end in ends):
            compared = f"{ends[0][0]} vs {ends[1][0]} at every time"
        description.method += f": {METHODS[self._method]}"
        description.formula, description.effects = self.formula, ["ATE"]
        description.sections = description.sections[:-3:-1]
        facts["Treatment"] = f"{', '.join(names)} ({compared})"
        roles = (name for layout in fit.design.layouts for name in layout.roles.x)
        facts["Covariates"] = ", ".join(x for x in dict.fromkeys(roles) if x not in names) or "none"
        if self._q_penalty:
            support.describe_ridges(fit, description, self._method == "doubly_robust")
        if (counts := support.followers(fit, self._plans)) is not None:
            description.tables["Who follows each plan"] = counts
            notes += support.check_followers(counts, self._stand_alone)
            if self._method != "outcome":
                # All plans share the last bridge's parameters, as two arms do with one treatment.
                size = len(fit.theta[support.factors_in(fit)[-1].name]) // 2 ** (len(names) - 1)
                for plan, row in counts.iloc[[0, -1]].iterrows():
                    effective, arm = row["effective rows"], f"the plan {plan}"
                    fit.doubts.extend(uneven_weights(effective, row["rows"], size, arm))
        if self._method != "weighting":
            notes += self._check_history(fit.design)
        if lost := fit.design.sample.dropped["missing values"]:
            notes.append(
                f"{lost:,} rows with a missing value at some time are left out. If dropout depends "
                "on the history, pass the inverse of the chance of staying as weights=."
            )

    def _check_history(self, design: Design) -> list[str]:
        times, notes = len(self._treatments), []
        for time in range(times - 1):
            level = max((plan[time + 1] for plan in self._plans), key=abs)
            if lost := lost_terms(design, time, level):
                own, following = (t.name for t in self._treatments[time : time + 2])
                notes.append(
                    f"The bridge at {following} has {listed(lost)}, which the bridge at {own} "
                    f"cannot carry back, so the means may be biased. Add the same, without "
                    f"{following}, to the formula at {own}."
                )
                warn(PCIWarning, notes[-1])
        if omitted := omitted_treatments(design, times):
            notes.append(
                f"The last formula lacks {listed(omitted)}, which is thus assumed to act only "
                "through later covariates and confounders."
            )
        return notes

    def _bridge(self, fit: Fit) -> NoReturn:
        raise UnavailableError(
            "There is a bridge for each time and plan, so no single prediction. Use "
            "res.potential_outcomes(), or the coefficients in res.params."
        )

    def _first_stage(self, fit: Fit, use_t: bool) -> NoReturn:
        raise UnavailableError("For one time's first stage, fit ols2s to that time's formula.")


def _require_binary(treatment: Treatment) -> None:
    if not treatment.is_binary:
        raise DataError(
            f"Weights need treatments with two values, and {treatment.name!r} has more. Use "
            'method="outcome".'
        )


longitudinal = Longitudinal.from_formula
