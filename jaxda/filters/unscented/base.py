"""The augmented unscented filter, which the full and the adaptive one share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxda.core.base.aliases import Key, Setting
from jaxda.core.base.checks import as_setting
from jaxda.core.base.host import is_traced
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.flat import FlatSystem
from jaxda.core.measurement import Measurement
from jaxda.core.time.cycle import Cycle
from jaxda.filters.base import AbstractFlatFilter
from jaxda.filters.state import Factored
from jaxda.filters.unscented.analysis import Regression
from jaxda.filters.unscented.smoother import UnscentedSmoother
from jaxda.filters.unscented.transform import Transform, pad_rows, paired
from jaxda.linalg.gram import gram
from jaxda.linalg.guards import safe_sqrt

ROUNDING = 1 - 1e-6  # lets `beta=2` pass with `alpha=sqrt(2)`

Count = Int[Array, ""] | int
Rows = Float[Array, "rows n"]


class SigmaPoints(Factored):
    """A mean, and a factor whose columns are the anomalies of sigma points.

    A forecast keeps its points, so that the update observes them with their skew. Any other
    estimate has them in even pairs about the mean.

    Attributes:
        center: The point from which the others are measured.
        spread: The distance at which a forecast's points were drawn; 0 for any other estimate.
        rank: How many directions of the state they were drawn along.
        model_runs: What the forecast cost.
        capacity: The most that `rank` can be.
    """

    center: Float[Array, " n"]
    spread: Float[Array, ""]
    rank: Int[Array, ""]
    model_runs: Int[Array, ""]
    capacity: int = eqx.field(static=True)

    @property
    def is_forecast(self) -> Bool[Array, ""]:
        """Whether the points have been through the model."""
        return self.spread != 0


class Directions(NamedTuple):
    """Rows S of a covariance Sᵀ S, of which the first `used` are in use and the rest are zero."""

    rows: Rows
    used: Count


class Runs(NamedTuple):
    """The steps that the model was run at, its deviations there from `center`, and the cost."""

    steps: Float[Array, "N d"]
    center: Float[Array, " n"]
    deviations: Float[Array, "N n"]
    cost: Count


class AbstractUnscentedFilter(AbstractFlatFilter):
    """Sigma points along the state and along the noises that are arguments of the system.

    Those three make up the dimension L that sets the points' spread. Additive model error gets
    points that cost no model run, and additive observation error gets none.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]
    differentiates = ()

    def __init__(self, *, alpha: Setting = 1.0, beta: Setting = 2.0, kappa: Setting = 0.0) -> None:
        self.alpha = as_setting("alpha", alpha, above=0)
        self.beta = as_setting("beta", beta)
        self.kappa = as_setting("kappa", kappa)
        if not is_traced((alpha, beta)) and float(beta) < ROUNDING * float(alpha) ** 2:
            raise ValueError(
                f"`beta` is {beta}, but must be at least `alpha`², {float(alpha) ** 2:.6g}, or a "
                "variance can come out negative. Raise `beta` or lower `alpha`."
            )

    @abc.abstractmethod
    def _directions(self, cov: AbstractCovariance, name: str, sensors: int) -> Directions:
        """The directions to keep of a noise of `"dynamics"` or `"observe"`."""

    @abc.abstractmethod
    def _reduce(self, model: FlatSystem, A: Rows, shrink: Callable[[Rows], Rows]) -> Directions:
        """The state's directions, from anomalies A and the analysis that acts on them."""

    def _run(
        self, model: FlatSystem, f: Callable, transform: Transform, along: list[Directions]
    ) -> Runs:
        """Run `f` at zero, and at a pair of steps along each direction of each of its parts."""
        steps = transform.steps(block_diag(*(part.rows for part in along)))
        images = jax.vmap(f)(steps)
        return Runs(steps, images[0], images - images[:1], len(steps))

    def _transform(self, dimension: Count) -> Transform:
        # Settings that were traced, and so unchecked, must not pass as a result.
        squared = self.alpha**2 * (jnp.asarray(dimension, self.alpha.dtype) + self.kappa)
        valid = (squared > 0) & (self.beta >= ROUNDING * self.alpha**2)
        spread = jnp.sqrt(jnp.where(valid, squared, jnp.nan))
        return Transform(spread, safe_sqrt(self.beta - self.alpha**2))

    def _inner(self, model: FlatSystem, name: str, sensors: int) -> Directions:
        """The directions of the noise that `"dynamics"` or `"observe"` takes as an argument."""
        if (cov := model.inner_noise(name)) is None:
            return Directions(jnp.zeros((0, 0), model.dtype), 0)
        return self._directions(cov, name, sensors)

    def _additive(self, model: FlatSystem, cycle: Cycle) -> Directions:
        """The directions of the additive model error."""
        if (cov := model.model_error(cycle)) is None:
            return Directions(jnp.zeros((0, model.size), model.dtype), 0)
        return self._directions(cov, "dynamics", len(cycle.values))

    def _dimension(self, model: FlatSystem, rank: Count, sensors: int) -> Count:
        """L, for a state of this rank."""
        return rank + sum(self._inner(model, n, sensors).used for n in ("dynamics", "observe"))

    def _check_kappa(self, model: FlatSystem, rank: int, sensors: int) -> None:
        """Refuse a `kappa` that leaves the points no spread when the state has this rank."""
        if is_traced(self.kappa) or float(self.kappa) > -rank:
            return
        dimension = self._dimension(model, rank, sensors)
        if not is_traced(dimension) and float(self.kappa) <= -int(dimension):
            raise ValueError(
                f"`kappa` is {self.kappa}, but must be greater than -{dimension}: the sigma points "
                f"may span as few as {dimension} directions. The usual choice is 0."
            )

    def _draw(
        self, model: FlatSystem, mean: Float[Array, " n"], state: Directions, cycle: Cycle
    ) -> SigmaPoints:
        """Even pairs about `mean`, with room for those that a forecast adds."""
        noises = (model.inner_noise("dynamics"), model.model_error(cycle))
        pairs = len(state.rows) + sum(min(n.rank, n.size) for n in noises if n is not None)
        factor = pad_rows(paired(state.rows), 1 + 2 * pairs).T
        zero, counts = jnp.zeros((), model.dtype), (jnp.int32(state.used), jnp.int32(0))
        return SigmaPoints(mean, factor, mean, zero, *counts, len(state.rows))

    def _state(self, model: FlatSystem, estimate: SigmaPoints) -> Directions:
        """The directions along which to draw the next points."""
        A = estimate.factor.T

        def reduced() -> Directions:
            rows, count = self._reduce(model, A, lambda rows: rows)
            return Directions(rows, jnp.int32(count))

        drawn = Directions(2**0.5 * A[1 : 2 * estimate.capacity : 2], estimate.rank)
        return jax.lax.cond(estimate.is_forecast, reduced, lambda: drawn)

    def _propagate(
        self, model: FlatSystem, mean: Float[Array, " n"], state: Directions, cycle: Cycle
    ) -> tuple[Transform, Runs]:
        """Run the model at the sigma points. A step holds the state's part, then the noise's."""
        n, sensors = model.size, len(cycle.values)
        transform = self._transform(self._dimension(model, state.used, sensors))

        def f(step: Float[Array, " d"]) -> Float[Array, " n"]:
            return model.propagate(mean + step[:n], cycle, step[n:])

        along = [state, self._inner(model, "dynamics", sensors)]
        return transform, self._run(model, f, transform, along)

    def predict(self, model: FlatSystem, estimate: PyTree, cycle: Cycle, key: Key) -> Any:
        state = self._state(model, estimate)
        transform, runs = self._propagate(model, estimate.mean, state, cycle)
        mean, A = transform.moments(runs.center, runs.deviations)
        A = jnp.concatenate([A, paired(self._additive(model, cycle).rows)[1:]])
        counts = jnp.int32(state.used), jnp.int32(runs.cost)
        return SigmaPoints(mean, A.T, runs.center, transform.spread, *counts, estimate.capacity)

    def _analyze(
        self, model: FlatSystem, estimate: SigmaPoints, cycle: Cycle
    ) -> tuple[SigmaPoints, Regression]:
        """Observe the estimate's own points, and draw new ones from the analysis."""
        A, sensors = estimate.factor.T, len(cycle.values)
        fresh = self._transform(self._dimension(model, estimate.rank, sensors))
        spread = jnp.where(estimate.is_forecast, estimate.spread, fresh.spread)
        transform, noise = fresh._replace(spread=spread), self._inner(model, "observe", sensors)
        regression = Regression.of(
            Measurement.of(model, cycle, at=None),
            transform,
            estimate.center[None] + transform.deviations(A),
            noise.rows if noise.rows.size else None,
        )
        state = self._reduce(model, A, regression.shrink)
        return self._draw(model, estimate.mean + regression.increment(A), state, cycle), regression

    def _transition(
        self, model: FlatSystem, estimate: Any, cycle: Cycle
    ) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
        """The forecast's mean and covariance, and the covariance of the state before with after."""
        state = self._state(model, estimate)
        transform, runs = self._propagate(model, estimate.mean, state, cycle)
        mean, A = transform.moments(runs.center, runs.deviations)
        before = runs.steps[:, : model.size] / (2**0.5 * transform.spread)
        return mean, gram(A) + self._additive_cov(model, cycle), gram(before, A)

    def _smoother(self) -> UnscentedSmoother:
        return UnscentedSmoother(self, self._transition)

    def _additive_cov(self, model: FlatSystem, cycle: Cycle) -> Float[Array, "n n"]:
        """The additive model error that is kept, written out."""
        rows = self._additive(model, cycle).rows
        return gram(rows)
