"""The inverse Cholesky factor, with which every later solve is a matrix product."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def inverse_cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower triangular W with W A Wᵀ = I. It is NaN unless A is positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
