"""Telling whether a continued run's system is the one that filled a window."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def reproduces(replayed: Float[Array, "k *d"], stored: Float[Array, "k *d"]) -> Bool[Array, ""]:
    """Whether the rows agree, to half the digits of each column."""
    epsilon, sizes = jnp.finfo(stored.dtype).eps, jnp.abs(stored).max(0, keepdims=True)
    slack = epsilon**0.5 * sizes + 100 * epsilon * sizes.max()
    return jnp.all(jnp.abs(replayed - stored) <= slack)
