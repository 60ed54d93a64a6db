"""What the parametric bridge estimators share: their checks, their weighting and q's weights."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcireg.arguments import CovKeywords
from pcireg.data.columns import Array
from pcireg.diagnostics.strength import (
    Strength,
    canonical_correlations,
    proxy_strength,
    warn_if_weak,
)
from pcireg.errors import DataError, FormulaError, PCIError, UnavailableError
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.gmm.covariance import DEFAULT
from pcireg.gmm.fit import Fit
from pcireg.gmm.solver import Options, is_invertible
from pcireg.gmm.trust import uneven_weights
from pcireg.models.base import AnyResults, Model
from pcireg.moments.block import cross
from pcireg.moments.outcome import OutcomeEquations, constant_columns_difference
from pcireg.moments.treatment import weight_sums
from pcireg.results.base import Results
from pcireg.results.record import Description

BRIDGE_ESTIMANDS = ("ate", "att")


def check_outcome_range(design: Design, link: str) -> None:
    low, high = float(design.sample.outcome_values[0]), float(design.sample.outcome_values[-1])
    if (link != "identity" and low < 0) or (link == "logit" and high > 1):
        needed = "between 0 and 1" if link == "logit" else "of at least 0"
        raise DataError(
            f"The {link} link needs an outcome {needed}, but {design.layout.formula.outcome!r} "
            f'runs from {low:g} to {high:g}. Recode it, or use link="identity".'
        )


def require_intercept(design: Design, method: str) -> None:
    if not design.layout.formula.intercept:
        raise FormulaError(f"{method} needs an intercept; take '- 1' or '0 +' out of the formula.")


def outcome_equations(design: Design, link: str, for_att: bool) -> OutcomeEquations:
    """The main formula's h. For the ATT, its first step is two-stage least squares on controls."""
    formula = design.position(0, for_att)
    bridge = OutcomeEquations(design, link, formula, for_att)
    if design.treatment.is_binary and not for_att:
        bridge.step = constant_columns_difference(design, formula, 0, 1)
    if for_att and bridge.is_overidentified:

        def products(chunk: Chunk) -> Array:
            return cross(chunk.of(formula).k, chunk.weights * (1 - chunk.a), chunk.of(formula).k)

        gram = design.total(products) / design.n
        if is_invertible(gram):
            bridge.weight = np.linalg.inv(gram) / bridge.layout.gram[-1, -1]
    return bridge


def bridge_strength(design: Design, formula: int, for_att: bool) -> Strength:
    """How strongly Z and W are related in the rows that the bridge is fitted to."""
    formula = design.position(formula, for_att)
    overall, layout = proxy_strength(design, formula), design.layouts[formula]
    if not for_att:
        return overall

    def sums(chunk: Chunk) -> tuple[Array, float, float]:
        columns, weights = chunk.of(formula).matrix, chunk.weights * (1 - chunk.a)
        return cross(columns, weights, columns), weights.sum(), weights @ weights

    products, total, squares = design.total(sums)
    try:
        correlations = canonical_correlations(replace(layout, gram=products / total))
    except np.linalg.LinAlgError:  # a column is redundant among the controls
        correlations = np.zeros_like(overall.correlations)
    rows = total**2 / squares - layout.size("x")
    return Strength.of(correlations, rows, (layout.size("w"), layout.size("z")))


def check_control_proxies(fit: Fit, description: Description) -> None:
    """For the ATT: proxies that are strong among the treated alone do not help."""
    strength = bridge_strength(fit.design, 0, for_att=True)
    correlations = ", ".join(f"{value:.3f}" for value in strength.correlations)
    description.checks["Z-W correlation"] = f"{correlations} (partial, canonical, among controls)"
    description.checks["Proxy strength"] = f"F = {strength.f:.2f} among controls"
    if message := warn_if_weak(strength):
        description.notes.append(message)


def weighting_options(weighting: str | None, weight_matrix: Any, **more: Any) -> Options:
    default = "two-step" if weight_matrix is None else "one-step"
    if weight_matrix is not None and isinstance(weighting, str) and weighting == "cue":
        raise PCIError('weighting="cue" makes its own weights; leave out weight_matrix.')
    return Options(default if weighting is None else weighting, weight_matrix, **more)


def identity_note(cause: str, twin: str) -> str:
    """Two estimators that agree to the last digit look like a bug unless the summary says why."""
    return f"{cause}, so this estimate equals that of {twin}. That is an identity, not a fault."


def describe_weighting(fit: Fit, description: Description) -> None:
    if any(block.is_overidentified and block.penalty is None for block in fit.stack.blocks):
        name = fit.options.weighting.replace("cue", "continuously updated")
        given = "" if fit.options.weight_matrix is None else ", with the given weight matrix"
        description.facts["GMM weighting"] = name + given


class BridgeModel(Model[AnyResults]):
    """An estimator whose ``fit`` lets the user choose how extra moments are weighted."""

    _for_att = False

    def fit(
        self,
        cov_type: str = DEFAULT,
        cov_kwds: CovKeywords = None,
        use_t: bool | None = None,
        *,
        weighting: str | None = None,
        weight_matrix: ArrayLike | None = None,
    ) -> AnyResults:
        """Solve the estimating equations and form the sandwich covariance.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            As for every model. The covariance type also shapes the efficient weight matrix.
        weighting : {"two-step", "one-step", "iterated", "cue"}, optional
            For a bridge with more moments than parameters; otherwise all give the same fit.
            The default is two-step GMM from two-stage least squares weights, or "one-step" if
            ``weight_matrix`` is given. "cue" is the continuously updated estimator.
        weight_matrix : array or DataFrame, optional
            The first step's weights, with a row and a column for each instrument in the user's
            units: the terms before the first bar, then the other kind of proxy.

        Returns
        -------
        Results

        Examples
        --------
        >>> data = pci.datasets.cui(2000, seed=0).data
        >>> model = pci.outcome_bridge("y ~ a + x1 + x2 | w | z + a:z", data)
        >>> model.fit(weighting="iterated").jtest().df
        1
        """
        return self._fitted(cov_type, cov_kwds, use_t, weighting_options(weighting, weight_matrix))

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        (check_control_proxies if self._for_att else super()._check_proxies)(fit, description)

    def _describe(self, fit: Fit, description: Description) -> None:
        describe_weighting(fit, description)


class WeightedResults(Results):
    """Results with a treatment bridge.

    Attributes
    ----------
    effective_sample_size : float
        Kish's, of `weights` times any sampling weights, summed over the arms.
    """

    effective_sample_size: float

    @property
    def weights(self) -> pd.Series:
        """Each row's treatment bridge q. For the ATT: one if treated, else the odds."""
        fit = self._fit_with_rows("weights")
        if "q" not in fit.theta:
            raise UnavailableError("This fit models the outcome alone, so it has no weights.")
        bridge = fit.solution.valued("q")
        return fit.design.series(lambda chunk: bridge.value(chunk, fit.theta)[0], "weights")


def describe_weights(fit: Fit, description: Description) -> None:
    """Add the effective sample size of the block named "q", and count negative weights."""
    sums, levels = fit.spread.tallies.get("q"), fit.design.treatment.levels or ()
    if sums is None:
        sums = fit.design.total(partial(weight_sums, fit.solution.valued("q"), fit.theta))
    totals, squares, negative, rows = sums
    sizes = totals**2 / squares
    arms = (f"{s:,.0f} of {n:,.0f} at {x}" for s, n, x in zip(sizes, rows, levels, strict=True))
    description.checks["Effective rows"] = "; ".join(arms)
    description.extras["effective_sample_size"] = float(sizes.sum())
    parameters = len(fit.theta["q"])
    for size, count, level in zip(sizes, rows, levels, strict=True):
        arm = f"{fit.design.treatment.name} = {level}"
        fit.doubts.extend(uneven_weights(size, count, parameters, arm))
    if negative.sum():
        description.notes.append(
            f"{negative.sum():,.0f} rows have a negative weight. A treatment bridge is no inverse "
            "probability, so that is allowed, but it means that the fit extrapolates."
        )
