"""Every public name. Type checkers import this file; `pcireg` reads it, and imports on use."""

# ruff: noqa: F401
from pcireg import datasets, plots
from pcireg.diagnostics.anderson_rubin import ConfidenceSet
from pcireg.diagnostics.report import Diagnostics
from pcireg.diagnostics.sensitivity import Sensitivity
from pcireg.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FailedDrawsWarning,
    FewClustersWarning,
    FormulaError,
    IdentificationError,
    PCIError,
    PCIWarning,
    RedundantColumnWarning,
    ShortIntervalWarning,
    WeakProxyWarning,
    WideDesignWarning,
)
from pcireg.graphs.check import GraphCheck, check_graph
from pcireg.graphs.search import GraphProxies, proxies_from_graph
from pcireg.models.bridges.base import WeightedResults
from pcireg.models.bridges.custom_bridge import custom_bridge
from pcireg.models.bridges.doubly_robust import doubly_robust
from pcireg.models.bridges.gcomp import gcomp
from pcireg.models.bridges.ols2s import ols2s
from pcireg.models.bridges.outcome_bridge import outcome_bridge
from pcireg.models.bridges.saturated import saturated
from pcireg.models.bridges.treatment_bridge import treatment_bridge
from pcireg.models.bridges.unconfounded import unconfounded
from pcireg.models.case_control.case_control import case_control
from pcireg.models.case_control.results import CaseControlResults
from pcireg.models.diagnose import diagnose
from pcireg.models.incomplete.bounds import BoundsResults, bounds
from pcireg.models.incomplete.single_proxy import single_proxy
from pcireg.models.invalid.adaptive import AdaptiveResults, adaptive
from pcireg.models.invalid.fortified import FortifiedResults, fortified
from pcireg.models.learners.dml import dml
from pcireg.models.learners.results import DMLResults
from pcireg.models.mediation.hidden_mediator import hidden_mediator
from pcireg.models.mediation.mediation import mediation
from pcireg.models.mediation.results import MediationResults
from pcireg.models.negative_controls import negative_controls
from pcireg.models.nonparametric.kernel import kernel
from pcireg.models.nonparametric.results import NonparametricResults
from pcireg.models.nonparametric.sieve import sieve
from pcireg.models.outcome_wide.many_outcomes import many_outcomes
from pcireg.models.plans.longitudinal import longitudinal
from pcireg.models.plans.results import LongitudinalResults
from pcireg.models.selection.results import ProxySelection
from pcireg.models.selection.select_proxies import select_proxies
from pcireg.models.survival.hazard_results import HazardResults
from pcireg.models.survival.hazards2s import hazards2s
from pcireg.models.survival.survival import SurvivalResults, survival
from pcireg.models.synthetic.results import SyntheticResults
from pcireg.models.synthetic.synthetic_control import synthetic_control
from pcireg.models.two_stage.glm2s import glm2s
from pcireg.reporting.compare import Comparison, compare
from pcireg.reporting.monte_carlo import monte_carlo
from pcireg.reporting.power import power
from pcireg.results.base import Results
from pcireg.results.bootstrap import Bootstrap
from pcireg.results.conditional.effects import ConditionalEffects
from pcireg.results.curves import Curves
from pcireg.results.effects import Effect
from pcireg.results.estimates import Estimates
from pcireg.results.first_stage import FirstStage
from pcireg.results.loading import load
from pcireg.results.many import ManyOutcomesResults
from pcireg.results.pooling import PooledResults, pool
from pcireg.results.rubin import PooledEffect
from pcireg.tables import Table
