"""The inverse square root of a well-conditioned matrix, by matrix products alone."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxda.linalg.control import batch_max
from jaxda.linalg.guards import full_precision


def largest_safe_norm(dtype: DTypeLike) -> float:
    """The norm of S Sᵀ up to which I + S Sᵀ keeps two thirds of the digits of I."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 3)


def tolerance(dtype: DTypeLike) -> float:
    """The error at which an iteration or a series stops: 3e-13 in float64, 3e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.8


@jax.custom_jvp
@full_precision
def inverse_root(
    C: Float[Array, "r r"], bound: Float[Array, ""]
) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """C^(-1/2) and log det C, for a symmetric C whose eigenvalues lie in [1, `bound`].

    This is the coupled Newton–Schulz iteration, Y → C^(1/2) and Z → C^(-1/2), with the scaling of
    Chen and Chow (2014). The number of steps grows as the logarithm of `bound`.
    """
    eye = jnp.eye(len(C), dtype=C.dtype)

    def correction(product: Array, low: Array) -> tuple[Array, Array]:
        """The next factor, given Z Y with eigenvalues in [`low`², 1], and the next `low`."""
        scale = jnp.sqrt(3 / (1 + low + low**2))
        linear, cubic = 1.5 * scale, 0.5 * scale**3
        return linear * eye - cubic * product, linear * low - cubic * low**3

    def unfinished(state: tuple) -> Array:
        return batch_max((1 - state[2]) ** 2 > tolerance(C.dtype))  # a last step squares the error

    def improve(state: tuple) -> tuple:
        Y, Z, low = state
        T, low = correction(Z @ Y, low)
        return Y @ T, T @ Z, low

    shrink = jax.lax.rsqrt(bound)
    T, low = correction(C * shrink**2, shrink)
    Y, Z, low = jax.lax.while_loop(unfinished, improve, (C @ (shrink * T), shrink * T, low))
    return correction(Z @ Y, low)[0] @ Z, 2 * jnp.sum(jnp.log(jnp.diagonal(_cholesky(C))))


@inverse_root.defjvp
@full_precision
def _inverse_root_jvp(primals: tuple, tangents: tuple) -> tuple:
    (C, bound), dC = primals, tangents[0]
    Z, log_determinant = inverse_root(C, bound)
    inverse = Z @ Z
    dZ = _solve_sylvester(Z, -inverse @ dC @ inverse, shift=bound**-0.25)
    return (Z, log_determinant), (dZ, jnp.sum(inverse * dC))


def _solve_sylvester(Z: Array, right: Array, shift: Array) -> Array:
    """Solve Z E + E Z = `right` by Smith's (1968) doubling, for eigenvalues in [`shift`², 1]."""
    eye = jnp.eye(len(Z), dtype=Z.dtype)
    resolvent = cho_solve((_cholesky(Z + shift * eye), True), eye)

    def unfinished(state: tuple) -> Array:
        return batch_max(state[2] > tolerance(Z.dtype))

    def double(state: tuple) -> tuple:
        E, W, error = state
        return E + W @ E @ W, W @ W, error**2

    def solve(_: object, right: Array) -> Array:
        E, W = 2 * shift * resolvent @ right @ resolvent, eye - 2 * shift * resolvent
        return jax.lax.while_loop(unfinished, double, (E, W, ((1 - shift) / (1 + shift)) ** 2))[0]

    return jax.lax.custom_linear_solve(lambda E: Z @ E + E @ Z, right, solve, symmetric=True)


def _cholesky(matrix: Array) -> Array:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)
