"""The results of a study whose rows were drawn on the outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pcireg.errors import check_alpha
from pcireg.gmm.intervals import critical_value
from pcireg.results.describe import caveats
from pcireg.results.effects import Effect
from pcireg.results.other_roles import OtherRoles
from pcireg.tables import Table, table

RARE = (
    "One less the odds ratio is the vaccine's effectiveness only if the infection is rare in "
    "every group, treated or not."
)


class CaseControlResults(OtherRoles):
    """Results of `case_control`. ``params`` ends with ``log_odds_ratio``."""

    _why_not = "the rows were drawn on the outcome, and the outcome bridge is one for its odds"
    _pooled_from_each, _pooled_from_estimates = ("odds_ratio",), ("vaccine_effectiveness",)

    def _derived_tables(self) -> list[Table]:
        return [table(self._ratio_and_rest(0.05), "Odds ratio and effectiveness, 95% limits")]

    def odds_ratio(self) -> Effect:
        """The odds ratio given the covariates and the confounder, with limits from its logarithm.

        Returns
        -------
        Effect
            With ``estimate``, ``se``, ``pvalue``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> sim = pci.datasets.case_control(3000, seed=0)
        >>> lower, upper = pci.case_control(sim.formula, sim.data).fit().odds_ratio().conf_int()
        >>> bool(lower < np.exp(-1) < upper)
        True
        """
        record = self._record
        return Effect(
            "Conditional effect: odds ratio", pd.Index(["Conditional odds ratio"]),
            record.params[-1:], record.covariance[-1:, -1:], self._df,
            is_single=True, is_logarithm=True, notes=caveats(record.description),
        )  # fmt: skip

    def vaccine_effectiveness(self, alpha: float = 0.05) -> Table:
        """One less the odds ratio: the share of infections prevented, if they are rare.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            One row, with ``estimate``, ``se``, ``lower`` and ``upper``. The limits are one less
            those of the odds ratio.

        Examples
        --------
        >>> sim = pci.datasets.case_control(3000, seed=0)
        >>> res = pci.case_control(sim.formula, sim.data).fit()
        >>> round(res.vaccine_effectiveness()["estimate"].item(), 1)
        0.7
        """
        check_alpha(alpha)
        title = f"Vaccine effectiveness, {100 * (1 - alpha):g}% limits"
        notes = [RARE, *caveats(self._record.description)]
        return table(self._ratio_and_rest(alpha).iloc[1:], title, notes)

    def _ratio_and_rest(self, alpha: float) -> pd.DataFrame:
        estimate, se = self._record.params[-1], np.sqrt(self._record.covariance[-1, -1])
        with np.errstate(over="ignore"):
            half = critical_value(alpha, self._df) * se
            ratio, lower, upper = np.exp([estimate, estimate - half, estimate + half])
        rows = [[ratio, ratio * se, lower, upper], [1 - ratio, ratio * se, 1 - upper, 1 - lower]]
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame(rows, ["odds ratio", "1 - odds ratio"], columns)
