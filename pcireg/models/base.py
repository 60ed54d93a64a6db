"""What every estimator shares: ``fit``, the summary's words, and the hooks to change them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NoReturn, Self, TypeVar, cast, get_args

from pcireg.arguments import CovKeywords
from pcireg.data.columns import Array
from pcireg.diagnostics.strength import proxy_strength, warn_if_weak
from pcireg.errors import (
    UnavailableError,
    as_constructor,
    check_choice,
    is_silenced,
    recorded,
)
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.gmm.covariance import DEFAULT, read_cov_type
from pcireg.gmm.fit import Fit, JTest, fit_stack, reported
from pcireg.gmm.model import Names, StackedGMM
from pcireg.gmm.solver import Options
from pcireg.gmm.trust import doubts_of, jackknife_call, warn_of
from pcireg.gmm.units import check_cells, check_weighting
from pcireg.moments.penalty import Penalty
from pcireg.progress import counting_passes
from pcireg.results.base import Results
from pcireg.results.describe import describe, j_test_text, make_record
from pcireg.results.effects import check_shift
from pcireg.results.estimates import labelled
from pcireg.results.first_stage import FirstStage, linear_first_stage
from pcireg.results.record import Description, Record
from pcireg.tables import equals_probability

SHARED_PARAMETERS = """formula : str
        ``"outcome ~ treatment + covariates | W terms | Z terms"``, or the same with the tags
        ``A()``, ``W()`` and ``Z()``. W are the outcome confounding proxies and Z the treatment
        confounding proxies. A formula is Python code: never take one from an untrusted source.
    data : DataFrame
        From pandas or polars, or an Arrow table.
    treatment : str, optional
        The treatment, if it is not the first term.
    weights : str, Series or array, optional
        Sampling weights.
    subset : str, Series or array, optional
        The rows to use: True or False for each row, or labels of the index.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model needs.
    eval_env : int, dict or EvalEnvironment
        Where the formula finds functions: by default, the caller's names."""


AnyResults = TypeVar("AnyResults", bound=Results, covariant=True)
_Function = TypeVar("_Function", bound=Callable[..., object])


def shared_parameters(function: _Function) -> _Function:
    """Put the arguments of every constructor in place of ``{shared}`` in a method's docstring."""
    if function.__doc__:
        indent = function.__doc__.partition("{shared}")[0].rpartition("\n")[2]
        text = SHARED_PARAMETERS.replace("\n    ", "\n" + indent)
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function


class _ForMICE:
    """A model as statsmodels' ``MICE`` calls for it, through ``constructor.from_formula``."""

    def __init__(
        self, constructor: Callable[..., Model[Results]], *args: Any, **options: Any
    ) -> None:
        self.model = constructor(*args, **{"eval_env": 1, **options})

    def fit(self, *args: Any, start_params: object = None, **options: Any) -> Results:
        """MICE always offers the last estimates as a start, which could change no solution."""
        return self.model.fit(*args, **options)


class Model(StackedGMM, Generic[AnyResults]):
    """An unfitted estimator. A subclass gives ``from_formula`` and ``_stack``.

    Options are attributes of the model. ``_stack`` must take its rows from its argument alone.
    """

    _title: str
    _constructor: ClassVar[str]
    """The public name of ``from_formula``, which is that of the model's file."""
    _results_class: ClassVar[type[Results]] = Results
    """Set by the subscript, as in ``Model[WeightedResults]``."""
    _takes_penalty = False
    _q_penalty: Penalty = None
    """The ridge on the weights, if any. With one, the default errors are the jackknife's."""
    _warned: Sequence[str] = ()
    """The warnings that the constructor gave, and those of the fit."""
    _predicts_from: ClassVar[str] = "xw"
    """The parts of the formula whose columns ``predict`` needs."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in vars(cls).get("__orig_bases__", ()):
            for kind in get_args(base):
                if isinstance(kind, type):
                    cls._results_class = kind
        if (constructor := vars(cls).get("from_formula")) is not None:
            is_ours = cls.__module__.startswith("pcireg.")
            cls._constructor = cls.__module__.rpartition(".")[2] if is_ours else cls.__name__
            # help() and keyword errors give this name, and pickle looks it up on the class.
            constructor.__func__.__name__ = constructor.__func__.__qualname__ = cls._constructor
            checked = classmethod(as_constructor(constructor.__func__))
            for name in ("from_formula", cls._constructor):
                setattr(cls, name, checked)
            vars(checked.__func__)["from_formula"] = partial(_ForMICE, checked.__get__(None, cls))

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._check(design)

    def _check(self, design: Design) -> None:
        """Refuse data that the estimator cannot use. Runs again if ``fit`` drops more rows."""

    def _describe(self, fit: Fit, description: Description) -> None:
        """Add the estimator's own facts, checks and notes to the summary."""

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        """Report the proxies' strength and the J test, and warn of weak proxies."""
        strength = proxy_strength(fit.design)
        correlations = ", ".join(f"{value:.3f}" for value in strength.correlations)
        description.checks["Z-W correlation"] = f"{correlations} (partial, canonical)"
        description.checks["Proxy strength"] = (
            f"Cragg-Donald {strength.statistic:.2f} on {strength.df} df, "
            f"p {equals_probability(strength.pvalue)}; F = {strength.f:.2f}"
        )
        if message := warn_if_weak(strength):
            description.notes.append(message)

    def _j_test(self, fit: Fit) -> JTest:
        return fit.j_test()

    def _check_intervals(self, fit: Fit) -> list[str]:
        """Warn if the errors cannot be trusted on these data, and return the notes."""
        remedy = None
        if self._takes_penalty and fit.solution.cov_type.name != "HAC":
            remedy = jackknife_call(fit)
            if not self._q_penalty:
                remedy = f'penalty="auto" in {self._constructor}(...), then {remedy}'
        return check_cells(fit.design, fit.solution.cov_type) or warn_of(
            fit, doubts_of(fit), remedy
        )

    def _adjust_record(self, fit: Fit, record: Record) -> None:
        """Apply a small-sample correction of the estimator's own."""

    def _bridge(self, fit: Fit) -> Callable[[Chunk], Array]:
        """The function behind ``predict``: the value of the block named "h"."""
        if "h" not in fit.theta:
            raise UnavailableError(f"{self._title} has no outcome bridge to predict from.")
        bridge = fit.solution.valued("h")
        return lambda chunk: bridge.value(chunk, fit.theta)[0]

    def _first_stage(self, fit: Fit, use_t: bool) -> FirstStage:
        if not (fit.design.layout.size("w") and fit.design.layout.size("z")):
            raise UnavailableError(f"{self._title} has no first stage.")
        return linear_first_stage(fit, use_t)

    def _without_rows(self) -> Self:
        """The options alone, to send to workers."""
        bare = copy.copy(self)
        for name in ("_design", "_fit", "_equations", "data"):
            bare.__dict__.pop(name, None)
        return bare

    def _fitted(
        self, cov_type: str, cov_kwds: CovKeywords, use_t: bool | None, options: Options
    ) -> AnyResults:
        with recorded() as warned:
            results = self._solved(cov_type, cov_kwds, use_t, options)
        results.model._warned = [*self._warned, *warned]
        return results

    def _solved(
        self, cov_type: str, cov_kwds: CovKeywords, use_t: bool | None, options: Options
    ) -> AnyResults:
        check_choice("use_t", use_t, (None, True, False))
        if cov_type is DEFAULT and self._q_penalty:
            cov_type = "jackknife"
        design, errors = read_cov_type(self._design, cov_type, cov_kwds)
        model = self._without_rows()  # a copy, so that a second fit leaves these results alone
        model._design = design
        if design.n != self._design.n:
            model._check(design)
        stack = model._stack(design)
        with counting_passes(shown=not is_silenced()):
            model._fit = fit = fit_stack(design, stack, errors, options)
        description, j_test = describe(fit, model._title), model._j_test(fit)
        model._check_proxies(fit, description)
        if description.checks or j_test.df:
            name = "Sargan test" if errors.name == "nonrobust" else "Hansen's J test"
            description.checks[name] = j_test_text(j_test)
        model._describe(fit, description)
        description.notes += [*self._check_intervals(fit), *check_weighting(fit), *check_shift(fit)]
        use_t = errors.prefers_t if use_t is None else use_t
        record = make_record(fit, reported(fit.solution), description, use_t)
        record.j_test = j_test
        model._adjust_record(fit, record)
        if use_t and errors.prefers_t:
            description.facts["Covariance"] += f", t on {record.df_inference:,} df"
        model.data = Names(description.outcome, record.names)
        results = model._results_class(record, model)
        results._add_derived_tables()
        return cast(AnyResults, labelled(results))

    def fit(
        self,
        cov_type: str = DEFAULT,
        cov_kwds: CovKeywords = None,
        use_t: bool | None = None,
    ) -> AnyResults:
        """Solve the estimating equations and form the sandwich covariance.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "HC3", "cluster", "jackknife", "survey", "HAC", "nonrobust"}
            "jackknife" leaves out each row or cluster, and holds where the others fall short:
            with few clusters, rare treatments, skew or uneven weights. It is the default with a
            ``penalty``. "nonrobust" is for a single linear equation with no sampling weights.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for "cluster" or "jackknife": a column name, Series or array, or a
            list of two for two-way clusters. For "survey", any of ``"strata"``, ``"groups"`` (the
            primary sampling units), ``"fpc"`` and ``"single_psu"``; or else ``"replicates"``,
            ``"scale"`` and perhaps ``"df"``.
            ``{"maxlags": ...}`` for "HAC", which takes the rows used to be in time order.
        use_t : bool, optional
            Use Student's distribution, on the residual degrees of freedom or on one less than
            the number of clusters. The default is the normal distribution, but for "jackknife",
            which has Student's on the effective number of rows or clusters, and for "survey",
            which has it on the design's degrees of freedom.

        Returns
        -------
        Results

        Examples
        --------
        >>> data = pci.datasets.cui(2000, seed=0).data
        >>> model = pci.ols2s("y ~ a + x1 + x2 | w | z", data)
        >>> model.fit("cluster", {"groups": data.index // 10}).cov_type
        'cluster'
        """
        return self._fitted(cov_type, cov_kwds, use_t, Options())

    def _absent(self, name: str) -> NoReturn:
        if not name.startswith("_") and (hasattr(self._results_class, name) or name == "params"):
            raise UnavailableError(
                f"This is an unfitted model; call .fit() first, as in model.fit().{name}."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    if not TYPE_CHECKING:  # or a type checker would accept any attribute
        __getattr__ = _absent

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnavailableError("This is an unfitted model; call .fit().predict(data).")

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}; call .fit()>"
