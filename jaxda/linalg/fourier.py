"""Keeping XLA's CPU backend from handing an FFT a column-major array, which it cannot take.

LAPACK wants its operands in that order. XLA passes the wish back through every elementwise
operation and slice, FFTs included, and the program then fails as it runs.
"""

from collections.abc import Callable

import jax
import jax.core
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array

from jaxda.linalg.tangent import primitives


def row_major(array: Array) -> Array:
    """`array`, which on a CPU is laid out by rows, as are its tangents and cotangents."""

    def pinned(array: Array) -> Array:
        return with_layout_constraint(array, Layout(major_to_minor=tuple(range(array.ndim))))

    return jax.lax.platform_dependent(array, cpu=pinned, default=lambda array: array)


def guarding_ffts(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, with its argument and its result `row_major` if it holds an FFT."""
    traced = jax.make_jaxpr(function)(x)
    guard = row_major if "fft" in primitives(traced.jaxpr) else lambda array: array
    return guard(*jax.core.eval_jaxpr(traced.jaxpr, traced.consts, guard(x)))
