"""Matrix-free solves with a symmetric positive definite operator, differentiated implicitly."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ellipj, ellipk

from jaxda.linalg.guards import full_precision, safe_divide

Operator = Callable[[Float[Array, "n *k"]], Float[Array, "n *k"]]


def solve(
    multiply: Operator, b: Float[Array, "n *k"], diagonal: Float[Array, " n"], max_steps: int
) -> Float[Array, "n *k"]:
    """A⁻¹ b to rounding error, for each column, by conjugate gradients scaled by A's `diagonal`.

    The result is NaN if A proves indefinite or `max_steps` is too few: it is never approximate.
    """
    scale = jax.lax.stop_gradient(1 / diagonal).reshape((-1,) + (1,) * (b.ndim - 1))
    tolerance = (8 * jnp.finfo(b.dtype).eps) ** 2

    @full_precision
    def iterate(multiply: Operator, b: Array) -> Array:
        target = tolerance * jnp.sum(scale * b**2, axis=0)

        def step(carry: tuple) -> tuple:
            k, x, residual, direction, size = carry
            image = multiply(direction)
            curvature = jnp.sum(direction * image, axis=0)
            length = safe_divide(size, jnp.where(curvature < 0, jnp.nan, curvature))
            length = jnp.where(size <= target, 0, length)
            residual -= length * image
            new_size = jnp.sum(scale * residual**2, axis=0)
            turned = scale * residual + safe_divide(new_size, size) * direction
            return k + 1, x + length * direction, residual, turned, new_size

        start = (0, jnp.zeros_like(b), b, scale * b, jnp.sum(scale * b**2, axis=0))
        _, x, _, _, size = jax.lax.while_loop(
            lambda carry: (carry[0] < max_steps) & jnp.any(carry[-1] > target), step, start
        )
        return jnp.where(size <= target, x, jnp.nan)

    return jax.lax.custom_linear_solve(multiply, b, iterate, symmetric=True)


@functools.cache
def inverse_sqrt_poles(largest: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights w and shifts σ for which Σ w / (s + σ) is s^(-1/2) on [1, `largest`].

    The relative error is about exp(-2 π² count / (log(largest) + 3)).
    Reference: Hale, Higham and Trefethen (2008), method 3.
    """
    parameter = 1 - 1 / largest
    quarter = ellipk(parameter)
    sn, cn, dn, _ = ellipj((np.arange(count // 2) + 0.5) * quarter / count, parameter)
    weights, shifts = 2 * quarter / (np.pi * count) * dn / cn**2, (sn / cn) ** 2
    # The upper half mirrors the lower, and is more accurate when taken from it.
    return np.append(weights, weights * largest**0.5 / shifts), np.append(shifts, largest / shifts)
