"""Sums over a sliding window, at a cost that the window's width does not raise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

WIDEST_DIRECT = 65  # up to this width, plain sums beat running ones


def window_sum(values: Float[Array, " n"], width: int) -> Float[Array, " n-width+1"]:
    """The sum of each `width` consecutive values.

    Running sums restart every `width` values, so their rounding error does not grow with n.
    """
    if width <= WIDEST_DIRECT:
        zero = np.zeros((), values.dtype)
        return jax.lax.reduce_window(values, zero, jax.lax.add, (width,), (1,), "VALID")
    blocks = jnp.pad(values, (0, width - len(values) % width)).reshape(-1, width)
    running = jnp.cumsum(blocks, axis=1)
    before = running - blocks
    return (running[:-1, -1:] - before[:-1] + before[1:]).ravel()[: len(values) - width + 1]
