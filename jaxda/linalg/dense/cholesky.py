"""The inverse Cholesky factor, with which every later solve is a matrix product."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import full_precision

TINY = 3  # up to this size, a call to LAPACK costs more than the arithmetic written out


@jax.custom_jvp
def inverse_cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower triangular W with W A Wᵀ = I. It is NaN unless A is positive definite."""
    size, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if size > TINY:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.lax.linalg.triangular_solve(root, identity, lower=True)  # from the right: faster
    block, rows = jnp.concatenate([symmetrize(matrix), identity], axis=1), jnp.arange(size)[:, None]
    for k in range(size):  # elimination turns [A, I] into [Lᵀ, L⁻¹]
        row = block[k] * jnp.where(block[k, k] > 0, jax.lax.rsqrt(block[k, k]), jnp.nan)
        reduced = block - jnp.where(rows > k, row[:size, None], 0) * row[None]
        block = jnp.where(rows == k, row[None], reduced)
    return block[:, size:]


@inverse_cholesky.defjvp
@full_precision
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = inverse_cholesky(primals[0])
    change = W @ symmetrize(tangents[0]) @ W.T
    return W, -(jnp.tril(change) - jnp.diag(jnp.diagonal(change)) / 2) @ W
