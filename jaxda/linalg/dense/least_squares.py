"""Linear least squares by QR, which never squares a condition number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxda.linalg.guards import full_precision


class Solution(NamedTuple):
    """The posterior of coefficients a, of which `target = design @ a + N(0, I)` is all we know."""

    mean: Float[Array, " r"]
    factor: Float[Array, "r r"]  # upper triangular; the covariance is factor @ factor.T


@jax.custom_jvp
def positive_qr(matrix: Float[Array, "n r"]) -> tuple[Float[Array, "n r"], Float[Array, "r r"]]:
    """The thin QR with a positive diagonal, which is unique and smooth at full column rank."""
    orthogonal, triangle = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(triangle) < 0, -1, 1).astype(matrix.dtype)
    return orthogonal * signs[None, :], triangle * signs[:, None]


@positive_qr.defjvp
@full_precision
def _positive_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """JAX's own rule would take its products at the default precision."""
    Q, R = positive_qr(*primals)
    change = solve_triangular(R, tangents[0].T, trans=1).T
    inside = Q.T @ change
    stretch = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (Q, R), (change - Q @ stretch, stretch @ R)


def invert_upper(triangle: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The inverse of an upper triangular matrix."""
    return solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))


@full_precision
def least_squares(
    design: Float[Array, "n c"], target: Float[Array, " n"] | None = None, *, nuisance: int = 0
) -> Solution:
    """Solve for the trailing coefficients, with the first `nuisance` ones marginalized out.

    Args:
        design: The whitened design matrix, of full column rank.
        target: The whitened data. None stands for zero, and halves the cost.
        nuisance: How many leading columns have coefficients that are of no interest.
    """
    orthogonal, triangle = positive_qr(design)
    factor = invert_upper(triangle[nuisance:, nuisance:])
    if target is None:
        return Solution(jnp.zeros(len(factor), factor.dtype), factor)
    return Solution(factor @ (target @ orthogonal[:, nuisance:]), factor)
