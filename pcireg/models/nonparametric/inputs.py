"""What a nonparametric bridge is a function of, free of units, and sums of it by arm and fold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcireg.data.columns import Array
from pcireg.formula.chunk import Chunk
from pcireg.formula.design import Design
from pcireg.formula.factors import recode
from pcireg.formula.treatment import Level
from pcireg.models.nonparametric.scales import DoseScale, normal_scores

BATCH = 2048
_MOST_KEPT = 2**20


@dataclass(frozen=True)
class Rows:
    """Inputs by group: "w", "z", the covariates "x", and "a" for a continuous treatment."""

    groups: Mapping[str, Array]
    arm: Array
    """The position of a discrete treatment's level. A continuous one has the single arm 0."""
    y: Array
    weights: Array
    memo: dict[Any, Array] | None = None
    """Room for features that tuning asks for again and again."""
    positions: Array | None = None
    """For a batch of `Cells`: where its rows stand among those that were split."""

    def __len__(self) -> int:
        return len(self.arm)

    def __getitem__(self, rows: Any) -> Rows:
        groups = {name: values[rows] for name, values in self.groups.items()}
        return Rows(groups, self.arm[rows], self.y[rows], self.weights[rows])

    def remembered(self, features: Callable[[Rows], Array]) -> Array:
        if self.memo is None:
            return features(self)
        if features not in self.memo:
            self.memo[features] = features(self)
        return self.memo[features]

    def batches(self) -> Iterator[Rows]:
        return (self[positions] for positions in self.slices())

    def slices(self) -> Iterator[slice]:
        return (slice(start, start + BATCH) for start in range(0, len(self), BATCH))


class ByRow:
    """A function of some of the fit's rows. Its values are kept if they take little room.

    Otherwise the last are kept, since a pass asks for those of one chunk several times.
    """

    def __init__(self, function: Callable[[Rows], Array], rows: Rows, width: int) -> None:
        self._function, self._rows = function, rows
        self._kept = function(rows) if len(rows) * width <= _MOST_KEPT else None
        self._last: tuple[slice, Array] | None = None

    def __call__(self, positions: slice) -> Array:
        if self._kept is not None:
            return self._kept[positions]
        if (last := self._last) is None or last[0] != positions:
            self._last = None  # frees the room first
            self._last = last = positions, self._function(self._rows[positions])
        return last[1]


@dataclass(frozen=True)
class Variable:
    """A numeric column of the design, or a category with all its levels."""

    name: str
    part: str
    position: int
    center: float = 0.0
    scale: float = 1.0
    levels: tuple[Any, ...] = ()
    scores: tuple[Array, Array] | None = None
    """The distinct values in order, and what stands for each."""
    dose_scale: DoseScale = field(default_factory=DoseScale)

    @property
    def width(self) -> int:
        return len(self.levels) or 1

    def read(self, chunk: Chunk, raw: Array) -> Array:
        if self.scores is not None:
            return np.interp(raw[:, [self.position]], *self.scores)
        if not self.levels:
            return (self.dose_scale(raw[:, [self.position]]) - self.center) / self.scale
        # Any two levels lie 2 apart, as do the values of a yes-or-no column: no level is special.
        codes = recode(chunk.factors[self.name], self.levels, self.name).codes
        return np.sqrt(2) * np.eye(len(self.levels))[codes]


class Inputs:
    """The scaling learnt from a design, which then reads any chunk of it.

    With ``ranks`` a numeric proxy is read as its normal scores, and with ``log_dose`` too a skewed
    dose through a logarithm. With ``controls_only`` the first arm alone has bridges, and Z means
    nothing in the other.
    """

    def __init__(
        self, design: Design, ranks: bool, controls_only: bool = False, log_dose: bool = False
    ) -> None:
        layout, whole = design.layout, design.whole("A nonparametric fit")
        self.arms = len(design.treatment.levels or "a")
        self.fitted_arms = 1 if controls_only else self.arms
        self.y_center = layout.y_center
        self.dose_scale = DoseScale.of(whole.a) if ranks and self.arms == 1 else DoseScale()
        """On which rows count as near a dose."""
        self.variables: dict[str, list[Variable]] = {}
        is_logged = ranks and log_dose
        for part in "wzx":
            raw, changes = whole.raw(part), layout.involves_treatment(part)
            raw = raw[whole.a == 0] if controls_only and part == "z" else raw
            for i, (term, name) in enumerate(
                zip(layout.terms(part), layout.names(part), strict=True)
            ):
                if not term or (changes[i] and self.arms > 1):
                    continue
                levels = layout.coding.levels.get(term[0], ()) if len(term) == 1 else ()
                found = self.variables.setdefault("a" if changes[i] else part, [])
                if len(levels) <= 2:
                    scores = normal_scores(raw[:, i]) if ranks and part != "x" else None
                    even = DoseScale.of(raw[:, i]) if is_logged and changes[i] else DoseScale()
                    center, scale = _center_and_scale(even(raw[:, i]))
                    found.append(Variable(name, part, i, center, scale, (), scores, even))
                elif all(variable.name != term[0] for variable in found):
                    found.append(Variable(term[0], part, i, levels=levels))
        self.rows = self.read(whole)
        self.rows = replace(self.rows, y=whole.y - self.y_center, weights=whole.weights)

    def of_bridge(self, proxy: str) -> tuple[str, ...]:
        """The groups that a function of this kind of proxy takes."""
        return tuple(name for name in (proxy, "a", "x") if name in self.variables)

    def _group(self, chunk: Chunk, name: str) -> Array:
        raw = chunk.raw(self.variables[name][0].part)
        return np.hstack([variable.read(chunk, raw) for variable in self.variables[name]])

    def read(self, chunk: Chunk, names: tuple[str, ...] | None = None) -> Rows:
        """Rows that may be new, and so have no outcome."""
        groups = {name: self._group(chunk, name) for name in names or self.variables}
        arm = chunk.a.astype(int) if self.arms > 1 else np.zeros(chunk.n, int)
        return Rows(groups, arm, np.zeros(chunk.n), np.ones(chunk.n))

    def at(self, chunk: Chunk, level: Level) -> Rows:
        """Rows of the fit with the treatment set to ``level``."""
        rows = self.rows[chunk.rows]
        if self.arms > 1:
            return replace(rows, arm=np.full(chunk.n, level, int))
        return replace(rows, groups={**rows.groups, "a": self._group(chunk.at(level), "a")})


def _center_and_scale(column: Array) -> tuple[float, float]:
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():  # a rare value must not become an outlier
        return (low + high) / 2, (high - low) / 2 or 1.0
    return column.mean(), column.std()


def draw_folds(arm: Array, clusters: Array | None, folds: int, rng: np.random.Generator) -> Array:
    """Each row's fold: whole clusters if there are any, else an equal share of each arm."""
    if clusters is not None:
        return rng.permutation(int(clusters.max()) + 1)[clusters] % folds
    order, fold = rng.permutation(len(arm)), np.empty(len(arm), int)
    for level in np.unique(arm):
        members = order[arm[order] == level]
        fold[members] = np.arange(len(members)) % folds
    return fold


class Cells:
    """Rows in batches, each within one arm and one fold. ``shape`` counts the arms with bridges."""

    def __init__(self, rows: Rows, fold: Array, shape: tuple[int, int], memo: bool = False) -> None:
        self.shape, self.fold = shape, fold
        self.every_batch: list[tuple[int, int, Array, Rows]] = []
        """(arm, fold, positions, rows)"""
        for arm, k in np.ndindex(rows.arm.max() + 1, shape[1]):
            members = np.flatnonzero((rows.arm == arm) & (fold == k))
            for start in range(0, len(members), BATCH):
                positions = members[start : start + BATCH]
                batch = replace(rows[positions], memo={} if memo else None, positions=positions)
                self.every_batch.append((arm, k, positions, batch))
        self.batches = [batch for batch in self.every_batch if batch[0] < shape[0]]
        self.sizes = self.sums(lambda batch: batch.weights.sum())

    def sums(self, function: Callable[[Rows], Any], pooled: bool = False) -> Array:
        """A function's values added up within cells: arms by folds by its own shape.

        If ``pooled``, the rows of every arm, with bridges or not, count as one arm.
        """
        total, shape = None, (1, self.shape[1]) if pooled else self.shape
        for arm, fold, _, rows in self.every_batch if pooled else self.batches:
            value = function(rows)
            total = np.zeros(shape + np.shape(value)) if total is None else total
            total[0 if pooled else arm, fold] += value
        assert total is not None
        return total


def weighted_cross(rows: Rows, left: Array, *right: Array) -> Array:
    """The weighted sum of products of ``left`` with the columns of ``right``, side by side."""
    weighted = left.T if (rows.weights == 1).all() else left.T * rows.weights
    return np.column_stack([weighted @ columns for columns in right])


def training(sums: Array) -> Array:
    """From sums within each fold to sums outside it."""
    return sums.sum(axis=1, keepdims=True) - sums
