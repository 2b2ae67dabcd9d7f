"""(I + G)^(-1/2) x and (I + G)⁻¹ x for many small matrices G at once, by Chebyshev series.

The matrices lie along the last axis, so that every step is elementwise across them. Both series
are in polynomials of the second kind, which share one recurrence: u[k + 1] = A u[k] - u[k - 1],
where u[0] = x and A is G with its spectrum mapped into [-2, 2]. Coefficients are tabulated for a
ladder of bounds on G; a rung of it is called a level.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.control import batch_max, with_transpose
from jaxda.linalg.dense.inverse_root import largest_safe_norm, tolerance

_LARGEST_BOUND = 4096  # 900 terms, which cost about as much as a decomposition
_SAMPLES = 2048


class _Table(NamedTuple):
    bounds: Float[np.ndarray, " levels"]
    starts: Int[np.ndarray, " levels+1"]  # where each level's rows begin
    terms: Float[np.ndarray, "rows parity function"]  # two consecutive terms a row


@functools.cache
def _table(dtype: np.dtype) -> _Table:
    bounds = 2 ** np.arange(-4, np.log2(min(_LARGEST_BOUND, largest_safe_norm(dtype))), 0.25)
    angles = np.pi * np.arange(1, _SAMPLES) / _SAMPLES
    series = []
    for bound in bounds:
        values = 1 + bound * (1 + np.cos(angles)) / 2
        samples = np.stack([values**-0.5, 1 / values]) * np.sin(angles)
        terms = np.asarray(scipy.fft.dst(samples, type=1)).T / _SAMPLES
        decay = bound / (np.sqrt(1 + bound) + 1) ** 2
        rows = int(np.ceil(np.log(tolerance(dtype)) / np.log(decay) / 2))
        series.append(terms[: 2 * rows].reshape(rows, 2, 2))
    starts = np.cumsum([0, *map(len, series)], dtype=np.int32)
    return _Table(bounds.astype(dtype), starts, np.concatenate(series).astype(dtype))


def choose_level(norms: Float[Array, " P"]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The lowest level that covers matrices of these norms, and whether there is one.

    A NaN needs no level: any series passes it on. Under `vmap` the whole batch gets one answer.
    """
    bounds = _table(norms.dtype).bounds
    level = batch_max(jnp.sum(jnp.max(jnp.where(norms > 0, norms, 0)) > bounds, dtype=jnp.int32))
    return level, level < len(bounds)


def root_and_inverse(
    G: Float[Array, "r r P"], x: Float[Array, "r layers P"], level: Int[Array, ""]
) -> Float[Array, "2 r layers P"]:
    """(I + G)^(-1/2) x and (I + G)⁻¹ x, for positive semidefinite G that `level` covers."""
    bound = jnp.asarray(_table(x.dtype).bounds)[level]
    eye = jnp.broadcast_to(jnp.eye(len(G), dtype=G.dtype)[:, :, None], G.shape)
    A = 4 / bound * G - 2 * eye
    if x.shape[1] > 2 * len(G):  # with many layers, it is cheaper to form the two matrices
        return jnp.einsum("fijp,jlp->filp", _series(A, eye, level), x)
    return _series(A, x, level)


@jax.custom_jvp
def _series(A: Array, x: Array, level: Array) -> Array:
    return _ascend(A, x, level)[0]


@_series.defjvp
def _series_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    A, x, level = primals
    total, *last = _ascend(A, x, level)
    return total, with_transpose(
        lambda change: jax.jvp(lambda A, x: _ascend(A, x, level)[0], (A, x), change)[1],
        lambda cotangent: _descend(A, last, cotangent, level),
        tuple(tangents[:2]),
        like=total,
    )


def _ascend(A: Array, x: Array, level: Array) -> tuple[Array, Array, Array]:
    """The two sums, and the last two vectors of the recurrence."""
    _, starts, terms = map(jnp.asarray, _table(x.dtype))

    def add(row: Array, state: tuple) -> tuple:
        total, even, odd = state
        even = _multiply(A, odd) - even
        odd = _multiply(A, even) - odd
        of_even, of_odd = terms[row][:, :, None, None, None]
        return total + of_even * even[None] + of_odd * odd[None], even, odd

    start = jnp.zeros((2, *x.shape), x.dtype), -x, jnp.zeros_like(x)
    return jax.lax.fori_loop(starts[level], starts[level + 1], add, start)


def _descend(A: Array, last: list[Array], cotangent: Array, level: Array) -> tuple[Array, Array]:
    """The cotangents of a symmetric A and of x. The recurrence runs backward: none is stored."""
    _, starts, terms = map(jnp.asarray, _table(A.dtype))
    of_root, of_inverse = cotangent

    def undo(step: Array, state: tuple) -> tuple:
        A_bar, even_bar, odd_bar, even, odd = state
        c = terms[starts[level + 1] - 1 - step]
        odd_bar = _multiply(A, even_bar) - odd_bar + c[1, 0] * of_root + c[1, 1] * of_inverse
        even_bar = _multiply(A, odd_bar) - even_bar + c[0, 0] * of_root + c[0, 1] * of_inverse
        odd = _multiply(A, even) - odd
        A_bar += jnp.sum(odd_bar[:, None] * even[None] + even_bar[:, None] * odd[None], axis=2)
        return A_bar, even_bar, odd_bar, _multiply(A, odd) - even, odd

    start = jnp.zeros_like(A), jnp.zeros_like(of_root), jnp.zeros_like(of_root), *last
    return jax.lax.fori_loop(0, starts[level + 1] - starts[level], undo, start)[:2]


def _multiply(A: Float[Array, "r r P"], x: Float[Array, "r layers P"]) -> Array:
    """Each matrix times its vectors. On a CPU, this unrolled sum beats a reduction or `einsum`."""
    return functools.reduce(jnp.add, (A[:, j, None] * x[j, None] for j in range(len(A))))
