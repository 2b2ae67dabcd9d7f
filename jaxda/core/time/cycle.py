"""One row of the observations, with the interval that leads up to it."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxda.core.base.host import is_traced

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
        carried: A filter's record of the state's masks, keys and counters. A model gets those in
            its state, and None here.
        max_dt: Static: the run's longest interval, for a model that must fix its number of steps.
            It is None where the times are traced. A model that also runs with None may get a
            larger number, so that irregular times share one compiled program.
        even: Static: whether every interval of the run is `max_dt` or zero.
        may_idle: Static: whether an interval may be zero, so that there is no forecast.
        offsets: When each value was read, counted from `time`. None if all were read at it.
        stops: Static: a bound on the number of distinct negative offsets in any row.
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
    offsets: Float[Array, " m"] | None = None
    stops: int = eqx.field(static=True, default=0)
    carried: PyTree = None


class MaskedCycle(Cycle):
    """A cycle that holds its mask apart from its values, so that `vmap` may map those alone."""

    observed: Bool[Array, " m"] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, cycle: Cycle, observed: Bool[Array, "*T m"]) -> "MaskedCycle":
        """`cycle`, whose values are NaN just where they are not `observed`."""
        fields = {field.name: getattr(cycle, field.name) for field in dataclasses.fields(cycle)}
        return cls(**fields, observed=observed)


def observed_in(cycle: Cycle) -> Bool[Array, "*T m"]:
    """Which of the cycle's values are there."""
    return cycle.observed if isinstance(cycle, MaskedCycle) else ~jnp.isnan(cycle.values)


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


def from_time(cycle: Cycle, time: Float[Array, ""]) -> Cycle:
    """The cycle as a state at `time` must go through it: from there, if that is before its end."""
    start, end, dt = (jnp.asarray(t, time.dtype) for t in (cycle.start, cycle.time, cycle.dt))
    slack = 4 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(end))
    differs = (jnp.abs(start - time) > slack) & (end - time > slack)
    start, dt = jnp.where(differs, time, start), jnp.where(differs, end - time, dt)
    max_dt = cycle.max_dt
    if max_dt is not None and not is_traced((differs, dt)) and differs:
        max_dt = max(max_dt, float(dt))
    even = cycle.even and (is_traced(differs) or not differs)
    return dataclasses.replace(cycle, start=start, dt=dt, max_dt=max_dt, even=even)
