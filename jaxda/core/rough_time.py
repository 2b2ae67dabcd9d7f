"""Warning where the run's dtype is too coarse for its times, and that can reach the result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.errors import warn
from jaxda.core.base.layout import cast
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations, rows_of
from jaxda.core.time.cycle import Cycle
from jaxda.core.time.schedule import Schedule

ROUGH = 0.01  # of the usual interval


def warn_of_rough_time(model: FlatSystem, obs: Observations, schedule: Schedule) -> None:
    """Intervals are exact, so only a rounded start, or a system that reads the time, suffers."""
    moves, latest = schedule.dt[schedule.dt > 0], np.abs(schedule.ends).max()
    spacing = np.spacing(latest.astype(model.dtype))
    if len(moves) == 0 or spacing <= ROUGH * np.median(moves):
        return
    if schedule.stepped:
        victim = "a state that was stepped by hand keeps only its rounded time"
    elif _reads_time(model, rows_of(obs, schedule).first):
        victim = "the system reads the time"
    else:
        return
    warn(
        f"In {model.dtype}, times near {latest:g} round to multiples of {spacing:g}, where the "
        f"intervals are about {np.median(moves):g}, and {victim}. Count `times` from the start "
        "of the run, or use a float64 prior with `jax_enable_x64`."
    )


def _reads_time(model: FlatSystem, first: Cycle) -> bool:
    sensors = len(first.values)

    def everything(time: Float[Array, ""]) -> Any:
        cycle = dataclasses.replace(cast(first, model.dtype), start=time, time=time)
        x = jnp.zeros(model.size, model.dtype)
        observed = sensors and (model.observe(x, cycle), model.obs_error(cycle, sensors))
        return model.propagate(x, cycle), model.model_error(cycle), observed

    times = np.zeros(2, model.dtype)
    jax.eval_shape(everything, times[0])  # a faulty system raises its own error here
    try:  # `out_axes=None` is refused if any output depends on the mapped argument
        jax.eval_shape(jax.vmap(everything, out_axes=None), times)
    except ValueError:
        return True
    return False
