"""A true trajectory and noisy observations of it, for twin experiments."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxda.core.base.checks import as_key, require_type
from jaxda.core.base.host import is_traced, on_host
from jaxda.core.base.layout import cast
from jaxda.core.blackbox import BlackBox, own_exceptions
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations
from jaxda.core.priors import Ensemble, Gaussian, Prior
from jaxda.core.rough_time import warn_of_rough_time
from jaxda.core.space.interpolate import Interpolate
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, unless_idle
from jaxda.filters.preconditions import (
    PRIORS,
    start_of,
    warn_of_outsiders,
    warn_of_uneven_model_error,
)
from jaxda.filters.state import State
from jaxda.linalg.guards import full_precision
from jaxda.run.divergence import is_finite, raise_if_diverged
from jaxda.run.scan import scan_cycles


def simulate(
    system: System,
    prior: Any,
    times: Any,
    *,
    key: PRNGKeyArray,
    t0: Any = None,
    locations: Any = None,
    inputs: PyTree = None,
    time_unit: str = "day",
) -> tuple[PyTree, Observations]:
    """Draw a start from the prior, run it with model error, and observe it with error.

    An `Ensemble` or a state counts as the Gaussian of its mean and covariance. `times`,
    `locations`, `inputs` and `time_unit` are as in `da.Observations`; `t0`, as in `da.assimilate`.

    Returns:
        The truth, with time first and then the state's structure, and the observations.
    """
    require_type("system", system, System, "a `da.System`")
    require_type("prior", prior, (Gaussian, Ensemble, State), PRIORS)

    def table(values: Any, locations: Any = locations) -> Observations:
        return Observations(times, values, locations=locations, inputs=inputs, time_unit=time_unit)

    obs = table(np.empty((np.size(times), 0)), None)
    schedule = obs._schedule(start_of(prior, t0, obs))
    warn_of_uneven_model_error(system, schedule)
    prior = prior.estimate.as_prior(prior.layout) if isinstance(prior, State) else prior
    model = FlatSystem(system, prior.layout, prior.dtype)
    with own_exceptions(system) as wait:
        sensors = _count_sensors(model, prior, obs._first_cycle(schedule), locations)
        obs = table(np.full((len(obs), sensors), np.nan))
        warn_of_rough_time(model, obs, schedule)
        truth, values, finite = wait(_simulate(model, prior, *obs._cycles(schedule), as_key(key)))
    if not is_traced(finite):
        raise_if_diverged(None, finite, obs.times, inputs=obs.inputs)
    if isinstance(system.observe, Interpolate):
        warn_of_outsiders(system, table(np.zeros(values.shape)))
    return prior.layout.unravel(truth), table(values)


def _count_sensors(model: FlatSystem, prior: Prior, cycle: Cycle, locations: Any) -> int:
    observe, geometry = model.system.observe, model.system.geometry
    if locations is not None:
        shape = np.atleast_1d(on_host("locations", locations, float)).shape
        is_line = geometry is not None and geometry.dimension == 1
        return shape[-1] if len(shape) == 1 or (is_line and shape[-1] > 1) else shape[-2]
    if isinstance(observe, BlackBox):
        return np.size(observe(prior.layout.unravel(prior.moments()[0]), cycle))
    x = jax.ShapeDtypeStruct((model.size,), model.dtype)
    return len(jax.eval_shape(model.observe, x, cast(cycle, model.dtype)))


@eqx.filter_jit
@full_precision
def _simulate(
    model: FlatSystem, prior: Prior, cycles: Cycle, locations: Array | None, key: PRNGKeyArray
) -> tuple[Float[Array, "T n"], Float[Array, "T m"], Bool[Array, "T 2"]]:
    cycles, locations = cast((cycles, locations), model.dtype)
    sensors = cycles.values.shape[1]
    model = FlatSystem(model.factored(sensors), model.layout, model.dtype)
    first, later = jax.random.split(key)

    def step(x: Float[Array, " n"], cycle: Cycle) -> tuple[Array, tuple[Array, ...]]:
        keys = jax.random.split(jax.random.fold_in(later, cycle.index), 3)
        cycle = cycle._located(locations)
        x = unless_idle(lambda x, c: model.sample_forecast(x[None], c, keys[0])[0], x, cycle)
        inner = model.inner_noise("observe")
        y = model.observe(x, cycle, None if inner is None else inner.sample(keys[1]))
        if len(y) != sensors:
            raise ValueError(f"`observe` gives {len(y)} values, but `locations` has {sensors}.")
        y += model.obs_error(cycle, sensors).sample(keys[2])
        finite = jnp.stack([is_finite(x), ~jnp.isinf(y).any()])
        if isinstance(model.system.observe, Interpolate):
            y = jnp.where(model.stencil(cycle).inside, y, jnp.nan)
        return x, (x, y, finite)

    mean, cov = prior.moments()
    return scan_cycles(step, mean + cov.sample(first), cycles)[1]
