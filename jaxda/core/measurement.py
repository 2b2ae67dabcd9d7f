"""One cycle's observations as a filter sees them, with the missing ones made harmless."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.core.carried import each_member
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import Dense, Diagonal, LowRank
from jaxda.core.flat import FlatSystem, Linear, linearize, readings_of, stencil_of
from jaxda.core.operators import call_user
from jaxda.core.priors import split_members
from jaxda.core.space.interpolate import Interpolate
from jaxda.core.time.cycle import Cycle


class Measurement(eqx.Module):
    """The observations of one cycle, with their operator and their error.

    A missing observation is predicted as 0, has an innovation of 0, and has an error of variance 1
    that is independent of the rest. Any analysis therefore ignores it, with no mask of its own.

    Attributes:
        observed: Which observations are there.
        noise: The covariance of their errors.
    """

    model: FlatSystem
    cycle: Cycle
    observed: Bool[Array, " m"]
    noise: AbstractCovariance

    @classmethod
    def of(cls, model: FlatSystem, cycle: Cycle, at: Float[Array, " n"] | None) -> "Measurement":
        """The measurement of `cycle`.

        `noise` includes a `NonAdditive` operator's, linearized about the state `at`. A filter that
        handles that noise itself passes None.
        """
        if jnp.ndim(cycle.values) != 1:
            raise ValueError(
                f"`cycle.values` has shape {jnp.shape(cycle.values)}, but one cycle has a vector "
                "of them. Take a row of `obs.cycles()`, or pass it to `jax.lax.scan`."
            )
        observed = ~jnp.isnan(cycle.values)
        if isinstance(model.system.observe, Interpolate):
            observed &= stencil_of(model, cycle).inside
        noise = model.obs_error(cycle, len(observed))
        measurement = cls(model, cycle, observed, noise)
        if at is not None:
            cycle = _as_if_on_time(measurement, at)
            inner = model.linearized_noise("observe", lambda v: measurement.predict(at, v))
            noise = noise if inner is None else Dense(noise.dense() + inner.dense())
        return cls(model, cycle, observed, _masked(noise, observed, cycle.variances))

    @property
    def values(self) -> Float[Array, " m"]:
        """The observations, with 0 for those that are missing."""
        return jnp.where(self.observed, self.cycle.values, 0)

    @property
    def any(self) -> Bool[Array, ""]:
        """Whether anything was observed."""
        return self.observed.any()

    def predict(
        self, x: Float[Array, " n"], noise: Float[Array, " v"] | None = None
    ) -> Float[Array, " m"]:
        """What the sensors would read in the state `x`."""
        predicted = self.model.observe(x, self.cycle, noise)
        if predicted.shape != self.observed.shape:
            raise ValueError(
                f"`observe` gives {len(predicted)} values, but the observations have "
                f"{len(self.observed)} columns. Give `values` the shape (T, {len(predicted)}), "
                "with NaN for those that are missing."
            )
        return jnp.where(self.observed, predicted, 0)

    def difference(self, a: Float[Array, " m"], b: Float[Array, " m"]) -> Float[Array, " m"]:
        """`a - b`, by the system's residual."""
        residual = self.model.system.residual
        if residual is None:
            return a - b
        difference = jnp.asarray(call_user("residual", residual, observed=a, predicted=b), a.dtype)
        if difference.shape != a.shape:
            raise ValueError(f"`residual` must return shape {a.shape}, not {difference.shape}.")
        return jnp.where(self.observed, difference, 0)

    def innovation(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """The observations minus a prediction."""
        return self.difference(self.values, predicted)

    def linearize(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Linear]:
        """The innovation at `x`, and the tangent-linear observation operator there."""
        predicted, tangent = linearize(self.predict, x)
        return self.innovation(predicted), tangent

    def sample(
        self, members: Float[Array, "N n"]
    ) -> tuple[Float[Array, " m"], Float[Array, "N m"]]:
        """An ensemble's mean innovation, and its predicted anomalies, scaled as a factor."""
        predicted = with_early_readings(self, predicted_by(self, members))
        if self.model.system.residual is not None:  # unwrap angles about the first member
            first = predicted[0]
            predicted = first[None] + jax.vmap(self.difference, (0, None))(predicted, first)
        mean, anomalies = split_members(predicted)
        return self.innovation(mean), anomalies


def predicted_by(measurement: Measurement, members: Float[Array, "N n"]) -> Float[Array, "N m"]:
    """What the sensors would read of each member, with its own carried leaves."""

    def predict(x: Float[Array, " n"], own: Cycle) -> Float[Array, " m"]:
        return dataclasses.replace(measurement, cycle=own).predict(x)

    return each_member(predict, members, measurement.cycle)


def with_early_readings(
    measurement: Measurement, predicted: Float[Array, "*N m"]
) -> Float[Array, "*N m"]:
    """`predicted`, with the forecast's own readings for the values that have `offsets`."""
    readings, offsets = readings_of(measurement.model), measurement.cycle.offsets
    if offsets is None or readings is None or readings.ndim != predicted.ndim:
        return predicted
    return jnp.where(measurement.observed & (offsets != 0), readings, predicted)


def _as_if_on_time(measurement: Measurement, x: Float[Array, " n"]) -> Cycle:
    """For a single forecast `x`, the cycle whose values have the innovations of their own times."""
    cycle, readings = measurement.cycle, readings_of(measurement.model)
    if cycle.offsets is None or readings is None or readings.ndim != 1:
        return cycle
    now = measurement.predict(x)
    shift = now - with_early_readings(measurement, now)
    return dataclasses.replace(cycle, values=cycle.values + shift)


def _masked(
    noise: AbstractCovariance, observed: Bool[Array, " m"], extra: Float[Array, " m"] | None
) -> AbstractCovariance:
    """`noise` plus the `extra` variances, with the identity's rows for missing observations."""

    def diagonal(variances: Array | float) -> Float[Array, " m"]:
        if extra is not None:
            variances = variances + jnp.where(extra < 0, jnp.nan, extra)
        return jnp.where(observed, variances, 1).astype(noise.dtype)

    if isinstance(noise, Diagonal):
        return Diagonal(diagonal(noise.diag()))
    if isinstance(noise, LowRank) and noise.diagonal is not None:
        return LowRank(jnp.where(observed[:, None], noise.factor, 0), diagonal(noise.diagonal))
    kept = jnp.where(observed[:, None] & observed[None, :], noise.dense(), 0)
    return Dense(kept + jnp.diag(diagonal(0.0)))
