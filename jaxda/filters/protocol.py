"""What makes something a filter."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from jaxda.core.base.aliases import TimeLike
from jaxda.core.base.display import by_fields
from jaxda.core.observations import Observations
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, unless_idle
from jaxda.filters.start import PriorLike


class AbstractFilter(eqx.Module):
    """Settings, and pure methods over a state. Subclass it to write a filter of your own.

    A state is any pytree with `time`, `mean` and `std`. An info is any pytree with `innovation`,
    of shape `(m,)` and NaN where missing, and a scalar `log_likelihood`. Quality control also
    needs its `innovation_std`.
    """

    @abc.abstractmethod
    def init(
        self,
        system: System,
        prior: PriorLike,
        obs: Observations,
        *,
        key: PRNGKeyArray | None = None,
        t0: TimeLike | None = None,
    ) -> Any:
        """Ready a prior, or an earlier state, for these observations."""

    @abc.abstractmethod
    def forecast(self, system: System, state: PyTree, cycle: Cycle) -> Any:
        """Carry the state from `cycle.start` to `cycle.time`."""

    @abc.abstractmethod
    def update(self, system: System, state: PyTree, cycle: Cycle) -> tuple[Any, Any]:
        """Take in the cycle's observations, and return the new state and an info."""

    def step(self, system: System, state: PyTree, cycle: Cycle) -> tuple[Any, Any]:
        """Forecast, unless the observations are at the start; then update."""
        state = unless_idle(lambda state, cycle: self.forecast(system, state, cycle), state, cycle)
        return self.update(system, state, cycle)

    def __repr__(self) -> str:
        return by_fields(self)

    def __hash__(self) -> int:
        """By identity, as arrays have no hash. It lets `jax.jit(filter.step)` work."""
        return id(self)
