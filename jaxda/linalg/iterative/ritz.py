"""The leading eigenvectors of a positive semidefinite operator, by the Lanczos iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.dense.symmetric import leading_subspace
from jaxda.linalg.guards import full_precision, safe_divide
from jaxda.linalg.iterative.lanczos import Operator, Progress, lanczos


class Ritz(NamedTuple):
    """Orthonormal or zero columns, the steps that found them, and their worst relative residual."""

    vectors: Float[Array, "c rank"]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


@full_precision
def ritz_subspace(
    operator: Operator,
    rank: int,
    probe: Float[Array, " c"],
    iterations: int,
    precision: Float[Array, ""],
) -> Ritz:
    """Ritz vectors for the largest eigenvalues of a positive semidefinite matrix A.

    As with `leading_subspace`, the derivative holds for functions of their span.

    Args:
        operator: The product with A, whose size is at least `rank`.
        rank: The vectors wanted.
        probe: A vector in general position. It and its cyclic shifts start the iteration.
        iterations: The most steps to take, at least `rank`.
        precision: The residual of each vector, relative to its eigenvalue, at which to stop.
    """

    def restart(k: Int[Array, ""]) -> Float[Array, " c"]:
        return operator(jnp.roll(probe, k))  # in the range, to spend no step on the null space

    def converged(progress: Progress) -> Bool[Array, ""]:
        # A breakdown makes every residual zero, though copies of an eigenvalue may remain.
        ready = (progress.steps >= rank) & (progress.off_diagonal[progress.steps - 1] > 0)
        return jax.lax.cond(
            ready, lambda: _worst_residual(progress, rank) <= precision, lambda: ready
        )

    basis, images, progress = lanczos(
        operator, operator(probe), iterations, restart=restart, stop=converged
    )
    vectors = basis @ leading_subspace(basis.T @ images, rank)
    return Ritz(vectors, progress.steps, _worst_residual(progress, rank))


def _worst_residual(progress: Progress, rank: int) -> Float[Array, ""]:
    """The largest ‖A w − θ w‖ / θ among the leading Ritz pairs, read off the tridiagonal matrix."""
    last = progress.steps - 1
    couplings = jnp.diag(progress.off_diagonal.at[last].set(0)[:-1], 1)
    values, vectors = jnp.linalg.eigh(jnp.diag(progress.diagonal) + couplings + couplings.T)
    floor = 100 * jnp.finfo(values.dtype).eps * values[-1]
    residuals = progress.off_diagonal[last] * jnp.abs(vectors[last, -rank:])
    return jnp.max(safe_divide(residuals, jnp.maximum(values[-rank:], floor)))
