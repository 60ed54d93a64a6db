"""Fits to several imputations of one data set, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
import pandas as pd

from pcireg.arguments import Contrast, PerRow
from pcireg.data.columns import Array
from pcireg.errors import PCIError, UnavailableError, listed
from pcireg.gmm.intervals import standard_errors, wald_frame
from pcireg.results.assumed import model_extras
from pcireg.results.base import Results
from pcireg.results.curves import Curves
from pcireg.results.effects import Effect
from pcireg.results.estimates import Wrapper, labelled
from pcireg.results.many import MANY, ManyOutcomesResults
from pcireg.results.record import Record
from pcireg.results.rubin import PooledEffect, combine, pooled_curves, pooled_notes

POOLED = "imputations"
"""The extra by which a saved file is known to hold pooled results."""


def _df_text(df: float) -> str:
    return f"{df:,.1f}" if df < 1e6 else "over a million"


class PooledResults(Results):
    """Fits pooled over imputations. What needs rows of data is for the single fits.

    Each parameter has its own degrees of freedom; ``t_test`` and ``f_test`` use the effect's.
    Survival curves, natural effects, odds ratios and adjusted p-values are pooled too.

    Attributes
    ----------
    imputations : int
    df, fraction_missing : Series
        For each parameter, the degrees of freedom and the fraction of missing information.
    """

    imputations: int

    def __init__(self, record: Record, fits: Sequence[Results] = ()) -> None:
        super().__init__(record)
        extras, self._fits = record.description.extras, fits
        self.df = pd.Series(extras["df"], record.names, float)
        self.fraction_missing = pd.Series(extras["fraction_missing"], record.names, float)
        self.df_resid_inference = self.df[record.description.effects or record.names].min()
        self._diagnostics = "Pooled results have no diagnostics; ask each imputation's fit for its."

    def _any_fit(self, wanted: str) -> NoReturn:
        raise UnavailableError(
            f"{wanted} needs the rows of one data set, and pooled results have none. Use it on "
            "each imputation's fit."
        )

    def _in_family(self) -> Results:
        """The pooled estimates in the fits' own class."""
        results = type(_unwrapped(self._fits[0]))(self._record)
        vars(results).update(_frame=self._frame, df_resid_inference=self.df_resid_inference)
        return results

    def _from_each(self, method: str, *args: Any, **options: Any) -> Effect | Curves:
        found = [getattr(fit, method)(*args, **options) for fit in self._fits]
        return pooled_curves(found) if isinstance(found[0], Curves) else PooledEffect(found)

    def _absent(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name) or not vars(self).get("_fits"):
            super()._absent(name)
        first = _unwrapped(self._fits[0])
        if name in first._pooled_from_each:
            return partial(self._from_each, name)
        if name in first._pooled_from_estimates:
            return getattr(self._in_family(), name)
        if name not in dir(first):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise UnavailableError(f"{name} is not pooled. Use it on each imputation's fit.")

    if not TYPE_CHECKING:  # or a type checker would accept any attribute
        __getattr__ = _absent

    def _frame(self, names: list[str], alpha: float, exponentiate: bool = False) -> pd.DataFrame:
        rows = self.df.index.get_indexer(names)
        values, se = self._record.params[rows], standard_errors(self._record.covariance)[rows]
        return wald_frame(names, values, se, alpha, self.df.to_numpy()[rows], exponentiate)

    @property
    def pvalues(self) -> Array:  # type: ignore[override]
        return self._frame(self._record.names, 0.05)["pvalue"].to_numpy()

    def effect(
        self,
        estimand: str | None = None,
        scale: str = "difference",
        contrast: Contrast | None = None,
        by: PerRow | None = None,
    ) -> Effect:
        """Each fit's `Results.effect`, pooled.

        Examples
        --------
        >>> samples = [pci.datasets.linear(500, seed=seed).data for seed in range(3)]
        >>> pooled = pci.pool(pci.ols2s("y ~ a + x | w | z", data).fit() for data in samples)
        >>> round(pooled.effect("att").estimate - pooled.ate, 10)
        0.0
        """
        if not self._fits:  # loaded
            return super().effect(estimand, scale, contrast, by)
        pooled = PooledEffect([fit.effect(estimand, scale, contrast, by) for fit in self._fits])
        return self._as_origin(pooled, contrast)


class PooledManyOutcomes(ManyOutcomesResults, PooledResults):
    """With the pooled p-values adjusted for their number."""


def _unwrapped(fit: Any) -> Any:
    return fit._results if isinstance(fit, Wrapper) else fit


def _shared_facts(records: Sequence[Record]) -> dict[str, str]:
    """The first fit's, marked where the others' differ."""
    each = [dict(record.description.facts) for record in records]
    for facts in each:
        facts["Covariance"] = facts.get("Covariance", records[0].cov_type).partition(", t on")[0]
    return {
        label: text + " (first imputation)" * any(other.get(label) != text for other in each)
        for label, text in each[0].items()
    }


def _pool_results(fits: Sequence[Results]) -> PooledResults:
    records = [fit._record for fit in fits]
    first = records[0].description
    if "bounds" in first.extras or any(POOLED in r.description.extras for r in records):
        raise PCIError("Rubin's rules are for estimates: bounds and pooled results are not pooled.")
    for record in records[1:]:
        other = record.description
        traits = {
            "estimator": (first.method, other.method),
            "outcome": (first.outcome, other.outcome),
            "formula": (" ".join(first.formula.split()), " ".join(other.formula.split())),
            "treatment": (first.facts.get("Treatment"), other.facts.get("Treatment")),
            "covariance": (records[0].cov_type, record.cov_type),
            "parameters": (records[0].names, record.names),
            "effect": ([s.title for s in first.sections], [s.title for s in other.sections]),
        }
        for trait, (one, another) in traits.items():
            if one != another:
                raise PCIError(
                    f"The fits differ in their {trait}: {one!r} and {another!r}. Pool one model, "
                    "with the same levels and options, fitted to each imputed data set."
                )
    is_many = MANY in first.extras  # each outcome then has its own degrees of freedom
    dfs = [fit.df.to_numpy() if is_many and fit.use_t else fit._df for fit in map(_unwrapped, fits)]
    combined = combine([r.params for r in records], [r.covariance for r in records], dfs)
    rows = [records[0].names.index(name) for name in first.effects] or slice(None)
    missing, df = combined.fraction_missing[rows].max(), combined.df[rows].min()
    extras = {"df": combined.df.tolist(), "fraction_missing": combined.fraction_missing.tolist()}
    if is_many:
        extras[MANY] = np.min([r.description.extras[MANY] for r in records], axis=0).tolist()
    derived = {note for fit in fits for shown in fit._derived_tables() for note in shown._notes}
    notes = pooled_notes(record.description.notes for record in records)
    description = replace(
        first,
        facts=_shared_facts(records) | {"Imputations": f"{len(fits)}, pooled"},
        checks={"Missing information": f"{missing:.3f} of the effect's; t on {_df_text(df)} df"},
        notes=[note for note in notes if note not in derived],
        tables={},
        extras={POOLED: len(fits), **extras, **model_extras(fits[0].model, first)},
    )
    pooled = replace(
        records[0], description=description, params=combined.values, covariance=combined.covariance,
        use_t=True, df_inference=max(round(df), 1), j_test=(np.nan, np.nan, records[0].j_test[2]),
    )  # fmt: skip
    if is_many:
        return labelled(PooledManyOutcomes(pooled))
    results = PooledResults(pooled, fits)
    if fits[0]._derived_tables():
        results._in_family()._add_derived_tables()
    return labelled(results)


@overload
def pool(fits: Iterable[Results]) -> PooledResults: ...


@overload
def pool(fits: Iterable[Effect]) -> PooledEffect: ...


def pool(fits: Iterable[Results] | Iterable[Effect]) -> PooledResults | PooledEffect:
    """Combine the fits to several imputed data sets by Rubin's rules.

    The degrees of freedom are Barnard and Rubin's (1999), or Rubin's own for fits with normal
    limits. The imputation model must hold the outcome, the treatment and both kinds of proxy.

    Parameters
    ----------
    fits : iterable
        Two or more results of one model, fitted or loaded; or what their ``effect`` returned.

    Returns
    -------
    PooledResults or PooledEffect
        With ``df`` and ``fraction_missing``.

    Examples
    --------
    >>> data = pci.datasets.linear(1000, seed=0).data
    >>> from statsmodels.imputation.mice import MICEData
    >>> imputer = MICEData(data[["y", "a", "x", "w"]].assign(z=data["z"][100:]))
    >>> model = "y ~ a + x | w | z"
    >>> pci.pool(pci.ols2s(model, imputer.next_sample()).fit() for _ in range(5)).imputations
    5
    """
    given = list(fits) if pd.api.types.is_list_like(fits) else []
    if len(given) < 2:
        raise PCIError("pool takes a list of two or more fits, one for each imputed data set.")
    if len(effects := [fit for fit in given if isinstance(fit, Effect)]) == len(given):
        return PooledEffect(effects)
    if len(results := [fit for fit in given if isinstance(fit, Results)]) == len(given):
        return _pool_results(results)
    kinds = listed(dict.fromkeys(type(_unwrapped(fit)).__name__ for fit in given))
    raise PCIError(f"pool takes fitted results throughout, or effects throughout; got {kinds}.")
