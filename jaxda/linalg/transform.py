"""The square-root Kalman analysis of a covariance factor, as in Hunt et al. (2007)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.guards import full_precision


class Transformed(NamedTuple):
    """The analysis of a factor, and the two terms of the innovation's log density."""

    increment: Float[Array, " n"]
    factor: Float[Array, "r n"]
    log_determinant: Float[Array, ""]
    misfit: Float[Array, ""]


def _decompose(S: Array) -> tuple[Array, Array, Array]:
    finite = jnp.all(jnp.isfinite(S))
    U, s, Vt = jnp.linalg.svd(jnp.where(finite, S, 0), full_matrices=False)
    return U, jnp.where(finite, s, jnp.nan), Vt


@jax.custom_jvp
@full_precision
def transform(X: Float[Array, "r n"], S: Float[Array, "r m"], d: Float[Array, " m"]) -> Transformed:
    """Analyze the prior covariance XᵀX, given its whitened observed factor and innovation."""
    U, s, Vt = _decompose(S)
    root = jnp.hypot(1, s)
    weights = U @ (s / root**2 * (Vt @ d))
    factor = X + (U * (1 / root - 1)) @ (U.T @ X)
    misfit = jnp.sum((d - weights @ S) ** 2) + weights @ weights
    return Transformed(weights @ X, factor, 2 * jnp.sum(jnp.log(root)), misfit)


@transform.defjvp
@full_precision
def _transform_jvp(primals: tuple, tangents: tuple) -> tuple[Transformed, Transformed]:
    (X, S, d), (dX, dS, dd) = primals, tangents
    U, s, Vt = _decompose(S)
    root = jnp.hypot(1, s)
    weights = U @ (s / root**2 * (Vt @ d))
    residual = d - weights @ S
    push = dd - weights @ dS
    pull = dS @ residual + S @ push
    dweights = pull + U @ ((1 / root**2 - 1) * (U.T @ pull))
    B = dS @ (Vt.T * s)
    M = U.T @ B
    outside = (B - U @ M) / -(root * (root + 1))
    inside = (M + M.T) / -(root[:, None] * root * (root[:, None] + root))
    dfactor = dX + (U * (1 / root - 1)) @ (U.T @ dX)
    dfactor += (U @ inside + outside) @ (U.T @ X) + U @ (outside.T @ X)
    dlog = 2 * jnp.sum(jnp.diagonal(M) / root**2)
    change = Transformed(dweights @ X + weights @ dX, dfactor, dlog, 2 * residual @ push)
    return transform(X, S, d), change
