"""Sums over rows of the products of columns.

On many rows of few columns OpenBLAS spends most of its time repacking them. Runs of rows by panels
of columns are small enough for its direct kernels, which are up to three times as quick. Those need
AVX-512; without it, panels take up to twice as long as one plain product.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcireg.data.columns import Array

_RUN, _PANEL, _WIDEST = 1024, 8, 64


def _has_direct_kernels(config: Mapping[str, Any]) -> bool:
    """From NumPy's account of its build and the processor. NumPy 2.4 renamed the extension."""
    blas = config.get("Build Dependencies", {}).get("blas", {}).get("name", "")
    simd = config.get("SIMD Extensions", {})
    extensions = {*simd.get("baseline", ()), *simd.get("found", ())}
    return "openblas" in blas and bool(extensions & {"AVX512_SKX", "X86_V4"})


_USES_PANELS = _has_direct_kernels(np.show_config(mode="dicts"))


def _gains(*matrices: Array) -> bool:
    return _USES_PANELS and all(
        m.ndim == 2 and len(m) >= 2 * _RUN and 1 < m.shape[1] <= _WIDEST and m.strides[0] == 8
        for m in matrices
    )


def _in_runs(matrix: Array) -> tuple[Array, Array]:
    """Views: runs by rows by columns, and the rows left over."""
    end = len(matrix) - len(matrix) % _RUN
    return matrix[:end].reshape(-1, _RUN, matrix.shape[1]), matrix[end:]


def products_of(left: Array, right: Array) -> Array:
    """``left.T @ right``."""
    if not _gains(left, right):
        return left.T @ right
    (runs, rest), (others, other_rest) = _in_runs(left), _in_runs(right)
    total = rest.T @ other_rest
    for start in range(0, len(total), 2 * _PANEL):
        panel = slice(start, start + 2 * _PANEL)
        total[panel] += (runs[..., panel].swapaxes(1, 2) @ others).sum(axis=0)
    return total


def gram_of(matrix: Array) -> Array:
    """``matrix.T @ matrix``, from one triangle."""
    if not _gains(matrix):
        return matrix.T @ matrix
    runs, rest = _in_runs(matrix)
    total = rest.T @ rest
    # NumPy gives a panel times itself to a slower routine, so each takes the columns before it too.
    for start in range(1, len(total), _PANEL):
        panel = slice(start, stop := start + _PANEL)
        total[panel, :stop] += (runs[..., panel].swapaxes(1, 2) @ runs[..., :stop]).sum(axis=0)
    total[0, 0] = matrix[:, 0] @ matrix[:, 0]
    return np.where(np.tri(len(total), dtype=bool), total, total.T)
