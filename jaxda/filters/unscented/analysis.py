"""The unscented analysis: a regression of the sigma points on what they predict."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.info import Info
from jaxda.analysis.kalman_gain import Gain
from jaxda.core.measurement import LEGS, Measurement, deviations_about
from jaxda.filters.kalman.dense import kalman_update, rows_without_remnants, without_remnants
from jaxda.filters.kalman.rooted import Rooted
from jaxda.filters.state import Moments
from jaxda.filters.unscented.transform import Transform, pad_rows, paired, turned_directions
from jaxda.linalg.dense.principal_axes import principal_rows
from jaxda.linalg.gram import gram


class UnscentedInfo(Info):
    """An `Info` with the normalized innovation statistic.

    Attributes:
        nis: dᵀ S⁻¹ d over the number of observations, or 0 if there are none. It averages 1 where
            the error covariances are right.
    """

    nis: Float[Array, ""]


AnyInfo = TypeVar("AnyInfo", bound=UnscentedInfo)


class Regression(NamedTuple):
    """The innovation, the predictions' anomalies Y, and the gain Y S⁻¹ for S = Yᵀ Y + R.

    The state's anomalies A have a row for each of the first rows of Y. The rest of Y belongs to
    points that differ from the center in their observation noise alone.
    """

    measurement: Measurement
    innovation: Float[Array, " m"]
    Y: Float[Array, "N m"]
    variance: Float[Array, " m"]
    gain: Gain

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        transform: Transform,
        points: Float[Array, "K n"],
        noise: Float[Array, "k v"] | None = None,
    ) -> "Regression":
        """Observe `points`, of which the first is the center, and it along `noise`'s directions."""
        if noise is not None:
            steps = transform.steps(noise)[1:]
            noise = jnp.pad(steps, ((len(points), 0), (0, 0)))
            points = jnp.concatenate([points, jnp.repeat(points[:1], len(steps), axis=0)])
        if measurement.model.system.residual is None:
            predicted = jax.vmap(measurement.predict)(points, noise)
            center, deviations = predicted[0], predicted - predicted[:1]
        else:  # at the usual settings, the points lie √(pairs) standard deviations out
            legs = max(LEGS, math.isqrt(len(points) // 2) + 1)
            center, deviations = deviations_about(measurement, points[0], points, noise, legs)
        mean, Y = transform.moments(center, deviations)
        d, error = measurement.innovation(mean), measurement.noise
        gain = Gain.of_samples(Y, error, d, measurement.values)
        return cls(measurement, d, Y, jnp.sum(Y**2, axis=0) + error.diag(), gain)

    def increment(self, A: Float[Array, "K n"]) -> Float[Array, " n"]:
        """The change of the mean."""
        return (self.gain.slopes[: len(A)] @ self.gain.white(self.innovation)) @ A

    def shrink(self, A: Float[Array, "K n"]) -> Float[Array, "N+r n"]:
        """Rows whose product is the analysis's covariance, in Joseph's form."""
        slopes, root = self.gain.slopes, self.gain.white(self.measurement.noise.sqrt())
        seen = gram(slopes[: len(A)], A)
        unexplained = pad_rows(A, len(self.Y)) - slopes @ seen
        if len(A) < min(A.shape[1], root.shape[1]):  # no more rows than A has will do
            return jnp.concatenate([unexplained, principal_rows((slopes[: len(A)] @ root).T) @ A])
        return jnp.concatenate([unexplained, gram(root, seen)])

    def info(self, kind: type[AnyInfo] = UnscentedInfo, **more: Any) -> AnyInfo:
        """The diagnostics, as a `kind` with `more` fields."""
        d = self.innovation
        nis = _per_observation(self.measurement, jnp.sum((self.gain.whitener @ d) ** 2))
        return kind.of(
            self.measurement.observed, d, self.variance, self.gain.joint(d), nis=nis, **more
        )


def redrawn_analysis(
    estimate: Moments, measurement: Measurement, transform: Transform
) -> tuple[Moments, UnscentedInfo]:
    """The update from points drawn anew, so that they hold the additive model error too."""
    directions, turn = turned_directions(estimate)
    points, A = estimate.mean[None] + transform.steps(directions), paired(directions)
    regression = Regression.of(measurement, transform, points)
    rows = regression.shrink(A)
    analysis = Moments(estimate.mean + regression.increment(A), gram(rows))
    if not isinstance(estimate, Rooted):
        return without_remnants(analysis, estimate, measurement), regression.info()
    rows, B = rows_without_remnants(rows, estimate, measurement), paired(turn)
    analysis = estimate.moved(analysis, rows, regression.shrink(B), regression.increment(B))
    return analysis, regression.info()


def linear_analysis(estimate: Moments, measurement: Measurement) -> tuple[Moments, UnscentedInfo]:
    """Kalman's update, which sigma points would only reproduce where `observe` is linear."""
    d, H = measurement.linearize(estimate.mean)
    analysis, info, gain = kalman_update(estimate, measurement, d, H)
    nis = _per_observation(measurement, jnp.sum(gain.white(d) ** 2))
    return analysis, UnscentedInfo(info.innovation, info.innovation_std, info.log_likelihood, nis)


def _per_observation(measurement: Measurement, total: Float[Array, ""]) -> Float[Array, ""]:
    return total / jnp.maximum(measurement.observed.sum(dtype=total.dtype), 1)
