"""Conjugate gradients in Lanczos form, with the low-rank factors that it yields on the way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import full_precision, safe_divide, safe_sqrt
from jaxda.linalg.iterative.lanczos import Operator, Progress, Restart, lanczos


class Krylov(NamedTuple):
    """What p steps of conjugate gradients learn about a positive semidefinite matrix A.

    Unused columns are zero. The factors are arbitrary up to a common rotation.

    Attributes:
        basis: V, with orthonormal columns.
        conjugate: X, with Xᵀ A X = I, so that X Xᵀ approaches A⁻¹ from below.
        factor: Y = A X, so that Y Yᵀ approaches A from below.
        curvature: yᵀy / sᵀy for the last search direction s and y = A s.
        steps: The products with A that were taken.
        rank: The columns of X and Y in use. Directions where A is not positive are left out.
    """

    basis: Float[Array, "d p"]
    conjugate: Float[Array, "d p"]
    factor: Float[Array, "d p"]
    curvature: Float[Array, ""]
    steps: Int[Array, ""]
    rank: Int[Array, ""]

    @full_precision
    def solve(self, rhs: Float[Array, " d"]) -> Float[Array, " d"]:
        """X Xᵀ b, which for the b that began the iteration is its iterate from zero."""
        return self.conjugate @ (rhs @ self.conjugate)

    @full_precision
    def residual(self, rhs: Float[Array, " d"]) -> Float[Array, " d"]:
        """b − A u for u = `solve(b)`, at no further product with A."""
        return rhs - self.factor @ (rhs @ self.conjugate)


@full_precision
def conjugate_gradients(
    operator: Operator,
    rhs: Float[Array, " d"],
    iterations: int,
    *,
    tolerance: Float[ArrayLike, ""] = 0.0,
    fill: Restart | None = None,
) -> Krylov:
    """Reorthogonalized conjugate gradients on A u = b (Bardsley et al., 2013).

    Args:
        operator: The product with the symmetric positive semidefinite matrix A.
        rhs: The right-hand side b. Without `fill`, a zero one takes no step.
        iterations: The most steps to take, p; at most d are taken.
        tolerance: Without `fill`, the residual norm at which to stop.
        fill: Gives fresh directions, as `restart` does for `lanczos`. With it the iteration
            goes on past convergence and breakdown until it has all p columns.
    """
    size, rounding = len(rhs), 100 * jnp.finfo(rhs.dtype).eps
    if fill is not None and iterations >= size:
        # The space is the whole one whatever the path, and the axes keep unlike scales apart.
        basis = jnp.eye(size, dtype=rhs.dtype)
        matrix = symmetrize(jax.vmap(operator)(basis))
        floor = rounding / 10 * jnp.abs(jnp.diagonal(matrix))
        return _factorize(basis, matrix, matrix, floor, jnp.asarray(size, jnp.int32))

    def finished(progress: Progress) -> Bool[Array, ""]:
        singular = progress.pivot <= rounding * jnp.max(progress.diagonal)
        return singular | (progress.reduction * norm <= tolerance)

    norm = jnp.linalg.norm(jax.lax.stop_gradient(rhs))
    stop = finished if fill is None else None
    basis, images, progress = lanczos(operator, rhs, iterations, restart=fill, stop=stop)
    matrix = symmetrize(basis.T @ images)
    floor = rounding / 10 * jnp.max(jnp.abs(jnp.diagonal(matrix)))
    return _factorize(basis, images, matrix, floor, progress.steps)


def _factorize(
    basis: Float[Array, "d p"],
    images: Float[Array, "d p"],
    matrix: Float[Array, "p p"],
    floor: Float[Array, "*#p"],
    steps: Int[Array, ""],
) -> Krylov:
    """The factors for a basis V, its images A V and `matrix` = Vᵀ A V."""
    root, used = pivoted_inverse_root(matrix, floor)
    last = jnp.max(jnp.where(used, jnp.arange(len(used)), 0))
    # The last search direction, X times this, is conjugate to every earlier basis vector.
    weights = root[last]
    factor = images @ root
    curvature = safe_divide(jnp.sum((factor @ weights) ** 2), weights @ weights)
    return Krylov(basis, basis @ root, factor, curvature, steps, jnp.sum(used, dtype=jnp.int32))


def pivoted_inverse_root(
    matrix: Float[Array, "p p"], floor: Float[Array, "*#p"]
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """G with Gᵀ T G = I by Cholesky's method, and which rows of T it rests on.

    Taking the largest pivot first, and none under `floor`, keeps it stable for a singular T.
    """

    def eliminate(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
        rest, directions, used = carry
        pivots = jnp.where(used | (jnp.diagonal(rest) <= floor), 0, jnp.diagonal(rest))
        k = jnp.argmax(pivots)
        scale = safe_divide(1, safe_sqrt(pivots[k]))
        row, direction = scale * rest[k], scale * directions[k]
        used = used.at[k].set(used[k] | (scale != 0))
        carry = rest - jnp.outer(row, row), directions - jnp.outer(row, direction), used
        return carry, direction

    size = len(matrix)
    carry = matrix, jnp.eye(size, dtype=matrix.dtype), jnp.zeros(size, bool)
    (_, _, used), directions = jax.lax.scan(eliminate, carry, length=size)
    return directions.T, used
