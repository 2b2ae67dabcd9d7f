"""Checks on the host that a system, its observations and its start fit together."""

from typing import Any

import jax
import numpy as np

from jaxda.core.base.checks import require_type
from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.covariance.shorthand import is_singular
from jaxda.core.observations import Observations, filled_locations
from jaxda.core.operators import NonAdditive, PerUnitTime
from jaxda.core.space.geometry import check_locations
from jaxda.core.space.interpolate import Interpolate
from jaxda.core.space.stencils import stencil
from jaxda.core.system import System
from jaxda.core.time.schedule import Schedule


def check_problem(system: System, obs: Observations, schedule: Schedule) -> None:
    """The checks that every filter needs."""
    require_type("system", system, System, "a `da.System`")
    warn_of_uneven_model_error(system, schedule)
    has_error = system.obs_error is not None or obs.variances is not None
    if obs.sensors and not has_error and not isinstance(system.observe, NonAdditive):
        raise ValueError(
            "The observations have no error. Give the system an `obs_error`, or the observations "
            "their `variances`. If they really are exact, give `obs_error=0.0`."
        )
    if obs.sensors and isinstance(system.observe, Interpolate):
        warn_of_outsiders(system, obs)


def warn_of_uneven_model_error(system: System, schedule: Schedule) -> None:
    """Warn where long and short intervals would get the same model error."""
    error = system.model_error
    is_plain = error is not None and not callable(error) and not isinstance(error, PerUnitTime)
    if is_plain and schedule.is_uneven and (is_traced(error) or _is_nonzero(error)):
        warn(
            "The times are uneven, but `model_error` is added once for each forecast, however "
            "long. To scale it by the interval, use `da.PerUnitTime(cov)`; to keep it as it is, "
            "give `lambda cycle: cov`."
        )


def _is_nonzero(error: Any) -> bool:
    return any(np.any(np.asarray(leaf)) for leaf in jax.tree.leaves(error))


def warn_of_outsiders(system: System, obs: Observations) -> None:
    """Warn of observations that `Interpolate` will leave out."""
    if obs.locations is None or system.geometry is None:
        raise ValueError("`observe=da.Interpolate()` needs observations with `locations`.")
    check_locations(system.geometry, obs.locations)
    locations = filled_locations(obs)
    with jax.ensure_compile_time_eval():
        inside = _inside(system.geometry, locations.reshape(-1, locations.shape[-1]))
    lost = ~np.asarray(inside).reshape(locations.shape[:-1]) & np.isfinite(obs.locations).all(-1)
    lost = lost & (np.ones((1, 1), bool) if is_traced(obs) else ~np.isnan(np.asarray(obs.values)))
    for row, sensor in np.argwhere(lost)[:1]:
        where = np.broadcast_to(locations, (len(obs), *locations.shape[-2:]))[row, sensor]
        warn(
            f"{lost.sum()} observations lie outside the domain and are left out. The first is "
            f"sensor {obs.names[sensor] if obs.names else sensor}, at {where.tolist()}."
        )


@jax.jit
def _inside(geometry: Any, locations: Any) -> jax.Array:
    return stencil(geometry, locations).inside


def require_invertible_obs_error(filter: Any, system: System, obs: Observations) -> None:
    """Refuse exact observations, for a filter that divides by their error."""
    if isinstance(system.observe, NonAdditive) or not is_singular(system.obs_error):
        return
    if obs.variances is not None and (is_traced(obs) or _are_positive(obs)):
        return
    raise ValueError(
        f"{type(filter).__name__} divides by the observation error, but `obs_error` and the "
        "observations' `variances` leave it zero or singular. Give a small positive variance, or "
        "use `da.KF`, `da.EKF` or `da.EAKF`, which take exact observations."
    )


def _are_positive(obs: Observations) -> bool:
    return bool(((np.asarray(obs.variances) > 0) | np.isnan(np.asarray(obs.values))).all())
