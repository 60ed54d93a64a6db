"""What results inherit from statsmodels. Each method works as it does there, or refuses."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from pcireg.data.columns import Array
from pcireg.errors import PCIError, UnavailableError, check_alpha, listed
from pcireg.results.record import Record
from pcireg.results.terms import factor_coding, terms_of, without_repeats

if TYPE_CHECKING:  # statsmodels ships no types; these are as users see them, with labels

    class _Statsmodels:
        model: Any
        params: pd.Series
        bse: pd.Series
        tvalues: pd.Series
        pvalues: pd.Series
        use_t: bool

        def __init__(self, model: object, params: Array, covariance: Array) -> None: ...

        def conf_int(self, alpha: float = 0.05) -> pd.DataFrame: ...

        cov_params: Any
        t_test: Any
        f_test: Any
        wald_test: Any
        wald_test_terms: Any

else:
    from statsmodels.base.model import LikelihoodModelResults as _Statsmodels


class Inherited(_Statsmodels):
    _record: Record

    @contextmanager
    def _explained(self, given: object) -> Iterator[None]:
        """Turn the complaints of patsy and NumPy about a hypothesis into one that helps."""
        try:
            yield
        except PCIError:
            raise
        except Exception as error:
            names, reason = self._record.names, str(getattr(error, "message", error)).rstrip(".")
            words = (
                given.replace("=", " ").replace(",", " ").split() if isinstance(given, str) else ()
            )
            folded = {name.casefold(): name for name in names}
            near = [
                folded[match]
                for word in words
                if word not in names
                for match in difflib.get_close_matches(word.casefold(), folded, 1)
            ]
            guess = f" Did you mean {listed(near)}?" if near else ""
            raise PCIError(
                f"This cannot be applied to the parameters ({reason}). Write a hypothesis such as "
                f'"{names[-1]} = 0", or a matrix with a column for each of the {len(names)}: '
                f"{listed(names)}.{guess}"
            ) from error

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The covariance of the parameters, of some (``column``), or of combinations of them."""
        with self._explained(r_matrix):
            if column is not None and np.asarray(column).dtype.kind in "UO":
                column = np.vectorize(self._record.names.index)(column)
            return super().cov_params(r_matrix, column, scale, cov_p, other)

    def t_test(
        self, r_matrix: ArrayLike, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses, such as ``"ATE = 0"``, as in statsmodels."""
        with self._explained(r_matrix):
            return super().t_test(r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: ArrayLike,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels. Warns if clusters are too few."""
        with self._explained(r_matrix):
            test = super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)
        if cov_p is None and invcov is None:
            self._record.check_joint_test(int(getattr(test, "df_num", test.df_denom)))
        return test

    def f_test(
        self, r_matrix: ArrayLike, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> ContrastResults:
        """`wald_test`, as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, ArrayLike]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test all the columns of each term jointly, such as a factor's levels or a spline.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.
        extra_constraints : list of (name, hypothesis), optional
            Further tests for the table.
        combine_terms : list of str, optional
            For each, a joint test of every term whose name contains it.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        WaldTestResults
            With a ``table``.

        Examples
        --------
        >>> data = pci.datasets.linear(2000, seed=0).data
        >>> res = pci.ols2s("y ~ a + bs(x, df=4) | w | z", data).fit()
        >>> res.wald_test_terms(skip_single=True).table["df_constraint"].to_dict()
        {'bs(x, df=4)': 4}
        """
        terms, identity = terms_of(self._record), np.eye(len(self._record.names))
        tests = [(term, rows) for term, rows in terms.items() if len(rows) > 1 or not skip_single]
        for part in () if combine_terms is None else np.atleast_1d(combine_terms).tolist():
            rows = [row for term, own in terms.items() if str(part) in term for row in own]
            if not rows:
                raise PCIError(f"No term contains {part!r}; the terms are {listed(terms)}.")
            tests.append((part, rows))
        with self._explained(None):
            own = [(term, identity[without_repeats(self._record, rows)]) for term, rows in tests]
            constraints = [*own, *(extra_constraints or ())]
            return super().wald_test_terms(True, constraints, None, scalar)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare the coefficients of every two levels of a factor, with corrected p-values.

        These are coefficients. For the average effect between two levels of the treatment, use
        ``effect(contrast=...)``.

        Parameters
        ----------
        term_name : str
            A categorical term with one factor; with the prefix ``q.`` in the treatment bridge.
        method : str or list of str
            The corrections, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            With a ``result_frame``.

        Examples
        --------
        >>> data = pci.datasets.linear(2000, seed=0).data.assign(g=lambda d: d.index % 3)
        >>> res = pci.ols2s("y ~ a + x + C(g) | w | z", data).fit()
        >>> list(res.t_test_pairwise("C(g)").result_frame.index)
        ['1-0', '2-0', '2-1']
        """
        check_alpha(alpha)
        levels, coding, columns = factor_coding(self._record, self.model, term_name)
        if factor_labels is not None and np.shape(factor_labels) != (len(levels),):
            raise PCIError(f"factor_labels must have one name for each of {listed(levels)}.")
        shown = list(levels if factor_labels is None else factor_labels)
        pairs = list(combinations(range(len(levels)), 2))
        labels = [f"{shown[later]}-{shown[earlier]}" for earlier, later in pairs]
        contrasts = np.zeros((len(pairs), len(self._record.names)))
        contrasts[:, columns] = [coding[later] - coding[earlier] for earlier, later in pairs]
        try:
            frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        except (ValueError, AttributeError) as error:
            raise PCIError(
                f'method must be a correction of multipletests, such as "holm", not {method!r}.'
            ) from error
        return MultiCompResult(
            result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=labels,
            term_encoding_matrix=coding,
        )  # fmt: skip

    def initialize(self, model: object, params: Array, **kwargs: object) -> None:
        """For statsmodels' constructor alone."""
        if "params" in vars(self):
            raise UnavailableError("Results cannot be changed; fit the model again.")
        self.params, self.model = params, model  # type: ignore[assignment]

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Refused: these are coefficients alone."""
        raise UnavailableError(
            "A first stage keeps its coefficients only. For the outcome bridge use res.predict()."
        )

    def save(self, path: Any) -> None:
        """Refused: a first stage is saved with its fit."""
        raise UnavailableError("Save the whole fit with res.save(path); its first stages go too.")

    @classmethod
    def load(cls, fname: object) -> NoReturn:
        """Refused: statsmodels would unpickle the file, and so run code from it."""
        raise UnavailableError("Use pcireg.load(path).")

    def remove_data(self) -> None:
        """Refused: a saved file is the way to keep results without their rows."""
        raise UnavailableError("Use res.save(path), which writes no row of data, and pcireg.load.")
