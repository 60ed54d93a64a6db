"""What a synthetic control gives: weights, gaps, conformal intervals and a placebo."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from pcireg.arguments import Contrast, PerRow, Seed
from pcireg.data.columns import Array
from pcireg.errors import (
    ConvergenceError,
    FailedDrawsWarning,
    PCIError,
    ShortIntervalWarning,
    UnavailableError,
    check_alpha,
    check_count,
    warn,
)
from pcireg.formula.design import Design
from pcireg.gmm.fit import in_user_units, reported
from pcireg.gmm.intervals import wald_frame
from pcireg.gmm.trust import NOTE
from pcireg.models.synthetic.conformal import conformal_sets
from pcireg.models.synthetic.dependence import BlockCounts, too_short
from pcireg.models.synthetic.equations import PATH, Gap
from pcireg.models.synthetic.periods import is_post
from pcireg.parallel import repeat
from pcireg.results.base import Results
from pcireg.results.bootstrap import Bootstrap, Refit
from pcireg.results.describe import ESTIMANDS, caveats
from pcireg.results.effects import Effect, read_estimand, read_scale
from pcireg.tables import Table, table

_WITHOUT_CORRECTION = "These rest on the outcome bridge alone; the weights correct only the ATT."


@dataclass(frozen=True)
class _BlockDraw:
    design: Design
    counts: BlockCounts
    refit: Refit

    def __call__(self, rng: np.random.Generator) -> Array | str:
        try:
            drawn = self.design.reweighted(self.counts(rng))
            pairs = zip(drawn.layouts, self.design.layouts, strict=True)
            if any(len(new.kept) < len(old.kept) for new, old in pairs):
                return "IdentificationError"
            return in_user_units(reported(self.refit(drawn)))[1]
        except (PCIError, np.linalg.LinAlgError) as error:
            return type(error).__name__


class SyntheticResults(Results):
    """A fitted `synthetic_control`. ``params`` has the donors' weights, and last ``ATT``."""

    @cached_property
    def _diagnostics(self) -> str:
        return (
            "diagnostics() takes the rows for independent units, and these are periods. See the "
            "summary's checks, res.placebo(start) and pcireg.plots.gaps(res)."
        )

    def _bridge_notes(self) -> list[str]:
        return [_WITHOUT_CORRECTION] * ("q" in self._fit_with_rows("this").theta)

    @property
    def donor_weights(self) -> pd.Series:
        """Each donor's coefficient. They may be negative, and need not add up to one."""
        layout = self._fit_with_rows("donor_weights").design.layout
        names = layout.names("w")
        values = [self._record.params[self._record.names.index(name)] for name in names]
        unquoted = {code: f.variables[0] for code, f in layout.factors.items() if f.is_plain}
        return pd.Series(values, [unquoted.get(name, name) for name in names], name="weight")

    def effect(
        self,
        estimand: str | None = None,
        scale: str = "difference",
        contrast: Contrast | None = None,
        by: PerRow | None = None,
    ) -> Effect:
        """The ATT: the mean effect on the treated unit over the periods after the treatment.

        It is the only effect that the method identifies, so other arguments are refused.
        """
        is_att = read_estimand(estimand) in (None, "att")
        if not is_att or read_scale(scale) != "difference" or not (contrast is by is None):
            raise UnavailableError(
                "A synthetic control gives the ATT alone, as a difference. For a ratio take the "
                "logarithm of every series; for each period use res.conformal()."
            )
        record = self._record
        found = Effect(
            ESTIMANDS["att"], pd.Index(["ATT"]), record.params[-1:], record.covariance[-1:, -1:],
            self._df, is_single=True, notes=caveats(record.description),
        )  # fmt: skip
        return self._as_origin(found, contrast)

    def gaps(self) -> Table:
        """The treated unit against its synthetic control, in every period.

        Returns
        -------
        Table
            By period: ``observed``, ``synthetic``, their difference ``gap``, and ``post``.

        Examples
        --------
        >>> sim = pci.datasets.synth(400, seed=0)
        >>> res = pci.synthetic_control(sim.formula, sim.data, time="t").fit()
        >>> gaps = res.gaps()
        >>> bool(np.isclose(gaps.loc[gaps["post"], "gap"].mean(), res.params["ATT"]))
        True
        """
        fit = self._fit_with_rows("gaps()")
        rows = fit.design.whole()
        synthetic = self.model._bridge(fit)(rows)
        columns = {"observed": rows.y, "synthetic": synthetic, "gap": rows.y - synthetic}
        frame = pd.DataFrame(columns | {"post": rows.a == 1}, self.model._periods)
        title = f"{self._record.description.outcome} against its synthetic control"
        return table(frame, title, self._bridge_notes())

    def effect_path(self, alpha: float = 0.05) -> Table:
        """The fitted effect in each period after the treatment, with pointwise Wald limits.

        It is flat at the ATT unless the formula has a product such as ``post:t``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            By period: ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> data = pci.datasets.synth(400, seed=0).data
        >>> res = pci.synthetic_control("y ~ post + post:t | w1 + w2 | z1 + z2", data).fit()
        >>> res.effect_path().shape
        (200, 4)
        """
        fit = self._fit_with_rows("effect_path()")
        block = fit.solution.block(PATH if PATH in fit.theta else Gap.name, Gap)
        post, places = is_post(fit.design), list(map(self._record.names.index, block.params.names))
        columns = block.columns(fit.design.whole())[post] @ np.linalg.inv(block.params.to_user)
        covariance = self._record.covariance[np.ix_(places, places)]
        se = np.sqrt(np.maximum(((columns @ covariance) * columns).sum(axis=1), 0.0))
        values = columns @ self._record.params[places]
        frame = wald_frame(self.model._periods[post], values, se, alpha, self._df)
        notes = caveats(self._record.description)
        return table(frame[["estimate", "se", "lower", "upper"]], "Fitted effect", notes)

    def conformal(self, alpha: float = 0.05) -> Table:
        """An interval for the effect in each single period after the treatment.

        It holds the effects at which that period's residual would not stand out among the
        earlier ones. It needs stationary residuals, but no long span after the treatment.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. Finite limits need at least ``1 / alpha`` periods
            before the treatment.

        Returns
        -------
        Table
            By period: the ``gap``, the ``pvalue`` of no effect, the exact limits ``lower`` and
            ``upper``, and the number of ``pieces`` of the set that lies between them.

        Examples
        --------
        >>> sim = pci.datasets.synth(400, seed=0)
        >>> res = pci.synthetic_control(sim.formula, sim.data).fit()
        >>> list(res.conformal(alpha=0.1).columns)
        ['gap', 'pvalue', 'lower', 'upper', 'pieces']
        """
        check_alpha(alpha)
        fit = self._fit_with_rows("conformal()")
        if fit.design.is_weighted:
            raise UnavailableError("conformal() treats all periods alike; fit without weights.")
        weight = fit.solution.solved["h"].weight if self.model._weighting == "identity" else None
        post, found = is_post(fit.design), conformal_sets(fit.design, weight, alpha)
        frame = pd.DataFrame(
            found, self.model._periods[post], ["pvalue", "lower", "upper", "pieces"]
        )
        frame.insert(0, "gap", self.gaps()["gap"].to_numpy()[post])
        notes, before = self._bridge_notes(), np.count_nonzero(~post)
        if alpha * (before + 1) <= 1:
            notes.append(
                f"With {before} periods before the treatment no p-value is below 1/{before + 1}, "
                "so the limits are infinite. Use a larger alpha."
            )
        elif np.isinf(frame[["lower", "upper"]]).any(axis=None):
            notes.append(
                "A limit is infinite where the control units lie so far from their earlier values "
                "that the refitted weights can absorb any effect. Take out trends, or use fewer "
                "donors."
            )
        return table(frame, f"Each period's effect, {100 * (1 - alpha):g}% conformal limits", notes)

    def placebo(self, start: Hashable) -> SyntheticResults:
        """Refit on the periods before the treatment, as if it had begun at an earlier one.

        Parameters
        ----------
        start : label
            The first period of the sham treatment, as in the index of `gaps`.

        Returns
        -------
        SyntheticResults
            With this fit's options. An ``ATT`` far from zero speaks against the model.

        Examples
        --------
        >>> sim = pci.datasets.synth(800, seed=0)
        >>> sham = pci.synthetic_control(sim.formula, sim.data, time="t").fit().placebo(201)
        >>> sham.nobs, bool(sham.pvalues["ATT"] > 0.05)
        (400, True)
        """
        self._fit_with_rows("placebo()")
        return cast(SyntheticResults, self.model._placebo(start))

    def bootstrap(
        self,
        reps: int = 1000,
        seed: Seed = None,
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit on blocks of adjacent periods, drawn within each of the two spans.

        The arguments are those of `Results.bootstrap`. A fit with ``groups`` draws those instead.
        """
        fit = self._fit_with_rows("bootstrap()")
        if "groups" in (self.model._errors[1] or ()):
            return super().bootstrap(reps, seed, n_jobs, progress=progress)
        check_count("reps", reps, 2)
        after = int(is_post(fit.design).sum())
        refit = Refit(self.model._without_rows()._stack, fit.solution.cov_type, fit.options)
        draw = _BlockDraw(fit.design.detached(), BlockCounts(fit.design.n - after, after), refit)
        values = repeat(draw, reps, seed, n_jobs, "Bootstrap", progress)
        failures = Counter(value for value in values if isinstance(value, str))
        kept = {i: value for i, value in enumerate(values) if not isinstance(value, str)}
        if len(kept) < 2:
            raise ConvergenceError('The draws could not be fitted. Use fit("jackknife").')
        params = pd.Series(self._record.params, self._record.names)
        found = Bootstrap(params, kept, failures, "blocks of periods")
        if failures:
            warn(FailedDrawsWarning, found._notes[-1])
        if doubts := too_short(fit.design):
            found._notes.append(
                f'{NOTE}: {doubts[0]}, so it may be too short. Use fit("jackknife").'
            )
            warn(ShortIntervalWarning, found._notes[-1])
        return found
