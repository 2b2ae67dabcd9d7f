"""The unscented analysis: a regression of the sigma points on what they predict."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.measurement import Measurement
from jaxda.filters.info import Info
from jaxda.filters.kalman.dense import Gain
from jaxda.filters.unscented.transform import Transform, pad_rows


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
        predicted = jax.vmap(measurement.predict)(points, noise)
        deviations = jax.vmap(measurement.difference, (0, None))(predicted, predicted[0])
        mean, Y = transform.moments(predicted[0], deviations)
        S = Y.T @ Y + measurement.noise.dense()
        return cls(measurement, measurement.innovation(mean), Y, jnp.diagonal(S), Gain.of(Y, S))

    def increment(self, A: Float[Array, "K n"]) -> Float[Array, " n"]:
        """The change of the mean."""
        return (self.gain.matrix[: len(A)] @ self.innovation) @ A

    def shrink(self, A: Float[Array, "K n"]) -> Float[Array, "N+r n"]:
        """Rows whose product is the analysis's covariance, in Joseph's form."""
        K = A.T @ self.gain.matrix[: len(A)]
        unexplained = pad_rows(A, len(self.Y)) - self.Y @ K.T
        return jnp.concatenate([unexplained, (K @ self.measurement.noise.sqrt()).T])

    def info(self, kind: type[AnyInfo] = UnscentedInfo, **more: Any) -> AnyInfo:
        """The diagnostics, as a `kind` with `more` fields."""
        d, count = self.innovation, self.measurement.observed.sum(dtype=self.innovation.dtype)
        nis = jnp.sum((self.gain.whitener @ d) ** 2) / jnp.maximum(count, 1)
        return kind.of(self.measurement, d, self.variance, self.gain.joint(d), nis=nis, **more)
