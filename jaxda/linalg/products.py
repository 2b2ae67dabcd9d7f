"""Matrix products that stay cheap when the matrices are tiny."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

TINY = 6  # up to this size, calling a matrix kernel costs more than the arithmetic


def product(*factors: Array) -> Array:
    """The product of matrices, from the left; the last may be a vector.

    Tiny ones are written as sums, which XLA fuses with the operations around them.
    """
    return functools.reduce(_pair, factors)


def _pair(a: Array, b: Array) -> Array:
    if not 0 < min(*a.shape, *b.shape) <= max(*a.shape, *b.shape) <= TINY:
        return a @ b
    columns = a if b.ndim == 1 else a[:, :, None]
    return functools.reduce(jnp.add, (columns[:, k] * b[k][None] for k in range(len(b))))
