"""Matrix products and means, in the forms that XLA runs fastest."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

TINY = 6  # up to this size, calling a matrix kernel costs more than the arithmetic
LONG = 256


def product(*factors: Array) -> Array:
    """The product of matrices, from the left; the last may be a vector.

    Tiny ones are written as sums, which XLA fuses with the operations around them.
    """
    return functools.reduce(_pair, factors)


def lower_product(L: Float[Array, "m m"], B: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """L B for a lower triangular L. Of a large one, the block of zeros is skipped."""
    if (half := len(L) // 2) < LONG // 4:
        return product(L, B)
    return jnp.concatenate([L[:half, :half] @ B[:half], L[half:] @ B])


def _pair(a: Array, b: Array) -> Array:
    if not 0 < min(*a.shape, *b.shape) <= max(*a.shape, *b.shape) <= TINY:
        return a @ b
    columns = a if b.ndim == 1 else a[:, :, None]
    return functools.reduce(jnp.add, (columns[:, k] * b[k][None] for k in range(len(b))))


def mean_of_rows(A: Float[Array, "*batch N n"]) -> Float[Array, "*batch n"]:
    """The mean along the next to last axis. For long rows, a product is several times faster."""
    if A.shape[-1] < max(LONG, A.shape[-2]):
        return A.mean(-2)
    return jnp.matmul(jnp.ones(A.shape[-2], A.dtype), A, precision="highest") / A.shape[-2]
