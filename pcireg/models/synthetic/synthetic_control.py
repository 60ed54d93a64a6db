"""One treated unit over time, with control units as proxies of the factors that drive it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow
from pcireg.data.frames import Frame, is_distributed
from pcireg.diagnostics.strength import WEAK_BELOW
from pcireg.errors import (
    DataError,
    IdentificationError,
    PCIError,
    ShortIntervalWarning,
    UnavailableError,
    WeakProxyWarning,
    check_choice,
    listed,
    warn,
)
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.covariance import DEFAULT
from pcireg.gmm.fit import Fit, JTest, Stack
from pcireg.gmm.solver import Options
from pcireg.gmm.trust import NOTE, few_carriers, uneven_weights, warn_of
from pcireg.models.base import Model, shared_parameters
from pcireg.models.synthetic import dependence
from pcireg.models.synthetic.assumed import SYNTHETIC, WEIGHTED
from pcireg.models.synthetic.equations import blocks_of, strength_before
from pcireg.models.synthetic.panel import widen
from pcireg.models.synthetic.periods import backdated, in_time_order, is_post
from pcireg.models.synthetic.results import SyntheticResults
from pcireg.models.synthetic.terms import arrange
from pcireg.results.record import Description, Record

METHODS = ("outcome", "doubly_robust")
_COVARIANCES = ("HAC", "jackknife", "cluster", "HC0", "HC1", "HC3")
_WEIGHTINGS = {"one-step": "two-stage least squares", "identity": "identity, in the data's units"}
_PERIODS_PER_SPARE_PROXY = 4


class SyntheticControl(Model[SyntheticResults]):
    """The proximal synthetic controls of Shi et al. and of Qiu et al."""

    _title = "Proximal synthetic control"
    _weighting = "one-step"
    _has_default_lags = False
    """Whether the errors are HAC by the default rule, which comes with its own corrections."""
    _errors: tuple[str, CovKeywords, bool | None]
    """The arguments of ``fit`` as typed, for a placebo to repeat."""

    def __init__(self, design: Design, periods: pd.Index, treated: str | None) -> None:
        self._periods, self._treated = periods, treated
        self._assumptions = WEIGHTED if len(design.request.formulas) > 1 else SYNTHETIC
        super().__init__(design)

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        time: str | None = None,
        unit: str | None = None,
        donors: Sequence[Hashable] | None = None,
        proxies: Sequence[Hashable] | None = None,
        method: str = "outcome",
        treatment_formula: str | None = None,
        treatment: str | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> SyntheticControl:
        """The effect on one treated unit, from a weighted sum of control units.

        Least squares shrinks the donors' weights, as their series are noisy. Here other control
        units, the proxies, are instruments for them.

        A wide table has a row for each period and a column for each unit, with the formula
        ``"y ~ post | donors | proxies"``. A long panel has a row for each unit and period, with
        ``"y ~ treated"`` and the options below. A product such as ``post:time`` lets the effect
        vary, and ``- 1`` takes the constant out of the synthetic control.

        Parameters
        ----------
        {shared}
        time : str, optional
            The column of periods: numbers or dates. Without it the rows of a wide table must be
            in order. Missing values may shorten the series, but not leave a gap in it.
        unit : str, optional
            The column of units in a long panel. Other terms of the formula, and ``weights``, are
            then read from the treated unit's rows.
        donors : list, optional
            With ``unit``: the units that make up the synthetic control (W).
        proxies : list, optional
            With ``unit``: at least as many other units (Z). By default, all other controls.
        method : {"outcome", "doubly_robust"}
            "doubly_robust" also weights the earlier periods to resemble the later ones, and is
            consistent if either bridge is right. It needs series with no trend.
        treatment_formula : str, optional
            For "doubly_robust": a formula in the wide form, whose weights are exponential in its
            proxies and balance its donors. It may not have more proxies than donors.

        Returns
        -------
        Model
            Unfitted; call ``.fit()``.

        Examples
        --------
        >>> sim = pci.datasets.synth(400, seed=0)
        >>> res = pci.synthetic_control("y ~ post | w1 + w2 | z1 + z2", sim.data, time="t").fit()
        >>> bool(abs(res.params["ATT"] - sim.att) < 3 * res.bse["ATT"])
        True
        """
        scope, treated = caller_namespace(eval_env), None
        check_choice("method", method, METHODS)
        if treatment_formula is not None and method == "outcome":
            raise PCIError('treatment_formula is for method="doubly_robust".')
        if unit is None and not (donors is proxies is None):
            raise PCIError(
                "donors and proxies are for a long panel, with unit=. For a wide table write "
                "'y ~ post | donors | proxies'."
            )
        table: Data | Frame = data
        if unit is not None and not is_distributed(data):
            wide = widen(
                formula, data, scope, unit=unit, time=time, donors=donors, proxies=proxies,
                treatment=treatment, subset=subset,
            )  # fmt: skip
            formula, table, subset, treated = wide.formula, wide.data, wide.subset, wide.treated
        formulas = [formula]
        if method == "doubly_robust":
            formulas.append(formula if treatment_formula is None else treatment_formula)
        design = build_design(
            formulas, table, Needs("synthetic_control", arrange=arrange), scope,
            treatment=treatment, weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        return cls(*in_time_order(design, time), treated)

    def _check(self, design: Design) -> None:
        if design.n != len(self._periods):
            raise DataError("Some periods have no group, which would leave gaps. Give each one.")
        before = np.count_nonzero(~is_post(design))
        bridges = design.layouts[: len(design.request.formulas)]
        donors, proxies = design.layout.names("w"), design.layout.names("z")
        if len(donors) > len(proxies):
            raise IdentificationError(
                f"There must be at least as many proxies ({listed(proxies)}) as donors "
                f"({listed(donors)}). Use fewer donors."
            )
        if len(bridges) > 1 and bridges[1].size("z") > bridges[1].size("w"):
            written = design.request.formulas[1]
            fewer = replace(written, intercept=True, z=written.z[: len(written.w)])
            raise IdentificationError(
                "The periods' weights may not have more proxies than the donors that they "
                f"balance. Name fewer, as in treatment_formula={fewer.written()!r}."
            )
        for layout in bridges:
            if (count := max(layout.size("h"), layout.size("k"))) >= before:
                raise IdentificationError(
                    f"There are {count} instruments and only {before} periods before the "
                    "treatment, so the fit would be that of least squares. Name fewer proxies."
                )

    def _stack(self, design: Design) -> Stack:
        return Stack(blocks_of(design, self._weighting))

    def fit(
        self,
        cov_type: str = DEFAULT,
        cov_kwds: CovKeywords = None,
        use_t: bool | None = None,
        *,
        weighting: str = "one-step",
    ) -> SyntheticResults:
        """Fit the bridges to the periods before the treatment, and average the later gaps.

        Parameters
        ----------
        cov_type : {"HAC", "jackknife", "cluster", "HC0", "HC1", "HC3"}
            The default here is "HAC". "jackknife" leaves out blocks of adjacent periods. The
            last three take the periods for independent.
        cov_kwds : dict, optional
            By default "HAC" has ``ceil(1.3 sqrt(T)) - 1`` lags, where the shorter span has T
            periods, a factor for the fitted parameters, and Student's limits. With
            ``{"maxlags": ...}`` it is the plain estimator with normal limits, as in published
            analyses. For "jackknife", ``{"groups": ...}`` sets the blocks.
        use_t : bool, optional
            As for every model, but the default "HAC" has ``1.5 T / (lags + 1)`` degrees of freedom.
        weighting : {"one-step", "identity"}
            How spare proxies are combined. "one-step" is two-stage least squares. "identity" is
            what the published analyses use; its answer depends on the units of the series.

        Returns
        -------
        SyntheticResults

        Examples
        --------
        >>> sim = pci.datasets.synth(400, seed=0)
        >>> pci.synthetic_control(sim.formula, sim.data).fit().cov_type
        'HAC'
        """
        check_choice("weighting", weighting, _WEIGHTINGS)
        model, design = self._without_rows(), self._design
        model._design, model._weighting = design, weighting
        model._errors = cov_type, cov_kwds, use_t
        name = {known.lower(): known for known in _COVARIANCES}.get(str(cov_type).lower())
        name, after = "HAC" if cov_type is DEFAULT else name, int(is_post(design).sum())
        if name is None:
            raise PCIError(f"For periods, cov_type is one of {listed(_COVARIANCES)}.")
        if name == "HAC" and not cov_kwds:
            cov_kwds, model._has_default_lags = {"maxlags": dependence.default_lags(design)}, True
            use_t = True if use_t is None else use_t
        elif name == "jackknife" and not cov_kwds:
            if after < dependence.FEWEST_TO_AVERAGE:
                raise IdentificationError(
                    f"{after} periods after the treatment are too few to leave any out. Use "
                    "fit().conformal()."
                )
            cov_kwds = {"groups": dependence.blocks_of_time(design)}
        return model._fitted(name, cov_kwds, use_t, Options("one-step"))

    def _adjust_record(self, fit: Fit, record: Record) -> None:
        if not self._has_default_lags:
            return
        lags = fit.solution.cov_type.maxlags
        factor = dependence.fitted_factor(fit.design, lags)
        record.covariance = factor * record.covariance
        record.df_inference = dependence.equivalent_df(fit.design, lags)
        limits = f", t on {record.df_inference:,} df" * record.use_t
        record.description.facts["Covariance"] += f" times {factor:.2f}{limits}"

    def _placebo(self, start: Hashable) -> SyntheticResults:
        periods = self._periods[~is_post(self._design)]
        found = np.flatnonzero(not pd.api.types.is_list_like(start) and periods == start)
        if len(found) != 1 or found[0] == 0:
            raise PCIError(
                f"start must be one of the periods before the treatment, from {periods[1]} to "
                f"{periods[-1]}; got {start!r}."
            )
        sham = type(self)(backdated(self._design, int(found[0])), periods, self._treated)
        sham._title = f"{SyntheticControl._title}: placebo"
        return sham.fit(*self._errors, weighting=self._weighting)

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        design = fit.design
        before, layout = np.count_nonzero(~is_post(design)), design.layout
        strength = strength_before(design)
        description.checks["Proxy strength"] = f"F = {strength.f:.2f} before the treatment"
        causes = [f"the weakest first-stage F is {strength.f:.2f}, below {WEAK_BELOW:g}"]
        causes *= bool(strength.is_weak)
        if _PERIODS_PER_SPARE_PROXY * (layout.size("z") - layout.size("w")) > before:
            causes.append(f"there are {layout.size('z')} proxies for {before} periods")
        if causes:
            description.notes.append(
                f"Weak proxies: {', and '.join(causes)}, so the weights are drawn towards those of "
                "least squares and the effect may be biased. Use no more donors than there are "
                "common factors, and a few proxies that move with them."
            )
            warn(WeakProxyWarning, description.notes[-1])

    def _j_test(self, fit: Fit) -> JTest:
        """The statistic is bounded by the independent stretches before the treatment."""
        test, codes, pre = fit.j_test(), fit.design.cluster_codes(), ~is_post(fit.design)
        window = fit.solution.cov_type.maxlags + 1
        stretches = pre.sum() / window if codes is None else len(set(codes[pre]))
        return JTest(np.nan, np.nan, test.df) if 0 < test.df >= stretches - 1 else test

    def _describe(self, fit: Fit, description: Description) -> None:
        design, rows, periods = fit.design, fit.design.whole(), self._periods
        post, facts, checks = is_post(design), description.facts, description.checks
        before = int(np.count_nonzero(~post))
        renamed = {"Outcome proxies (W)": "Donors (W)", "Treatment proxies (Z)": "Proxies (Z)"}
        facts = description.facts = {renamed.get(key, key): text for key, text in facts.items()}
        facts["Covariates"] = ", ".join(design.layout.roles.x) or "none"
        if self._treated is not None:
            facts["Treated unit"] = self._treated
        first = periods[before]
        if not isinstance(first, int | np.integer):  # a date then shows no time of day
            first = periods[before : before + 1].to_flat_index().astype(str)[0]
        facts["Periods"] = f"{before:,} before, and {design.n - before:,} from {first}"
        if any(block.is_overidentified for block in fit.stack.blocks):
            facts["GMM weighting"] = _WEIGHTINGS[self._weighting]
        description.effects = ["ATT"]
        description.sections.insert(0, description.sections.pop())
        gaps = dependence.gaps_before(fit)
        checks["Gaps before"] = (
            f"root mean square {np.sqrt(np.mean(gaps**2)):.4g}; "
            f"autocorrelation {dependence.autocorrelation(gaps):.2f}"
        )
        if "q" in fit.theta:
            description.method += ", doubly robust"
            facts["Treatment bridge"] = design.request.formulas[1].text
            weights = fit.solution.valued("q").value(rows, fit.theta)[0] * rows.weights
            effective = weights.sum() ** 2 / (weights @ weights)
            checks["Effective periods"] = f"{effective:,.0f} of the {before:,} before"
            fit.doubts.extend(
                uneven_weights(effective, before, len(fit.theta["q"]), "no treatment")
            )

    def _check_intervals(self, fit: Fit) -> list[str]:
        errors, post = fit.solution.cov_type, is_post(fit.design)
        if errors.plan is not None:
            raise PCIError("Periods have one kind of group, blocks of time; give one column.")
        after = int(post.sum())
        if (codes := fit.design.cluster_codes()) is not None:
            spans = (len(np.unique(codes[span])) for span in (post, ~post))
            if min(spans) < 2:
                raise DataError("One group holds a whole span of the series. Use shorter blocks.")
        if after < dependence.FEWEST_TO_AVERAGE:
            doubt = f"the noise after the treatment is judged from {after} period(s)"
            return warn_of(fit, [doubt], "res.conformal()") or [f"{NOTE}: {doubt}."]
        persistent = dependence.too_persistent(fit)
        is_plain = errors.leave_out != "jackknife" and not self._has_default_lags
        if is_plain and (doubts := [*dependence.too_short(fit.design), *persistent]):
            remedy = 'fit("jackknife")' if fit.doubts else "the default errors, fit()"
            return warn_of(fit, [*doubts, *fit.doubts], remedy)
        if not persistent:
            # Student's limits allow for a variance that rests on few periods, up to a point.
            df = np.inf if is_plain else dependence.equivalent_df(fit.design, errors.maxlags)
            few = few_carriers(fit, fit.carriers) if 3 * fit.carriers < df else []
            return warn_of(fit, fit.doubts or few, 'fit("jackknife")')
        message = (
            f"{NOTE}: {persistent[0]}, which is much for a series of this length, so it may be too "
            "short. A factor or a trend may be missing: add a donor, or difference the series."
        )
        warn(ShortIntervalWarning, message)
        return [message]

    def _first_stage(self, fit: Fit, use_t: bool) -> NoReturn:
        raise UnavailableError("A synthetic control reports its first stage in the summary alone.")


synthetic_control = SyntheticControl.from_formula
