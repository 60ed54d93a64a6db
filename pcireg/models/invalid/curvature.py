"""A check that the terms written for each Z leave no curve in the fortified bridge's residuals."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from pcireg.data.columns import Array
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.formula.text import quoted
from pcireg.gmm.fit import Fit
from pcireg.models.invalid.candidates import candidate_columns
from pcireg.models.invalid.fortified_equations import FortifiedEquations
from pcireg.models.invalid.products import whitener
from pcireg.moments.block import Block, Sums, Theta, cross, scaled_rows

CURVED_BELOW = 0.01


def _curves(values: Array, weights: Array) -> Array:
    """The square and cube of the centred ranks. Being bounded, they keep the test's size."""
    position = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(position, weights) / weights.sum()
    ranks = (2 * np.cumsum(shares) - shares - 1)[position]
    return np.column_stack([ranks**2, ranks**3])


class _Leftovers(Block):
    """The covariances of Y - h - l with curves that are orthogonal to l's basis."""

    name, title = "curvature", "Curvature"
    linear = separable = True
    reported = False

    def __init__(self, bridge: FortifiedEquations, curves: Array) -> None:
        self.bridge, self.curves = bridge, curves
        self.params = self.instruments = Basis.plain([f"c{i}" for i in range(curves.shape[1])])

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        residuals = self.bridge.residuals(chunk, theta)
        return scaled_rows(self.curves[chunk.rows], residuals) - theta[self.name]

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        return chunk.weights @ self.moments(chunk, theta), {
            self.name: -chunk.weights.sum() * np.eye(len(self.params)),
            self.bridge.name: -cross(self.curves[chunk.rows], chunk.weights, chunk.h),
        }


def _unwritten_curves(design: Design, bridge: FortifiedEquations) -> dict[str, Array]:
    """For each proxy whose terms do not already span every function of it."""
    whole, curves = design.whole("fortified"), {}
    for name, own in candidate_columns(design.layout, "z", "fortified").items():
        values = whole.columns[name]
        if isinstance(values, np.ndarray) and len(np.unique(values)) > len(own) + 1:
            curves[name] = _curves(values, whole.weights)
    if not curves:
        return {}
    joined = np.hstack(list(curves.values()))

    def basis(chunk: Chunk) -> Array:
        return bridge.products(chunk, lower_only=True) @ bridge.to_basis

    slopes = design.total(lambda c: cross(basis(c), c.weights, joined[c.rows])) / design.n
    rest = np.hsplit(joined - design.by_row(lambda chunk: basis(chunk) @ slopes), len(curves))
    whitened = (r @ whitener(cross(r, whole.weights, r) / design.n, np.ones(2)) for r in rest)
    return {name: own for name, own in zip(curves, whitened, strict=True) if own.shape[1]}


def curvature_pvalues(fit: Fit) -> dict[str, float]:
    """By proxy, with Bonferroni's factor. Empty if no direct effect can be curved."""
    bridge = fit.solution.block("h", FortifiedEquations)
    curves = _unwritten_curves(fit.design, bridge) if bridge.absorbed else {}
    units = fit.units or fit.design.n
    if not curves or units <= 3:
        return {}
    gaps, covariance = fit.further([_Leftovers(bridge, np.hstack(list(curves.values())))])
    pvalues, stop = {}, 0
    for name, columns in curves.items():
        df = columns.shape[1]
        own = slice(stop, stop := stop + df)
        wald = gaps[own] @ np.linalg.pinv(covariance[own, own]) @ gaps[own]
        hotelling = fdtrc(df, units - df, wald * (units - df) / (df * (units - 1)))
        pvalues[name] = min(len(curves) * float(hotelling), 1.0)
    return pvalues


def richer_terms(design: Design, names: list[str]) -> str:
    """What to write next for these proxies: squares first, and then splines."""
    groups = candidate_columns(design.layout, "z", "fortified")
    widest = max(len(groups[name]) for name in names)
    codes = [quoted(name) for name in names]
    if widest == 1:
        return f"Add {' + '.join(f'I({code}**2)' for code in codes)} to the Z terms"
    splines = " + ".join(f"bs({code}, df={widest + 2})" for code in codes)
    return f"Write {splines} in place of those proxies' terms"
