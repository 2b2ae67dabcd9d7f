"""A square root of any covariance: Cholesky's where that is safe, and a symmetric one elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import full_precision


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
def _attach(matrix: Float[Array, "n n"], root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`root`, with the derivative that it has as the Cholesky factor of `matrix`."""
    return root


@_attach.defjvp
@full_precision
def _attach_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = _attach(*primals)
    half = solve_triangular(root, symmetrize(tangents[0]), lower=True)
    change = solve_triangular(root, half.T, lower=True)
    return root, root @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


def _cholesky(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The factor and whether it exists. If not, the identity keeps NaN out of derivatives."""
    fixed = jax.lax.stop_gradient(matrix)
    root = jnp.linalg.cholesky(fixed, symmetrize_input=False)
    # A pivot is the variance that earlier variables leave unexplained. One that has lost three
    # quarters of its digits may be a zero in disguise.
    least = float(jnp.finfo(matrix.dtype).eps) ** 0.75 * jnp.diagonal(fixed)
    exists = jnp.all(jnp.diagonal(root) ** 2 > least)
    return _attach(matrix, jnp.where(exists, root, jnp.eye(len(root), dtype=root.dtype))), exists
