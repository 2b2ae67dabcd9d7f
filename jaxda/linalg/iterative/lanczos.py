"""The Lanczos iteration, with full reorthogonalization, restarts and a derivative rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.guards import full_precision, safe_divide

Operator = Callable[[Float[Array, " d"]], Float[Array, " d"]]
Restart = Callable[[Int[Array, ""]], Float[Array, " d"]]


class Progress(NamedTuple):
    """The tridiagonal matrix T = Vᵀ A V so far, for a stopping rule to judge.

    Attributes:
        steps: Vectors taken.
        diagonal: The diagonal of T, zero from `steps` on.
        off_diagonal: Entry k couples vector k to the next one, and is zero at a breakdown.
        pivot: The last pivot of T's Cholesky factorization.
        reduction: The residual norm of conjugate gradients, relative to the first.
    """

    steps: Int[Array, ""]
    diagonal: Float[Array, " p"]
    off_diagonal: Float[Array, " p"]
    pivot: Float[Array, ""]
    reduction: Float[Array, ""]

    @classmethod
    def start(cls, steps: int, dtype: Any) -> "Progress":
        """The progress before the first of `steps` steps."""
        zeros, one = jnp.zeros(steps, dtype), jnp.ones((), dtype)
        return cls(jnp.zeros((), jnp.int32), zeros, zeros, one, one)

    def advance(self, alpha: Float[Array, ""], beta: Float[Array, ""]) -> "Progress":
        """The progress after a step that found these two entries of T."""
        k = self.steps
        pivot = alpha - safe_divide(self.off_diagonal[k - 1] ** 2, self.pivot)
        diagonal, off_diagonal = self.diagonal.at[k].set(alpha), self.off_diagonal.at[k].set(beta)
        reduction = self.reduction * safe_divide(beta, pivot)
        return Progress(k + 1, diagonal, off_diagonal, pivot, reduction)


Stop = Callable[[Progress], Bool[Array, ""]]


class Lanczos(NamedTuple):
    """An orthonormal basis V and its images A V, zero in the columns that were not reached.

    `progress` is a diagnostic and has no derivative.
    """

    basis: Float[Array, "d p"]
    images: Float[Array, "d p"]
    progress: Progress


@full_precision
def lanczos(
    operator: Operator,
    start: Float[Array, " d"],
    steps: int,
    *,
    restart: Restart | None = None,
    stop: Stop | None = None,
) -> Lanczos:
    """An orthonormal basis of the Krylov space of a symmetric operator (Lanczos, 1950).

    It takes O(d p²) time besides the p products, and O(d p) memory, in reverse mode too.

    Args:
        operator: The product with a symmetric matrix A. It may close over traced values.
        start: The first direction. It may be zero.
        steps: The most vectors to take, p; at most d are taken.
        restart: Gives a fresh direction for column k when the space so far is invariant, or
            `start` is zero. The iteration ends if that too lies in the space. Without
            `restart` it ends at the first breakdown.
        stop: Asked before each step whether to end early.
    """
    progress = Progress.start(min(steps, len(start)), start.dtype)
    if restart is not None:
        start = jnp.where(jnp.all(start == 0), restart(progress.steps), start)
        restart = eqx.filter_closure_convert(restart, progress.steps)
    if stop is not None:
        stop = eqx.filter_closure_convert(stop, progress)
    operator = eqx.filter_closure_convert(operator, start)
    basis, images, _, progress = _iterate(operator, start, restart, stop, progress)
    return Lanczos(basis.T, images.T, progress)


class _Loop(NamedTuple):
    """The carry of the iteration, which keeps vectors in rows."""

    basis: Float[Array, "p d"]
    images: Float[Array, "p d"]
    restarted: Bool[Array, " p"]
    direction: Float[Array, " d"]  # the next vector, not yet normalized; zero if there is none
    progress: Progress


def _orthogonalize(vector: Float[Array, " d"], basis: Float[Array, "p d"]) -> Float[Array, " d"]:
    return vector - (basis @ vector) @ basis


def _fresh_direction(vector: Float[Array, " d"], basis: Float[Array, "p d"]) -> Float[Array, " d"]:
    """The part of `vector` outside the basis, or zero if that is rounding error."""
    outside = _orthogonalize(_orthogonalize(vector, basis), basis)
    floor = 100 * jnp.finfo(vector.dtype).eps * jnp.linalg.norm(vector)
    return jnp.where(jnp.linalg.norm(outside) <= floor, 0, outside)


def _step(operator: Operator, restart: Restart | None, loop: _Loop) -> _Loop:
    k = loop.progress.steps
    vector = loop.direction / jnp.linalg.norm(loop.direction)
    image = operator(vector)
    alpha = vector @ image
    basis = loop.basis.at[k].set(vector)
    # The three-term recurrence stands in for the first of two Gram-Schmidt passes.
    previous = loop.progress.off_diagonal[k - 1] * basis[k - 1]
    direction = _orthogonalize(image - alpha * vector - previous, basis)
    beta = jnp.linalg.norm(direction)
    # Well above rounding error, so that noise does not choose the next direction.
    scale = jnp.maximum(jnp.max(loop.progress.diagonal), jnp.abs(alpha))
    broke = beta <= float(jnp.finfo(beta.dtype).eps) ** (2 / 3) * scale
    if restart is None:
        direction = jnp.where(broke, 0, direction)
    else:
        usual = direction
        direction = jax.lax.cond(
            broke, lambda: _fresh_direction(restart(k + 1), basis), lambda: usual
        )
    return _Loop(
        basis,
        loop.images.at[k].set(image),
        loop.restarted.at[k + 1].set(broke, mode="drop"),
        direction,
        loop.progress.advance(alpha, jnp.where(broke, 0, beta)),
    )


@eqx.filter_custom_jvp
@full_precision
def _iterate(
    operator: Operator, start: Array, restart: Restart | None, stop: Stop | None, progress: Progress
) -> tuple[Array, Array, Array, Progress]:
    steps = len(progress.diagonal)

    def unfinished(loop: _Loop) -> Bool[Array, ""]:
        going = (loop.progress.steps < steps) & (jnp.linalg.norm(loop.direction) != 0)
        return going if stop is None else going & ~stop(loop.progress)

    empty = jnp.zeros((steps, len(start)), start.dtype)
    loop = _Loop(empty, empty, jnp.zeros(steps, bool), start, progress)
    loop = jax.lax.while_loop(unfinished, lambda loop: _step(operator, restart, loop), loop)
    return loop.basis, loop.images, loop.restarted, loop.progress


def _call(function: Callable[[Array], Array], argument: Array) -> Array:
    return function(argument)


@_iterate.def_jvp
@full_precision
def _iterate_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate Gram-Schmidt along the finished basis, in a scan, which can be transposed.

    Vector k is (s − Σ hⱼ vⱼ) / β over j < k, where the source s is the start, the image of the
    vector before it, or a restart.
    """
    operator, start, restart = primals[:3]
    d_operator, d_start, d_restart = tangents[:3]
    basis, images, restarted, _ = result = _iterate(*primals)
    order = jnp.arange(len(basis), dtype=jnp.int32)

    def differentiate(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        d_basis, d_source = carry  # rows from k on are still zero
        k, vector, source = row
        if restart is not None:
            fresh, d_fresh = eqx.filter_jvp(lambda f: f(k), (restart,), (d_restart,))
            source = jnp.where(restarted[k], fresh, source)
            d_source = jnp.where(restarted[k], 0 if d_fresh is None else d_fresh, d_source)
        weights = basis @ source
        change = (d_source - weights @ d_basis) * safe_divide(1, weights[k])
        inside = jnp.where(order <= k, basis @ change, 0) + d_basis @ vector
        d_vector = change - inside @ basis
        _, d_image = eqx.filter_jvp(_call, (operator, vector), (d_operator, d_vector))
        return (d_basis.at[k].set(d_vector), d_image), d_image

    sources = jnp.concatenate([start[None], images[:-1]])
    carry = jnp.zeros_like(basis), jnp.zeros_like(start) if d_start is None else d_start
    (d_basis, _), d_images = jax.lax.scan(differentiate, carry, (order, basis, sources))
    return result, (d_basis, d_images, None, jax.tree.map(lambda _: None, result[3]))
