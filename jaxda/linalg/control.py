"""Data-dependent branches and loops that stay cheap under `vmap`, and have a reverse mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Shaped

T = TypeVar("T")


@custom_vmap
def batch_max(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """A flag or a count as it is; under `vmap`, the largest in the batch, shared by all of it.

    A `cond` on the result stays a branch, where `vmap` would otherwise run both sides.
    """
    return value


@batch_max.def_vmap
def _batch_max_vmap(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, initial=0)), False


@custom_vmap
def batch_mask(mask: Bool[Array, "*shape"]) -> tuple[Bool[Array, "*shape"], Bool[Array, ""]]:
    """A mask and a constant True; under `vmap`, one mask for the batch and whether all have it."""
    return mask, jnp.array(True)


@batch_mask.def_vmap
def _batch_mask_vmap(size: int, batched: list[bool], masks: Array) -> tuple[tuple, tuple]:
    mask, outer_agree = batch_mask(masks.any(0))
    return (mask, outer_agree & ~batch_max(jnp.any(masks != mask[None]))), (False, False)


def converge(
    unfinished: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T, most: int
) -> T:
    """Repeat `step` while `unfinished`, which `most` steps must end and further ones do no harm.

    An accelerator takes all of them. It would wait for the host to read each test.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.while_loop(lambda state: batch_max(unfinished(state)), step, state)
    return jax.lax.fori_loop(0, most, lambda _, state: step(state), state)


def with_transpose(apply: Callable, transpose: Callable, x: Any, like: Array) -> Array:
    """`apply(x)`, an array like `like`, for a linear map that JAX cannot transpose by itself.

    A linear solve is the one operation that takes a transpose and keeps forward mode and `vmap`.
    So the map L is read off the inverse of the symmetric matrix [[-K, I], [I, 0]], which is
    [[0, I], [I, K]], with K = [[0, Lᵀ], [L, 0]]. The compiler drops the half that is not read.
    """
    flat, unflatten = ravel_pytree((x, jnp.zeros_like(like)))

    @jax.jit
    def both_ways(flat: Array) -> Array:
        u, v = unflatten(flat)
        return ravel_pytree((transpose(v), apply(u)))[0]

    solution = jax.lax.custom_linear_solve(
        lambda z: jnp.stack([z[1] - both_ways(z[0]), z[0]]),
        jnp.stack([jnp.zeros_like(flat), flat]),
        lambda _, b: jnp.stack([b[1], b[0] + both_ways(b[1])]),
        symmetric=True,
    )
    return unflatten(solution[1])[1]
