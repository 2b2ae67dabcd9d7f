"""The leading right singular subspace of a tall matrix, by the Lanczos iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.guards import full_precision, safe_divide
from jaxda.linalg.lanczos import Progress, lanczos
from jaxda.linalg.symmetric import leading_subspace


class Ritz(NamedTuple):
    """Orthonormal or zero columns, the steps that found them, and their worst relative residual."""

    vectors: Float[Array, "c rank"]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


@full_precision
def ritz_subspace(
    factor: Float[Array, "n c"],
    rank: int,
    probe: Float[Array, " c"],
    iterations: int,
    precision: Float[Array, ""],
) -> Ritz:
    """The leading eigenvectors of Zᵀ Z, for Z = `factor`, without forming that product.

    As with `leading_subspace`, the derivative holds for functions of their span.

    Args:
        factor: Z, with at least `rank` columns.
        rank: The vectors wanted.
        probe: A vector in general position. It and its cyclic shifts start the iteration.
        iterations: The most steps to take, at least `rank`.
        precision: The residual of each vector, relative to its eigenvalue, at which to stop.
    """

    def gram(vector: Float[Array, " c"]) -> Float[Array, " c"]:
        return (factor @ vector) @ factor

    def restart(k: Int[Array, ""]) -> Float[Array, " c"]:
        return gram(jnp.roll(probe, k))  # in the range, so that no step goes to the null space

    def converged(progress: Progress) -> Bool[Array, ""]:
        # A breakdown makes every residual zero, though copies of an eigenvalue may remain.
        ready = (progress.steps >= rank) & (progress.off_diagonal[progress.steps - 1] > 0)
        return jax.lax.cond(
            ready, lambda: _worst_residual(progress, rank) <= precision, lambda: ready
        )

    basis, images, progress = lanczos(
        gram, gram(probe), iterations, restart=restart, stop=converged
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
