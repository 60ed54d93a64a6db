"""Kernel bridges that tune themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from importlib.util import find_spec
from itertools import chain
from typing import Any

import numpy as np

from pcireg.arguments import Data, EvalEnv, PerRow, Seed
from pcireg.errors import PCIError, check_choice, check_count, listed
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.formula.treatment import Shift
from pcireg.models.base import shared_parameters
from pcireg.models.nonparametric.base import FittedStack, NonparametricModel, check_positive
from pcireg.models.nonparametric.doses import DoseScore, Independent, Split
from pcireg.models.nonparametric.expansion import Averaged, BridgeScore, CrossFitted, Linearised
from pcireg.models.nonparametric.inputs import Cells, Inputs
from pcireg.models.nonparametric.kernel_equations import as_observed
from pcireg.models.nonparametric.kernel_fits import Summed, cross_fit, mean_score, outcome_bridge
from pcireg.models.nonparametric.kernel_tuning import METHODS, Overrides, Tuned, tune
from pcireg.models.nonparametric.nystrom import Landmarks
from pcireg.parallel import progress_bar

_TITLES = {
    "minimax": "Proximal minimax kernel, cross-fitted and doubly robust",
    "two_stage": "Proximal kernel two-stage regression",
    "moment": "Proximal kernel moment restriction",
}
_MOST_LANDMARKS = 300
_BANDS = (
    "Limits count sampling error, and allow for smoothing bias from the roughness of the "
    "fitted bridge. They do not count the tuning, and may be too short at sharp bends."
)


def _by_key(option: str, value: Any, keys: list[str], plain: list[str]) -> dict[str, float]:
    """An override as a dict; a lone number goes to the keys in ``plain``."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        return dict.fromkeys(plain, check_positive(option, value))
    if unknown := [key for key in value if key not in keys]:
        raise PCIError(f"For this model {option} takes {listed(keys)}, not {listed(unknown)}.")
    return {key: check_positive(f"{option}[{key!r}]", given) for key, given in value.items()}


class Kernel(NonparametricModel):
    """Bridges in a reproducing kernel Hilbert space, through Nystrom features."""

    _name = "kernel"

    def __init__(
        self,
        design: Design,
        method: str | None,
        repeats: int,
        landmarks: int | None,
        tuning: Mapping[str, Any],
        **shared: Any,
    ) -> None:
        if find_spec("sklearn") is None:
            raise ImportError("Kernel fits need scikit-learn; run: pip install scikit-learn")
        super().__init__(design, **shared)
        is_continuous = design.treatment.levels is None
        self._method = ("two_stage" if is_continuous else "minimax") if method is None else method
        check_choice("method", self._method, METHODS)
        check_count("repeats", repeats, 1)
        if landmarks is not None:
            check_count("landmarks", landmarks, 1)
        is_minimax = self._method == "minimax"
        if repeats > 1 and not is_minimax:
            raise PCIError('repeats applies to cross-fitting, which only method="minimax" does.')
        self._title, self._repeats, self._landmarks = _TITLES[self._method], repeats, landmarks
        has_covariates = (~design.layout.involves_treatment("x")).sum() > 1
        groups = list("w" + "z" * is_minimax + "a" * is_continuous + "x" * int(has_covariates))
        bridges = ["h", "q"] if is_minimax else ["h"]
        bandwidths = _by_key("bandwidth", tuning.get("bandwidth"), [*groups, "critic"], groups)
        penalties = [
            _by_key(option, tuning.get(option), bridges, bridges)
            for option in ("penalty", "critic_penalty")
        ]
        self._fixed = {b: Overrides(bandwidths, *(p.get(b) for p in penalties)) for b in bridges}

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        method: str | None = None,
        folds: int = 5,
        repeats: int = 1,
        seed: Seed = 0,
        bandwidth: float | Mapping[str, float] | None = None,
        penalty: float | Mapping[str, float] | None = None,
        critic_penalty: float | Mapping[str, float] | None = None,
        landmarks: int | None = None,
        ranks: bool = True,
        progress: bool = True,
        treatment: str | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> Kernel:
        """Kernel bridges of no set form, tuned on held-out rows, in time linear in n.

        List each variable once: curves and interactions are found from the data. The summary
        shows what tuning chose. Needs scikit-learn.

        Parameters
        ----------
        {shared}
        method : {"minimax", "two_stage", "moment"}, optional
            "minimax" (Ghassami et al. 2022; Kallus et al. 2021), the default for a discrete
            treatment, fits h and q and cross-fits the doubly robust score; for a continuous one
            it gives a doubly robust curve. "two_stage", the default for a continuous one, and
            "moment" (Mastouri et al. 2021) average h alone.
        folds : int
            For tuning and cross-fitting. With ``cov_type="cluster"`` they hold whole clusters.
        repeats : int
            Cross-fit over this many random splits, and average each row's scores.
        seed : int, Generator or None
            Draws the folds and landmarks. With None a fresh one is drawn, and shown.
        bandwidth : float or dict, optional
            In multiples of the median distance between rows: one for every input of the bridges,
            or by group, with the keys "w", "z", "x" and "a". The key "critic" is for the
            functions that test a bridge's equations. What is not given is chosen.
        penalty, critic_penalty : float or dict, optional
            The ridge on a bridge and on its critic (the first stage of "two_stage"), against a
            sum over rows. One number, or one for each of the keys "h" and "q". For "moment" the
            critic's ridge enters only the score by which the rest is tuned.
        landmarks : int, optional
            The number of Nystrom features: by default 100 plus the root of n, up to 300.
        ranks : bool
            Read each numeric proxy as the normal scores of its ranks, so that skew does no harm
            and no monotone change of it alters the fit. A skewed dose is smoothed on a
            logarithmic scale, and reported on its own. False keeps the scales as they are.
        progress : bool
            Show progress once the fit has taken two seconds.

        Returns
        -------
        Model
            Unfitted; call ``.fit()``.

        Examples
        --------
        >>> sim = pci.datasets.nonlinear(1500, seed=0)
        >>> res = pci.kernel("y ~ a + x | w | z", sim.data).fit()
        >>> abs(res.ate - sim.ate) < 3 * res.ate_se
        True
        """
        design = build_design(
            formula, data, Needs("kernel"), caller_namespace(eval_env),
            treatment=treatment, weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        tuning = {"bandwidth": bandwidth, "penalty": penalty, "critic_penalty": critic_penalty}
        shared = {"folds": folds, "seed": seed, "progress": progress, "ranks": ranks}
        return cls(design, method, repeats, landmarks, tuning, **shared)

    def _inputs(self, design: Design) -> Inputs:
        return Inputs(design, self._ranks, log_dose=True)

    def _stack(self, design: Design) -> FittedStack:
        inputs, rng = self._inputs(design), np.random.default_rng(self._seed)
        with progress_bar(len(self._fixed) + self._repeats, "Kernel fit", self._progress) as bar:
            tuned, facts = self._tune(design, inputs, rng, bar.update)
            splits = self._splits(design, inputs, tuned["h"], rng, bar.update)
            first, checks = next(splits), dict[str, str]()
            block, splits = outcome_bridge(inputs, first), chain([first], splits)
            score: BridgeScore = Averaged(block)
            if self._method == "minimax":
                repeats = f", {self._repeats} repeats" * (self._repeats > 1)
                facts["Cross-fitting"] = f"{self._folds} folds{repeats}"
                if inputs.arms > 1:
                    score, checks = _by_arm(block, splits, tuned["q"])
                else:
                    score = _by_dose(design, block, splits, tuned["q"])
                    facts["Dose window"] = score.describe_window()
        score.notes = () if isinstance(score, CrossFitted) else (_BANDS,)
        return FittedStack([block], score, block.bridge, facts, checks)

    def _splits(
        self,
        design: Design,
        inputs: Inputs,
        h: Tuned,
        rng: np.random.Generator,
        tick: Callable[[], Any],
    ) -> Iterator[Summed]:
        """The sums of h over each split into folds; over one fold if nothing is cross-fitted."""
        for _ in range(self._repeats):
            if self._method == "minimax":
                yield Summed(h, self._cells(design, inputs, rng))
            else:
                whole = Cells(inputs.rows, np.zeros(design.n, int), (inputs.fitted_arms, 1))
                yield Summed(h, whole)
            tick()

    def _tune(
        self, design: Design, inputs: Inputs, rng: np.random.Generator, tick: Callable[[], Any]
    ) -> tuple[dict[str, Tuned], dict[str, str]]:
        rows, cells = self._tuning_rows(design, inputs, rng)
        count = self._landmarks or min(100 + int(np.sqrt(design.n)), _MOST_LANDMARKS)
        if count > len(rows) and self._landmarks:
            raise PCIError(f"landmarks cannot exceed the {len(rows):,} rows used for tuning.")
        landmarks = {
            proxy: Landmarks.choose(seen, inputs.of_bridge(proxy), count, int(rng.integers(2**31)))
            for proxy, seen in (("w", rows), ("z", rows[rows.arm < inputs.fitted_arms]))
        }
        tuned, facts = {}, {"Tuning": self._tuning_text(design, rows)}
        goals = {"h": None, "q": as_observed if inputs.arms > 1 else Independent(inputs.rows)}
        for name, fixed in self._fixed.items():
            tuned[name] = tune(
                self._method, name, inputs, rows, cells, landmarks, fixed, goals[name]
            )
            facts |= _chosen(tuned[name], fixed)
            tick()
        return tuned, facts


def _by_arm(
    block: Linearised, splits: Iterator[Summed], q: Tuned
) -> tuple[CrossFitted, dict[str, str]]:
    """The score, and how much the splits disagree."""
    inputs, rows, effects = block.bridge.inputs, block.rows, []

    def scores() -> Iterator[CrossFitted]:
        for h in splits:
            one = cross_fit(block, h, q)
            corrections = np.bincount(rows.arm, rows.weights * one.correction)
            totals = rows.weights @ one.h + corrections[: inputs.fitted_arms]
            if inputs.fitted_arms == 1:  # the ATT, but for its sign and a constant
                effects.append(totals / (rows.weights @ rows.arm))
            else:
                effects.append((totals[1:] - totals[0]) / len(rows))
            yield one

    score = mean_score(scores())
    if len(effects) == 1:
        return score, {}
    spreads = ", ".join(f"{value:.3g}" for value in np.std(effects, axis=0, ddof=1))
    return score, {"Between splits": f"standard deviation {spreads}"}


def _by_dose(design: Design, block: Linearised, splits: Iterator[Summed], q: Tuned) -> DoseScore:
    inputs = block.bridge.inputs
    one_more = design.by_row(lambda chunk: inputs.at(chunk, Shift(1.0)).groups["a"])
    fitted = (Split.of(inputs.rows, one_more, h, q) for h in splits)
    return DoseScore(block, design.by_row(lambda chunk: chunk.a), fitted)


def _chosen(tuned: Tuned, fixed: Overrides) -> dict[str, str]:
    def shown(value: float, is_given: object) -> str:
        return f"{value:.3g}" + " (given)" * bool(is_given)

    features, critic = tuned.features, tuned.critic
    widths = (f"{g} {shown(v, g in fixed.bandwidths)}" for g, v in features.bandwidths.items())
    critic_width = shown(next(iter(critic.bandwidths.values())), "critic" in fixed.bandwidths)
    return {
        {"h": "Outcome bridge", "q": "Treatment bridge"}[tuned.bridge]: (
            f"{len(features.landmarks)} landmarks; bandwidth {', '.join(widths)}; "
            f"penalty {shown(tuned.penalty, fixed.penalty)}"
        ),
        f"Critic of {tuned.bridge}": (
            f"{len(critic.landmarks)} landmarks; bandwidth {critic_width}; "
            f"penalty {shown(tuned.critic_penalty, fixed.critic_penalty)}"
        ),
    }


kernel = Kernel.from_formula
