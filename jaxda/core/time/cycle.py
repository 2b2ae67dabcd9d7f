"""One row of the observations, with the interval that leads up to it."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

T = TypeVar("T")


class Cycle(eqx.Module):
    """What models, observation operators and filters are told about one cycle.

    Attributes:
        start: The time at which the forecast starts.
        time: The time of the observations.
        dt: The interval between them, free of rounding error.
        values: The observations, NaN where missing.
        variances: Their own error variances, if they came with any.
        locations: Where they were made, if that was given.
        inputs: This row of the inputs.
        index: The row's position in this run's observations, so a continued run counts from 0
            again. What must not depend on how a run is split belongs in `inputs`.
        max_dt: Static: the run's longest interval. A fixed-step model takes its step count from it.
        even: Static: whether every interval of the run is `max_dt` or zero.
        may_idle: Static: whether an interval may be zero, so that there is no forecast.
    """

    start: Float[Array, ""]
    time: Float[Array, ""]
    dt: Float[Array, ""]
    values: Float[Array, " m"]
    variances: Float[Array, " m"] | None = None
    locations: Float[Array, "m d"] | None = None
    inputs: PyTree = None
    index: Int[Array, ""] | int = 0
    max_dt: float | None = eqx.field(static=True, default=None)
    even: bool = eqx.field(static=True, default=False)
    may_idle: bool = eqx.field(static=True, default=True)


class Rows(eqx.Module):
    """The cycles of a run. A field that is the same in all of them is held once.

    Attributes:
        stacked: The cycles, with a leading time axis, and without the `shared` fields.
    """

    stacked: Cycle
    shared: dict[str, Array]

    def whole(self, cycle: Cycle) -> Cycle:
        """A row of `stacked`, with the shared fields."""
        return dataclasses.replace(cycle, **self.shared)

    @property
    def first(self) -> Cycle:
        """The first cycle."""
        return self.whole(jax.tree.map(lambda rows: rows[0], self.stacked))


def unless_idle(advance: Callable[[T, Cycle], T], state: T, cycle: Cycle) -> T:
    """`advance(state, cycle)`, or `state` itself where the observations are at the start."""
    if not cycle.may_idle:
        return advance(state, cycle)
    moving = dataclasses.replace(cycle, may_idle=False)
    return jax.lax.cond(cycle.dt == 0, lambda s: s, lambda s: advance(s, moving), state)
