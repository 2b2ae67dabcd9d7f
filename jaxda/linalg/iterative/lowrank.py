"""The leading part of a positive semidefinite operator that is too large to decompose."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxda.linalg.dense.symmetric import symmetrize, truncate

POWER_ITERATIONS = 2


def leading_factor(
    multiply: Callable[[Float[Array, "n c"]], Float[Array, "n c"]],
    start: Float[Array, "n c"],
    rank: int,
) -> Float[Array, "n rank"]:
    """A factor S with S Sᵀ ≤ A, from subspace iteration on `start` and a Nyström step.

    It is the best factor of its rank once the iterated span holds A's leading eigenvectors.
    Reference: Halko, Martinsson and Tropp (2011).
    """
    basis = _divide_by_root(start, start.T @ start)
    for _ in range(POWER_ITERATIONS):
        image = multiply(basis)
        basis = _divide_by_root(image, image.T @ image)
    image = multiply(basis)
    return truncate(_divide_by_root(image, basis.T @ image), rank)


def _divide_by_root(block: Float[Array, "n c"], gram: Float[Array, "c c"]) -> Float[Array, "n c"]:
    """`block` L⁻ᵀ for L Lᵀ = `gram`, shifted by rounding error so that it may be singular."""
    diagonal = jax.lax.stop_gradient(jnp.diagonal(gram))
    shift = jnp.where(diagonal > 0, 8 * len(gram) * jnp.finfo(gram.dtype).eps * diagonal, 1)
    root = jnp.linalg.cholesky(symmetrize(gram) + jnp.diag(shift))
    return solve_triangular(root, block.T, lower=True).T
