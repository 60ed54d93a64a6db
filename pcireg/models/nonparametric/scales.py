"""Scales on which a skewed proxy or dose is spread evenly enough for one bandwidth to serve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pcireg.data.columns import Array

_MOST_SKEW = 0.5
_OFFSETS = 0.05 * np.sqrt(2) ** np.arange(16, -1, -1)
"""Candidates for a logarithm's offset, as shares of the mean distance from the short end."""


def normal_scores(column: Array) -> tuple[Array, Array] | None:
    """From mid-ranks, so that no monotone change of the column shows. None if it has two values."""
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(values) <= 2:
        return None
    scores = ndtri((np.cumsum(counts) - counts / 2) / len(column))
    return values, (scores - scores[codes].mean()) / scores[codes].std()


def _skewness(values: Array) -> float:
    gaps = values - values.mean()
    squares = gaps * gaps
    return float(np.mean(squares * gaps) / (squares.mean() ** 1.5 or 1.0))


@dataclass(frozen=True)
class DoseScale:
    """A dose as it is, or the mildest logarithm that leaves it little skew.

    Ranks would not do: a curve must be smooth between the doses seen, and run on beyond them.
    """

    short_end: float = 0.0
    offset: float = 0.0
    """Negative if the long tail is the lower one, and zero for no change."""

    @classmethod
    def of(cls, doses: Array) -> DoseScale:
        if abs(skewness := _skewness(doses)) <= _MOST_SKEW:
            return cls()
        end = float(doses.min() if skewness > 0 else doses.max())
        for share in _OFFSETS:
            scale = cls(end, share * (doses.mean() - end))
            if _skewness(scale(doses)) * np.sign(skewness) <= _MOST_SKEW:
                break
        return scale

    def __call__(self, doses: ArrayLike) -> Array:
        if not self.offset:
            return np.asarray(doses, float)
        steps = (np.asarray(doses, float) - self.short_end) / self.offset
        return self.offset * (np.log1p(np.maximum(steps, 0)) + np.minimum(steps, 0))
