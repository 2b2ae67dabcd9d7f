"""Matrix-free Gauss-Newton for nonlinear least squares with a Gaussian prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxda.linalg.control import batch_max
from jaxda.linalg.guards import full_precision, safe_divide
from jaxda.linalg.iterative.normal_equations import Effort, Map, Solver, transposed
from jaxda.linalg.tangent import linearize

SHORTEST = 2.0**-10  # a step is halved no further than this


class Minimum(NamedTuple):
    """Where the iteration ended.

    Attributes:
        control: The last iterate, u.
        loops: How many times it linearized.
        step: The length of the last Gauss-Newton step, relative to that of u.
        effort: That of its hardest linear solve.
    """

    control: Float[Array, " c"]
    loops: Int[Array, ""]
    step: Float[Array, ""]
    effort: Effort


@full_precision
def gauss_newton(
    residual: Map, start: Float[Array, " c"], solver: Solver, loops: int, cov: Map | None = None
) -> Minimum:
    """Minimize uᵀ B u + |residual(B u)|², where B is the identity or the operator `cov`.

    A step that raises the cost is halved. The iteration ends after `loops` steps, or once one is
    shorter than √rtol times u. Derivatives pass through each step and are implicit within it, so
    they are those of the result, whether or not that is the minimum.
    """
    B = cov or (lambda u: u)

    def cost(u: Array) -> Array:
        return u @ B(u) + jnp.sum(residual(B(u)) ** 2)

    @jax.checkpoint
    def improve(now: Minimum) -> Minimum:
        u, v = now.control, B(now.control)
        r, J = linearize(residual, v)
        Jt, target = transposed(J, v), J(v) - r
        if cov is None:
            new, effort = solver.solve(lambda w: Jt(J(w)), Jt(target), u)
        else:  # with no square root of B, solve among the residuals: the eigenvalues are the same
            weights, effort = solver.solve(lambda w: J(B(Jt(w))), target, -r)
            new = Jt(weights)
        change = new - u
        step = jnp.sqrt(jnp.abs(safe_divide(change @ B(change), new @ B(new))))
        length = _shortened(lambda t: cost(u + t * change), u @ v + r @ r)
        step, effort = jax.lax.stop_gradient((step, now.effort.worst(effort)))
        return Minimum(u + length * change, now.loops + 1, step, effort)

    def loop(now: Minimum, _: None) -> tuple[Minimum, None]:
        due = now.step > jnp.sqrt(jax.lax.stop_gradient(solver.rtol))
        new = jax.lax.cond(batch_max(due), improve, lambda now: now, now)
        return jax.tree.map(lambda a, b: jnp.where(due, a, b), new, now), None

    dtype = start.dtype
    first = Minimum(start, jnp.int32(0), jnp.asarray(jnp.inf, dtype), Effort.none(dtype))
    return jax.lax.scan(loop, first, length=loops)[0]


def _shortened(cost: Map, before: Float[Array, ""]) -> Float[Array, ""]:
    """The first of 1, 1/2, 1/4... at which `cost` is no more than `before`, up to rounding."""
    limit = before + jnp.finfo(before.dtype).eps ** 0.5 * (1 + before)
    return jax.lax.while_loop(
        lambda t: ~(cost(t) <= limit) & (t > SHORTEST), lambda t: t / 2, jnp.ones((), before.dtype)
    )
