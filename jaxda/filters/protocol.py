"""What makes something a filter."""

import abc
from typing import Any, Self

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxda.core.observations import Observations
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle, unless_idle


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
        prior: Any,
        obs: Observations,
        *,
        key: PRNGKeyArray | None = None,
        t0: Any = None,
    ) -> Any:
        """Ready a prior, or an earlier state, for these observations."""

    @abc.abstractmethod
    def forecast(self, system: System, state: Any, cycle: Cycle) -> Any:
        """Carry the state from `cycle.start` to `cycle.time`."""

    @abc.abstractmethod
    def update(self, system: System, state: Any, cycle: Cycle) -> tuple[Any, Any]:
        """Take in the cycle's observations, and return the new state and an info."""

    def step(self, system: System, state: Any, cycle: Cycle) -> tuple[Any, Any]:
        """Forecast, unless the observations are at the start; then update."""
        state = unless_idle(lambda state, cycle: self.forecast(system, state, cycle), state, cycle)
        return self.update(system, state, cycle)

    def _prepare(self, system: System, state: Any, sensors: int) -> System:
        """The system, with any work done that a loop over cycles should not repeat."""
        return system

    def _ready(self, system: System, state: Any) -> Self:
        """Likewise for the filter's own settings, such as a covariance to decompose."""
        return self

    def __hash__(self) -> int:
        """By identity, as arrays have no hash. It lets `jax.jit(filter.step)` work."""
        return id(self)

    def _review(self, info: Any) -> None:
        """Warn of anything in a finished run's concrete diagnostics that must not go unnoticed."""
