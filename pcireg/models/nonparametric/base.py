"""What `kernel` and `sieve` share: the formulas that they take, folds, and checks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from pcireg.arguments import CovKeywords, Seed
from pcireg.data.columns import Array
from pcireg.diagnostics.strength import WEAK_BELOW, proxy_strength
from pcireg.errors import (
    DataError,
    ExtrapolationWarning,
    FewClustersWarning,
    FormulaError,
    PCIError,
    ShortIntervalWarning,
    UnavailableError,
    WeakProxyWarning,
    check_choice,
    check_count,
    listed,
    warn,
)
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.parser import Term
from pcireg.gmm.covariance import read_cov_type
from pcireg.gmm.fit import Fit, Stack
from pcireg.gmm.solver import Options
from pcireg.gmm.survey import Replicates
from pcireg.gmm.two_way import TwoWay
from pcireg.models.base import Model
from pcireg.models.bridges.base import require_intercept
from pcireg.models.nonparametric.expansion import Expansion
from pcireg.models.nonparametric.inputs import BATCH, Cells, Inputs, Rows, draw_folds, training
from pcireg.models.nonparametric.overlap import Arm, poor_overlap, unseen_step, weigh_arms
from pcireg.models.nonparametric.results import NonparametricResults, score_of
from pcireg.models.nonparametric.splines import curved_strength
from pcireg.parallel import entropy_of
from pcireg.results.first_stage import FirstStage
from pcireg.results.record import Description

_TUNING_ROWS = 10_000
_TUNING_ROWS_PER_ARM = 1_000
_SPARE_ROWS = 20
_CLUSTERS_PER_INPUT = 20


@dataclass(frozen=True)
class FittedStack(Stack):
    """A stack with the bridge behind it, and what tuning chose."""

    bridge: Expansion | None = None
    facts: dict[str, str] = field(default_factory=dict)
    checks: dict[str, str] = field(default_factory=dict)
    arms: list[Arm] = field(default_factory=list)
    """Filled in as the fit is described, which a bootstrap draw is not."""


def check_positive(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise PCIError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def check_terms(design: Design, method: str) -> None:
    """Each term must be an input of one kind: the treatment, a covariate, or a proxy."""
    layout, treatment, formula = design.layout, design.treatment, design.layout.formula
    require_intercept(design, method)

    def variables(term: Term) -> set[str]:
        return {name for code in term for name in layout.factors[code].variables}

    own = {treatment.name} if treatment.is_column else variables((treatment.name,))
    mixed = [term for term in formula.x if own & variables(term) and own != variables(term)]
    mixed += [term for term in formula.w + formula.z if variables(term) & set(layout.roles.x)]
    if mixed:
        raise FormulaError(
            f"{method} finds interactions by itself. Take {listed(map(':'.join, mixed))} out of "
            "the formula, and list each variable once."
        )
    if treatment.levels is None and layout.involves_treatment("x").sum() > 1:
        raise FormulaError(
            f"{method} finds the shape of the dose-response curve by itself. Give "
            f"{treatment.name!r} as one plain term."
        )


class NonparametricModel(Model[NonparametricResults]):
    """A model whose ``_stack`` tunes and solves its bridges, and returns a `FittedStack`."""

    _name: str

    def __init__(self, design: Design, folds: int, seed: Seed, progress: bool, ranks: bool) -> None:
        check_count("folds", folds, 2)
        check_choice("progress", progress, (True, False))
        check_choice("ranks", ranks, (True, False))
        self._ranks = ranks
        self._folds, self._seed, self._progress = int(folds), entropy_of(seed), progress
        super().__init__(replace(design, chunk_rows=BATCH))

    def _check(self, design: Design) -> None:
        check_terms(design, self._name)

    def _inputs(self, design: Design) -> Inputs:
        return Inputs(design, self._ranks)

    def _fitted(
        self, cov_type: str, cov_kwds: CovKeywords, use_t: bool | None, options: Options
    ) -> NonparametricResults:
        if str(cov_type).lower() in ("hac", "nonrobust"):
            raise PCIError(
                f'{self._name} takes cov_type "HC0", "HC1", "HC3", "cluster", "jackknife" or '
                '"survey". Random folds would break up a time series: for one, pass long blocks '
                "of time as the clusters."
            )
        if isinstance(read_cov_type(self._design, cov_type, cov_kwds)[1].plan, Replicates | TwoWay):
            raise PCIError(
                f"{self._name} keeps each cluster within one fold, which neither replicate weights "
                'nor two-way clusters allow. Give one column as "groups", and any "strata".'
            )
        return super()._fitted(cov_type, cov_kwds, use_t, options)

    def _cells(
        self,
        design: Design,
        inputs: Inputs,
        rng: np.random.Generator,
        chosen: Array | None = None,
    ) -> Cells:
        """Fresh folds of all rows, or of those chosen for tuning."""
        rows, clusters = inputs.rows, design.cluster_codes()
        if chosen is not None:
            rows = rows[chosen]
            if clusters is not None:
                clusters = np.unique(clusters[chosen], return_inverse=True)[1]
        units = len(rows) if clusters is None else int(clusters.max()) + 1
        if units < self._folds:
            kind = "rows" if clusters is None else "clusters"
            raise DataError(f"{units} {kind} cannot fill {self._folds} folds; lower folds=.")
        fold = draw_folds(rows.arm, clusters, self._folds, rng)
        cells = Cells(rows, fold, (inputs.fitted_arms, self._folds), memo=chosen is not None)
        counts = training(cells.sums(len)).min(axis=1)
        widths = {name: values.shape[1] for name, values in rows.groups.items()}
        needed = _SPARE_ROWS + sum(widths.values()) - min(widths["w"], widths["z"])
        if counts.min() < needed:
            treatment = design.treatment
            level = treatment.levels and treatment.levels[counts.argmin()]
            among = f" with {treatment.name} = {level}" * (inputs.arms > 1)
            raise DataError(
                f"Outside one fold there are only {counts.min():.0f} rows{among}, and a bridge "
                f"with these inputs needs at least {needed}. Use fewer covariates, more folds, or "
                "a parametric model such as ols2s."
            )
        return cells

    def _tuning_rows(
        self, design: Design, inputs: Inputs, rng: np.random.Generator
    ) -> tuple[Rows, Cells]:
        """Rows in random order, and their folds. A large sample is tuned on a part of it."""
        rarest = np.bincount(inputs.rows.arm).min() / design.n
        chosen = rng.permutation(design.n)[: max(_TUNING_ROWS, int(_TUNING_ROWS_PER_ARM / rarest))]
        return inputs.rows[chosen], self._cells(design, inputs, rng, chosen)

    def _tuning_text(self, design: Design, rows: Rows) -> str:
        unit = "rows" if design.cluster_codes() is None else "clusters"
        part = f", on {len(rows):,} rows" * (len(rows) < design.n)
        return f"{self._folds} folds of {unit}{part}; seed {self._seed}"

    @staticmethod
    def _fitted_bridge(fit: Fit) -> Expansion:
        assert isinstance(fit.stack, FittedStack) and fit.stack.bridge is not None
        return fit.stack.bridge

    def _bridge(self, fit: Fit) -> Callable[[Chunk], Array]:
        return self._fitted_bridge(fit)

    def _first_stage(self, fit: Fit, use_t: bool) -> FirstStage:
        raise UnavailableError(f"{self._name} has no first stage with coefficients to report.")

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        """Spare proxies are allowed, so only a lack of any relation is cause for a warning."""
        linear = proxy_strength(fit.design)
        shown = ", ".join(f"{value:.3f}" for value in linear.correlations)
        description.checks["Z-W correlation"] = f"{shown} (linear, partial, canonical)"
        f = curved_strength(self._fitted_bridge(fit).inputs, fit.design.sample.weight_ratio)
        description.checks["Proxy strength"] = (
            f"F = {f:.2f} in the strongest direction, linear or curved"
        )
        if f < WEAK_BELOW:
            description.notes.append(
                f"Weak proxies: no line or spline in Z says much about W (F = {f:.2f}, below "
                f"{WEAK_BELOW:g}). The penalty then leaves the confounding in place, and the "
                "interval does not show it. Use stronger proxies."
            )
            warn(WeakProxyWarning, description.notes[-1])
        elif linear.is_weak and len(linear.correlations) > 1:
            description.notes.append(
                f"In one direction Z and W are barely related (linear F = {linear.f:.2f}). The "
                "fit takes that for a spare proxy. If it is instead a further confounder, weakly "
                "measured, its bias remains and the interval does not show it."
            )

    def _describe(self, fit: Fit, description: Description) -> None:
        assert isinstance(fit.stack, FittedStack) and fit.stack.score is not None
        description.facts.update(fit.stack.facts)
        description.checks.update(fit.stack.checks)
        description.checks.pop("Hansen's J test", None)
        description.notes += fit.stack.score.notes
        inputs = self._fitted_bridge(fit).inputs
        if message := _beyond_the_data(fit.design, inputs):
            description.notes.append(message)
            warn(ExtrapolationWarning, message)
        if message := _too_few_clusters(fit.design, inputs):
            description.notes.append(message)
            warn(FewClustersWarning, message)
        if self._ranks and any(v.scores for part in "wz" for v in inputs.variables[part]):
            description.facts["Scale of proxies"] = "normal scores of their ranks"
        if any(v.dose_scale.offset for v in inputs.variables.get("a", ())):
            description.facts["Scale of dose"] = "logarithmic within the fit, for its skew"
        score = score_of(fit)
        arms = fit.stack.arms
        arms += weigh_arms(fit.design, score, 1 if score.estimands[0] == "att" else None)
        if arms:
            description.checks["Effective rows"] = "; ".join(
                f"{arm.effective:,.0f} of {arm.rows:,} at {arm.level}" for arm in arms
            )
        fit.doubts.extend(doubt for arm in arms for doubt in arm.doubts)

    def _check_intervals(self, fit: Fit) -> list[str]:
        assert isinstance(fit.stack, FittedStack)
        if message := poor_overlap(fit.design, score_of(fit), fit.stack.arms):
            warn(ShortIntervalWarning, message)
            return [message]
        return super()._check_intervals(fit)


def _too_few_clusters(design: Design, inputs: Inputs) -> str | None:
    """A treatment that is given to whole clusters has only as many data points as clusters."""
    clusters, rows = design.cluster_codes(), inputs.rows
    if clusters is None:
        return None
    first = np.unique(clusters, return_index=True)[1]

    def is_shared(values: Array) -> Array:
        return (values == values[first[clusters]]).all(axis=0)

    if not is_shared(rows.groups.get("a", rows.arm)).all():
        return None
    shared = 1 + sum(is_shared(rows.groups[part]).sum() for part in "wzx" if part in rows.groups)
    fewest, needed = np.bincount(rows.arm[first]).min(), _CLUSTERS_PER_INPUT * shared
    if fewest >= needed:
        return None
    return (
        f"The treatment is constant within clusters, and {fewest} of them"
        f"{' in an arm' * (inputs.arms > 1)} are too few for a bridge of no set form in "
        f"{shared} cluster-level input(s), which needs about {needed}. The estimate may be biased "
        "and its interval too short. Use a parametric model such as ols2s."
    )


def _beyond_the_data(design: Design, inputs: Inputs) -> str | None:
    """Where the effect in ``params`` asks a bridge about rows unlike any that it has seen."""
    treatment, rows = design.treatment, inputs.rows
    if treatment.levels is None:
        return unseen_step(design, inputs)
    names = [v.name for v in inputs.variables.get("x", ()) for _ in range(v.width)]
    for arm, level in enumerate(treatment.levels[: inputs.fitted_arms] if names else ()):
        values = rows.groups["x"][rows.arm == arm]
        if (absent := np.flatnonzero(np.ptp(values, axis=0) == 0)).size:
            return (
                f"Some values of {listed(dict.fromkeys(names[i] for i in absent))} never occur "
                f"with {treatment.name} = {level}, so the effect in rows that have them is an "
                "extrapolation. Merge those levels, or leave the rows out."
            )
    return None
