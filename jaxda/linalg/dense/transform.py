"""The square-root Kalman analysis of a covariance factor, as in Hunt et al. (2007)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.inverse_root import inverse_root, largest_safe_norm
from jaxda.linalg.dense.svd import thin_svd
from jaxda.linalg.guards import full_precision


class Transformed(NamedTuple):
    """The analysis of a factor X, and the two terms of the innovation's log density.

    Attributes:
        increment: Xᵀ C⁻¹ S d, where C = I + S Sᵀ.
        factor: C^(-1/2) X, with the symmetric root.
        log_determinant: log det C.
        misfit: dᵀ (I + SᵀS)⁻¹ d.
    """

    increment: Float[Array, " n"]
    factor: Float[Array, "r n"]
    log_determinant: Float[Array, ""]
    misfit: Float[Array, ""]


@full_precision
def transform(X: Float[Array, "r n"], S: Float[Array, "r m"], d: Float[Array, " m"]) -> Transformed:
    """Analyze the prior covariance XᵀX.

    Matrix products do the work, unless the observations are so accurate that forming S Sᵀ would
    lose digits, or so few that `transform_by_svd` is cheaper.

    Args:
        X: Any factor of the prior covariance. Its rows need not be centered.
        S: The observed factor, whitened. A missing observation is a column of zeros.
        d: The whitened innovation, zero where missing.
    """
    if S.shape[0] > 3 * S.shape[1]:
        return transform_by_svd(X, S, d)
    gram = S @ S.T
    norm = jnp.linalg.norm(jax.lax.stop_gradient(gram))

    def by_products(X: Array, S: Array, d: Array) -> Transformed:
        root, log_determinant = inverse_root(jnp.eye(len(S), dtype=S.dtype) + gram, 1 + norm)
        weights = root @ (root @ (S @ d))
        return Transformed(weights @ X, root @ X, log_determinant, _misfit(weights, S, d))

    stiff = batch_max(norm > largest_safe_norm(S.dtype))
    return jax.lax.cond(stiff, jax.checkpoint(transform_by_svd), by_products, X, S, d)


@jax.custom_jvp
@full_precision
def transform_by_svd(
    X: Float[Array, "r n"], S: Float[Array, "r m"], d: Float[Array, " m"]
) -> Transformed:
    """`transform` from a thin SVD of S, which stays exact however accurate the observations."""
    return _apply(*decompose(S), X, S, d)


@transform_by_svd.defjvp
@full_precision
def _transform_by_svd_jvp(primals: tuple, tangents: tuple) -> tuple[Transformed, Transformed]:
    """Differentiate functions of C, not singular vectors, so that ties and zeros are harmless."""
    (X, S, d), (dX, dS, dd) = primals, tangents
    U, roots, rotated = decompose(S)
    weights = U @ (rotated @ d / roots**2)
    residual, push = d - weights @ S, dd - weights @ dS
    dweights = _scale(U, roots**-2, dS @ residual) + U @ (rotated @ push / roots**2)

    # dC = B Uᵀ + U Bᵀ. Weigh it by divided differences of the inverse root, in and out of U's span.
    B = dS @ rotated.T
    inside = U.T @ B
    outside = (B - U @ inside) / (roots * (roots + 1))
    half = U @ (inside / (jnp.outer(roots, roots) * jnp.add.outer(roots, roots))) + outside
    dfactor = _scale(U, 1 / roots, dX) - half @ (U.T @ X) - U @ (half.T @ X)

    dlog = 2 * jnp.sum(jnp.diagonal(inside) / roots**2)
    change = Transformed(dweights @ X + weights @ dX, dfactor, dlog, 2 * residual @ push)
    return _apply(U, roots, rotated, X, S, d), change


def decompose(S: Array) -> tuple[Array, Array, Array]:
    """Eigenvectors U of C that span S, the roots of their eigenvalues, and Uᵀ S."""
    finite = jnp.all(jnp.isfinite(S))  # LAPACK need not return from an infinity
    U, values, Vt = thin_svd(jnp.where(finite, S, 0))
    values = jnp.where(finite, values, jnp.nan)
    return U, jnp.sqrt(1 + values**2), values[:, None] * Vt


def _apply(U: Array, roots: Array, rotated: Array, X: Array, S: Array, d: Array) -> Transformed:
    weights = U @ (rotated @ d / roots**2)
    factor, log_determinant = _scale(U, 1 / roots, X), 2 * jnp.sum(jnp.log(roots))
    return Transformed(weights @ X, factor, log_determinant, _misfit(weights, S, d))


def _scale(U: Array, factors: Array, x: Array) -> Array:
    """Scale `x` along each column of U, and leave the rest of it alone."""
    along = U.T @ x
    rest = x - U @ along
    leak = U.T @ rest  # rounding error, which would swamp a part scaled by a tiny factor
    return rest + U @ (jnp.einsum("k,k...->k...", factors, along) - leak)


def _misfit(weights: Array, S: Array, d: Array) -> Array:
    """The least-squares cost at its minimum, where errors in `weights` enter only squared."""
    return jnp.sum((d - weights @ S) ** 2) + weights @ weights
