"""Variances and determinants of a variational analysis: exact if it is small, and else sampled.

The control vector has a standard normal prior, and J maps it to whitened observations, so its
posterior covariance is (I + Jᵀ J)⁻¹. A covariance is held as rows Z with Zᵀ Z equal to it, or, if
they are sampled, equal to it on average. The draws are always the same, so no key is needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.linalg.dense.cholesky import inverse_cholesky
from jaxda.linalg.dense.least_squares import least_squares
from jaxda.linalg.dense.roots import needs_roots
from jaxda.linalg.iterative.normal_equations import Effort, Map, Solver, transposed

BATCH_ELEMENTS = 2**18  # vectors are taken together until they hold about this many numbers


def sweep(
    function: Callable[[Any], tuple[PyTree, PyTree]], rows: PyTree, width: int
) -> tuple[PyTree, PyTree]:
    """Map `function` over rows, stacking its first result and summing the squares of its second.

    It must be linear, and work on about `width` numbers. Only a few rows are in hand at a time.
    """
    count = len(jax.tree.leaves(rows)[0])
    batches = -(-count // max(1, BATCH_ELEMENTS // width))
    size = -(-count // batches)

    def take(rows: PyTree) -> tuple[PyTree, PyTree]:
        kept, squared = jax.vmap(function)(rows)
        return kept, jax.tree.map(lambda a: jnp.sum(a**2, axis=0), squared)

    if batches == 1:
        return take(rows)

    @jax.checkpoint
    def add(total: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        kept, squares = take(rows)
        return jax.tree.map(jnp.add, total, squares), kept

    def batched(a: Array) -> Array:
        return jnp.pad(a, ((0, batches * size - count), (0, 0))).reshape(batches, size, -1)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(take, rows)[1])
    total, kept = jax.lax.scan(add, zeros, jax.tree.map(batched, rows))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], kept), total


def unit_rows(
    size: int, samples: int | None, dtype: Any, stream: int = 0
) -> Float[Array, "k size"]:
    """Rows for the identity: its own, or random signs."""
    if samples is None:
        return jnp.eye(size, dtype=dtype)
    return jax.random.rademacher(jax.random.key(stream), (samples, size), dtype) * samples**-0.5


def variances(linear: Map, like: Float[Array, " c"], samples: int | None, width: int) -> Array:
    """The variances of `linear(z)` for a standard normal z, by the shorter way if exact."""
    outputs = jax.eval_shape(linear, like).size
    if samples is None and outputs < like.size:
        adjoint, rows = transposed(linear, like), unit_rows(outputs, None, like.dtype)
        return sweep(lambda row: (jnp.sum(adjoint(row) ** 2), None), rows, width)[0]
    return sweep(lambda z: (None, linear(z)), unit_rows(like.size, samples, like.dtype), width)[1]


class Inverse(NamedTuple):
    """Rows for (I + C)⁻¹, log det (I + C), and the effort that they took."""

    rows: Float[Array, "k d"]
    log_determinant: Float[Array, ""]
    effort: Effort


def exact_inverse(C: Map, like: Float[Array, " d"], width: int) -> Inverse:
    """Write out I + C, and decompose it."""
    identity = unit_rows(like.size, None, like.dtype)
    rows = inverse_cholesky(identity + sweep(lambda row: (C(row), None), identity, width)[0])
    return Inverse(rows, -2 * jnp.log(jnp.diagonal(rows)).sum(), Effort.none(like.dtype))


def sampled_log_determinant(C: Map, size: int, solver: Solver) -> tuple[Float[Array, ""], Effort]:
    """An estimate of log det (I + C)."""
    return solver.log_determinant(C, size, jax.random.key(2))


def takes_roots(controls: int, observations: int, dtype: Any) -> bool:
    """Whether an exact `posterior` decomposes J itself, which keeps twice the digits of Jᵀ J."""
    return needs_roots(dtype) and controls * (controls + observations) <= BATCH_ELEMENTS


def posterior(
    J: Map, like: Float[Array, " c"], samples: int | None, solver: Solver, width: int
) -> Inverse:
    """The control's covariance. A sample is the analysis error of one row of `unit_rows`."""
    Jt = transposed(J, like)

    def C(v: Array) -> Array:
        return Jt(J(v))

    sizes = (like.size, jax.eval_shape(J, like).size)
    if samples is None and takes_roots(*sizes, like.dtype):
        identity = unit_rows(like.size, None, like.dtype)
        seen = sweep(lambda row: (J(row), None), identity, width)[0]
        rows = least_squares(jnp.concatenate([seen.T, identity])).factor.T
        return Inverse(rows, -2 * jnp.log(jnp.diagonal(rows)).sum(), Effort.none(like.dtype))
    if samples is None:
        return exact_inverse(C, like, width)
    errors = tuple(unit_rows(size, samples, like.dtype, k) for k, size in enumerate(sizes))
    (rows, efforts), _ = sweep(lambda z: (solver.solve(C, z[0] + Jt(z[1])), None), errors, width)
    log_determinant, effort = sampled_log_determinant(C, like.size, solver)
    return Inverse(rows, log_determinant, effort.worst(efforts))
