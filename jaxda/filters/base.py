"""What the built-in filters share, so that each one is its mathematics and nothing else."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxda.core.base.checks import as_key, require_type
from jaxda.core.base.layout import Layout, cast
from jaxda.core.base.sharding import shard
from jaxda.core.blackbox import black_boxes
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations
from jaxda.core.priors import Ensemble, Gaussian, Prior
from jaxda.core.rough_time import warn_of_rough_time
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, unless_idle
from jaxda.filters.preconditions import PRIORS, check_problem, shape_of, start_of
from jaxda.filters.protocol import AbstractFilter
from jaxda.filters.state import AbstractEstimate, Members, State
from jaxda.linalg.guards import full_precision

Key = PRNGKeyArray | None


class AbstractFlatFilter(AbstractFilter):
    """A filter of the flat state vector.

    This class keeps the time, the random key and the state's structure, casts everything to the
    run's dtype, and asks for full-precision products. A subclass gives `_start`, `_forecast` and
    `_update`, each of which is handed a key of its own if the run has one.
    """

    _differentiates: ClassVar[tuple[str, ...]] = ("dynamics", "observe")
    """Which of the system's operators need derivatives, and so cannot be a `BlackBox`."""

    _is_kalman_when_linear: ClassVar[bool] = False
    """Whether its likelihood is exact on a linear system, so that `tune` can give errors."""

    def __init_subclass__(cls, init: bool = True) -> None:
        """`init=False` tells type checkers that a subclass inherits its constructor."""
        super().__init_subclass__()

    @abc.abstractmethod
    def _start(self, model: FlatSystem, prior: Prior, cycle: Cycle, key: Key) -> Any:
        """The estimate of a prior. `cycle` is the first one, for its shapes."""

    @abc.abstractmethod
    def _forecast(self, model: FlatSystem, estimate: Any, cycle: Cycle, key: Key) -> Any:
        """The estimate at the end of the cycle's interval."""

    @abc.abstractmethod
    def _update(
        self, model: FlatSystem, estimate: Any, cycle: Cycle, plan: Any, key: Key
    ) -> tuple[Any, Any]:
        """The estimate given the cycle's observations, and an `Info`."""

    def _plan(self, model: FlatSystem, system: System, obs: Observations) -> Any:
        """Check concrete values on the host, and build what `_update` needs for `obs`."""
        return None

    def _resume(self, model: FlatSystem, estimate: AbstractEstimate, cycle: Cycle) -> Any:
        """An earlier estimate if this filter can go on with it, or None to start afresh from it."""
        any_prior = Gaussian(model.layout.unravel(estimate.mean), 1.0)
        own = jax.eval_shape(lambda: self._start(model, any_prior, cycle, jax.random.key(0)))
        return estimate if Layout.of(own) == Layout.of(estimate) else None

    def init(
        self, system: System, prior: Any, obs: Observations, *, key: Key = None, t0: Any = None
    ) -> State:
        require_type("prior", prior, (Gaussian, Ensemble, State), PRIORS)
        schedule = check_problem(system, obs, start_of(prior, t0, obs))
        self._refuse_black_boxes(system)
        key = None if key is None else as_key(key)
        count = np.int32(0)
        if isinstance(prior, State):
            key, count = key if prior.key is None else prior.key, prior.count
        layout, dtype = shape_of(prior)
        model = FlatSystem(system, layout, dtype)
        warn_of_rough_time(model, obs, schedule)
        plan = self._plan(model, system, obs) if obs.sensors else None
        source = prior.estimate if isinstance(prior, State) else prior
        estimate = _begin(self, model, source, obs._first_cycle(schedule), key)
        time, count, plan = cast((jnp.asarray(schedule.start), count, plan), dtype)
        return State(time, key, count, estimate, plan, layout, schedule.clock)

    @full_precision
    def forecast(self, system: System, state: State, cycle: Cycle) -> State:
        self, model, cycle = self._bind(system, state, cycle)

        def advance(state: State, cycle: Cycle) -> State:
            estimate = self._forecast(model, state.estimate, cycle, _next_key(state))
            return dataclasses.replace(
                state, time=cycle.time, count=state.count + 1, estimate=estimate
            )

        return unless_idle(advance, state, cycle)

    @full_precision
    def update(self, system: System, state: State, cycle: Cycle) -> tuple[State, Any]:
        self, model, cycle = self._bind(system, state, cycle)
        estimate, info = self._update(model, state.estimate, cycle, state.plan, _next_key(state))
        estimate = _sharded(self, model, estimate)
        return dataclasses.replace(state, count=state.count + 1, estimate=estimate), info

    def _bind(self, system: System, state: State, cycle: Cycle) -> tuple[Any, FlatSystem, Cycle]:
        """This filter, the system and the cycle, in the state's layout and dtype."""
        require_type("state", state, State, "a state from this filter's `init`")
        dtype = state.time.dtype
        times = (jnp.asarray(time, dtype) for time in (cycle.start, cycle.time, cycle.dt))
        cycle = eqx.tree_at(lambda c: (c.start, c.time, c.dt), cast(cycle, dtype), tuple(times))
        return cast(self, dtype), FlatSystem(system, state.layout, dtype), cycle

    @full_precision
    def _prepare(self, system: System, state: State, sensors: int) -> System:
        return FlatSystem(system, state.layout, state.time.dtype).factored(sensors)

    def _refuse_black_boxes(self, system: System) -> None:
        for name in self._differentiates:
            if black_boxes(getattr(system, name)):
                others = [kind for kind in built_in_filters() if name not in kind._differentiates]
                raise TypeError(
                    f"{type(self).__name__} needs the derivatives of `{name}`, which a `BlackBox` "
                    f"lacks. Write it in JAX, or use {', '.join(k.__name__ for k in others)}."
                )


_STREAM = 0x6A61  # keeps a filter's draws apart from those of `simulate` with the same key


@eqx.filter_jit
@full_precision
def _begin(
    filter: AbstractFlatFilter, model: FlatSystem, source: PyTree, cycle: Cycle, key: Key
) -> AbstractEstimate:
    filter, cycle = cast((filter, cycle), model.dtype)
    estimate = None
    if isinstance(source, AbstractEstimate):
        estimate = filter._resume(model, source, cycle)
        source = source.as_prior(model.layout) if estimate is None else None
    if estimate is None:
        key = None if key is None else jax.random.fold_in(key, _STREAM + 1)
        estimate = cast(filter._start(model, source, cycle, key), model.dtype)
    return _sharded(filter, model, estimate)


def _sharded(filter: AbstractFilter, model: FlatSystem, estimate: Any) -> Any:
    """The estimate with its members split among the run's devices, if it names any."""
    if (mesh := model.system._mesh) is None:
        return estimate
    if not isinstance(estimate, Members):
        raise ValueError(
            f"`devices` splits an ensemble's members, which {type(filter).__name__} cannot do. "
            "Use an ensemble filter such as `da.LETKF`, or leave `devices` out."
        )
    if len(estimate.members) % mesh.size:
        raise ValueError(
            f"{len(estimate.members)} `members` do not split evenly among {mesh.size} `devices`. "
            f"Use a multiple of {mesh.size}."
        )
    return dataclasses.replace(estimate, members=shard(mesh, estimate.members, 0))


def _next_key(state: State) -> Key:
    if state.key is None:
        return None
    return jax.random.fold_in(jax.random.fold_in(state.key, _STREAM), state.count)


def require_key(filter: AbstractFilter, key: Key, purpose: str) -> PRNGKeyArray:
    """`key`, which the filter needs for `purpose`."""
    if key is None:
        raise ValueError(
            f"{type(filter).__name__} needs a `key` {purpose}. Pass `key=jax.random.key(0)`."
        )
    return key


def built_in_filters(family: type = AbstractFlatFilter) -> list[type[AbstractFlatFilter]]:
    """Every filter of the package, by name."""
    found = set()
    for kind in family.__subclasses__():
        found |= {kind, *built_in_filters(kind)}
    ours = (k for k in found if k.__module__.startswith("jaxda.filters."))
    public = (k for k in ours if not k.__name__.startswith("Abstract"))
    return sorted(public, key=lambda kind: kind.__name__)
