"""Elementary operations that keep values and derivatives finite, and precise on accelerators."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with full-precision matrix products, which GPUs and TPUs do not default to.

    A custom derivative rule is traced after its caller has returned, so it needs this itself.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def safe_sqrt(x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and slope zero where `x <= 0`. NaN stays NaN."""
    zero = jnp.asarray(x) <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_divide(
    a: Float[ArrayLike, "*#shape"], b: Float[ArrayLike, "*#shape"]
) -> Float[Array, "*shape"]:
    """`a / b`, with value and slope zero where `b == 0`."""
    zero = jnp.asarray(b) == 0
    return jnp.where(zero, 0, a / jnp.where(zero, 1, b))


@jax.custom_jvp
def with_slope_of(formula: T, value: T) -> T:
    """`value`, with the derivatives of `formula`, which is another way to compute it."""
    return value


@with_slope_of.defjvp
def _with_slope_of_jvp(primals: tuple, tangents: tuple) -> tuple:
    return with_slope_of(*primals), tangents[0]
