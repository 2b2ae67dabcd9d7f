"""The one driver that scans every filter over the cycles."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.analysis.info import Info
from jaxda.core.base.checks import require_type
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout, cast
from jaxda.core.base.sharding import as_mesh, shard
from jaxda.core.blackbox import black_boxes, own_exceptions
from jaxda.core.observations import Observations
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, unless_idle
from jaxda.filters.base import AbstractFlatFilter
from jaxda.filters.preconditions import shape_of, start_of
from jaxda.filters.protocol import AbstractFilter
from jaxda.filters.state import State
from jaxda.run.divergence import is_finite, raise_if_diverged
from jaxda.run.labeled import Labels
from jaxda.run.progress import progress_bar, reporter
from jaxda.run.result import Result
from jaxda.run.saving import STANDARD, Saving
from jaxda.run.scan import scan_cycles


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape a run's compiled program."""

    saving: Saving
    checkpoint: bool = True
    cut_gradient: int | None = None


class Outputs(NamedTuple):
    """What one cycle leaves behind."""

    record: dict[str, PyTree]
    info: Any
    rejected: Bool[Array, " m"] | None
    finite: Bool[Array, "2"]


def run_filter(
    filter: AbstractFilter,
    system: System,
    prior: Any,
    obs: Observations,
    options: Options,
    *,
    key: Any,
    t0: Any,
    throw: bool,
    progress: bool | None,
    reject: Float[Array, ""] | None = None,
    devices: Any = None,
) -> Result:
    """Check and prepare on the host, run the compiled loop, and judge what came out."""
    require_type("filter", filter, AbstractFilter, "a filter, such as `da.KF()`")
    require_type("system", system, System, "a `da.System`")
    if devices is not None:
        if black_boxes(system) or not isinstance(filter, AbstractFlatFilter):
            raise ValueError("`devices` needs a built-in ensemble filter, and no `BlackBox`.")
        system = system._on(as_mesh(devices))
    layout, _ = shape_of(prior)
    schedule = obs._schedule(start_of(prior, t0, obs))
    with own_exceptions(system) as wait:
        state = filter.init(system, prior, obs, key=key, t0=_user_t0(filter, prior, t0, schedule))
        arguments = (filter, system, state, *obs._cycles(schedule), reject)
        with progress_bar(progress, type(filter).__name__, len(obs), arguments) as bar:
            state, outputs, total, ok = wait(_loop(*arguments, bar, layout, options))
    if isinstance(state, State):
        clock = dataclasses.replace(state.clock, time=float(schedule.ends[-1]))
        state = dataclasses.replace(state, clock=clock)
    saved = dict(outputs.record)
    result = Result(
        **{name: saved.pop(name, None) for name in STANDARD[:4]},
        log_likelihood=total,
        rejected=outputs.rejected,
        saved=saved,
        info=outputs.info,
        state=state,
        ok=ok,
        geometry=system.geometry,
        _labels=Labels(obs._times, obs._locations, obs.names, obs.units),
    )
    if throw:
        result = raise_if_diverged(result, outputs.finite, obs.times, filter, obs.inputs)
    if obs.sensors and not is_traced(result.info):
        filter._review(result.info)
    return result


def _user_t0(filter: AbstractFilter, prior: Any, t0: Any, schedule: Any) -> Any:
    """`t0` for `filter.init`. A filter from outside the package gets it as a plain number."""
    return (
        t0 if isinstance(filter, AbstractFlatFilter) or hasattr(prior, "time") else schedule.start
    )


@eqx.filter_jit
def _loop(
    filter: AbstractFilter,
    system: System,
    state: Any,
    cycles: Cycle,
    locations: Float[Array, "m d"] | None,
    reject: Float[Array, ""] | None,
    bar: Any,
    layout: Layout,
    options: Options,
) -> tuple[Any, Outputs, Float[Array, ""], Bool[Array, ""]]:
    dtype = jnp.result_type(*jax.tree.leaves(state.mean))
    cycles, locations = cast((cycles, locations), dtype)
    if not isinstance(state, State):  # a number would stay fixed, as the loop's other non-arrays do
        state = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array_like(a) else a, state)
    filter = filter._ready(system, state)
    system = filter._prepare(system, state, cycles.values.shape[1])

    def step(state: Any, cycle: Cycle) -> tuple[Any, Outputs]:
        cycle = cycle._located(locations)
        if options.cut_gradient is not None:
            row = jnp.asarray(cycle.index)
            state = _cut(state, (row % options.cut_gradient == 0) & (row > 0))
        forecast = unless_idle(lambda s, c: filter.forecast(system, s, c), state, cycle)
        analysis, info, rejected = _update(filter, system, forecast, cycle, reject)
        record = options.saving.record(forecast, analysis)
        for name in record.keys() & STANDARD:  # a user's filter may keep them flat
            record[name] = layout.unravel(Layout.of(record[name]).ravel(record[name]))
        after = is_finite(analysis.mean, analysis.std, info.log_likelihood)
        finite = jnp.stack([is_finite(forecast.mean), after])
        return analysis, Outputs(record, options.saving.trim(info), rejected, finite)

    state, outputs = scan_cycles(
        step, state, cycles, checkpoint=options.checkpoint, report=reporter(bar)
    )
    if system._mesh is not None:  # so that every process can read them
        outputs = jax.tree.map(lambda leaf: shard(system._mesh, leaf, None), outputs)
    return state, outputs, outputs.info.log_likelihood.sum(), outputs.finite.all()


def _update(
    filter: AbstractFilter, system: System, state: Any, cycle: Cycle, reject: Array | None
) -> tuple[Any, Any, Bool[Array, " m"] | None]:
    if cycle.values.size == 0:
        return state, Info(cycle.values, cycle.values, cycle.values.sum()), None
    if reject is None:
        return *filter.update(system, state, cycle), None
    # Of this first update only the innovations are used, so the compiler drops its analysis.
    _, info = filter.update(system, state, cycle)
    if not hasattr(info, "innovation_std"):
        raise TypeError(f"`reject` needs an `innovation_std` in {type(filter).__name__}'s info.")
    rejected = jnp.abs(info.innovation) > reject * info.innovation_std
    cycle = dataclasses.replace(cycle, values=jnp.where(rejected, jnp.nan, cycle.values))
    return *filter.update(system, state, cycle), rejected


def _cut(state: Any, due: Bool[Array, ""]) -> Any:
    """`state`, through which no gradient passes if a cut is due."""

    def cut(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(due, jax.lax.stop_gradient(leaf), leaf)

    if isinstance(state, State):  # its plan is constant, and must stay outside the loop's carry
        return dataclasses.replace(state, estimate=jax.tree.map(cut, state.estimate))
    return jax.tree.map(cut, state)
