"""Scales on which a skewed proxy or dose is spread evenly enough for one bandwidth to serve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pcireg.data.columns import Array

_MOST_SKEW = 0.5
_TAIL, _HEAP = 0.01, 0.02
"""The shares of rows that may be outliers, and that may have the least dose."""
_OFFSETS = 0.05 * np.sqrt(2) ** np.arange(16, -1, -1)
"""Candidates for a logarithm's offset, as shares of the mean distance from the least dose."""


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
    """A dose as it is or, with a long upper tail, the mildest logarithm that leaves little skew.

    Ranks would not do: a curve must be smooth between the doses seen, and run on beyond them.
    """

    least: float = 0.0
    offset: float = 0.0
    """Zero for no change."""

    @classmethod
    def of(cls, doses: Array) -> DoseScale:
        least, bulk = float(doses.min()), doses.clip(*np.quantile(doses, [_TAIL, 1 - _TAIL]))
        # A logarithm would stretch the empty gap above a heap of unexposed rows.
        if _skewness(bulk) <= _MOST_SKEW or np.mean(doses == least) > _HEAP:
            return cls()
        for share in _OFFSETS:
            scale = cls(least, share * (bulk.mean() - least))
            if _skewness(scale(bulk)) <= _MOST_SKEW:
                break
        return scale

    def __call__(self, doses: ArrayLike) -> Array:
        if not self.offset:
            return np.asarray(doses, float)
        steps = (np.asarray(doses, float) - self.least) / self.offset
        return self.offset * (np.log1p(np.maximum(steps, 0)) + np.minimum(steps, 0))
