"""Features whose products approximate a Matern kernel, from a few landmark rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from pcireg.data.columns import Array
from pcireg.models.nonparametric.inputs import Rows

_MEDIAN_ROWS = 500
_JITTER = 1e-9
_IN_CACHE = 2**15
"""The cells of a kernel that are made at a time."""
TREND_PENALTY = 0.1
"""A tenth of one row's worth: it only settles slopes about which the rows say nothing."""


class _Distances:
    """From some rows to the landmarks."""

    def __init__(self, rows: Array, landmarks: Array) -> None:
        self._is_line, self._left, self._right = rows.shape[1] == 1, rows, landmarks.T
        if not self._is_line:
            self._left = np.column_stack([rows, np.square(rows).sum(axis=1), np.ones(len(rows))])
            lengths = np.square(landmarks).sum(axis=1)
            self._right = np.vstack([-2 * landmarks.T, np.ones(len(landmarks)), lengths])

    def __getitem__(self, rows: slice) -> Array:
        if self._is_line:
            gaps = self._left[rows] - self._right
            return np.abs(gaps, out=gaps)
        # The root magnifies this product's rounding only near zero, where the kernel is flat.
        squares = self._left[rows] @ self._right
        return np.sqrt(np.abs(squares, out=squares), out=squares)


@dataclass(frozen=True)
class Landmarks:
    """Rows that spread over the data, and each group's median distance between rows."""

    points: Mapping[str, Array]
    medians: Mapping[str, float]

    @classmethod
    def choose(cls, rows: Rows, names: Iterable[str], count: int, seed: int) -> Landmarks:
        """By k-means++, which also reaches the tails. The rows must be in random order."""
        from scipy.spatial.distance import pdist
        from sklearn.cluster import kmeans_plusplus

        medians = {}
        for name in names:
            gaps = pdist(rows.groups[name][:_MEDIAN_ROWS])
            medians[name] = float(np.median(gaps[gaps > 0])) if gaps.any() else 2.0
        # Rounded, so that the last digits left by a change of units break no tie differently.
        joint = np.hstack([rows.groups[name] / medians[name] for name in medians]).round(6)
        _, chosen = kmeans_plusplus(joint, min(count, len(rows)), random_state=seed)
        chosen = chosen[np.sort(np.unique(joint[chosen], axis=0, return_index=True)[1])]
        return cls({name: rows.groups[name][chosen] for name in medians}, medians)

    def __len__(self) -> int:
        return len(next(iter(self.points.values())))


class Nystrom:
    """A constant, the linear trend, then features whose coefficients' norm is the kernel's.

    The kernel is the product over groups of ``(1 + d) exp(-d)``, where d is the root of three
    times the distance, over the group's bandwidth times its median distance.
    """

    def __init__(
        self, landmarks: Landmarks, bandwidths: Mapping[str, float], trend: Iterable[str]
    ) -> None:
        self.landmarks, self.bandwidths, self.trend = landmarks, dict(bandwidths), tuple(trend)
        self.linear = 1 + sum(landmarks.points[name].shape[1] for name in self.trend)
        identity = np.eye(len(landmarks))
        root = np.linalg.cholesky(self.kernel(landmarks.points, bandwidths) + _JITTER * identity)
        self.mixing = np.eye(self.linear + len(landmarks), order="F")
        """Upper triangular: the features are `plain` times this."""
        self.mixing[self.linear :, self.linear :] = dtrtri(root, lower=1)[0].T

    def kernel(
        self, groups: Mapping[str, Array], names: Iterable[str], out: Array | None = None
    ) -> Array:
        """The factors of the kernel for these groups: rows by landmarks."""
        each, count = [], len(next(iter(groups.values())))
        for name in names:
            rate = np.sqrt(3) / (self.bandwidths[name] * self.landmarks.medians[name])
            each.append(_Distances(groups[name] * rate, self.landmarks.points[name] * rate))
        if not each:
            return np.ones((1, len(self.landmarks)))
        out = np.empty((count, len(self.landmarks))) if out is None else out
        step = max(_IN_CACHE // out.shape[1], 1)
        for rows in (slice(start, start + step) for start in range(0, len(out), step)):
            product, *others = (distances[rows] for distances in each)
            exponent = -product
            product += 1
            for distance in others:  # in place, since these arrays are most of the cost
                exponent -= distance
                product *= np.add(distance, 1, out=distance)
            np.multiply(product, np.exp(exponent, out=exponent), out=out[rows])
        return out

    def plain(self, groups: Mapping[str, Array], kernel: Array | None = None) -> Array:
        """The constant, the trend and the kernel. Mixing a sum of these spares mixing each row."""
        rows = len(next(iter(groups.values())))
        columns, trend = np.empty((rows, len(self.mixing))), [groups[name] for name in self.trend]
        columns[:, : self.linear] = np.hstack([np.ones((rows, 1)), *trend])
        if kernel is None:
            self.kernel(groups, self.bandwidths, columns[:, self.linear :])
        else:
            columns[:, self.linear :] = kernel
        return columns

    def assemble(self, groups: Mapping[str, Array], kernel: Array | None = None) -> Array:
        return dtrmm(1.0, self.mixing, self.plain(groups, kernel).T, trans_a=1, overwrite_b=1).T

    def __call__(self, rows: Rows) -> Array:
        return self.assemble(rows.groups)

    def times(self, rows: Rows, coefficients: Array) -> Array:
        """The features times some coefficients."""
        return self.plain(rows.groups) @ (self.mixing @ coefficients)

    def penalties(self, penalty: float) -> Array:
        """The ridge on each coefficient."""
        trend = np.full(self.linear - 1, min(TREND_PENALTY, penalty))
        return np.concatenate([[0.0], trend, np.full(len(self.landmarks), penalty)])
