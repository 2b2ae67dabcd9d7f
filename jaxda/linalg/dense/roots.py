"""A square root of any covariance: Cholesky's where that is safe, and a symmetric one elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import full_precision


def needs_roots(dtype: DTypeLike) -> bool:
    """Whether a covariance in this type has too few digits for an ordinary wide prior."""
    return jnp.finfo(dtype).bits < 64


def least_pivot(dtype: DTypeLike) -> float:
    """The share of a variance under which what other variables leave of it may be a rounded 0."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def triangular_rows(rows: Float[Array, "k n"]) -> Float[Array, "n n"]:
    """An upper triangular U with Uᵀ U = `rows`ᵀ `rows`, and no derivative."""
    rows = jnp.pad(rows, ((0, max(0, rows.shape[1] - len(rows))), (0, 0)))
    return jnp.linalg.qr(jax.lax.stop_gradient(rows), mode="r")


def cholesky_or(
    fallback: Callable[[Float[Array, "n n"]], Float[Array, "n n"]], matrix: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The Cholesky factor of `matrix` or, if that is singular to rounding, `fallback(matrix)`.

    The fallback is run only when it is needed, under `vmap` too.
    """
    root, exists = _cholesky(matrix)

    def mended(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return jnp.where(exists, root, fallback(matrix))

    return jax.lax.cond(batch_max(~exists), mended, lambda _: root, matrix)


@jax.custom_jvp
def as_cholesky(matrix: Float[Array, "n n"], root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`root`, with the derivative that it has as the Cholesky factor of `matrix`."""
    return root


@as_cholesky.defjvp
@full_precision
def _as_cholesky_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    root = as_cholesky(*primals)
    half = solve_triangular(root, symmetrize(tangents[0]), lower=True)
    change = solve_triangular(root, half.T, lower=True)
    return root, root @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


def _cholesky(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The factor and whether it exists. If not, the identity keeps NaN out of derivatives."""
    fixed = jax.lax.stop_gradient(matrix)
    root = jnp.linalg.cholesky(fixed, symmetrize_input=False)
    least = least_pivot(matrix.dtype) * jnp.diagonal(fixed)
    exists = jnp.all(jnp.diagonal(root) ** 2 > least)
    return as_cholesky(
        matrix, jnp.where(exists, root, jnp.eye(len(root), dtype=root.dtype))
    ), exists
