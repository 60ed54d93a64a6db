"""The middle of the sandwich: products of moments summed over rows, clusters or lags."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcireg.arguments import CovKeywords, PerRow
from pcireg.data.columns import Array, Labels
from pcireg.data.products import gram_of
from pcireg.errors import DataError, PCIError, check_count, listed
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.gmm.survey import Replicates, Strata, read_survey
from pcireg.gmm.two_way import TwoWay, as_ways, read_two_way, repaired
from pcireg.moments.block import scaled_rows

_KEYWORDS = {
    "HC0": (),
    "HC1": (),
    "HC3": (),
    "cluster": ("groups",),
    "jackknife": (),
    "survey": (),
    "HAC": ("maxlags",),
    "nonrobust": (),
}
Plan = Strata | Replicates | TwoWay


class _Unasked(str):
    """A name that a signature shows, and that differs from the same one typed by the user."""


DEFAULT: str = _Unasked("HC0")
"""The default of ``cov_type``, in whose place a model may put errors that suit it better."""


def sum_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    from scipy.sparse import csc_array

    codes, distinct = pd.factorize(keys)
    n = len(codes)
    members = csc_array((np.ones(n), codes, np.arange(n + 1)), shape=(len(distinct), n))
    return distinct, members @ values


@dataclass(frozen=True)
class ClusterSums:
    """Sums by cluster, in pieces that are merged only once they have doubled in size."""

    pieces: tuple[tuple[Array, Array], ...]

    @staticmethod
    def members(keys: Array) -> tuple[Array, Array, Array]:
        """The distinct keys, each row's position among them, and the rows that each has."""
        codes, distinct = pd.factorize(keys)
        return distinct, codes, np.bincount(codes)

    def merged(self) -> tuple[Array, Array]:
        return sum_by_key(*(np.concatenate(part) for part in zip(*self.pieces, strict=True)))

    def __add__(self, other: ClusterSums) -> ClusterSums:
        both = ClusterSums(self.pieces + other.pieces)
        if sum(len(keys) for keys, _ in both.pieces) <= 2 * len(both.pieces[0][0]):
            return both
        return ClusterSums((both.merged(),))


@dataclass(frozen=True)
class _LaggedSums:
    """Bartlett-weighted products, with the rows at each end that reach into the neighbours."""

    lags: int
    products: Array
    head: Array
    tail: Array

    @classmethod
    def of(cls, values: Array, lags: int) -> _LaggedSums:
        # Rows j apart share lags + 1 - j windows of length lags + 1: Bartlett's weights.
        windows = np.cumsum(np.pad(values, ((0, lags), (0, 0))), axis=0)
        windows[lags + 1 :] -= windows[: len(windows) - lags - 1].copy()
        tail = values[max(len(values) - lags, 0) :].copy()
        return cls(lags, windows.T @ windows / (lags + 1), values[:lags].copy(), tail)

    def __add__(self, other: _LaggedSums) -> _LaggedSums:
        lags = self.lags
        joint = _LaggedSums.of(np.vstack([self.tail, other.head]), lags).products
        across = joint - sum(_LaggedSums.of(end, lags).products for end in (self.tail, other.head))
        tail = np.vstack([self.tail, other.tail])
        head = np.vstack([self.head, other.head])[:lags]
        products = self.products + other.products + across
        return _LaggedSums(lags, products, head, tail[max(len(tail) - lags, 0) :])


def cluster_keys(chunk: Chunk, by_code: bool) -> Array:
    keys = chunk.extra("groups")
    if isinstance(keys, Labels):  # codes mean the same only within one partition
        return keys.codes if by_code else np.fromiter(keys.levels, object)[keys.codes]
    return keys


def powers_of(values: Array, watched: Array | None) -> Array:
    """The sums of squares and of fourth powers of some combinations of the columns."""
    if watched is None:
        return np.empty((2, 0))
    is_each = np.array_equal(watched, np.eye(len(watched)))  # spares a product with many columns
    squares = np.square(values.T if is_each else watched @ values.T)
    return np.array([squares.sum(axis=1), np.einsum("ij,ij->i", squares, squares)])


def carriers_of(powers: Array) -> Array:
    """Kish's number of the squares, from `powers_of`."""
    with np.errstate(all="ignore"):
        return powers[0] ** 2 / powers[1]


Tallies = dict[str, Array | None]


class LongRun(NamedTuple):
    matrix: Array
    clusters: int | None
    carriers: Array
    is_repaired: bool = False
    """Whether negative eigenvalues were set to zero."""
    tallies: Tallies | None = None


def _finish(plan: Plan | None, watched: Array | None, total: Any) -> LongRun:
    if isinstance(plan, Replicates):
        gaps = total[0] * np.sqrt(plan.scales)[:, None]
        return LongRun(gaps.T @ gaps, None, carriers_of(total[1]))
    if not isinstance(total, ClusterSums):
        products, powers = total
        matrix = products.products if isinstance(products, _LaggedSums) else products
        return LongRun(matrix, None, carriers_of(powers))
    keys, sums = total.merged()
    if isinstance(plan, TwoWay):
        ways = [sum_by_key(way[keys.astype(int)], sums)[1] for way in plan.ways]
        matrix, is_repaired = repaired(*(values.T @ values for values in (*ways, sums)))
        carriers = np.fmin(*(carriers_of(powers_of(values, watched)) for values in ways))
        return LongRun(matrix, min(plan.sizes), carriers, is_repaired)
    values = sums if plan is None else plan.deviations(keys, sums)
    carriers = carriers_of(powers_of(values, watched)) * (1.0 if plan is None else plan.free_share)
    return LongRun(values.T @ values, len(sums), carriers)


def _with_tallies(
    products: Callable[[Chunk], Any], tally: Callable[[Chunk], Tallies] | None, chunk: Chunk
) -> tuple[Any, Tallies | None]:
    return products(chunk), None if tally is None else tally(chunk)


def _finish_both(plan: Plan | None, watched: Array | None, total: tuple[Any, Tallies]) -> LongRun:
    return _finish(plan, watched, total[0])._replace(tallies=total[1])


def _squares(function: Callable[[Chunk], Array], chunk: Chunk) -> Array:
    values = function(chunk)
    values = scaled_rows(values, chunk.weights) if chunk.is_weighted else values
    return np.einsum("ij,ij->j", values, values)


def _cell_sizes(plan: Plan | None, total: ClusterSums) -> Array:
    keys, sums = total.merged()
    if not isinstance(plan, TwoWay):
        return _sizes(sums)
    first, second = (_sizes(sum_by_key(way[keys.astype(int)], sums)[1]) for way in plan.ways)
    return np.array([np.minimum(first[0], second[0]), first[1], np.maximum(first[2], second[2])])


def _sizes(weights: Array) -> Array:
    return np.array([np.count_nonzero(weights, axis=0), weights.sum(0), np.square(weights).sum(0)])


@dataclass(frozen=True)
class CovType:
    """How rows depend on each other. Clusters are the design's ``extra("groups")``."""

    name: str = "HC0"
    maxlags: int = 0
    leave_out: str = ""
    """Either "jackknife" or "HC3", if the parameters' covariance is that and not the sandwich."""

    plan: Plan | None = None
    """How the groups' sums make a variance, if they are not just independent."""

    @property
    def is_survey(self) -> bool:
        return isinstance(self.plan, Strata | Replicates)

    @property
    def asked(self) -> str:
        """The user's ``cov_type``."""
        return "survey" if self.is_survey else self.leave_out or self.name

    @property
    def label(self) -> str:
        """`asked`, but telling apart the kinds whose groups are not independent units."""
        if isinstance(self.plan, Replicates):
            return "replicate weights"
        return f"two-way {self.asked}" if isinstance(self.plan, TwoWay) else self.asked

    @property
    def prefers_t(self) -> bool:
        return self.asked in ("jackknife", "survey")

    def units(self, clusters: int | None) -> int | None:
        """As many independent clusters as would give the variance its degrees of freedom."""
        return self.plan.df + 1 if isinstance(self.plan, Strata | Replicates) else clusters

    def _products(
        self, function: Callable[[Chunk], Array], by_code: bool, watched: Array | None, chunk: Chunk
    ) -> Any:
        values = function(chunk)
        if isinstance(self.plan, Replicates):
            gaps = (self.plan.weights[chunk.rows].T - chunk.weights) @ values
            return gaps, powers_of(values * chunk.weights[:, None], watched)
        if chunk.is_weighted:
            values = scaled_rows(values, chunk.weights)
        if self.name == "cluster":
            return ClusterSums((sum_by_key(cluster_keys(chunk, by_code), values),))
        products = _LaggedSums.of(values, self.maxlags) if self.name == "HAC" else gram_of(values)
        return products, powers_of(values, watched)

    def long_run(
        self, design: Design, function: Callable[[Chunk], Array]
    ) -> tuple[Array, int | None]:
        """n times the variance of the weighted mean of rows-by-k values, and the clusters.

        One pass, not centred, with no small-sample factor. "nonrobust" is treated as HC0.
        """
        return self.watching(design, function, None)[:2]

    def long_run_variances(
        self, design: Design, function: Callable[[Chunk], Array]
    ) -> tuple[Array, int | None]:
        """The diagonal of `long_run`, for which independent rows need no other products."""
        if self.plan is None and self.name not in ("cluster", "HAC"):
            return design.total(partial(_squares, function)) / design.n, None
        matrix, clusters = self.long_run(design, function)
        return matrix.diagonal(), clusters

    def watching(
        self,
        design: Design,
        function: Callable[[Chunk], Array],
        watched: Array | None,
        tally: Callable[[Chunk], Tallies] | None = None,
    ) -> LongRun:
        """`long_run`, and the `Spread.carriers` of the combinations in the rows of ``watched``."""
        if watched is not None:  # or fourth powers could overflow
            watched = watched / np.maximum(np.abs(watched).max(axis=1, keepdims=True), 1e-300)
        found = design.total(
            partial(
                _with_tallies, partial(self._products, function, design.in_memory, watched), tally
            ),
            partial(_finish_both, self.plan, watched),
        )
        if found.clusters == 1:
            raise DataError(
                "All rows are in one cluster, so a cluster-robust variance does not exist. "
                'Check groups, or use cov_type="HC0".'
            )
        return found._replace(matrix=found.matrix / design.n)

    def units_in(self, design: Design, cells: Callable[[Chunk], Array]) -> tuple[Array, Array]:
        """For each column, the clusters or else rows that have weight in it, and Kish's number."""
        if self.name == "cluster":
            by_cluster = partial(self._products, cells, design.in_memory, None)
            counts, totals, squares = design.total(by_cluster, partial(_cell_sizes, self.plan))
        else:
            counts, totals, squares = design.total(lambda c: _sizes(cells(c) * c.weights[:, None]))
        return counts, totals**2 / np.maximum(squares, np.finfo(float).tiny)

    def small_sample_factor(self, n: int, k: int, clusters: int | None) -> float:
        """As statsmodels' OLS has it. A survey's design brings its own."""
        if self.is_survey:
            return 1.0
        if clusters is not None:
            return clusters / (clusters - 1) * (n - 1) / (n - k)
        return n / (n - k) if self.name in ("HC1", "nonrobust") else 1.0

    def describe_in_full(self, clusters: int | None) -> str:
        """Of the parameters' covariance, which may be a jackknife's."""
        if self.name == "cluster" and self.leave_out:
            return self.leave_out + self.describe(clusters).removeprefix("cluster")
        return self.leave_out or self.describe(clusters)

    def describe(self, clusters: int | None) -> str:
        """Of the sandwich, which diagnostics use after a jackknife too."""
        if self.plan is not None:
            return self.plan.describe()
        if self.name == "HAC":
            return f"HAC (Bartlett, {self.maxlags} lags)"
        return self.name if clusters is None else f"cluster ({clusters:,} clusters)"


def _clustered(design: Design, groups: PerRow, leave_out: str = "") -> tuple[Design, CovType]:
    ways, plan = as_ways(groups) or [groups], None
    if len(ways) == 1:
        design = design.with_groups(ways[0])
    else:
        design, plan = read_two_way(design, ways)
    return design, CovType("cluster", leave_out=leave_out, plan=plan)


def read_cov_type(design: Design, cov_type: Any, cov_kwds: CovKeywords) -> tuple[Design, CovType]:
    """Check the arguments of ``fit``. Rows with no cluster leave the design."""
    name = {known.lower(): known for known in _KEYWORDS}.get(str(cov_type).lower())
    if name is None:
        raise PCIError(f"cov_type must be one of {listed(_KEYWORDS)}, not {cov_type!r}.")
    given = {} if cov_kwds is None else cov_kwds
    if name == "jackknife" and isinstance(given, Mapping) and set(given) == {"groups"}:
        return _clustered(design, given["groups"], name)
    if name == "survey":
        design, plan = read_survey(design, given)
        return design, CovType("cluster" if isinstance(plan, Strata) else "HC0", plan=plan)
    if not isinstance(given, Mapping) or set(given) != set(_KEYWORDS[name]):
        wanted = "".join(f"cov_kwds={{{key!r}: ...}}" for key in _KEYWORDS[name]) or "no cov_kwds"
        got = listed(given) if isinstance(given, Mapping) else type(given).__name__
        raise PCIError(
            f"cov_type={name!r} takes {wanted}; got {got or 'none'}. "
            "'groups' goes with cov_type='cluster' or 'jackknife', and 'maxlags' with "
            "cov_type='HAC'."
        )
    if name == "cluster":
        return _clustered(design, given["groups"])
    if name in ("jackknife", "HC3"):
        return design, CovType(leave_out=name)
    if name == "HAC":
        check_count("maxlags", given["maxlags"], 0)
        if given["maxlags"] >= design.n:
            raise PCIError(f"maxlags must be less than the number of rows, {design.n}.")
        return design, CovType(name, int(given["maxlags"]))
    if name == "nonrobust" and design.is_weighted:
        raise PCIError('Sampling weights need a robust covariance; use cov_type="HC0".')
    return design, CovType(name)
