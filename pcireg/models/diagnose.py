"""Check the proxies before choosing an estimator."""

from __future__ import annotations

from pcireg.arguments import Absorb, CovKeywords, Data, EvalEnv, PerRow
from pcireg.diagnostics.partial import Setting
from pcireg.diagnostics.report import Diagnostics, diagnose_fit
from pcireg.errors import FormulaError, IdentificationError, check_choice, with_checked_keywords
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.covariance import CovType, read_cov_type
from pcireg.gmm.fit import Fit, Stack, fit_stack
from pcireg.gmm.solver import Options
from pcireg.gmm.trust import degrees_of_freedom
from pcireg.models.base import shared_parameters
from pcireg.moments.outcome import GFormula, OutcomeEquations
from pcireg.moments.within import with_absorbed
from pcireg.results.describe import sample_facts


def _two_stage(design: Design, errors: CovType) -> tuple[Fit | None, str]:
    """The fit of `ols2s`, or why there is none."""
    if design.sample.outcome_is_categorical:
        return None, "two-stage least squares needs a numeric outcome"
    if not 0 < design.layout.size("w") <= design.layout.size("z"):
        return None, "two-stage least squares needs W, and at least as many Z columns"
    bridge = OutcomeEquations(design)
    stack = Stack([bridge], with_absorbed(design, GFormula(bridge)))
    try:
        return fit_stack(design, stack, errors, Options("one-step")), ""
    except IdentificationError:
        return None, "these proxies do not determine a linear bridge"


@with_checked_keywords
@shared_parameters
def diagnose(
    formula: str,
    data: Data,
    *,
    absorb: Absorb = None,
    treatment: str | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    eval_env: EvalEnv = 0,
    cov_type: str = "HC0",
    cov_kwds: CovKeywords = None,
    use_t: bool | None = None,
) -> Diagnostics:
    """Check what the data can say about the proxies. No check confirms an assumption.

    Gives the tables of ``pcireg.ols2s(formula, data).fit().diagnostics()``. Where that model
    cannot be fitted, as with one kind of proxy or more W than Z, it gives those that need no
    fit. ``data`` may be a Dask frame.

    Parameters
    ----------
    {shared}
    absorb : str or list of str, optional
        As in `ols2s`: every check is then given these fixed effects.
    cov_type, cov_kwds, use_t
        As in ``fit``.

    Returns
    -------
    Diagnostics
        With ``associations``, ``canonical_correlations``, ``conditional_f``, ``j_test``,
        ``adjustment`` and ``notes``.

    Examples
    --------
    >>> checks = pci.diagnose("y ~ a + x | w | z", pci.datasets.linear(2000, seed=0).data)
    >>> checks.canonical_correlations["correlation"].round(1).tolist()
    [0.5]
    """
    check_choice("use_t", use_t, (None, True, False))
    needs = Needs("diagnose", required="", distributed=True, categorical_outcome=True)
    design = build_design(
        formula, data, needs, caller_namespace(eval_env),
        treatment=treatment, weights=weights, subset=subset, missing=missing, absorb=absorb,
    )  # fmt: skip
    design, errors = read_cov_type(design, cov_type, cov_kwds)
    layout = design.layout
    if not (layout.size("w") or layout.size("z")):
        raise FormulaError(
            f"{layout.formula.text!r} has no proxy to check. Write "
            "'outcome ~ treatment + covariates | W terms | Z terms'."
        )
    fit, no_fit = _two_stage(design, errors)
    clusters = fit.clusters if fit else errors.long_run(design, lambda chunk: chunk.x[:, :1])[1]
    units, use_t = errors.units(clusters), errors.prefers_t if use_t is None else use_t
    df = design.n - design.absorbed_rank - layout.size("h") if units is None else units - 1
    df = df if fit is None or not errors.prefers_t else degrees_of_freedom(fit)
    facts = sample_facts(design) | {"Covariance": errors.describe(clusters)}
    if fit is not None:
        facts["Estimator"] = "Proximal two-stage least squares"
    return diagnose_fit(
        Setting(design, errors, df if use_t else None), facts, fit, "ols2s", no_fit=no_fit
    )
