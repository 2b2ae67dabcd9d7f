"""Checks on the host that a system, its observations and its start fit together."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.base.checks import require_type
from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout
from jaxda.core.covariance.shorthand import is_singular
from jaxda.core.observations import Observations
from jaxda.core.operators import NonAdditive, PerUnitTime
from jaxda.core.priors import Ensemble, Gaussian
from jaxda.core.space.interpolate import Interpolate
from jaxda.core.space.stencils import stencil
from jaxda.core.system import System
from jaxda.core.time.schedule import Schedule
from jaxda.filters.state import State

PRIORS = "a `da.Gaussian`, a `da.Ensemble`, or the `.state` of an earlier result"


def shape_of(prior: Any) -> tuple[Layout, Any]:
    """The layout and dtype of a run from a prior or from any filter's state."""
    if isinstance(prior, Gaussian | Ensemble):
        return prior.layout, prior.dtype
    if isinstance(prior, State):
        return prior.layout, prior.time.dtype
    if not (hasattr(prior, "time") and hasattr(prior, "std")):
        raise TypeError(f"`prior` must be {PRIORS}, but got {type(prior).__name__}.")
    return Layout.of(prior.mean), jnp.result_type(*jax.tree.leaves(prior.mean))


def start_of(prior: Any, t0: Any, obs: Observations) -> Any:
    """What a run starts from, as `Observations.cycles` takes it: an earlier state, or `t0`."""
    require_type("obs", obs, Observations, "`da.Observations(times, values)`")
    if not hasattr(prior, "time"):
        return t0
    if t0 is not None and not is_traced((t0, prior.time)):
        own, given = (obs._schedule(start).dt[0] for start in (prior, t0))
        if not np.isclose(own, given, rtol=1e-3, atol=0):
            raise ValueError(
                f"`t0` is {t0}, but `prior` is a state, which holds at its own time, "
                f"{prior.time}. Leave `t0` out."
            )
    return prior


def check_problem(system: System, obs: Observations, start: Any) -> Schedule:
    """The run's schedule, after the checks that every filter needs."""
    require_type("system", system, System, "a `da.System`")
    schedule = obs._schedule(start)
    warn_of_uneven_model_error(system, schedule)
    has_error = system.obs_error is not None or obs.variances is not None
    if obs.sensors and not has_error and not isinstance(system.observe, NonAdditive):
        raise ValueError(
            "The observations have no error. Give the system an `obs_error`, or the observations "
            "their `variances`. If they really are exact, give `obs_error=0.0`."
        )
    if obs.sensors and isinstance(system.observe, Interpolate):
        warn_of_outsiders(system, obs)
    return schedule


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
    system.geometry._check_locations(obs.locations)
    locations = obs._filled_locations()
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
