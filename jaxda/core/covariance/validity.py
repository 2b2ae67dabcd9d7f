"""Whether a concrete matrix is a covariance, judged on its correlations so that units cancel."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.checks import as_finite
from jaxda.core.base.host import is_traced


def as_covariance_matrix(name: str, value: Any) -> Float[Array, "n n"]:
    """`value` as a square matrix that is symmetric and positive semidefinite, up to rounding."""
    matrix = as_finite(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`{name}` has shape {matrix.shape}, but a covariance matrix is square. For variances "
            "shaped like the state use `da.Diagonal`; for a factor, `da.LowRank`."
        )
    if is_traced(matrix):
        return matrix
    correlations, slack = _correlations(matrix), float(np.finfo(matrix.dtype).eps) ** 0.5
    if np.abs(correlations - correlations.T).max(initial=0) > slack:
        raise ValueError(
            f"`{name}` is not symmetric, so it is no covariance. For a square root L give "
            "`da.LowRank(L)`; for variances shaped like the state, `da.Diagonal`."
        )
    if not _is_definite(correlations, slack):
        raise ValueError(
            f"`{name}` is no covariance: it must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(np.asarray(matrix, float))[0]:.3g}. Check for negative variances "
            "and for correlations beyond 1, or build it as `A @ A.T`."
        )
    return matrix


def is_singular_matrix(matrix: Float[Array, "n n"]) -> bool:
    """Whether a concrete covariance matrix has no inverse in its own precision."""
    return not _is_definite(_correlations(matrix), -len(matrix) * float(np.finfo(matrix.dtype).eps))


def _correlations(matrix: Float[Array, "n n"]) -> Float[np.ndarray, "n n"]:
    variances = np.abs(np.diagonal(np.asarray(matrix, float)))
    floor = variances.max(initial=0) * float(np.finfo(matrix.dtype).eps) ** 1.5 or 1.0
    std = np.sqrt(np.maximum(variances, floor))
    return np.asarray(matrix, float) / np.outer(std, std)


def _is_definite(matrix: Float[np.ndarray, "n n"], shift: float) -> bool:
    try:
        np.linalg.cholesky(matrix + shift * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
