"""Bicubic Lagrange interpolation in a channel, with a cheap tangent."""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

OFFSETS = (-1, 0, 1, 2)


def _weights(a: Array) -> list[Array]:
    outer, inner = a * (a - 1) / 6, (a + 1) * (a - 2) / 2
    return [outer * (2 - a), inner * (a - 1), -inner * a, outer * (a + 1)]


def _combine(weights: Sequence[Array], values: Iterable[Array]) -> Array:
    # Written out term by term, the sum fuses with the gathers; a reduction is ten times slower.
    return functools.reduce(operator.add, map(operator.mul, weights, values))


def _cells(row: Array, column: Array) -> Int[Array, "2 layer a b"]:
    """The cell of each position, decided once, for the indices and the weights alike.

    XLA may compute a position again for each use, and round it differently, so that two `floor`s
    at a node are a cell apart. It ignores `optimization_barrier` here, but stores a loop's result.
    """
    return jax.lax.map(lambda at: jnp.floor(at).astype(jnp.int32), jnp.stack([row, column]))


def _neighbors(fields: Array, j: Array, i: Array) -> list[list[Array]]:
    """The 4 × 4 values around each cell. Every index is in range, even for a NaN position."""
    layers, rows, columns = fields.shape
    first = rows * jnp.arange(layers, dtype=jnp.int32)[:, None, None]
    starts = [columns * (first + jnp.clip(j + offset, 0, rows - 1)) for offset in OFFSETS]
    shifts = [(i + offset) % columns for offset in OFFSETS]
    flat = fields.ravel()

    def read(index: Array) -> Array:
        return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return [[read(start + shift) for shift in shifts] for start in starts]


def _blend(neighbors: list[list[Array]], row: Array, column: Array) -> Array:
    """The value at this offset from the cell's corner. It is smooth beyond 0 and 1 too."""
    across, along = _weights(row), _weights(column)
    return _combine(across, (_combine(along, line) for line in neighbors))


@jax.custom_jvp
def bicubic(
    fields: Float[Array, "layer rows columns"],
    row: Float[Array, "layer a b"],
    column: Float[Array, "layer a b"],
) -> Float[Array, "layer a b"]:
    """Read each layer at fractional indices. Columns wrap; the outer rows repeat outward."""
    j, i = _cells(row, column)
    return _blend(_neighbors(fields, j, i), row - j, column - i)


@bicubic.defjvp
def _bicubic_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # All tangents share the field's two slopes, so each costs one interpolation, not three.
    (fields, row, column), (dfields, drow, dcolumn) = primals, tangents
    j, i = _cells(row, column)
    offsets = row - j, column - i
    values, pullback = jax.vjp(functools.partial(_blend, _neighbors(fields, j, i)), *offsets)
    across, along = pullback(jnp.ones_like(values))
    carried = _blend(_neighbors(dfields, j, i), *offsets)
    return values, carried + across * drow + along * dcolumn
