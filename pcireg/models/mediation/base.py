"""What the two mediation models share: their options, checks and summary."""

from __future__ import annotations

from pcireg.errors import IdentificationError, PCIError
from pcireg.formula.design import Design
from pcireg.gmm.fit import Fit
from pcireg.models.bridges.base import BridgeModel, require_intercept
from pcireg.models.bridges.strata import (
    StratumBridge,
    check_strata_proxies,
    describe_strata_weights,
)
from pcireg.models.mediation.nested import EFFECTS, MEANS
from pcireg.models.mediation.results import MediationResults
from pcireg.moments.penalty import Penalty, read_penalty
from pcireg.results.record import Description, Section


def check_options(method: str, penalty: Penalty, treatment_formula: str | None) -> None:
    if read_penalty(penalty) and method == "outcome":
        raise PCIError(
            'penalty is for the treatment bridges, and method="outcome" has none. Use '
            'method="multiply_robust", or leave it out.'
        )
    if treatment_formula is not None and method != "multiply_robust":
        raise PCIError(
            'treatment_formula is for method="multiply_robust", which has both kinds of bridge. '
            "Use that, or leave it out."
        )


class MediationModel(BridgeModel[MediationResults]):
    """Bridges within each arm. Those of the outcome use the first formulas, and q the last."""

    def __init__(self, design: Design, method: str, penalty: Penalty) -> None:
        self._method, self._q_penalty = method, read_penalty(penalty)
        self._takes_penalty = method != "outcome"
        super().__init__(design)

    def _check_bridges(self, design: Design, h: range, q: range) -> None:
        """``h`` and ``q`` are the formulas of each kind of bridge."""
        require_intercept(design, self._constructor)
        try:
            for bridge, formulas, unused in (("h", h, "weighting"), ("q", q, "outcome")):
                for formula in formulas if self._method != unused else ():
                    design.require_instruments(bridge, design.position(formula, untreated=True))
        except IdentificationError as error:
            advice = " With treatment_formula= each kind of bridge can have proxies of its own."
            is_shared = self._method == "multiply_robust" and h == q
            raise IdentificationError(f"{error}{advice * is_shared}") from None

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        strata = [block.stratum for block in fit.stack.blocks if isinstance(block, StratumBridge)]
        check_strata_proxies(fit.design, strata, description)

    def _describe(self, fit: Fit, description: Description) -> None:
        super()._describe(fit, description)
        description.facts["Method"] = self._method.replace("_", " ") + ", fitted within each arm"
        describe_strata_weights(fit, description)
        del description.sections[1:]  # up to ten bridges, whose coefficients stay in params
        if "NIE" in description.effects:
            description.sections = [
                Section("Natural direct, indirect and total effects", list(EFFECTS)),
                Section("Mean potential outcomes", list(MEANS)),
            ]
