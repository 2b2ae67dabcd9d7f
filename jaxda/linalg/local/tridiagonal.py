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
from jaxda.linalg.dense.unbatched import unbatched
from jaxda.linalg.iterative.solve import inverse_sqrt_poles


def by_reflections(G: Float[Array, "P r r"], V: Float[Array, "P k r"]) -> Float[Array, "P k r"]:
    """For few vectors: reflect them one reflector at a time, and solve for each pole."""
    packed, diagonal, off, scales = jax.vmap(unbatched(_tridiagonal))(G)
    first = np.eye(G.shape[-1], k=-1, dtype=G.dtype)[None]
    reflectors = jnp.where(np.tri(G.shape[-1], k=-2, dtype=bool)[None], packed, first).T
    scales = jnp.pad(scales.T, ((0, 1), (0, 0)))

    def reflect(Z: Float[Array, "r k P"], start: int, step: int) -> Array:
        """Each pass ends with the next one's inner products, or XLA would repeat them by row."""

        def once(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            i = start + step * done
            Z = state[0] - reflectors[i - step][:, None] * state[1][None]
            return Z, scales[i][None] * sum(
                h[None] * z for h, z in zip(reflectors[i], Z, strict=True)
            )

        return jax.lax.fori_loop(0, len(Z), once, (Z, jnp.zeros_like(Z[0])))[0]

    Z = _solve(*_factor(diagonal.T, off.T), reflect(V.T, 0, 1))
    return reflect(Z, len(Z) - 2, -1).T


def by_matrices(G: Float[Array, "P r r"], V: Float[Array, "P k r"]) -> Float[Array, "P k r"]:
    """For many vectors: form Q and the inverse root of I + T, and multiply."""

    def reduced(G: Float[Array, "r r"]) -> tuple[Array, Array, Array]:
        packed, diagonal, off, scales = _tridiagonal(G)
        return jax.lax.linalg.householder_product(packed[1:, :-1], scales), diagonal, off

    Q, diagonal, off = jax.vmap(unbatched(reduced))(G)  # Q is from row and column 1 on
    Z = jnp.concatenate([V[..., :1], V[..., 1:] @ Q], axis=-1)
    Z = Z @ _inverse(*_factor(diagonal.T, off.T))
    return jnp.concatenate([Z[..., :1], Z[..., 1:] @ Q.mT], axis=-1)


def _tridiagonal(G: Float[Array, "r r"]) -> tuple[Array, Array, Array, Array]:
    return jax.lax.linalg.tridiagonal(G.T)  # LAPACK's order of elements, with no copy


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
    The products start anew in each block of rows, before they can underflow.
    """
    r, _, P = scales.shape
    limits = jnp.finfo(scales.dtype)
    blocks = -(-r // (int(math.log(limits.tiny) / math.log(limits.eps)) - 1))
    size = -(-r // blocks)
    ratios = jnp.where(jnp.abs(ratios) < limits.eps, limits.eps, ratios)

    def up(below: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        scale, ratio, ends_block = row
        entry, u = scale + ratio**2 * below[0], ratio * jnp.where(ends_block, 1, below[1])
        return (entry, u), (u, entry / u)

    start, ends = jnp.ones_like(scales[0]), np.arange(1, r + 1) % size == 0
    _, both = jax.lax.scan(up, (0 * start, start), (scales, ratios, ends), reverse=True)
    padding = (0, blocks * size - r), (0, 0), (0, 0)
    u, v = (jnp.pad(rows, padding).reshape(blocks, size, -1, P) for rows in both)
    u, v = u.transpose(3, 0, 1, 2), v.transpose(3, 2, 0, 1)

    # From a block of rows to a later one of columns: the whole products of the blocks passed.
    later = ~np.tri(blocks, dtype=bool)[None, :, None]
    passed = jnp.cumprod(jnp.where(later, u[:, None, :, 0].mT, 1), axis=3)
    upper = u @ jax.lax.collapse(v[:, None] * passed[..., None], 3)
    upper = jax.lax.collapse(upper, 1, 3)[:, :r, :r]
    return jnp.where(np.tri(r, dtype=bool)[None], upper.mT, upper)
