"""Mapping a costly function over as many rows as are needed, a number known only at run time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxda.linalg.control import batch_max


def map_prefix(
    f: Callable[[Float[Array, " d"]], Float[Array, " n"]],
    rows: Float[Array, "k d"],
    count: Int[Array, ""],
    head: int,
    chunk: int,
) -> tuple[Float[Array, "k n"], Int[Array, ""]]:
    """`f` of at least the first `count` rows, zeros for those that are skipped, and the cost.

    The `head` rows are always mapped, and then whole chunks. These go in batches of 1, 2, 4, ...
    chunks, one for each binary digit of their number: large batches vectorize well, and branches
    have a reverse mode, which a loop of variable length lacks. Under `vmap` the whole batch runs
    as far as its largest count.

    Returns:
        The images, and how many rows this `count` has `f` run on.
    """
    mapped, most = jax.vmap(f), -(-(len(rows) - head) // chunk)
    needed = jnp.maximum(-(-(count - head) // chunk), 0)
    shared = batch_max(needed)
    padded = jnp.pad(rows, ((0, head + most * chunk - len(rows)), (0, 0)))
    images = jnp.pad(mapped(rows[:head]), ((0, most * chunk), (0, 0)))
    for chunks in (2**digit for digit in range(most.bit_length())):

        def fill(images: Array, chunks: int = chunks) -> Array:
            start = head + chunk * (shared % chunks)
            batch = jax.lax.dynamic_slice_in_dim(padded, start, chunk * chunks)
            return jax.lax.dynamic_update_slice_in_dim(images, mapped(batch), start, 0)

        images = jax.lax.cond((shared & chunks) > 0, fill, lambda images: images, images)
    return images[: len(rows)], head + chunk * needed
