"""Coefficients with their covariance: statsmodels' tests, and the summary."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, ClassVar, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from pcireg.errors import UnavailableError
from pcireg.gmm.fit import JTest
from pcireg.gmm.intervals import standard_errors, wald_frame, wald_panel
from pcireg.gmm.model import Names, StackedGMM
from pcireg.results.inherited import Inherited
from pcireg.results.record import Record
from pcireg.style import Labels, Stars, read_style
from pcireg.tables import Panel, Report, Table, panel_of, table

AnyEstimates = TypeVar("AnyEstimates", bound="Estimates")


class _NamesOnly:
    """The ``model`` of results that have none: a first stage, or a fit that was loaded."""

    def __init__(self, record: Record) -> None:
        self.data = Names(record.description.outcome, record.names)
        self.endog_names, self.exog_names = self.data.ynames, self.data.xnames
        self.formula, self.nobs = record.description.formula, record.nobs


class _SeenThroughWrapper(type):
    """Users hold a `Wrapper`, which must pass for the results inside it."""

    def __instancecheck__(cls, instance: object) -> bool:
        inner = instance._results if isinstance(instance, Wrapper) else instance
        return super().__instancecheck__(inner)


class Estimates(Inherited, metaclass=_SeenThroughWrapper):
    """Coefficients, with ``bse``, ``conf_int``, ``t_test`` and the rest as in statsmodels."""

    _pooled_from_each: ClassVar[tuple[str, ...]] = ()
    """A family's methods that give an `Effect` or `Curves`, which pooled results combine."""
    _pooled_from_estimates: ClassVar[tuple[str, ...]] = ()
    """Those that need only the parameters and their covariance, so pooled ones serve."""

    def __init__(self, record: Record, model: StackedGMM | None = None) -> None:
        super().__init__(model or _NamesOnly(record), record.params, record.covariance)
        self._record = record
        self.nobs, self.cov_type, self.use_t = record.nobs, record.cov_type, record.use_t
        self.df_model, self.df_resid = record.df_model, record.df_resid
        self.df_resid_inference = record.df_inference
        self.cov_kwds = {"use_t": record.use_t}

    @property
    def _df(self) -> int | None:
        return self.df_resid_inference if self.use_t else None

    def _derived_tables(self) -> list[Table]:
        """Tables for the summary that follow from the parameters and their covariance."""
        return []

    def _add_derived_tables(self) -> None:
        for derived in self._derived_tables():
            self._record.description.tables[derived._title] = table(derived)
            self._record.description.notes += derived._notes

    def _absent(self, name: str) -> NoReturn:
        if hasattr(type(self), name):  # a property that refused, and must say why again
            object.__getattribute__(self, name)
        if name.startswith("_") or not isinstance(vars(self).get("model"), _NamesOnly):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise UnavailableError(
            f"These results have no {name}. First stages and saved files keep tables and tests; "
            "curves, weights and all else that needs the rows of data need a fresh fit."
        )

    if not TYPE_CHECKING:  # or a type checker would accept any attribute
        __getattr__ = _absent

    @property
    def llf(self) -> float:
        raise UnavailableError("A method of moments has no likelihood.")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper confidence limit of each parameter."""
        return self._frame(self._record.names, alpha)[["lower", "upper"]].to_numpy()

    def jtest(self) -> JTest:
        """Hansen's test of the over-identifying moments; Sargan's with classical errors.

        Returns
        -------
        tuple
            ``(statistic, pvalue, df)``. A just-identified model has nothing to test: its
            ``df`` is 0 and its p-value NaN.

        Examples
        --------
        >>> data = pci.datasets.cui(2000, seed=0).data
        >>> pci.ols2s("y ~ a + x1 + x2 | w | z + a:z", data).fit().jtest().df
        1
        """
        return JTest(*self._record.j_test)

    def _frame(self, names: list[str], alpha: float, exponentiate: bool = False) -> pd.DataFrame:
        position = {name: i for i, name in enumerate(self._record.names)}
        rows = np.array([position[name] for name in names], dtype=int)
        se = standard_errors(self._record.covariance)[rows]
        return wald_frame(names, self._record.params[rows], se, alpha, self._df, exponentiate)

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Every parameter with its standard error, test and confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            A DataFrame with the columns ``estimate``, ``se``, ``statistic``, ``pvalue``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
        >>> list(res.summary_frame().index)
        ['Intercept', 'a', 'x1', 'x2', 'w', 'ATE']
        """
        return table(self._frame(self._record.names, alpha))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        slim: bool = False,
        digits: int | None = None,
        stars: Stars = False,
        labels: Labels = None,
    ) -> Report:
        """The fit, ready for a report.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        title : str, optional
            Replaces the name of the method.
        slim : bool
            Leave out the bridge coefficients, which have no causal meaning.
        digits : int, optional
            The decimals of estimates, errors and limits. The default is four.
        stars : bool or sequence of float
            True marks p-values below 0.1, 0.05 and 0.01, as statsmodels does; or give the levels.
        labels : dict, optional
            From a variable's name, or a whole row's, to the text to show for it.

        Returns
        -------
        Summary
            A statsmodels ``Summary`` with ``as_text``, ``as_html``, ``as_latex``,
            ``as_markdown`` and ``as_csv``.

        Examples
        --------
        >>> res = pci.ols2s("y ~ a + x1 + x2 | w | z", pci.datasets.cui(2000, seed=0).data).fit()
        >>> "ATE" in res.summary(slim=True).as_latex()
        True
        """
        description = self._record.description
        style = read_style(digits, stars, labels, self._record.names, description.facts.items())
        panels = [Panel("", None, style.facts(description.facts))]
        for section in description.sections:
            if (
                not slim
                or not description.effects
                or set(description.effects).issuperset(section.names)
            ):
                frame = self._frame(section.names, alpha, section.exponentiate)
                panels.append(wald_panel(section.title, frame, alpha, self._df, style))
        panels += [panel_of(frame, name) for name, frame in description.tables.items()]
        panels.append(Panel("Checks", None, list(description.checks.items())))
        notes = [*description.notes, *style.notes()]
        return Report(description.method if title is None else str(title), panels, notes)


class Wrapper(LikelihoodResultsWrapper):
    """Labels the arrays of the results inside it, which statsmodels' tests need unlabelled."""

    def __init__(self, results: Estimates) -> None:
        super().__init__(results)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        self._results.save(path)  # the file holds no rows, whatever remove_data says

    load = Inherited.load

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("use_t", "cov_type"):  # it would stay on the wrapper, and change no test
            raise UnavailableError(f"Results cannot be changed; call .fit({name}={value!r}).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        description = self._results._record.description
        return f"<{description.method}: {description.formula}; call .summary()>"


populate_wrapper(Wrapper, Estimates)


def labelled(results: AnyEstimates) -> AnyEstimates:
    """The results as users get them. The wrapper passes every attribute on, hence the type."""
    return cast(AnyEstimates, Wrapper(results))
