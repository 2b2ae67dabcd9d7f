"""A forecast that stops wherever an observation of its row was read (Hunt et al. 2004)."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Key
from jaxda.core.flat import FlatSystem, with_model_error
from jaxda.core.operators import PerUnitTime
from jaxda.core.time.cycle import Cycle
from jaxda.linalg.control import batch_max

T = TypeVar("T")
_STREAM = 0x6F66  # keeps the pieces' draws apart from those of the last one


def forecast_in_pieces(
    advance: Callable[[FlatSystem, T, Cycle, Key], T],
    read: Callable[[T, Cycle], Float[Array, "*N m"]],
    model: FlatSystem,
    start: T,
    cycle: Cycle,
    key: Key,
) -> tuple[T, Float[Array, "*N m"]]:
    """The forecast, and what `read` gave for each value with a negative offset at its own time.

    `read` gets a cycle in which all other values are missing. The readings are NaN where there was
    none. `PerUnitTime` error comes with each piece, and any other additive error with the last.
    """
    assert cycle.offsets is not None
    offsets, pieces, last = cycle.offsets, model, model
    if not isinstance(model.system.model_error, PerUnitTime):
        pieces, last = (
            with_model_error(model, None),
            with_model_error(model, model.model_error(cycle)),
        )
    slack = (1e-6 + 4 * jnp.finfo(model.dtype).eps) * cycle.dt
    is_early = ~jnp.isnan(cycle.values) & (offsets < 0) & (offsets >= -cycle.dt - 2 * slack)

    def piece(begin: Array, end: Array) -> Cycle:
        times = {"start": cycle.time + begin, "time": cycle.time + end, "dt": end - begin}
        return dataclasses.replace(cycle, **times, even=False, offsets=None, stops=0)

    def stop(carry: tuple, count: Array) -> tuple[tuple, None]:
        estimate, readings, reached, done = carry
        offset = jnp.min(jnp.where(is_early & (offsets > done), offsets, 0))
        is_due = offset < 0
        moves = is_due & (offset - reached > slack)
        here = piece(reached, jnp.where(moves, offset, reached))
        # Under `vmap` a run that stays put moves with the others, by an interval that is safe.
        ahead = piece(reached, jnp.where(moves, offset, 0))
        own = None if key is None else jax.random.fold_in(jax.random.fold_in(key, _STREAM), count)
        estimate = _when(moves, lambda old: advance(pieces, old, ahead, own), estimate)
        columns = is_early & (offsets == offset)
        here = dataclasses.replace(here, values=jnp.where(columns, cycle.values, jnp.nan))
        readings = _when(
            is_due, lambda old: jnp.where(columns, read(estimate, here), old), readings
        )
        return (estimate, readings, jnp.where(moves, offset, reached), offset), None

    unread = jnp.full(jax.eval_shape(read, start, cycle).shape, jnp.nan, model.dtype)
    carry = (start, unread, -cycle.dt, jnp.full_like(cycle.dt, -jnp.inf))
    estimate, readings, reached, _ = jax.lax.scan(stop, carry, jnp.arange(cycle.stops))[0]
    return advance(last, estimate, piece(reached, jnp.zeros_like(reached)), key), readings


def _when(due: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is `due`. It is not computed unless some run of a batch needs it."""
    changed = jax.lax.cond(batch_max(due), change, lambda value: value, value)
    return jax.tree.map(lambda new, old: jax.lax.select(due, new, old), changed, value)
