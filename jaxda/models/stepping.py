"""Repeating a model's fixed step over a cycle, in a loop that both modes can differentiate."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.host import on_host
from jaxda.core.time.cycle import Cycle

SLACK = 2e-3  # a step may be this much longer than asked, rather than cost one more
MOST = 4096  # steps in one cycle, where the times are traced


def as_time_step(dt: Any) -> float:
    """A model's time step, which fixes a loop's length and so must be concrete."""
    step = on_host("dt", dt, float)
    if step.shape != () or not 0 < step < math.inf:
        raise ValueError(f"`dt` must be one positive number, but is {dt!r}.")
    return float(step)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is real or complex, as any Python number is, and no mask, counter or key."""
    return eqx.is_inexact_array(leaf) or not eqx.is_array(leaf)


def real_dtype(x: PyTree) -> np.dtype:
    """The precision of a state's real and complex leaves, which is that of its clock too."""
    numbers = filter(is_number, jax.tree.leaves(x))
    return jnp.finfo(jnp.result_type(*numbers, float)).dtype


def integrate(
    step: Callable[[PyTree, Float[Array, ""], Float[Array, ""]], PyTree],
    x: PyTree,
    cycle: Cycle,
    dt: float,
) -> PyTree:
    """Apply `step(x, t, h)` over the cycle, in the fewest equal steps h no longer than `dt`.

    The count depends on this cycle's interval alone, so a run that is split equals the whole.
    """
    dtype = real_dtype(x)
    start, interval = jnp.asarray(cycle.start, dtype), jnp.asarray(cycle.dt, dtype)
    ratio = MOST if cycle.max_dt is None else cycle.max_dt / dt
    most = max(1, math.ceil(ratio - min(SLACK * ratio, 0.1)))
    count: Any = most
    if not cycle.even:
        # No product feeds a sum here, so XLA cannot round the count differently for two uses.
        span = jax.lax.stop_gradient(interval)
        ratio = jnp.maximum(span * ((1 - SLACK) / dt), (span - 0.1 * dt) / dt)
        count = jnp.maximum(1, jnp.ceil(ratio))
    fits = (count <= most) & (interval <= most * dt * (1 + 2 * SLACK))
    h = jnp.where(fits, interval / count, jnp.nan)  # beyond `max_dt`: never stop short
    if cycle.max_dt is None:
        return eqxi.while_loop(
            lambda carry: carry[0] < jnp.where(fits, count, 1),
            lambda carry: (carry[0] + 1, step(carry[1], start + carry[0] * h, h)),
            (jnp.zeros((), dtype), x),
            max_steps=most,
            kind="bounded",
        )[1]
    if most == 1:
        return step(x, start, h)

    def body(x: PyTree, k: Float[Array, ""]) -> tuple[PyTree, None]:
        if cycle.even:
            return step(x, start + k * h, h), None
        return jax.lax.cond(k < count, lambda x: step(x, start + k * h, h), lambda x: x, x), None

    return jax.lax.scan(body, x, jnp.arange(most, dtype=dtype))[0]
