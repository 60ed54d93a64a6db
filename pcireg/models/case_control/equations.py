"""The bridges of Li et al. (2022), and the odds ratio that they give."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pcireg.data.columns import Array
from pcireg.errors import IdentificationError, listed
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.gmm.fit import EFFECT
from pcireg.models.bridges.strata import Stratum, StratumBridge, StratumWeights
from pcireg.moments.block import Block, Sums, Theta, cross
from pcireg.moments.indexed import Averages, Product, RowValue
from pcireg.moments.links import link_of
from pcireg.moments.means import LinearEffects
from pcireg.moments.penalty import Penalty

LOG_ODDS_RATIO = "log_odds_ratio"
_ODDS = "odds"


def arms_of(chunk: Chunk) -> Array:
    return np.column_stack([1 - chunk.a, chunk.a])


class OddsBridge(StratumBridge):
    """E[((1 - Y) h - Y) k] = 0: among the controls, h has the odds of being a case as its mean."""

    def __init__(self, controls: Stratum, link: str) -> None:
        super().__init__("h", "Outcome bridge, for the odds", controls, "h", "k")
        self.link, self.linear = link, link == "identity"
        self.params = controls.layout.basis("h")

    def start(self, theta: Theta) -> Array:
        return link_of(self.link, 1 / self.stratum.share - 1) * self.stratum.layout.constant("h")

    def odds(self, chunk: Chunk, theta: Theta) -> RowValue:
        """h at the chunk's treatment among the controls; zero among the cases."""
        controls = 1 - chunk.y
        return (self.predictor(chunk, theta) * controls).through(self.link) * controls

    def residual(self, chunk: Chunk, theta: Theta) -> RowValue:
        return self.odds(chunk, theta) - chunk.y

    def diagnose_no_root(self, design: Design, means: Array, theta: Theta) -> str:
        cause = (
            "The proxies may be weak, or some terms may predict the outcome perfectly. A discrete "
            'W may need a bridge below 0, which link="identity" allows.'
        )
        if names := Stratum.of(design, self.stratum.formula, "y", 1).dependent("k"):
            cause = (
                f"Among the cases, {listed(names)} is constant or redundant, as when a level has "
                "no case. Merge such levels, or leave their rows out with subset=."
            )
        return (
            f"The outcome bridge has no root that could be found. {cause} Otherwise use fewer "
            'terms, or method="weighting", which does without this bridge.'
        )


class ControlWeights(StratumWeights):
    """E[(1 - Y) (q b - b at A = 1 - b at A = 0)] = 0, for instruments b in W and part 1.

    With s = 2A - 1, q is ``1 + exp(s * linear)`` or ``s * linear``. If ``is_signed``, b is s times
    the columns, and q balances the arms. Without s, the two arms' derivatives for a slope nearly
    cancel, so that the equations often have no root.
    """

    rows_called = "controls"

    def __init__(self, design: Design, controls: Stratum, form: str, is_signed: bool) -> None:
        super().__init__("q", "Treatment bridge, among the controls", controls)
        self.linear, self.is_signed = form == "linear", is_signed
        sizes, totals = design.total(
            lambda c: (
                c.weights @ self.cells(c),
                cross(self.regressors(c), c.weights, self.cells(c)),
            )
        )
        if not sizes.all():
            raise IdentificationError("One arm has no controls, so nothing can be weighted to it.")
        self._even = sizes.sum() / sizes
        odds = np.full(2, np.log(sizes[0] / sizes[1]))
        self._predictors = self._even * [-1, 1] if self.linear else odds
        gram = controls.layout.products("k", "k") * sizes.sum()
        self._start = np.linalg.solve(gram, totals @ self._predictors)

    def start(self, theta: Theta) -> Array:
        return self._start

    def with_penalty(self, design: Design, strength: Penalty) -> None:
        super().with_penalty(design, strength)
        if self.linear and self.penalty is not None:  # the predictor is a weight, not its logarithm
            self.penalty /= np.mean(self._predictors**2)

    def of_all_rows(self, chunk: Chunk, theta: Theta) -> RowValue:
        signed = self.predictor(chunk, theta) * (2 * chunk.a - 1)
        return signed if self.linear else signed.exp() + 1

    def weights(self, chunk: Chunk, theta: Theta) -> RowValue:
        return self.of_all_rows(chunk, theta) * (1 - chunk.y)

    def cells(self, chunk: Chunk) -> Array:
        return arms_of(chunk) * (1 - chunk.y)[:, None]

    def cell_labels(self, design: Design) -> list[str]:
        name, levels = design.treatment.name, design.treatment.levels or ()
        return [f"{name} = {level}" for level in levels]

    def even_residual(self, chunk: Chunk) -> Array:
        return self.cells(chunk) @ self._even

    def products(self, chunk: Chunk, theta: Theta) -> list[Product]:
        untreated_sign = -1.0 if self.is_signed else 1.0
        signs = arms_of(chunk) @ [untreated_sign, 1.0]
        own = chunk.of(self.stratum.formula)
        goal = own.at(1).h + untreated_sign * own.at(0).h
        return [(self.weights(chunk, theta) * signs, own.h), (RowValue(chunk.y - 1), goal)]

    def gaps(self, means: Array) -> Sequence[tuple[str, float]]:
        """The moments are means over all rows, and the balance is among the controls."""
        return super().gaps(means / self.stratum.share)

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        message = super().explain_no_root(means, theta)
        if self.is_signed:
            return f'{message} A discrete Z may need weights below 1, which form="linear" allows.'
        return f'{message.partition(" Use ")[0]} Use moments="balancing", the default.'


def _mean_odds(
    h: OddsBridge | None, q: ControlWeights | None, level: int, chunk: Chunk, theta: Theta
) -> RowValue:
    """Its mean is the controls' share times their mean odds of being a case at that level."""
    if q is None:
        assert h is not None
        return h.odds(chunk.at(level), theta)
    weights = q.of_all_rows(chunk, theta) * (chunk.a == level)
    if h is None:
        return weights * chunk.y
    odds = h.odds(chunk.at(level), theta)
    return odds - weights * (odds - chunk.y)


class LogRatio(LinearEffects):
    """The logarithm of the ratio of the two mean odds, in closed form."""

    title = "Conditional effect"

    def __init__(self, advice: str) -> None:
        self.name, self.advice = EFFECT, advice
        self.params = self.instruments = Basis.plain([LOG_ODDS_RATIO])

    def known_means(self, theta: Theta) -> Sums:
        odds = theta[_ODDS]
        if not (odds > 0).all():
            arm = ("reference", "treated")[int(np.argmin(odds))]
            raise IdentificationError(
                f"The odds of being a case at the {arm} level are estimated as not positive, so "
                f"there is no odds ratio. The cases may be too few or the proxies too weak. "
                f"{self.advice}"
            )
        gap = np.log(odds[1] / odds[0]) - theta[self.name]
        return gap, {_ODDS: (np.array([-1.0, 1.0]) / odds)[None], self.name: -np.eye(1)}


def odds_ratio_blocks(h: OddsBridge | None, q: ControlWeights | None) -> list[Block]:
    functions = {f"odds[{level}]": partial(_mean_odds, h, q, level) for level in (0, 1)}
    odds = Averages(_ODDS, "Mean odds", functions)
    odds.reported = False  # they reflect the sampling, and would be read as the population's
    bridges = [bridge for bridge in (h, q) if bridge is not None]
    advice = 'Use fewer terms, or method="outcome" with link="log", whose odds are positive.'
    return [*bridges, odds, LogRatio(advice)]
