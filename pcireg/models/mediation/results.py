"""The results of a mediation analysis."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pcireg.data.columns import Array
from pcireg.errors import UnavailableError
from pcireg.gmm.intervals import critical_value
from pcireg.models.mediation.nested import EFFECTS, MEANS
from pcireg.results.describe import caveats
from pcireg.results.effects import Effect, on_scale, read_scale
from pcireg.results.other_roles import OtherRoles
from pcireg.tables import Table, number, table

_OTHER_ORDER = {"Total direct": (0, 0, -1, 1), "Pure indirect": (-1, 0, 1, 0)}


class MediationResults(OtherRoles):
    """Results of `mediation` and `hidden_mediator`.

    ``params`` ends with the four means ``E[Y(a,M(c))]``, where 1 is the treated level and 0 the
    reference, and then ``NDE``, ``NIE`` and their sum ``ATE``. The front door has ``ATE`` alone.
    ``effect`` and ``potential_outcomes`` refer to the total effect.
    """

    _why_not = "this model has several bridges, each fitted within one arm"
    _pooled_from_each = ("natural_effects",)
    _pooled_from_estimates = ("mean_outcomes", "proportion_mediated")

    def _derived_tables(self) -> list[Table]:
        return [self.proportion_mediated()] if "NIE" in self._record.description.effects else []

    def _estimates(self, names: tuple[str, ...], wanted: str) -> tuple[Array, Array]:
        record = self._record
        if "NIE" not in record.description.effects:
            raise UnavailableError(
                f"{wanted} has no meaning for the front door, which assumes that all of the effect "
                'is mediated. Use res.potential_outcomes(), or refit with estimand="natural".'
            )
        rows = [record.names.index(name) for name in names]
        return record.params[rows], record.covariance[np.ix_(rows, rows)]

    def mean_outcomes(self, alpha: float = 0.05) -> Table:
        """E[Y(a, M(c))]: the mean outcome under treatment a, with the mediator as under c.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            Four rows, with ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> sim = pci.datasets.mediation(2000, seed=0)
        >>> pci.mediation(sim.formula, sim.data, mediator="m").fit().mean_outcomes().index[1]
        'E[Y(1,M(0))]'
        """
        self._estimates(MEANS, "mean_outcomes()")
        frame = self._frame(list(MEANS), alpha)[["estimate", "se", "lower", "upper"]]
        description = self._record.description
        title = f"Mean potential outcomes of {description.outcome}"
        return table(frame, title, caveats(description))

    def natural_effects(self, scale: str = "difference") -> Effect:
        """Both ways of splitting the total effect, on any scale.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            How two means are compared. Differences add up to the total, and ratios multiply.

        Returns
        -------
        Effect
            ``NDE``, ``NIE`` and ``ATE``; then ``Total direct`` and ``Pure indirect``, which hold
            the other treatment fixed. The splits differ if treatment and mediator interact.

        Examples
        --------
        >>> sim = pci.datasets.mediation(2000, seed=0)
        >>> res = pci.mediation(sim.formula, sim.data, mediator="m").fit()
        >>> ratios = res.natural_effects("ratio").estimate
        >>> bool(np.isclose(ratios["NDE"] * ratios["NIE"], ratios["ATE"]))
        True
        """
        scale = read_scale(scale)
        means, covariance = self._estimates(MEANS, "natural_effects()")
        contrasts = EFFECTS | _OTHER_ORDER
        signs = np.array(list(contrasts.values()), dtype=float)
        # A comparison gives a named index rows of its own, and ratios must not join differences.
        index = pd.Index(list(contrasts), name=None if scale == "difference" else "contrast")
        return Effect(
            f"Natural effects: {scale.replace('_', ' ')}", index,
            *on_scale(scale, means, covariance, signs), self._df,
            is_single=False, is_logarithm=scale != "difference",
            notes=caveats(self._record.description),
        )  # fmt: skip

    def proportion_mediated(self, alpha: float = 0.05) -> Table:
        """NIE / ATE, with Fieller's limits, which are infinite unless the ATE differs from zero.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            One row, with ``estimate``, ``lower`` and ``upper``. There is no standard error, since
            a ratio's error is not symmetric.

        Examples
        --------
        >>> sim = pci.datasets.mediation(2000, seed=0)
        >>> share = pci.mediation(sim.formula, sim.data, mediator="m").fit().proportion_mediated()
        >>> bool(share["lower"].item() < 0.75 / 1.75 < share["upper"].item())
        True
        """
        (indirect, total), covariance = self._estimates(("NIE", "ATE"), "proportion_mediated()")
        squared = critical_value(alpha, self._df) ** 2
        # The shares r that are not rejected have a r^2 - 2 b r + c <= 0.
        (c, b), (_, a) = np.outer([indirect, total], [indirect, total]) - squared * covariance
        root, limits, notes = np.sqrt(max(b * b - a * c, 0.0)), [-np.inf, np.inf], []
        if a > 0:
            limits = [(b - root) / a, (b + root) / a]
        else:
            notes.append(
                "The proportion mediated is unstable: the total effect cannot be told from zero, "
                "so its interval is unbounded. Report the NDE and NIE instead."
            )
            if root and a:
                low, high = number((b + root) / a), number((b - root) / a)
                notes[-1] += f" Only the values between {low} and {high} are ruled out."
        if indirect * (total - indirect) < 0:
            notes.append(
                "The direct and indirect estimates have opposite signs, so the proportion "
                "mediated lies outside 0 to 1 and is no share of anything."
            )
        row = [indirect / total if total else np.nan, *limits]
        frame = pd.DataFrame([row], ["NIE / ATE"], ["estimate", "lower", "upper"])
        return table(frame, f"Proportion mediated, {100 * (1 - alpha):g}% Fieller limits", notes)
