"""Whether ordinary adjustment finds effects that cannot be there."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow
from pcireg.data.columns import Array
from pcireg.diagnostics.adjustment import mean_change
from pcireg.diagnostics.associations import JOINT
from pcireg.diagnostics.partial import Columns, part_one, scaled_columns, wald_pvalue
from pcireg.errors import FormulaError, check_alpha, check_choice, with_checked_keywords
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.formula.layout import Basis, Layout
from pcireg.gmm.covariance import read_cov_type
from pcireg.gmm.fit import EFFECT, Fit, Stack, fit_stack
from pcireg.gmm.intervals import standard_errors, wald_frame
from pcireg.gmm.solver import is_invertible
from pcireg.gmm.trust import degrees_of_freedom, doubts_of, warn_of
from pcireg.models.base import shared_parameters
from pcireg.moments.block import Block, RowSlope, Sums, Theta, cross, scaled_rows
from pcireg.moments.means import LinearEffects, targets_for
from pcireg.tables import Table, table

_ON_W, _OF_Z = "treatment on W", "Z on outcome"
_STATISTICS = ["estimate", "se", "pvalue", "lower", "upper"]


class _Regression(Block):
    linear = True

    def __init__(
        self, name: str, response: Callable[[Chunk], Array], regressors: Columns, size: int
    ) -> None:
        self.name, self.title = name, f"The regression for {name}"
        self._response, self._regressors = response, regressors
        self.params = self.instruments = Basis.plain([f"{name}, {i}" for i in range(size)])

    def _residuals(self, chunk: Chunk, theta: Theta) -> tuple[Array, Array]:
        columns = self._regressors(chunk)
        return self._response(chunk) - columns @ theta[self.name], columns

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        residuals, columns = self._residuals(chunk, theta)
        return scaled_rows(columns, residuals)

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        residuals, columns = self._residuals(chunk, theta)
        total = (chunk.weights * residuals) @ columns
        return total, {self.name: -cross(columns, chunk.weights, columns)}

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope]:
        columns = self._regressors(chunk)
        return [(self.name, -columns, columns)]


def _w_column(position: int, chunk: Chunk) -> Array:
    return scaled_columns(chunk, "w")[:, position]


def _outcome(chunk: Chunk) -> Array:
    return chunk.y - chunk.layout.y_center


def _with_z(positions: list[int], chunk: Chunk) -> Array:
    return np.hstack([chunk.x, scaled_columns(chunk, "z")[:, positions]])


def _pure_terms(layout: Layout, part: str) -> list[list[int]]:
    """The columns of each term that holds proxies alone; ``a:w`` is no negative control."""
    proxies, columns = set(getattr(layout.roles, part)), dict[tuple[str, ...], list[int]]()
    for position, term in enumerate(layout.terms(part)):
        if all(proxies.issuperset(layout.factors[code].variables) for code in term):
            columns.setdefault(term, []).append(position)
    return list(columns.values())


def _stack(design: Design) -> tuple[Stack, list[tuple[str, str]]]:
    """Every regression, then the effects that should be zero, with their labels."""
    layout, treatment, size = design.layout, design.treatment, design.layout.size("x")
    targets = targets_for("ate", treatment.contrasts())
    changes = [mean_change(design, layout.parts["x"], target)[0] for target in targets]
    endings = [
        f" ({treatment.describe(*pair)})" * (len(targets) > 1) for pair in treatment.contrasts()
    ]
    blocks: list[Block] = []
    effects: dict[tuple[str, str], tuple[str, Array]] = {}
    names, scales = layout.names("w"), layout.scale[layout.positions("w")]
    for i in (position for term in _pure_terms(layout, "w") for position in term):
        blocks.append(_Regression(f"W: {names[i]}", partial(_w_column, i), part_one, size))
        for ending, change in zip(endings, changes, strict=True):
            effects[_ON_W, names[i] + ending] = blocks[-1].name, change / scales[i]
    names, scales = layout.names("z"), layout.scale[layout.positions("z")]
    for term in _pure_terms(layout, "z"):
        width = size + len(term)
        blocks.append(_Regression(f"Z: {names[term[0]]}", _outcome, partial(_with_z, term), width))
        for i, picked in zip(term, np.eye(width)[size:], strict=True):
            effects[_OF_Z, names[i]] = blocks[-1].name, picked * scales[i]
    if not effects:
        raise FormulaError(
            f"{layout.formula.text!r} has no negative control that stands in a term of its own. "
            "Write 'outcome ~ treatment + covariates | W terms | Z terms', with either or both."
        )
    slopes = {block.name: np.zeros((len(effects), len(block.params))) for block in blocks}
    for row, (name, slope) in enumerate(effects.values()):
        slopes[name][row] = slope
    closing = LinearEffects(EFFECT, [": ".join(key) for key in effects], slopes)
    return Stack([*blocks, closing]), list(effects)


def _joint_pvalue(fit: Fit, values: Array, covariance: Array, df: int | None) -> float:
    if not is_invertible(covariance) or (fit.clusters or np.inf) <= len(values) + 1:
        return np.nan
    statistic, count = float(values @ np.linalg.solve(covariance, values)), len(values)
    if df is None:
        return wald_pvalue(statistic, count, None)
    rest = df - count + 1  # Hotelling's, as the covariance has only df degrees of freedom
    return wald_pvalue(statistic * rest / df, count, rest) if rest > 0 else np.nan


def _verdict(pvalue: float, alpha: float) -> str:
    if np.isnan(pvalue):
        return "There are too few rows or clusters to test these controls together."
    if pvalue < alpha:
        return (
            f"At the {100 * alpha:g}% level, adjustment finds an effect that should not be there. "
            "It leaves confounding, unless a control is invalid or the covariates' form is wrong."
        )
    return (
        f"At the {100 * alpha:g}% level no bias is detected. That does not show that there is "
        "none: the controls may miss the confounder. See how large an effect the limits allow."
    )


@with_checked_keywords
@shared_parameters
def negative_controls(
    formula: str,
    data: Data,
    *,
    treatment: str | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    eval_env: EvalEnv = 0,
    cov_type: str = "HC0",
    cov_kwds: CovKeywords = None,
    use_t: bool | None = None,
    alpha: float = 0.05,
) -> Table:
    """Look for bias in ordinary adjustment: an "effect" of the treatment on W, or of Z.

    Each column of W is regressed on the treatment and covariates, and the outcome on those and
    one term of Z at a time, by least squares. One kind of proxy is enough: write
    ``"y ~ a + x | w"`` or ``"y ~ a + x | | z"``. Products of a proxy with the treatment or a
    covariate are not tested.

    Parameters
    ----------
    {shared}
    cov_type, cov_kwds, use_t
        As in ``fit``, but for "nonrobust".
    alpha : float
        The level of the verdict, and one minus that of the limits.

    Returns
    -------
    Table
        A DataFrame indexed by ``check`` and ``proxy``, with ``estimate``, ``se``, ``pvalue``,
        ``lower`` and ``upper`` in the data's units. The last row, ``("(all)", "")``, is one test
        of all the others, and a note gives its verdict.

    Examples
    --------
    >>> found = pci.negative_controls("y ~ a + x | w | z", pci.datasets.linear(2000, seed=0).data)
    >>> bool(found.loc[("treatment on W", "w"), "lower"] > 0)
    True
    """
    check_choice("use_t", use_t, (None, True, False))
    check_alpha(alpha)
    design = build_design(
        formula, data, Needs("negative_controls", required=""), caller_namespace(eval_env),
        treatment=treatment, weights=weights, subset=subset, missing=missing,
    )  # fmt: skip
    design, errors = read_cov_type(design, cov_type, cov_kwds)
    stack, labels = _stack(design)
    fit = fit_stack(design, stack, errors)
    effects = fit.solution.solved[EFFECT]
    values, covariance = effects.params, fit.covariance([effects])
    df = degrees_of_freedom(fit) if (errors.prefers_t if use_t is None else use_t) else None
    index = pd.MultiIndex.from_tuples(labels, names=["check", "proxy"])
    frame = wald_frame(index, values, standard_errors(covariance), alpha, df)[_STATISTICS].copy()
    frame.loc[(JOINT, ""), "pvalue"] = pvalue = _joint_pvalue(fit, values, covariance, df)
    title = f"Negative controls, by linear adjustment: {design.n:,} rows, {fit.describe_errors()}"
    return table(frame, title, [_verdict(pvalue, alpha), *warn_of(fit, doubts_of(fit))])
