"""V (I + G)^(-1/2) for many matrices G, at a cost that does not depend on their norms.

LAPACK gives G = Q T Qᵀ with a tridiagonal T, in a fifth of the time of an eigendecomposition. The
inverse root of I + T is then a sum over poles, Σ w ((1 + σ) I + T)⁻¹. The recurrences along T have
the matrices on the last axis, so that each step is elementwise across them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.linalg.dense.inverse_root import largest_safe_norm, tolerance
from jaxda.linalg.iterative.solve import inverse_sqrt_poles


def by_reflections(G: Float[Array, "P r r"], V: Float[Array, "P k r"]) -> Float[Array, "P k r"]:
    """For few vectors: reflect them one reflector at a time, and solve for each pole."""
    packed, diagonal, off, scales = jax.lax.linalg.tridiagonal(G)
    reflectors = (jnp.tril(packed, -2) + jnp.eye(G.shape[-1], k=-1, dtype=G.dtype)[None]).T[:-1]

    def reflect(Z: Float[Array, "r k P"], step: tuple[Array, Array]) -> tuple[Array, None]:
        h, scale = step[0][:, None], step[1][None]
        return Z - h * (scale * jnp.sum(h * Z, axis=0))[None], None

    Z, _ = jax.lax.scan(reflect, V.T, (reflectors, scales.T))
    Z = _solve(*_factor(diagonal.T, off.T), Z)
    return jax.lax.scan(reflect, Z, (reflectors, scales.T), reverse=True)[0].T


def by_matrices(G: Float[Array, "P r r"], V: Float[Array, "P k r"]) -> Float[Array, "P k r"]:
    """For many vectors: form Q and the inverse root of I + T, and multiply."""
    packed, diagonal, off, scales = jax.lax.linalg.tridiagonal(G)
    Q = jax.lax.linalg.householder_product(packed[:, 1:, :-1], scales)  # from row and column 1 on
    Z = jnp.concatenate([V[..., :1], V[..., 1:] @ Q], axis=-1)
    Z = Z @ _inverse(*_factor(diagonal.T, off.T))
    return jnp.concatenate([Z[..., :1], Z[..., 1:] @ Q.mT], axis=-1)


def poles(dtype: np.dtype) -> tuple[Float[np.ndarray, " poles"], Float[np.ndarray, " poles"]]:
    """The weights and shifts that reach `tolerance` up to the largest safe norm."""
    largest = 1 + largest_safe_norm(dtype)
    count = -math.log(tolerance(dtype)) * (math.log(largest) + 3) / (2 * math.pi**2)
    weights, shifts = inverse_sqrt_poles(largest, 2 * round(count / 2))
    return weights.astype(dtype), shifts.astype(dtype)


def _factor(
    diagonal: Float[Array, "r P"], off: Float[Array, "r-1 P"]
) -> tuple[Float[Array, "r poles P"], Float[Array, "r poles P"]]:
    """(1 + σ) I + T = L D Lᵀ for each pole: w / D, and the subdiagonal of -L, ended by a zero."""
    weights, shifts = poles(diagonal.dtype)
    off = jnp.pad(off, ((1, 1), (0, 0)))[:, None]

    def eliminate(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (row[0] + (1 + shifts[:, None]) - row[1] ** 2 * inverse)
        return inverse, inverse

    start = jnp.zeros((len(shifts), diagonal.shape[1]), diagonal.dtype)
    _, inverses = jax.lax.scan(eliminate, start, (diagonal[:, None], off[:-1]))
    return inverses * weights[None, :, None], -off[1:] * inverses


def _solve(
    scales: Float[Array, "r poles P"], ratios: Float[Array, "r poles P"], Z: Float[Array, "r k P"]
) -> Float[Array, "r k P"]:
    """Σ w (L D Lᵀ)⁻¹ Z, by substitution down and then up."""

    def down(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[0] + carried
        return row[1] * y, y

    def up(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = row[0] * row[1] + row[2] * x
        return x, sum(x[1:], x[0])

    scales, ratios = scales[:, :, None], ratios[:, :, None]
    start = jnp.zeros((scales.shape[1], *Z.shape[1:]), Z.dtype)
    _, y = jax.lax.scan(down, start, (Z[:, None], ratios))
    return jax.lax.scan(up, start, (y, scales, ratios), reverse=True)[1]


def _inverse(
    scales: Float[Array, "r poles P"], ratios: Float[Array, "r poles P"]
) -> Float[Array, "P r r"]:
    """Σ w (L D Lᵀ)⁻¹, written out.

    Above the diagonal, entry (i, j) of one inverse is entry (j, j) times ratios i to j - 1. With
    running products of the ratios that is u[i] v[j], and the sum over poles is a matrix product.
    The products start anew for each block of rows, before they can underflow.
    """
    r, _, P = scales.shape
    limits = jnp.finfo(scales.dtype)
    blocks = -(-r // (int(math.log(limits.tiny) / math.log(limits.eps)) - 1))
    size = -(-r // blocks)
    ratios = jnp.where(jnp.abs(ratios) < limits.eps, limits.eps, ratios)

    def up(entry: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[0] + row[1] ** 2 * entry
        return entry, entry

    def along(running: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        running = jnp.where(row[0], 1, running)
        return running * row[1], running

    _, diagonal = jax.lax.scan(up, jnp.zeros_like(scales[0]), (scales, ratios), reverse=True)
    begins = (np.arange(r)[:, None] == size * np.arange(blocks))[:, :, None, None]
    start = jnp.zeros((blocks, *scales.shape[1:]), scales.dtype)
    _, running = jax.lax.scan(along, start, (begins, ratios[:, None]))
    rows = np.minimum(np.arange(blocks * size), r - 1).reshape(blocks, size)
    u, v = 1 / running[rows, rows // size], running * diagonal[:, None]
    upper = jnp.einsum("bisp,jbsp->pbij", u, v).reshape(P, -1, r)[:, :r]
    return jnp.where(np.tri(r, dtype=bool)[None], upper.mT, upper)
