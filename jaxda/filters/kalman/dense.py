"""The Kalman forecast and analysis of a full covariance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.info import Info
from jaxda.analysis.kalman_gain import Gain
from jaxda.core.flat import FlatSystem, Linear
from jaxda.core.measurement import Measurement
from jaxda.core.time.cycle import Cycle
from jaxda.filters.state import Moments
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.products import product


def kalman_forecast(model: FlatSystem, estimate: Moments, cycle: Cycle) -> Moments:
    """The forecast, linearized about the mean."""
    mean, M = model.jacobian(estimate.mean, cycle)
    cov = symmetrize(product(M, estimate.cov, M.T))
    for error in model.model_errors(estimate.mean, cycle):
        cov += error.dense()
    return Moments(mean, cov)


def kalman_update(
    estimate: Moments, measurement: Measurement, innovation: Float[Array, " m"], H: Linear
) -> tuple[Moments, Info]:
    """The analysis, with the covariance in Joseph's form, which an inexact gain cannot spoil."""
    P, noise = estimate.cov, measurement.noise
    HP = H(P)
    S = H(HP.T) + noise.dense()
    gain = Gain.of(HP.T, S)
    K = gain.matrix
    shrunk = P - product(K, HP)  # (I - K H) P
    cov = symmetrize(shrunk - product(K, H(shrunk.T) - noise.mv(K.T)).T)
    info = Info.of(measurement.observed, innovation, jnp.diagonal(S), gain.joint(innovation))
    analysis = Moments(estimate.mean + product(K, innovation), cov)
    return without_remnants(analysis, estimate, measurement), info


def without_remnants(analysis: Moments, forecast: Moments, measurement: Measurement) -> Moments:
    """Zero the rounding error that is left of a variable's covariances once it is known exactly.

    Its correlations would be noise of order one, and the next square root would spread that. The
    derivative is kept, as an observation error that grows from zero gives the variance back.
    """
    cov = analysis.cov
    least = float(jnp.finfo(cov.dtype).eps) ** 1.5 * forecast.variance
    known = (analysis.variance <= least) & jnp.any(measurement.noise.diag() == 0)
    remnants = jnp.where(known[:, None] | known[None, :], jax.lax.stop_gradient(cov), 0)
    return Moments(analysis.mean, cov - remnants)
