"""Calling LAPACK on one matrix at a time, where a batch could hang.

Before JAX 0.12, a batched call hands its matrices to XLA's own threads, and waits for them on one
of those threads. Once each thread is in such a call, as with a device for each core, none is left
to do the work.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_batching import sequential_vmap

F = TypeVar("F", bound=Callable)


def unbatched(function: F) -> F:
    """`function` of arrays, which `vmap` runs as a loop. It is meant for the CPU's branch alone."""
    if jax.__version_info__ >= (0, 12):
        return function
    looped = jax.custom_jvp(sequential_vmap(function))  # which has no reverse mode of its own
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped  # type: ignore
