"""The smoother of the unscented filters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxda.core.base.aliases import Key
from jaxda.core.flat import FlatSystem
from jaxda.core.time.cycle import Cycle
from jaxda.filters.kalman.rooted import Matrix, Vector
from jaxda.filters.kalman.smoother import Held, Transition, regress
from jaxda.filters.smoother import AbstractSmoother
from jaxda.filters.state import AbstractEstimate, Moments
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.localization.tables import Tables


class Changed(NamedTuple):
    """The link of any change to the present moments, where the tie is a slope."""

    mean: Vector
    cov: Matrix

    def __call__(self, held: Held) -> Held:
        change = symmetrize(held.tie @ self.cov @ held.tie.T)
        return Held(held.mean + held.tie @ self.mean, held.cov + change, held.tie)


class UnscentedSmoother(AbstractSmoother):
    """The unscented smoother of Särkkä (2008), which regresses each state on its forecast."""

    filter: Any
    moments: Callable  # the forecast's mean and covariance, and that of before with after

    def hold(self, analysis: AbstractEstimate) -> Held:
        eye = jnp.eye(len(analysis.mean), dtype=analysis.mean.dtype)
        return Held(analysis.mean, analysis.covariance().dense(), eye)

    def transition(self, model: FlatSystem, analysis: Any, cycle: Cycle) -> Transition:
        mean, P, cross = self.moments(model, analysis, cycle)
        # Directions whose variance is rounding error get no gain. In the others, the second solve
        # squares the relative error that the damping leaves.
        epsilon = jnp.finfo(P.dtype).eps
        floor = epsilon**0.75 + 2 * len(P) * epsilon
        grain = max(8 * epsilon, 2e-12)  # float32 has few digits to spare between mean and spread
        damping = jax.lax.stop_gradient(floor * jnp.diagonal(P) + (grain * mean) ** 2)
        gain = regress(cross, P, damping)
        return Transition(gain + regress(gain * damping[None], P, damping))

    def update(
        self, model: FlatSystem, forecast: Any, cycle: Cycle, tables: Tables | None, key: Key
    ) -> tuple[Any, Any, Changed]:
        analysis, info = self.filter.correct(model, forecast, cycle, tables, key)
        return analysis, info, _difference(self.hold(analysis), self.hold(forecast))

    def no_future(self, analysis: AbstractEstimate) -> Changed:
        return _difference(self.hold(analysis), self.hold(analysis))

    def step_back(
        self, future: Changed, analysis: Any, transition: Transition, update: Changed
    ) -> tuple[Changed, Held]:
        held = self.hold(analysis)
        smoothed = Changed(future.mean + update.mean, future.cov + update.cov)(transition(held))
        return _difference(smoothed, held), smoothed


def _difference(after: Moments, before: Moments) -> Changed:
    return Changed(after.mean - before.mean, after.cov - before.cov)
