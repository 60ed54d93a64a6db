"""A spline bridge that need not be unique."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcireg.arguments import Data, EvalEnv, PerRow, Seed
from pcireg.errors import DataError, PCIError, check_count
from pcireg.formula.design import Design, Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.models.base import shared_parameters
from pcireg.models.nonparametric.base import FittedStack, NonparametricModel, check_positive
from pcireg.models.nonparametric.expansion import Averaged
from pcireg.models.nonparametric.sieve_equations import Bases, candidates, choose, solve
from pcireg.models.nonparametric.splines import SCOPES
from pcireg.parallel import progress_bar

_BANDS = (
    "Limits count sampling error, and allow for the ridge on products with the dose. They do not "
    "count the choice of basis or what it cannot fit, and may be too short at sharp bends."
)
_ADDITIVE = (
    "The basis has no products with covariates, so it can miss effects that vary with two "
    "inputs jointly. Use fewer covariates, or compare with kernel."
)


class Sieve(NonparametricModel):
    """The debiased sieve estimator of Zhang, Li, Miao and Tchetgen Tchetgen (2023)."""

    _name, _title = "sieve", "Proximal spline sieve, debiased"

    def __init__(
        self,
        design: Design,
        df: int | None,
        interaction_df: int | None,
        penalty: float | None,
        **shared: Any,
    ) -> None:
        for option, value, least in (("df", df, 1), ("interaction_df", interaction_df, 0)):
            if value is not None:
                check_count(option, value, least)
        if penalty is not None and check_positive("penalty", penalty) >= 1:
            raise PCIError(f"penalty is a squared correlation, so below 1, not {penalty!r}.")
        self._df, self._interaction_df, self._penalty = df, interaction_df, penalty
        super().__init__(design, **shared)

    @classmethod
    @shared_parameters
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        folds: int = 5,
        seed: Seed = 0,
        df: int | None = None,
        interaction_df: int | None = None,
        penalty: float | None = None,
        ranks: bool = True,
        progress: bool = True,
        treatment: str | None = None,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = 0,
    ) -> Sieve:
        """A spline outcome bridge of a size chosen from the data, which need not be unique.

        There may be more W than Z, or more than the confounder has dimensions. List each variable
        once: the basis has natural cubic splines of each, and products of pairs. A discrete
        treatment has one bridge for each level. The summary shows what was chosen.

        Parameters
        ----------
        {shared}
        folds : int
            For choosing the basis. With ``cov_type="cluster"`` they hold whole clusters.
        seed : int, Generator or None
            Draws the folds. With None a fresh one is drawn, and shown.
        df : int, optional
            The functions in each numeric variable's spline; 1 is a line. Z has one more.
        interaction_df : int, optional
            The same for each factor of a product; 0 leaves products out.
        penalty : float, optional
            Between 0 and 1: functions of W whose squared correlation with Z's basis is well
            below this count as undetermined, and shrink to zero.
        ranks : bool
            Read each numeric proxy as the normal scores of its ranks, so that skew does no harm
            and no monotone change of it alters the fit. Unless ``df`` is given, a skewed dose has
            its splines on a logarithmic scale. False keeps the scales as they are.
        progress : bool
            Show progress once the fit has taken two seconds.

        Returns
        -------
        Model
            Unfitted; call ``.fit()``.

        Examples
        --------
        >>> sim = pci.datasets.nonlinear(2000, seed=0, model="redundant")
        >>> res = pci.sieve("y ~ a + x | w1 + w2 | z", sim.data).fit()
        >>> abs(res.ate - sim.ate) < 3 * res.ate_se
        True
        """
        design = build_design(
            formula, data, Needs("sieve"), caller_namespace(eval_env),
            treatment=treatment, weights=weights, subset=subset, missing=missing,
        )  # fmt: skip
        shared = {"folds": folds, "seed": seed, "progress": progress, "ranks": ranks}
        return cls(design, df, interaction_df, penalty, **shared)

    def _stack(self, design: Design) -> FittedStack:
        inputs = self._inputs(design)
        rows, cells = self._tuning_rows(design, inputs, np.random.default_rng(self._seed))
        options = candidates(inputs, self._df, self._interaction_df)
        fewest = np.bincount(inputs.rows.arm).min()
        if 2 * options[0].size > fewest:
            raise DataError(
                f"The smallest basis on offer has {options[0].size} functions, too many for "
                f"{fewest} rows in an arm. Use fewer covariates, or lower df and interaction_df."
            )
        with progress_bar(len(options) + 1, "Sieve fit", self._progress) as bar:
            bases = choose(options, cells, self._penalty, bar.update)
            block, penalties = solve(inputs, bases, self._penalty)
        score = Averaged(block)
        lacks_products = "x" in inputs.variables and (not bases.interaction_df or bases.scope == 2)
        score.notes = (_BANDS,) * (inputs.arms == 1) + (_ADDITIVE,) * lacks_products
        shown = ", ".join(dict.fromkeys(f"{value:.3g}" for value in penalties))
        facts = {
            "Tuning": self._tuning_text(design, rows) if len(options) > 1 else "one basis on offer",
            "Basis": self._basis_text(bases) + " in each arm" * (inputs.arms > 1),
            "Penalty": shown + " (given)" * (self._penalty is not None),
        }
        return FittedStack([block], score, block.bridge, facts)

    def _basis_text(self, bases: Bases) -> str:
        text = f"df {bases.df}" + " (given)" * (self._df is not None)
        text += f"; interaction_df {bases.interaction_df}"
        text += " (given)" * (self._interaction_df is not None)
        text += f", for {SCOPES[bases.scope]}" if bases.interaction_df else ""
        return f"{text}; {len(bases.bridge)} functions and {len(bases.critic)} instruments"


sieve = Sieve.from_formula
