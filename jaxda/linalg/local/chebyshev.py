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
from jaxtyping import Array, Float, Int

from jaxda.linalg.control import with_transpose
from jaxda.linalg.dense.inverse_root import largest_safe_norm, tolerance

LARGEST_BOUND = 1024  # 460 terms: by then another route is always faster
_SAMPLES = 2048


class _Table(NamedTuple):
    starts: Int[np.ndarray, " levels+1"]  # where each level's rows begin
    terms: Float[np.ndarray, "rows parity function"]  # two consecutive terms a row


def ladder(dtype: np.dtype) -> Float[np.ndarray, " levels"]:
    """The bound on G of each level. The last is the largest safe norm."""
    largest = largest_safe_norm(dtype)
    return np.append(2 ** np.arange(-4, np.log2(largest), 0.25), largest).astype(dtype)


def level_of(norm: Float[Array, ""]) -> Int[Array, ""]:
    """The lowest level that covers `norm`; above the last, the number of levels."""
    bounds = ladder(norm.dtype)
    level = jnp.clip(jnp.ceil(4 * (jnp.log2(norm) + 4)), 0, len(bounds) - 1).astype(jnp.int32)
    return jnp.where(norm > bounds[-1], len(bounds), level)


def series_terms(bound: float, dtype: np.dtype) -> int:
    """How many terms reach `tolerance`, rounded up to an even number."""
    decay = bound / (np.sqrt(1 + bound) + 1) ** 2
    return 2 * int(np.ceil(np.log(tolerance(dtype)) / np.log(decay) / 2))


@functools.cache
def _table(dtype: np.dtype) -> _Table:
    bounds = ladder(dtype).astype(float)
    angles = np.pi * np.arange(1, _SAMPLES) / _SAMPLES
    series = []
    for bound in bounds[bounds <= LARGEST_BOUND]:
        values = 1 + bound * (1 + np.cos(angles)) / 2
        samples = np.stack([values**-0.5, 1 / values]) * np.sin(angles)
        terms = np.asarray(scipy.fft.dst(samples, type=1)).T / _SAMPLES
        series.append(terms[: series_terms(bound, dtype)].reshape(-1, 2, 2))
    starts = np.cumsum([0, *map(len, series)], dtype=np.int32)
    return _Table(starts, np.concatenate(series).astype(dtype))


def root_and_inverse(
    G: Float[Array, "r r P"], x: Float[Array, "r layers P"], level: Int[Array, ""]
) -> Float[Array, "2 r layers P"]:
    """(I + G)^(-1/2) x and (I + G)⁻¹ x, for positive semidefinite G that `level` covers."""
    bound = jnp.asarray(ladder(x.dtype))[level]
    return _series(4 / bound * G - 2 * np.eye(len(G), dtype=G.dtype)[:, :, None], x, level)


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
    starts, terms = map(jnp.asarray, _table(x.dtype))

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
    starts, terms = map(jnp.asarray, _table(A.dtype))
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
