"""The proximal estimate against ordinary regression adjustment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.diagnostics.partial import Columns, Setting, whitener
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.treatment import Level
from pcireg.gmm.fit import EFFECT, Fit, user_influence
from pcireg.gmm.intervals import wald_frame
from pcireg.gmm.solver import mean_sums
from pcireg.moments.block import Theta
from pcireg.moments.levels import AtLevels
from pcireg.moments.means import Means, Score, Slope, Target, share_of, targets_for
from pcireg.moments.outcome import constant_columns_difference
from pcireg.tables import Table, table

COVARIATES, EVERYTHING = "covariates", "covariates and proxies"


def change_in(columns: slice, target: Target, chunk: Chunk) -> Array:
    """Each row's change in some inner columns, from the reference treatment to the other."""
    assert target.reference is not None
    return (
        chunk.at(target.treated).matrix[:, columns] - chunk.at(target.reference).matrix[:, columns]
    )


def mean_change(design: Design, columns: slice, target: Target) -> tuple[Array, float]:
    """One pass: the mean of `change_in` among the target's rows, and their share of all rows."""

    def sums(chunk: Chunk) -> tuple[Array, float]:
        weights = chunk.weights * share_of(chunk, target.among)
        return weights @ change_in(columns, target, chunk), float(weights.sum())

    changes, total = design.total(sums)
    return changes / total, total / design.n


class _Fitted(Score):
    """The value of a regression on some inner columns, whose slopes are the block "slopes"."""

    def __init__(self, columns: slice) -> None:
        self.columns = columns

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        share, regressors = share_of(chunk, among), chunk.at(level).matrix[:, self.columns]
        return share * (regressors @ theta["slopes"]), [("slopes", share, regressors)]

    def at_every_level(self, chunk: Chunk, theta: Theta) -> AtLevels | None:
        return AtLevels.of(chunk, self.columns, "identity", "slopes", theta["slopes"])


def _is_constant(design: Design, target: Target) -> bool:
    assert target.reference is not None
    levels = target.reference, target.treated
    return all(constant_columns_difference(design, 0, *levels, part) is not None for part in "hk")


@dataclass(frozen=True)
class Adjusted:
    """Effects from the least-squares regression of the outcome on some inner columns."""

    columns: slice
    means: Means | None
    """None if every row has the same effects, so that averaging adds no error."""
    slopes: Array
    representers: Array
    """For each effect, coefficients of the weights that turn the outcome into its estimate."""
    estimates: Array
    shares: Array
    bias_scale: float
    """The residual's standard deviation times that of the first effect's weights."""

    @classmethod
    def of(cls, design: Design, columns: slice, *targets: Target) -> Adjusted:
        gram, labels = design.layout.gram, list(map(str, range(len(targets))))
        basis = whitener(gram[columns, columns])
        slopes = basis @ (basis.T @ gram[columns, -1])
        theta, means = {"slopes": slopes, EFFECT: np.zeros(len(labels))}, None
        if len(targets) > 1 and _is_constant(design, targets[0]):
            one_row = Means(
                EFFECT, labels, _Fitted(columns), [replace(t, among=None) for t in targets]
            )
            jacobians = one_row.sums(design.first_row(), theta)[1]
        else:
            means = Means(EFFECT, labels, _Fitted(columns), targets)
            jacobians = mean_sums(design, means, theta)[1]
        shares = -jacobians[EFFECT].diagonal()
        changes = jacobians["slopes"] / shares[:, None]
        representers = changes @ basis @ basis.T
        unexplained = max(gram[-1, -1] - slopes @ gram[columns, -1], 0.0)
        scale = float(np.sqrt(unexplained * (changes[0] @ representers[0])))
        return cls(columns, means, slopes, representers, changes @ slopes, shares, scale)

    @property
    def estimate(self) -> float:
        """The first effect."""
        return float(self.estimates[0])

    def influences(self, chunk: Chunk) -> Array:
        """Rows by effects."""
        regressors = chunk.matrix[:, self.columns]
        residuals = chunk.y - chunk.layout.y_center - regressors @ self.slopes
        values = (self.representers @ regressors.T * residuals).T
        if self.means is not None:
            theta = {"slopes": self.slopes, EFFECT: self.estimates}
            values += self.means.moments(chunk, theta) / self.shares
        return values

    def influence(self, chunk: Chunk) -> Array:
        """On the first effect."""
        return self.influences(chunk)[:, 0]


def all_columns(setting: Setting) -> slice:
    layout = setting.design.layout
    return slice(0, len(layout.kept)) if setting.has_z else layout.parts["h"]


def _influences(proximal: Columns, adjusted: Sequence[Adjusted], chunk: Chunk) -> Array:
    own, others = proximal(chunk).T.copy(), [a.influences(chunk).T for a in adjusted]
    return np.vstack([*others, *(own - other for other in others)]).T


def against_adjustment(setting: Setting, fit: Fit) -> Table:
    """Both estimators are stacked, so the difference's error holds whichever is right."""
    assert fit.stack.score is not None
    design, effect = setting.design, fit.solution.solved[EFFECT]
    targets = targets_for(fit.stack.score.estimands[0], design.treatment.contrasts())
    sets = {COVARIATES: design.layout.parts["x"], EVERYTHING: all_columns(setting)}
    adjusted = [Adjusted.of(design, columns, *targets) for columns in sets.values()]
    proximal = fit.solution.row_values(user_influence([effect]))
    influences = partial(_influences, proximal, adjusted)
    spread, clusters = setting.cov_type.long_run_variances(setting.design, influences)
    variances = spread * setting.factor(fit.k_explicit, clusters) / design.n
    se, difference_se = np.sqrt(variances).reshape(2, -1)
    estimates = np.concatenate([a.estimates for a in adjusted])
    differences = np.tile(effect.params, len(sets)) - estimates
    index = pd.Index(list(sets), name="adjusted for")
    if len(targets) > 1:
        index = pd.MultiIndex.from_product([index, pd.Index(effect.block.params.names)])
        index.names = ["adjusted for", "effect"]
    test = wald_frame(index, differences, difference_se, 0.05, setting.df)
    test.loc[difference_se <= 1e-9 * se, "pvalue"] = np.nan  # the estimators are one and the same
    columns = {"estimate": estimates, "se": se, "difference": differences}
    frame = pd.DataFrame(columns | {"difference_se": difference_se}, index)
    frame["pvalue"] = test["pvalue"]
    title = "Linear regression adjustment, and the proximal estimate less it"
    return table(frame, title, _notes(setting, frame))


def _notes(setting: Setting, frame: pd.DataFrame) -> list[str]:
    differs = frame.index[frame["pvalue"] < 0.05].get_level_values(0).unique()
    note = (
        "The proximal estimate does not differ from regression adjustment at the 5% level. That "
        "does not show that there is no confounding: the test may have little power."
    )
    if len(differs):
        note = (
            "At the 5% level the proximal estimate differs from adjustment for the "
            f"{', and for the '.join(differs)}. Unmeasured confounding would do that; so would an "
            "invalid proxy, or a wrong form of either model."
        )
    classical = "The comparison with adjustment has no classical form, so its errors are HC1."
    return [note] if setting.is_robust else [note, classical]
