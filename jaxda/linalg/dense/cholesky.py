"""Solves by a Cholesky factor; and its inverse, with which every later solve is a product."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import full_precision

TINY = 3  # up to this size, a call to LAPACK costs more than the arithmetic written out


def cholesky_solve(matrix: Float[Array, "m m"], B: Float[Array, "m c"]) -> Float[Array, "m c"]:
    """A⁻¹ B for few columns, or NaN unless A is positive definite. Derivatives reuse the factor."""
    # Each transpose gives LAPACK its order of elements with no copy.
    root = jax.lax.linalg.cholesky(jax.lax.stop_gradient(matrix).T, symmetrize_input=False)

    def substitute(_: object, B: Array) -> Array:
        half = jax.lax.linalg.triangular_solve(root, B.T, lower=True, transpose_a=True)
        return jax.lax.linalg.triangular_solve(root, half, lower=True).T

    multiply = functools.partial(jnp.matmul, matrix, precision="highest")
    return jax.lax.custom_linear_solve(multiply, B, substitute, symmetric=True)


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
    return W, -relative_change(W, tangents[0]) @ W


def relative_change(W: Float[Array, "m m"], change: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """L⁻¹ dL for the Cholesky factor L = W⁻¹ of a matrix that has this `change`."""
    white = W @ symmetrize(change) @ W.T
    return jnp.tril(white) - jnp.diag(jnp.diagonal(white)) / 2


def pivots(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The variance of each variable, given those before it. Some are NaN if there is no inverse."""
    if len(matrix) <= TINY:
        return jnp.diagonal(inverse_cholesky(matrix)) ** -2
    return jnp.diagonal(jnp.linalg.cholesky(matrix, symmetrize_input=False)) ** 2
