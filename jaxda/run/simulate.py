"""A true trajectory and noisy observations of it, for twin experiments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxda.core.base.aliases import Numbers, TimeLike, TimesLike
from jaxda.core.base.checks import as_key, require_type
from jaxda.core.base.compiled import compiled
from jaxda.core.base.host import is_traced, on_host
from jaxda.core.base.layout import cast
from jaxda.core.blackbox import BlackBox, own_exceptions
from jaxda.core.flat import FlatSystem, stencil_of, with_factored_errors
from jaxda.core.observations import Observations, rows_of
from jaxda.core.priors import Ensemble, Gaussian, Prior
from jaxda.core.rough_time import warn_of_rough_time
from jaxda.core.space.interpolate import Interpolate
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, Rows, unless_idle
from jaxda.core.time.times import as_times
from jaxda.filters.preconditions import (
    warn_of_outsiders,
    warn_of_uneven_model_error,
)
from jaxda.filters.start import PRIORS, resolve_start
from jaxda.filters.state import State
from jaxda.linalg.guards import full_precision
from jaxda.run.divergence import is_finite, raise_if_diverged
from jaxda.run.scan import scan_cycles


def simulate(
    system: System,
    prior: Prior | State,
    times: TimesLike,
    *,
    key: PRNGKeyArray,
    t0: TimeLike | None = None,
    locations: Numbers | None = None,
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

    obs = table(np.empty((np.size(as_times("times", times)), 0)), None)
    schedule = resolve_start(prior, obs, t0).schedule
    warn_of_uneven_model_error(system, schedule)
    prior = prior.estimate.as_prior(prior.layout) if isinstance(prior, State) else prior
    model = FlatSystem(system, prior.layout, prior.dtype)
    with own_exceptions(system) as wait:
        sensors = _count_sensors(model, prior, rows_of(obs, schedule).first, locations)
        obs = table(np.full((len(obs), sensors), np.nan))
        warn_of_rough_time(model, obs, schedule)
        truth, values, finite = wait(_simulate(model, prior, rows_of(obs, schedule), as_key(key)))
    if not is_traced(finite):
        raise_if_diverged(None, finite, obs.times, inputs=obs.inputs, dynamics=system.dynamics)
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


@compiled
@full_precision
def _simulate(
    model: FlatSystem, prior: Prior, rows: Rows, key: PRNGKeyArray
) -> tuple[Float[Array, "T n"], Float[Array, "T m"], Bool[Array, "T 2"]]:
    rows = cast(rows, model.dtype)
    sensors = rows.stacked.values.shape[1]
    model = FlatSystem(with_factored_errors(model, sensors), model.layout, model.dtype)
    first, later = jax.random.split(key)

    def step(x: Float[Array, " n"], cycle: Cycle) -> tuple[Array, tuple[Array, ...]]:
        keys = jax.random.split(jax.random.fold_in(later, cycle.index), 3)
        cycle = rows.whole(cycle)
        x = unless_idle(lambda x, c: model.sample_forecast(x[None], c, keys[0])[0], x, cycle)
        inner = model.inner_noise("observe")
        y = model.observe(x, cycle, None if inner is None else inner.sample(keys[1]))
        if len(y) != sensors:
            raise ValueError(f"`observe` gives {len(y)} values, but `locations` has {sensors}.")
        y += model.obs_error(cycle, sensors).sample(keys[2])
        finite = jnp.stack([is_finite(x), ~jnp.isinf(y).any()])
        if isinstance(model.system.observe, Interpolate):
            y = jnp.where(stencil_of(model, cycle).inside, y, jnp.nan)
        return x, (x, y, finite)

    mean, cov = prior.moments()
    return scan_cycles(step, mean + cov.sample(first), rows.stacked)[1]
