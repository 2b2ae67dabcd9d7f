"""What a system reads of its cycles' times, and what follows from that for a run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import cast
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations, rows_of
from jaxda.core.time.cycle import Cycle
from jaxda.core.time.schedule import ROUGH, Schedule


def warn_of_rough_time(model: FlatSystem, obs: Observations, schedule: Schedule) -> None:
    """Intervals are exact, so only a rounded start, or a system that reads the time, suffers."""
    if is_traced(schedule.ends):
        return
    moves, latest = schedule.dt[schedule.dt > 0], np.abs(schedule.ends).max()
    spacing = np.spacing(latest.astype(model.dtype))
    if len(moves) == 0 or spacing <= ROUGH * np.median(moves):
        return
    if schedule.stepped:
        victim = "a state that was stepped by hand keeps only its rounded time"
    elif _reads(_whole_cycle, model, rows_of(obs, schedule).first, ("start", "time")):
        victim = "the system reads the time"
    else:
        return
    warn(
        f"In {model.dtype}, times near {latest:g} round to multiples of {spacing:g}, where the "
        f"intervals are about {np.median(moves):g}, and {victim}. Count `times` from the start "
        "of the run, or use a float64 prior with `jax_enable_x64`."
    )


def require_divisible_dynamics(model: FlatSystem, first: Cycle) -> None:
    """Refuse a model that would take a whole step for each piece of a cycle."""
    if not _reads(_forecast, model, first, ("start", "time", "dt")):
        what = "is a matrix" if eqx.is_array(model.system.dynamics) else "ignores `cycle.dt`"
        raise ValueError(
            f"With `offsets` the forecast stops within a cycle, but `dynamics` {what}. Give a "
            "function that runs the model for `cycle.dt`."
        )


def coarsened(model: FlatSystem, obs: Observations, schedule: Schedule) -> Schedule:
    """The schedule, with no exact `max_dt` if the times are irregular and the system needs none."""
    if is_traced(schedule.ends) or schedule.is_regular or not schedule.moves:
        return schedule
    first = rows_of(obs, schedule).first
    first = dataclasses.replace(first, max_dt=None, even=False, may_idle=False)
    leaves, structure = jax.tree.flatten((model, first))
    arrays, others = eqx.partition(tuple(leaves), eqx.is_array)
    try:
        _flat_cycle.eval_shape(arrays, others, structure)
    except Exception:  # if `max_dt` is not the cause, the run will report it
        return schedule
    return dataclasses.replace(schedule, coarse=True)


def _forecast(model: FlatSystem, cycle: Cycle) -> Float[Array, " n"]:
    return model.propagate(jnp.zeros(model.size, model.dtype), cast(cycle, model.dtype))


@eqx.filter_jit  # so that it is traced once
def _whole_cycle(model: FlatSystem, cycle: Cycle) -> Any:
    cycle, sensors = cast(cycle, model.dtype), len(cycle.values)
    x = _forecast(model, cycle)
    start = jnp.zeros_like(x)
    observed = sensors and (model.observe(start, cycle), model.obs_error(cycle, sensors))
    return eqx.filter((x, model.model_error(cycle), observed), eqx.is_array)


@functools.partial(jax.jit, static_argnums=(1, 2))  # every run asks, and this cache answers soonest
def _flat_cycle(arrays: tuple, others: tuple, structure: Any) -> Any:
    return _whole_cycle(*structure.unflatten(eqx.combine(arrays, others)))


def _reads(part: Callable, model: FlatSystem, cycle: Cycle, names: tuple[str, ...]) -> bool:
    """Whether `part(model, cycle)` depends on these times of the cycle."""

    def at(time: Float[Array, ""]) -> Any:
        return part(model, dataclasses.replace(cycle, **dict.fromkeys(names, time)))

    times = np.zeros(2, model.dtype)
    jax.eval_shape(at, times[0])  # a faulty system raises its own error here
    try:  # `out_axes=None` is refused if any output depends on the mapped argument
        jax.eval_shape(jax.vmap(at, out_axes=None), times)
    except ValueError:
        return True
    return False
