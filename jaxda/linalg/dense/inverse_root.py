"""The inverse square root of a well-conditioned matrix, by matrix products alone."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxda.linalg.control import converge
from jaxda.linalg.guards import full_precision


def largest_safe_norm(dtype: DTypeLike) -> float:
    """The norm of S Sᵀ up to which I + S Sᵀ keeps two thirds of the digits of I."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 3)


def tolerance(dtype: DTypeLike) -> float:
    """The error at which an iteration or a series stops: 3e-13 in float64, 3e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def newton_schulz_steps(bound: float, dtype: DTypeLike) -> int:
    """How many steps the iteration takes before its last, for eigenvalues in [1, `bound`]."""
    low, steps = bound**-0.5, 0
    while _unfinished(low, dtype):
        low, steps = _coefficients(low)[2], steps + 1
    return steps


def _coefficients(low: Array | float) -> tuple:
    """The a and b for which a s - b s³ best maps [`low`, 1] to 1, and the new `low`.

    Reference: Chen and Chow (2014).
    """
    scale = (3 / (1 + low + low**2)) ** 0.5
    linear, cubic = 1.5 * scale, 0.5 * scale**3
    return linear, cubic, linear * low - cubic * low**3


def _unfinished(low: Array | float, dtype: DTypeLike) -> Array:
    return (1 - low) ** 2 > tolerance(dtype)  # type: ignore  # a last step squares the error


def _most_steps(dtype: DTypeLike) -> int:
    return newton_schulz_steps(1 + largest_safe_norm(dtype), dtype)


def _correction(M: Float[Array, "*P r r"], low: Array) -> tuple[Float[Array, "*P r r"], Array]:
    """The T that takes T M T toward I, for eigenvalues in [`low`², 1], and the next `low`."""
    linear, cubic, low = _coefficients(low)
    eye = jnp.broadcast_to(jnp.eye(M.shape[-1], dtype=M.dtype), M.shape)
    return linear * eye - cubic * M, low


def by_newton_schulz(
    G: Float[Array, "P r r"], V: Float[Array, "P k r"], norm: Float[Array, ""]
) -> Float[Array, "P k r"]:
    """V (I + G)^(-1/2), for positive semidefinite matrices G of at most this safe `norm`.

    Each correction goes straight to the vectors, which saves one square product in three.
    """

    def improve(state: tuple) -> tuple:
        M, V, low = state
        T, low = _correction(M, low)
        return T @ M @ T, V @ T, low

    shrink = jax.lax.rsqrt(1 + norm)
    start = (G + jnp.eye(G.shape[-1], dtype=G.dtype)[None]) * shrink**2, V * shrink, shrink
    M, V, low = converge(lambda s: _unfinished(s[2], G.dtype), improve, start, _most_steps(G.dtype))
    return V @ _correction(M, low)[0]


@jax.custom_jvp
@full_precision
def inverse_root(
    C: Float[Array, "r r"], bound: Float[Array, ""]
) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """C^(-1/2) and log det C, for a symmetric C whose eigenvalues lie in [1, `bound`].

    This is the coupled Newton–Schulz iteration, Y → C^(1/2) and Z → C^(-1/2). Its steps grow as
    the logarithm of `bound`, which may exceed `largest_safe_norm` by at most 1.
    """

    def improve(state: tuple) -> tuple:
        Y, Z, low = state
        T, low = _correction(Z @ Y, low)
        return Y @ T, T @ Z, low

    shrink = jax.lax.rsqrt(bound)
    T, low = _correction(C * shrink**2, shrink)
    start, most = (C @ (shrink * T), shrink * T, low), _most_steps(C.dtype) - 1
    Y, Z, low = converge(lambda state: _unfinished(state[2], C.dtype), improve, start, most)
    return _correction(Z @ Y, low)[0] @ Z, 2 * jnp.sum(jnp.log(jnp.diagonal(_cholesky(C))))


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
        return state[2] > tolerance(Z.dtype)

    def double(state: tuple) -> tuple:
        E, W, error = state
        return E + W @ E @ W, W @ W, error**2

    least_shift = (1 + largest_safe_norm(Z.dtype)) ** -0.25
    most = math.ceil(math.log2(-math.log(tolerance(Z.dtype)) / (4 * least_shift)))

    def solve(_: object, right: Array) -> Array:
        E, W = 2 * shift * resolvent @ right @ resolvent, eye - 2 * shift * resolvent
        return converge(unfinished, double, (E, W, ((1 - shift) / (1 + shift)) ** 2), most)[0]

    return jax.lax.custom_linear_solve(lambda E: Z @ E + E @ Z, right, solve, symmetric=True)


def _cholesky(matrix: Array) -> Array:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)
