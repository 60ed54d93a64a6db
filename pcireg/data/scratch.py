"""Memory that one chunk hands on to the next.

Dask starts its workers with an allocator that returns every large array to the system at once.
Fetching the pages again for each chunk then takes longer than the arithmetic on them.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pcireg.data.columns import Array

_FEWEST_CELLS, _MOST_CELLS = 2**14, 2**21
"""Allocators reuse smaller arrays themselves. No more than the most is kept in all."""

_LOANS: ContextVar[list[tuple[Array, weakref.ref[Array]]] | None] = ContextVar(
    "loans", default=None
)


@contextmanager
def reusing_memory() -> Iterator[None]:
    token = _LOANS.set([])
    try:
        yield
    finally:
        _LOANS.reset(token)


def scratch(*shape: int) -> Array:
    """``np.empty``. Within `reusing_memory`, in place of an earlier one that has no view left."""
    loans, cells = _LOANS.get(), math.prod(shape)
    if loans is None or cells < _FEWEST_CELLS:
        return np.empty(shape)
    sizes = [len(memory) for memory, _ in loans]
    free = [i for i, (_, user) in enumerate(loans) if user() is None and sizes[i] >= cells]
    if not free and sum(sizes) + cells > _MOST_CELLS:
        return np.empty(shape)
    memory = loans.pop(min(free, key=sizes.__getitem__))[0] if free else np.empty(cells)
    # Made from a buffer and not from an array, this is the base that all its views keep alive.
    lent = np.frombuffer(memory.data, count=cells)
    loans.append((memory, weakref.ref(lent)))
    return lent.reshape(shape)


def stacked(parts: list[Array]) -> Array:
    """``np.vstack`` of matrices of floats."""
    return np.concatenate(parts, out=scratch(sum(map(len, parts)), parts[0].shape[1]))
