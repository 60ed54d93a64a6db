"""Ridge GMM on sums: the one solver behind every nonparametric bridge.

A bridge is ``features @ b``. Its sums are ``[G, c]``, critic features by (features, 1), and its
moments ``c - G b``. The methods differ in how they weigh those.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv, dtrtri

from pcireg.data.columns import Array
from pcireg.errors import IdentificationError


def _singular() -> IdentificationError:
    return IdentificationError(
        "The equations of a bridge cannot be solved to working precision. Raise the penalty that "
        "you gave, or look for extreme outliers and for a treatment level with almost no weight."
    )


def ridge_solve(matrix: Array, ridge: Array, right: Array) -> Array:
    """``(matrix + diag(ridge))^-1 right`` for a symmetric matrix."""
    shifted = np.array(matrix, order="C")
    shifted.ravel()[:: len(shifted) + 1] += ridge
    _, solution, failed = dposv(shifted.T, right, lower=1, overwrite_a=1)
    if failed or not np.isfinite(solution).all():
        raise _singular()
    return solution


def whitener(gram: Array, ridge: Array) -> Array:
    """R with ``R'R = (gram + diag(ridge))^-1``: the norm of ``R g`` is the projected residual's."""
    try:
        root = np.linalg.cholesky(gram + np.diag(ridge))
    except np.linalg.LinAlgError:
        raise _singular() from None
    return dtrtri(root, lower=1)[0] if len(root) else root


def coefficients(normal: Array, ridge: Array) -> Array:
    """The minimiser of ``[b, -1]' normal [b, -1] + sum(ridge * b**2)``."""
    return ridge_solve(normal[:-1, :-1], ridge, normal[:-1, -1])


def squared(matrix: Array) -> Array:
    return matrix.T @ matrix


def held_out_loss(judge: Array, sums: Array, candidates: Array) -> Array:
    """The squared projected residual of each column of coefficients, on one fold's sums."""
    return ((judge @ (sums[:, -1:] - sums[:, :-1] @ candidates)) ** 2).sum(axis=0)


def own_parts(judge: Array, critic: Array, weights: Array) -> Array:
    """What multiplies each row's squared residual in `held_out_loss`.

    Those terms are noise, and are least for the confounded regression, so tuning may drop them.
    """
    whitened = critic @ judge.T
    return weights**2 * np.einsum("ij,ij->i", whitened, whitened)
