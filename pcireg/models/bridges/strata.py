"""Bridges that are fitted in some of the rows, such as one arm or the controls of a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pcireg.data.columns import Array
from pcireg.diagnostics.strength import WEAK_BELOW, Strength, canonical_correlations, proxy_strength
from pcireg.errors import IdentificationError, WeakProxyWarning, listed, warn
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Layout
from pcireg.gmm.fit import Fit
from pcireg.gmm.trust import uneven_weights
from pcireg.moments.block import Theta, cross, largest_gaps, scaled_rows
from pcireg.moments.indexed import Equations, Product, RowValue
from pcireg.moments.penalty import Penalty, penalise
from pcireg.results.describe import check_imbalance
from pcireg.results.record import Description

_DEPENDENT = 1e-11
"""The least eigenvalue of a stratum's products, as a share of the largest."""


@dataclass(frozen=True)
class Stratum:
    """The rows with one value of the treatment or of the outcome, under one formula."""

    formula: int
    column: Literal["a", "y"]
    value: int
    label: str
    """As in "a = 1"."""
    layout: Layout
    """Its `gram` is of these rows alone, and has no outcome."""
    share: float
    effective_rows: float

    @classmethod
    def of(cls, design: Design, formula: int, column: Literal["a", "y"], value: int) -> Stratum:
        """One pass."""

        def sums(chunk: Chunk) -> tuple[Array, float, float]:
            columns = chunk.of(formula).matrix
            weights = chunk.weights * (getattr(chunk, column) == value)
            return cross(columns, weights, columns), weights.sum(), weights @ weights

        treatment, layout = design.treatment, design.layouts[formula]
        label = f"{layout.formula.outcome} = {value}"
        if column == "a":
            label = f"{treatment.name} = {(treatment.levels or ())[value]}"
        products, total, squares = design.total(sums)
        if not total:
            raise IdentificationError(f"No row has {label}. Check subset= and the weights.")
        layout = replace(layout, gram=products / total)
        return cls(formula, column, value, label, layout, total / design.n, total**2 / squares)

    def members(self, chunk: Chunk) -> Array:
        return (getattr(chunk, self.column) == self.value).astype(float)

    def dependent(self, part: str) -> list[str]:
        """Columns of a part that are constant in these rows, or combinations of each other."""
        values, axes = np.linalg.eigh(self.layout.products(part, part))
        if values[0] > _DEPENDENT * values[-1]:
            return []
        basis, scale = self.layout.basis(part), self.layout.scale[self.layout.positions(part)]
        sizes = np.abs(basis.to_user @ axes[:, 0] / scale)[1:]  # all but the intercept
        return [n for n, s in zip(basis.names[1:], sizes, strict=True) if s > 1e-4 * sizes.max()]

    def require_full_rank(self) -> Stratum:
        if names := self.dependent("h") or self.dependent("k"):
            raise IdentificationError(
                f"Among the rows with {self.label}, {listed(names)} is constant or redundant, so a "
                "bridge cannot be fitted there. Merge rare levels, leave their rows out with "
                "subset=, or use fewer terms."
            )
        return self

    def strength(self) -> Strength:
        layout = self.layout
        rows, sizes = self.effective_rows - layout.size("x"), (layout.size("w"), layout.size("z"))
        return Strength.of(canonical_correlations(layout), rows, sizes)


class StratumBridge(Equations):
    """A function of one part's columns, whose `residual` is orthogonal to another part's."""

    def __init__(self, name: str, title: str, stratum: Stratum, own: str, other: str) -> None:
        self.name, self.title, self.stratum = name, title, stratum
        self._own, self._other, layout = own, other, stratum.layout
        self.params, self.instruments = layout.basis(own).prefixed(f"{name}."), layout.basis(other)
        self._gram = layout.products(other, other)
        self._projection: Array | None = None
        self.weight = np.linalg.inv(self._gram) / stratum.share**2

    def without_spare_moments(self) -> None:
        """Use the regressors' least-squares fits as instruments, as two-stage least squares does.

        For a bridge whose spare moments nearly repeat another's, which would spoil the J test.
        """
        if self.is_overidentified and self.penalty is None:
            layout = self.stratum.layout
            products = layout.products(self._other, self._own)
            self._projection = np.linalg.solve(self._gram, products)
            self._gram = products.T @ self._projection
            self.instruments = layout.basis(self._own)
            self.weight = np.linalg.pinv(self._gram) / self.stratum.share**2

    def regressors(self, chunk: Chunk) -> Array:
        return chunk.of(self.stratum.formula).part(self._own)

    def balanced(self, chunk: Chunk) -> Array:
        """The instruments."""
        columns = chunk.of(self.stratum.formula).part(self._other)
        return columns if self._projection is None else columns @ self._projection

    def predictor(self, chunk: Chunk, theta: Theta) -> RowValue:
        return RowValue.predictor(self.name, self.regressors(chunk), theta)

    def residual(self, chunk: Chunk, theta: Theta) -> RowValue:
        raise NotImplementedError

    def products(self, chunk: Chunk, theta: Theta) -> list[Product]:
        return [(self.residual(chunk, theta), self.balanced(chunk))]

    def gaps(self, means: Array) -> Sequence[tuple[str, float]]:
        """Mean moments in standard deviations of their columns, the largest first."""
        return largest_gaps(self.instruments, self._gram, means)

    def explain_singular(self) -> str:
        return (
            f"{self.title}: the equations do not determine the parameters. Z and W may be "
            f"unrelated among the rows with {self.stratum.label}. Use other proxies or fewer terms."
        )


class StratumWeights(StratumBridge):
    """A treatment bridge: weights in Z that balance W, each beside the formula's first part."""

    rows_called = "rows"

    def __init__(self, name: str, title: str, stratum: Stratum) -> None:
        super().__init__(name, title, stratum, "k", "h")

    def weights(self, chunk: Chunk, theta: Theta) -> RowValue:
        """Zero outside the stratum."""
        raise NotImplementedError

    def cells(self, chunk: Chunk) -> Array:
        """Rows by the groups that are weighted, each to a level that a ridge leaves free."""
        return self.stratum.members(chunk)[:, None]

    def cell_labels(self, design: Design) -> list[str]:
        return [self.stratum.label]

    def even_residual(self, chunk: Chunk) -> Array:
        """The residual if no column moved the weights."""
        raise NotImplementedError

    def with_penalty(self, design: Design, strength: Penalty) -> None:
        def terms(chunk: Chunk) -> Array:
            return scaled_rows(self.balanced(chunk), self.even_residual(chunk))

        if strength:
            penalise(self, design, strength, self.regressors, self.cells, terms)

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        gaps = self.gaps(means)
        shown = ", ".join(f"{name} ({gap:+.3g})" for name, gap in gaps[:4])
        cause = f"At the closest point these stay unbalanced, in standard deviations: {shown}."
        if abs(gaps[0][1]) < 1e-6:
            cause = "Its coefficients run off: some rows may have no counterpart in the other arm."
        return (
            f"{self.title}: no root could be found. {cause} "
            'Use penalty="auto", which always solves; or fewer terms.'
        )


def check_strata_proxies(design: Design, strata: Sequence[Stratum], words: Description) -> None:
    """Report the proxies' strength where it is least, and warn if they are weak there."""
    proxy_strength(design)  # refuses a W that is a copy of Z
    strength, label = min(((s.strength(), s.label) for s in strata), key=lambda pair: pair[0].f)
    correlations = ", ".join(f"{value:.3f}" for value in strength.correlations)
    words.checks["Z-W correlation"] = f"{correlations} (partial, canonical, with {label})"
    words.checks["Proxy strength"] = f"F = {strength.f:.2f} with {label}"
    if strength.is_weak:
        words.notes.append(
            f"Weak proxies: among the rows with {label}, the smallest partial canonical "
            f"correlation of Z and W is {strength.correlations[-1]:.3f} (F = {strength.f:.2f}, "
            f"below {WEAK_BELOW:g}), so the estimate may be biased and its interval too short. Use "
            "fewer or stronger proxies."
        )
        warn(WeakProxyWarning, words.notes[-1])


def describe_strata_weights(fit: Fit, description: Description, if_uncorrected: str = "") -> None:
    """Add each treatment bridge's effective rows, and any ridge with the imbalance it leaves.

    ``if_uncorrected`` is as in `check_imbalance`.
    """
    design, imbalance, worst = fit.design, 0.0, ("", 0.0)
    ridges: set[float] = set()
    for part in fit.solution.solved.values():
        if not isinstance(bridge := part.block, StratumWeights):
            continue
        label = f"Effective {bridge.rows_called}, {bridge.name}"
        description.checks[label] = _effective_rows(fit, bridge)
        if bridge.penalty is not None and bridge.weight is not None:
            rows = design.n * design.sample.weight_ratio
            imbalance += rows * float(part.means @ bridge.weight @ part.means)
            name, gap = bridge.gaps(part.means)[0]
            worst = max(worst, (f"{name} under {bridge.name}", gap), key=lambda pair: abs(pair[1]))
            ridges.add(bridge.ridge)
    if ridges:
        strengths = " and ".join(f"{ridge:g}" for ridge in sorted(ridges))
        description.facts["Penalty on q"] = f"ridge of {strengths}"
        description.checks["Left unbalanced"] = (
            f"at most {worst[1]:+.3f} SDs, in {worst[0]}; chi-square {imbalance:.2f} in all"
        )
        check_imbalance(description, worst, imbalance, if_uncorrected)


def _effective_rows(fit: Fit, bridge: StratumWeights) -> str:
    def sums(chunk: Chunk) -> Array:
        weights = bridge.weights(chunk, fit.theta).values * chunk.weights
        return np.array([weights, weights**2, weights < 0, chunk.weights > 0]) @ bridge.cells(chunk)

    texts = []
    for label, (total, squares, negative, rows) in zip(
        bridge.cell_labels(fit.design), fit.design.total(sums).T, strict=True
    ):
        size = total**2 / squares
        texts.append(f"{size:,.0f} of {rows:,.0f} with {label}")
        texts[-1] += f" ({negative:,.0f} with a negative weight)" if negative else ""
        fit.doubts.extend(uneven_weights(size, rows, len(bridge.params), label))
    return "; ".join(texts)
