"""What a results table needs, as plain values: all that is saved, and no row of data."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.special import fdtrc, fdtri

from pcireg.data.columns import Array
from pcireg.errors import FewClustersWarning, warn

_CLUSTERS = re.compile(r"\((?:([\d,]+) by )?([\d,]+) clusters\)")


@dataclass
class Section:
    """A part of the coefficient table."""

    title: str
    names: list[str]
    exponentiate: bool = False
    """Show exp(estimate) with its limits, as for an odds ratio."""


@dataclass
class Description:
    """The words of a summary. An estimator's ``_describe`` may change any of them."""

    method: str
    formula: str
    outcome: str
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    checks: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    """The parameters that answer the causal question. Tables show them first."""
    no_effect: str = ""
    """If the model gives no average effect: why, and what to use."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further tables for the summary."""
    extras: dict[str, Any] = field(default_factory=dict)
    """Numbers, text and lists of them that become attributes of the results."""


@dataclass
class Record:
    description: Description
    names: list[str]
    params: Array
    covariance: Array
    nobs: int
    cov_type: str
    use_t: bool
    df_model: int
    df_resid: int
    df_inference: int
    """For t and F tests: `df_resid`, the clusters less one, or a jackknife's effective ones."""
    j_test: tuple[float, float, int] = (0.0, float("nan"), 0)

    @property
    def covariance_df(self) -> int | None:
        """The degrees of freedom that clusters or a survey give the covariance; else None."""
        if self.cov_type == "survey":
            return self.df_inference
        # A jackknife's `df_inference` is the effect's own, so a saved file has the count only here.
        found = _CLUSTERS.search(self.description.facts.get("Covariance", ""))
        return min(int(n.replace(",", "")) for n in found.groups() if n) - 1 if found else None

    def check_joint_test(self, constraints: int) -> None:
        """Warn if the test rejects a true hypothesis over twice as often as it says, at 5%.

        With equal clusters the statistic is Hotelling's, which has fewer degrees of freedom than
        the F that it is read against.
        """
        if (df := self.covariance_df) is None or constraints < 2:
            return
        rest, cause = df - constraints + 1, "that is singular and the p-value means nothing"
        if rest > 0:
            limit = fdtri(constraints, df, 0.95) * rest / df
            if (size := fdtrc(constraints, rest, limit)) <= 0.1:
                return
            cause = f"the p-value is too small: a 5% test would reject about {size:.0%} of the time"
        warn(
            FewClustersWarning,
            f"This joint test has {constraints} degrees of freedom, and the clusters give its "
            f"covariance only {df}, so {cause}. Test fewer terms at once, or each with t_test.",
        )
