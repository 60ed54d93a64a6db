"""The doubly robust score of a continuous treatment."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcireg.data.columns import Array
from pcireg.formula.chunk import Chunk
from pcireg.formula.treatment import Level, Shift
from pcireg.models.nonparametric.expansion import BridgeScore, Linearised
from pcireg.models.nonparametric.inputs import Rows
from pcireg.models.nonparametric.kernel_fits import Summed
from pcireg.models.nonparametric.kernel_tuning import Tuned
from pcireg.models.nonparametric.nystrom import Nystrom
from pcireg.moments.block import Theta
from pcireg.moments.means import Slope

_NEAREST = 10
"""The window at a dose widens until this many rows lie within one bandwidth."""


class Independent:
    """The `Goal` in which every row's dose is drawn afresh from those of the whole sample."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._means = rows, dict[Nystrom, Array]()
        self._dose = np.average(rows.groups["a"], weights=rows.weights, axis=0)

    def __call__(self, critic: Nystrom, rows: Rows) -> Array:
        if critic not in self._means:
            sums = (part.weights @ critic.kernel(part.groups, "a") for part in self._rows.batches())
            self._means[critic] = np.sum(list(sums), axis=0) / self._rows.weights.sum()
        others = critic.kernel(rows.groups, (name for name in critic.bandwidths if name != "a"))
        groups = {**rows.groups, "a": np.tile(self._dose, (len(rows), 1))}
        return critic.assemble(groups, others * self._means[critic])


def _shifted(doses: Array, critic: Nystrom, rows: Rows) -> Array:
    assert rows.positions is not None
    return critic(replace(rows, groups={**rows.groups, "a": doses[rows.positions]}))


@dataclass(frozen=True)
class Split:
    """One cross-fitting: each row's fold, h's coefficients by fold, and each row's own values."""

    fold: Array
    coefficients: Array
    residuals: Array
    to_any_dose: Array
    to_one_more: Array

    @classmethod
    def of(cls, rows: Rows, one_more: Array, h: Summed, q: Tuned) -> Split:
        stepped = replace(q, goal=partial(_shifted, one_more))
        weights = (Summed(one, h.cells).own_values() for one in (q, stepped))
        return cls(h.cells.fold, h.outside_folds[0], rows.y - h.own_values(), *weights)


class DoseScore(BridgeScore):
    """h at a dose, plus a local linear mean of q times the residuals of rows near that dose."""

    def __init__(self, block: Linearised, doses: Array, splits: Iterable[Split]) -> None:
        self.block, self.splits, self.scale = block, list(splits), block.bridge.inputs.dose_scale
        self.doses = self.scale(doses)
        # Narrower than is best for the error, so that its bias vanishes faster than its noise.
        self.bandwidth = float(self.doses.std() / len(doses) ** 0.25)
        self._lines: dict[float, tuple[float, Array]] = {}

    def describe_window(self) -> str:
        text = f"Gaussian, standard deviation {self.bandwidth:.3g}"
        return text + " at the least dose, and wider above" * bool(self.scale.offset)

    def _line(self, dose: float) -> tuple[float, Array]:
        """The window's width, and the first row of the local regression's inverse."""
        if dose not in self._lines:
            gaps = self.doses - self.scale(dose)
            width = max(self.bandwidth, np.partition(np.abs(gaps), _NEAREST)[_NEAREST])
            columns = np.column_stack([np.ones(len(gaps)), gaps / width])
            near = self.block.rows.weights * np.exp(-0.5 * columns[:, 1] ** 2)
            gram = (columns.T * near) @ columns + np.diag([0.0, 1.0])  # doses may be tied
            self._lines[dose] = width, len(gaps) * np.linalg.inv(gram)[0]
        return self._lines[dose]

    def _weights(self, chunk: Chunk, level: Level, split: Split) -> Array:
        if isinstance(level, Shift):
            assert level.by in (0, 1)
            return split.to_one_more[chunk.rows] if level.by else np.ones(chunk.n)
        width, (height, slope) = self._line(level)
        gaps = (self.doses[chunk.rows] - self.scale(level)) / width
        return np.exp(-0.5 * gaps**2) * (height + slope * gaps) * split.to_any_dose[chunk.rows]

    def direct(self, chunk: Chunk, level: Level, among: int | None) -> Array:
        return np.mean([self._weights(chunk, level, split) for split in self.splits], axis=0)

    def __call__(
        self, chunk: Chunk, theta: Theta, level: Level, among: int | None
    ) -> tuple[Array, list[Slope]]:
        features, values = self.features_at(chunk, level), np.zeros(chunk.n)
        for split in self.splits:
            values += (features @ split.coefficients.T)[np.arange(chunk.n), split.fold[chunk.rows]]
            values += self._weights(chunk, level, split) * split.residuals[chunk.rows]
        values = values / len(self.splits) + self.block.bridge.inputs.y_center
        slopes = features - self.direct(chunk, level, among)[:, None] * self.block.features(
            chunk.rows
        )
        return values + slopes @ theta["h"], [("h", np.ones(chunk.n), slopes)]
