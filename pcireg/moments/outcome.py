"""The outcome bridge h: E[(Y - h(W, A, X)) k(Z, A, X)] = 0, and the proximal g-formula."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pcireg.data.columns import Array
from pcireg.errors import DataError
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.formula.treatment import Level, Shift
from pcireg.moments.block import Block, RowSlope, Sums, Theta, cross, scaled_rows
from pcireg.moments.levels import AtLevels
from pcireg.moments.links import link_of, mean_and_slope
from pcireg.moments.means import Score, Slope, share_of


class OutcomeEquations(Block):
    """h is an inverse link of W and part 1. With ``controls_only`` it is fitted where A = 0."""

    name = "h"
    title = "Outcome bridge"
    step: Array | None = None
    """The regressors at a binary treatment's level 1 less those at 0, if all rows share that."""

    def __init__(
        self, design: Design, link: str = "identity", formula: int = 0, controls_only: bool = False
    ) -> None:
        self.link, self.formula, self.controls_only = link, formula, controls_only
        self.layout = layout = design.layouts[formula]
        self.params, self.instruments = layout.basis("h"), layout.basis("k")
        self.linear = link == "identity"
        self.weight = np.linalg.inv(layout.products("k", "k")) / layout.gram[-1, -1]

    def start(self, theta: Theta) -> Array:
        return link_of(self.link, self.layout.y_center) * self.layout.constant("h")

    def value(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]:
        """h at the chunk's treatment, and its derivative."""
        own = chunk.of(self.formula)
        mean, slope = mean_and_slope(self.link, own.once(self._predictor, theta[self.name]))
        return mean, (self.name, slope, own.h)

    def _predictor(self, chunk: Chunk, params: Array) -> Array:
        predictor = chunk.h @ params
        predictor.flags.writeable = False
        return predictor

    def in_both_arms(self, chunk: Chunk, theta: Theta) -> tuple[Array, list[Slope]] | None:
        """h at level 1 less h at level 0, from the observed rows and `step` alone."""
        if self.step is None or type(self).value is not OutcomeEquations.value:
            return None
        own, gap = chunk.of(self.formula), self.step @ theta[self.name]
        steps = np.broadcast_to(self.step, own.h.shape)
        if self.linear:
            return np.full(own.n, gap), [(self.name, np.ones(own.n), steps)]
        untreated = own.once(self._predictor, theta[self.name]) - own.a * gap
        low, low_slope = mean_and_slope(self.link, untreated)
        high, high_slope = mean_and_slope(self.link, untreated + gap)
        change = high_slope - low_slope
        slopes = [(self.name, change, own.h), (self.name, high_slope - own.a * change, steps)]
        return high - low, slopes

    def _instruments(self, chunk: Chunk) -> Array:
        columns = chunk.of(self.formula).k
        return scaled_rows(columns, 1 - chunk.a) if self.controls_only else columns

    def classical_residuals(self, chunk: Chunk, theta: Theta) -> tuple[Array, Array] | None:
        if not self.linear or self.controls_only:
            return None
        return chunk.y - self.value(chunk, theta)[0], self._instruments(chunk)

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        return scaled_rows(self._instruments(chunk), chunk.y - self.value(chunk, theta)[0])

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        instruments, (mean, (_, slope, columns)) = (
            self._instruments(chunk),
            self.value(chunk, theta),
        )
        total = (chunk.weights * (chunk.y - mean)) @ instruments
        return total, {self.name: -cross(instruments, chunk.weights * slope, columns)}

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope]:
        name, slope, columns = self.value(chunk, theta)[1]
        return [(name, scaled_rows(self._instruments(chunk), -slope), columns)]

    def weight_rows(self, chunk: Chunk) -> Array | None:
        if self.controls_only:
            return None
        return self._instruments(chunk) * np.sqrt(self.layout.gram[-1, -1])

    def known_means(self, theta: Theta) -> Sums | None:
        if not self.linear or self.controls_only:
            return None
        products = self.layout.products("k", "h")
        fitted = products @ (theta[self.name] - self.start(theta))
        return self.layout.products("k", "y")[:, 0] - fitted, {self.name: -products}

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        # A bridge inside (0, 1) is at its steepest a step in W, which W's noise then flattens.
        noisy = " W may also be too noisy for any bridge between 0 and 1." * (self.link == "logit")
        return (
            f"The outcome bridge with the {self.link} link has no solution that could be found: "
            "its coefficients run off, or its equations stay unmet. The proxies may be weak, or "
            "the outcome may be constant within a level of a covariate or of the treatment."
            f'{noisy} Use fewer proxies or terms, or link="identity".'
        )


class OutcomeModel(Protocol):
    """What a score needs of h. An outcome regression serves as well as a bridge."""

    name: str
    params: Basis
    formula: int
    linear: bool
    controls_only: bool

    def value(self, chunk: Chunk, theta: Theta) -> tuple[Array, Slope]: ...


class GFormula(Score):
    """E[Y(a)] = E[h(W, a, X)]."""

    def __init__(self, bridge: OutcomeModel) -> None:
        self.bridge = bridge
        if bridge.controls_only:
            self.estimands = ("att",)

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        share = share_of(chunk, among)
        if self.bridge.controls_only and level == among:
            return share * chunk.y, []
        mean, (name, slope, columns) = self.bridge.value(chunk.at(level), theta)
        return share * mean, [(name, share * slope, columns)]

    def binary_effect(self, chunk: Chunk, theta: Theta) -> tuple[Array, list[Slope]] | None:
        bridge = self.bridge
        return bridge.in_both_arms(chunk, theta) if isinstance(bridge, OutcomeEquations) else None

    def at_every_level(self, chunk: Chunk, theta: Theta) -> AtLevels | None:
        bridge = self.bridge
        if type(bridge).value is not OutcomeEquations.value or bridge.controls_only:
            return None
        assert isinstance(bridge, OutcomeEquations)
        own = chunk.of(bridge.formula)
        return AtLevels.of(own, own.layout.parts["h"], bridge.link, bridge.name, theta[bridge.name])

    def constant_difference(
        self, design: Design, reference: Level, treated: Level
    ) -> dict[str, Array] | None:
        bridge = self.bridge
        if not bridge.linear or bridge.controls_only:
            return None
        slopes = constant_columns_difference(design, bridge.formula, reference, treated)
        return None if slopes is None else {bridge.name: slopes}


def constant_columns_difference(
    design: Design, formula: int, reference: Level, treated: Level, part: str = "h"
) -> Array | None:
    """The change in a part's inner columns between two treatments, if all rows share it."""
    layout, treatment = design.layouts[formula], design.treatment
    for term in layout.terms(part):
        if set(term).isdisjoint(treatment.factors):
            continue
        factor = layout.factors[term[0]]
        if len(term) > 1 or (treatment.is_column and len(factor.variables) > 1):
            return None
        if isinstance(treated, Shift) and treatment.is_column and not factor.is_plain:
            return None
    if isinstance(treated, Shift) and isinstance(reference, Shift):
        treated, reference = treated.by, reference.by  # exact, however large the row's own dose
    row = design.first_row().of(formula)
    try:
        change = (row.at(treated).coded() - row.at(reference).coded())[:, 0]
    except DataError:  # another part has a term such as log(dose), undefined at zero
        return None
    return change[layout.positions(part)] @ layout.basis(part).to_user
