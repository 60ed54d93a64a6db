"""The odds ratio in case-control, test-negative and other samples drawn on the outcome."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow
from pcireg.data.columns import Array
from pcireg.errors import (
    DataError,
    IdentificationError,
    PCIError,
    check_choice,
    listed,
)
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.covariance import DEFAULT
from pcireg.gmm.fit import Fit, Stack
from pcireg.gmm.solver import WEIGHTINGS
from pcireg.models.base import Model, shared_parameters
from pcireg.models.bridges.base import describe_weighting, require_intercept, weighting_options
from pcireg.models.bridges.strata import (
    Stratum,
    StratumBridge,
    check_strata_proxies,
    describe_strata_weights,
)
from pcireg.models.case_control.assumed import of_case_control
from pcireg.models.case_control.equations import (
    LOG_ODDS_RATIO,
    ControlWeights,
    OddsBridge,
    arms_of,
    odds_ratio_blocks,
)
from pcireg.models.case_control.results import RARE, CaseControlResults
from pcireg.moments.penalty import Penalty, read_penalty
from pcireg.moments.treatment import FORMS
from pcireg.results.record import Description

METHODS = ("doubly_robust", "outcome", "weighting")
_NO_RISKS = (
    "The rows were drawn on the outcome, so the share of cases reflects the sampling: no risk, "
    "risk difference or ATE is identified."
)
_INSTEAD = f'Use res.odds_ratio(), res.vaccine_effectiveness() or res.params["{LOG_ODDS_RATIO}"].'


def _counts(chunk: Chunk) -> Array:
    """Rows by outcome and arm."""
    return (np.array([1 - chunk.y, chunk.y]) * (chunk.weights > 0)) @ arms_of(chunk)


class CaseControl(Model[CaseControlResults]):
    """The estimators of Li et al. (2022) for outcome-dependent samples."""

    _title = "Proximal case-control analysis"
    _in_raw_units = False
    """Whether spare moments are weighted by the identity matrix, in the user's units."""

    def __init__(
        self, design: Design, method: str, link: str, form: str, moments: str, penalty: Penalty
    ) -> None:
        self._method, self._link, self._form = method, link, form
        self._is_signed, self._q_penalty = moments == "balancing", read_penalty(penalty)
        self._takes_penalty = method == "doubly_robust" and self._is_signed
        self._q_formula = len(design.request.formulas) - 1
        self._assumptions = of_case_control(method)
        super().__init__(design)

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        method: str = "doubly_robust",
        link: str = "log",
        form: str = "exponential",
        moments: str = "balancing",
        treatment_formula: str | None = None,
        penalty: Penalty = None,
        treatment: str | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> CaseControl:
        """The odds ratio given the confounder, from rows that were selected on the outcome.

        The outcome is 1 for a case and 0 for a control, and the treatment has two values.
        Selection may depend on both, and on the confounder, but the treatment may not change the
        ratio of a case's chance of selection to a control's. No risk or ATE is identified.

        Parameters
        ----------
        {shared}
        method : {"doubly_robust", "outcome", "weighting"}
            Both bridges, of which one must be right; the bridge for the odds; or the treatment
            bridge, which is fitted among the controls.
        link : {"log", "identity"}
            Of the outcome bridge. "identity" is for a formula saturated in discrete columns.
        form : {"exponential", "linear"}
            Of the treatment bridge, as in `treatment_bridge`. "linear" is exact if saturated.
        moments : {"balancing", "unsigned"}
            "balancing" makes the weighted arms of the controls agree in W and the covariates.
            "unsigned" has the equations of the authors' program, which add the two arms. They
            need products with the treatment among the W terms, or often have no root.
        treatment_formula : str, optional
            For "doubly_robust": a whole formula for the treatment bridge.
        penalty : "auto" or float, optional
            A ridge on the treatment bridge, which then always has a solution. The default errors
            become the jackknife's. It is on a chi-square's scale; "auto" is the number of slopes.

        Returns
        -------
        Model
            Unfitted; ``.fit()`` gives `CaseControlResults`.

        Examples
        --------
        >>> sim = pci.datasets.case_control(3000, seed=0)
        >>> res = pci.case_control("y ~ a + x | w | z", sim.data).fit()
        >>> bool(abs(res.params["log_odds_ratio"] + 1) < 3 * res.bse["log_odds_ratio"])
        True
        """
        check_choice("method", method, METHODS)
        check_choice("link", link, ("log", "identity"))
        check_choice("form", form, FORMS)
        check_choice("moments", moments, ("balancing", "unsigned"))
        of_q = {"form": form != "exponential", "moments": moments != "balancing"}
        of_q["penalty"] = bool(read_penalty(penalty))
        unused = {"outcome": of_q, "weighting": {"link": link != "log"}}.get(method, {})
        unused["treatment_formula"] = treatment_formula is not None and method != "doubly_robust"
        if given := [name for name, is_given in unused.items() if is_given]:
            raise PCIError(
                f'method="{method}" has one bridge, and no use for {listed(given)}. Leave it out, '
                'or use method="doubly_robust".'
            )
        design = build_design(
            formula if treatment_formula is None else [formula, treatment_formula],
            data, Needs("case_control"), caller_namespace(eval_env),
            treatment=treatment, weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        return cls(design, method, link, form, moments, penalty)

    def _check(self, design: Design) -> None:
        treatment, outcome = design.treatment, design.layout.formula.outcome
        if not treatment.is_binary:
            raise DataError(
                f"case_control needs a treatment with two values, and {treatment.name!r} has more. "
                "Compare two levels with subset=."
            )
        require_intercept(design, "case_control")
        if set(map(float, design.sample.outcome_values)) != {0.0, 1.0}:
            raise DataError(
                f"case_control needs an outcome that is 1 for the cases and 0 for the controls, "
                f"but {outcome!r} holds {listed(design.sample.outcome_values)}. Write it as a "
                f"comparison, as in I({outcome} == {design.sample.outcome_values[-1]!r}) if that "
                "is the cases' code."
            )
        counts = design.total(_counts)
        if (fewest := counts.min()) < 2:
            kind, arm = np.unravel_index(counts.argmin(), counts.shape)
            raise IdentificationError(
                f"{'Only one' if fewest else 'No'} {('control', 'case')[kind]} has "
                f"{treatment.name} = {(treatment.levels or ())[arm]}, so the odds ratio has no "
                "standard error. Check subset= and the dropped rows."
            )
        try:
            if self._method != "weighting":
                design.require_instruments("h")
            if self._method != "outcome":
                design.require_instruments("q", self._q_formula)
        except IdentificationError as error:
            advice = " With treatment_formula= each bridge can have proxies of its own."
            is_shared = self._method == "doubly_robust" and not self._q_formula
            raise IdentificationError(f"{error}{advice * is_shared}") from None

    def _stack(self, design: Design) -> Stack:
        formulas = range(self._q_formula + 1)
        controls = [Stratum.of(design, i, "y", 0).require_full_rank() for i in formulas]
        h = None if self._method == "weighting" else OddsBridge(controls[0], self._link)
        q = None
        if self._method != "outcome":
            q = ControlWeights(design, controls[-1], self._form, self._is_signed)
            q.with_penalty(design, self._q_penalty)
        for bridge in (h, q) if self._in_raw_units else ():
            if bridge is not None and bridge.is_overidentified:
                to_inner = np.linalg.inv(bridge.instruments.to_user)
                bridge.weight = to_inner @ to_inner.T / np.mean(to_inner**2) / len(to_inner)
        return Stack(odds_ratio_blocks(h, q))

    def fit(
        self,
        cov_type: str = DEFAULT,
        cov_kwds: CovKeywords = None,
        use_t: bool | None = None,
        *,
        weighting: str | None = None,
        weight_matrix: ArrayLike | None = None,
    ) -> CaseControlResults:
        """Solve for the bridges and the odds ratio.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            As for every model.
        weighting : {"two-step", "one-step", "iterated", "cue", "identity"}, optional
            For a bridge with more moments than parameters, as in `outcome_bridge`. "identity"
            weights them equally in the columns' own units, as the authors' program does, so the
            estimate then depends on those units.
        weight_matrix : array or DataFrame, optional
            As in `outcome_bridge`.

        Returns
        -------
        CaseControlResults

        Examples
        --------
        >>> data = pci.datasets.case_control(3000, seed=0).data
        >>> model = pci.case_control("y ~ a + x | w | z + a:z", data, method="outcome")
        >>> model.fit(weighting="iterated").jtest().df
        1
        """
        check_choice("weighting", weighting, (None, *WEIGHTINGS, "identity"))
        model = self._without_rows()
        model._design, model._in_raw_units = self._design, weighting == "identity"
        if model._in_raw_units and (weight_matrix is not None or self._q_penalty):
            raise PCIError(
                'weighting="identity" sets the weights; leave out weight_matrix and penalty.'
            )
        options = weighting_options("one-step" if model._in_raw_units else weighting, weight_matrix)
        return model._fitted(cov_type, cov_kwds, use_t, options)

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        strata = [block.stratum for block in fit.stack.blocks if isinstance(block, StratumBridge)]
        check_strata_proxies(fit.design, strata, description)

    def _describe(self, fit: Fit, description: Description) -> None:
        design, facts = fit.design, description.facts
        description.effects, description.no_effect = [LOG_ODDS_RATIO], f"{_NO_RISKS} {_INSTEAD}"
        description.sections.insert(0, description.sections.pop())
        counts = design.total(_counts)
        for name, (reference, treated) in zip(("Cases", "Controls"), counts[::-1], strict=True):
            facts[name] = f"{reference + treated:,.0f}, of whom {treated:,.0f} treated"
        facts["Method"] = self._method.replace("_", " ")
        if self._method != "weighting":
            facts["Outcome bridge"] = f"{self._link} link"
        if self._method != "outcome":
            own = f": {design.layouts[1].formula.text}" if self._q_formula else ""
            facts["Treatment bridge"] = (
                self._form + ", unsigned moments" * (not self._is_signed) + own
            )
        describe_weighting(fit, description)
        if self._in_raw_units and "GMM weighting" in facts:
            facts["GMM weighting"] = "identity, in the columns' own units"
        if_uncorrected = 'method="doubly_robust"' * (self._method == "weighting")
        describe_strata_weights(fit, description, if_uncorrected)
        if self._link == "identity" and not design.layout.involves_treatment("w").any():
            description.notes.append(
                "A linear outcome bridge with no product of the treatment and W adds to the odds, "
                'where an odds ratio multiplies them. Add such products, or use link="log".'
            )
        description.notes += [_NO_RISKS, RARE]


case_control = CaseControl.from_formula
