"""Natural cubic splines of each input, and products of pairs of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pcireg.data.columns import Array
from pcireg.models.nonparametric.inputs import Inputs, Rows
from pcireg.models.nonparametric.ridge import squared, whitener
from pcireg.models.nonparametric.scales import DoseScale

_EDGE, _CURVE_EDGE = 0.025, 0.005
"""The share of rows beyond each outer knot, where a spline is a straight line."""
_MORE_FOR_A_DOSE = 4
_NEGLIGIBLE = 1e-10
SCOPES = ("all inputs", "a proxy or dose with any input", "proxies and dose")
"""Which pairs have products, from the most to the fewest."""


def _knots(ordered: Array, count: int, is_curve: bool) -> Array:
    """At quantiles. Those leave a long piece in each tail, so half of a curve's go by distance."""
    edge, shares = _CURVE_EDGE if is_curve else _EDGE, np.linspace(0, 1, len(ordered))
    if is_curve:
        low, high = np.interp([edge, 1 - edge], shares, ordered)
        lengths = shares + (ordered.clip(low, high) - low) / (high - low or 1.0)
        wanted = np.linspace(edge, lengths[-1] - edge, count)
        return ordered[np.interp(wanted, lengths, np.arange(len(ordered))).astype(int)]  # in no gap
    return np.interp(np.linspace(edge, 1 - edge, count), shares, ordered)


class Margin:
    """Orthonormal functions of one variable: ``df`` of them, or as many as its values allow.

    They are splines on the ``scale``. A curve also keeps the line in the dose itself.
    """

    def __init__(
        self, group: str, columns: slice, df: int, rows: Rows, scale: DoseScale, is_curve: bool
    ) -> None:
        self.group, self.columns, self._scale, self._is_curve = group, columns, scale, is_curve
        values = self._values(rows)
        self.knots = np.empty(0)
        if len(values) == 1 and df > 1:
            ordered = np.sort(scale(values[0]))
            distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])]
            self.knots = np.unique(_knots(ordered, df + 1, is_curve).round(9))
            if len(distinct) <= df + 1:
                self.knots = distinct
        runs = [values[:, part] for part in rows.slices()]  # a fine curve has dozens of functions
        self.center = sum(self._plain(run).sum(axis=1, keepdims=True) for run in runs) / len(rows)
        products = np.sum([squared((self._plain(run) - self.center).T) for run in runs], axis=0)
        products /= len(rows)
        spread = np.sqrt(products.diagonal())
        spread[spread == 0] = 1.0
        sizes, axes = np.linalg.eigh(products / np.outer(spread, spread))
        kept = sizes > _NEGLIGIBLE
        self.mixing = (axes[:, kept] / np.sqrt(sizes[kept]) / spread[:, None]).T
        self.width = int(kept.sum())

    def _values(self, rows: Rows) -> Array:
        return np.ascontiguousarray(rows.groups[self.group][:, self.columns].T)

    def _plain(self, values: Array) -> Array:
        even = self._scale(values)
        lines = [even, values] if self._is_curve and self._scale.offset else [even]
        if len(self.knots) < 3:
            return np.vstack(lines)
        past = np.maximum(even - self.knots[:, None], 0.0)
        cubes = past * past * past
        slopes = (cubes[:-1] - cubes[-1]) / (self.knots[-1] - self.knots[:-1, None])
        return np.vstack([*lines, slopes[:-1] - slopes[-1]])

    def __call__(self, rows: Rows) -> Array:
        """Functions by rows: with so few functions, the other way round is far slower."""
        return self.mixing @ (self._plain(self._values(rows)) - self.center)


class Margins:
    """Makes each margin once. With ``fine_curve`` a dose's own spline grows with the rows."""

    def __init__(self, inputs: Inputs, fine_curve: bool = False) -> None:
        self.inputs, self._fine_curve = inputs, fine_curve
        is_fitted = inputs.rows.arm < inputs.fitted_arms
        self.rows = inputs.rows if is_fitted.all() else inputs.rows[is_fitted]
        fine = round(2.2 * len(self.rows) ** 0.25) - 3 if fine_curve and inputs.arms == 1 else 0
        self.grown = max(fine - _MORE_FOR_A_DOSE, 0)
        """The functions that a fine curve adds."""
        self._made: dict[tuple[str, int, bool], list[Margin]] = {}

    def __call__(self, group: str, df: int, is_curve: bool = False) -> list[Margin]:
        if (group, df, is_curve) not in self._made:
            widths = [variable.width for variable in self.inputs.variables[group]]
            is_logged = group == "a" and self._fine_curve and self.inputs.dose_scale.offset
            scale = DoseScale.of(self.rows.groups[group][:, 0]) if is_logged else DoseScale()
            self._made[group, df, is_curve] = [
                Margin(group, slice(end - width, end), df, self.rows, scale, is_curve)
                for width, end in zip(widths, np.cumsum(widths), strict=True)
            ]
        return self._made[group, df, is_curve]

    def basis(
        self, proxy: str, df: int, interaction_df: int, scope: int, extra: int = 0
    ) -> Splines:
        """For functions of one kind of proxy, whose own splines are ``extra`` larger."""
        groups = self.inputs.of_bridge(proxy)
        # A curve's bends are what is asked for. A dose is its own instrument, so they cost little.
        for_dose = (_MORE_FOR_A_DOSE + self.grown) * (df > 1 or self._fine_curve)
        more = {proxy: extra, "a": for_dose}
        mains = [
            margin
            for group in groups
            for margin in self(group, df + more.get(group, 0), self._fine_curve and group == "a")
        ]
        factors = (
            [m for group in groups for m in self(group, interaction_df)] if interaction_df else []
        )
        pairs = [p for p in combinations(factors, 2) if sum(m.group != "x" for m in p) >= scope]
        return Splines(mains, pairs)


@dataclass(frozen=True, eq=False)
class Splines:
    """A constant, a spline of each variable, and tensor products."""

    mains: Sequence[Margin]
    pairs: Sequence[tuple[Margin, Margin]] = ()

    def __len__(self) -> int:
        return 1 + sum(m.width for m in self.mains) + sum(p.width * q.width for p, q in self.pairs)

    def _where(self, main: Callable[[str], bool], pair: Callable[[str, str], bool]) -> Array:
        flags = [main(m.group) for m in self.mains] + [
            pair(p.group, q.group) for p, q in self.pairs
        ]
        widths = [m.width for m in self.mains] + [p.width * q.width for p, q in self.pairs]
        return np.repeat([False, *flags], [1, *widths])

    @property
    def with_proxy(self) -> Array:
        """Which of the functions involve a proxy."""
        return self._where(lambda group: group in "wz", lambda first, _: first in "wz")

    @property
    def dose_products(self) -> Array:
        """Which of the functions are products with the dose."""
        return self._where(lambda _: False, lambda *groups: "a" in groups)

    def __call__(self, rows: Rows) -> Array:
        values = {m: m(rows) for m in {*self.mains, *(m for pair in self.pairs for m in pair)}}
        products = [(values[p][:, None] * values[q]).reshape(-1, len(rows)) for p, q in self.pairs]
        return np.vstack([np.ones(len(rows)), *(values[m] for m in self.mains), *products]).T


def curved_strength(inputs: Inputs, weight_ratio: float) -> float:
    """An F statistic for the largest partial canonical correlation of lines or splines of Z and W.

    It is divided by the two dimensions' sum less one, so that with one W it is the first-stage F.
    """
    margins, found = Margins(inputs), []
    rows = margins.rows
    given = Splines([m for group in inputs.of_bridge("w")[1:] for m in margins(group, 3)])
    for df in (1, 3):
        w, z = margins("w", df), margins("z", df)
        gram = sum(
            squared(
                np.hstack(
                    [*(m(part).T for m in w + z), given(part)[:, 1:], np.eye(inputs.arms)[part.arm]]
                )
                * np.sqrt(part.weights)[:, None]
            )
            for part in rows.batches()
        )
        p, both = sum(m.width for m in w), sum(m.width for m in w + z)
        gram = np.asarray(gram) / len(rows)
        tiny = np.full(len(gram), 1e-8)
        rest = gram[:both, :both] - squared(
            whitener(gram[both:, both:], tiny[both:]) @ gram[both:, :both]
        )
        left, right = whitener(rest[:p, :p], tiny[:p]), whitener(rest[p:, p:], tiny[p:both])
        largest = np.linalg.norm(left @ rest[:p, p:] @ right.T, 2) ** 2
        free = max(len(rows) * weight_ratio - len(gram), 0.0)
        found.append(free * largest / (1 - largest) / (both - 1))
    return float(max(found))
