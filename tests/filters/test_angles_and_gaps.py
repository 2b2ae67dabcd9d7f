"""Angles with a wide spread, and missing observations whose predictions are undefined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxda as da

KEY = jax.random.key(0)
HEADINGS = norm.ppf((np.arange(41) + 0.5) / 41)[:, None]


def extended(*values):
    return pytest.param(*values, marks=pytest.mark.extended)


def name(filter):
    return type(filter).__name__


def wrap(degrees):
    return (degrees + 180) % 360 - 180


def compass(size):
    return da.System(
        np.eye(size), lambda x, c: wrap(x[:1]), obs_error=100.0, residual=lambda y, h: wrap(y - h)
    )


@pytest.mark.parametrize("filter", [da.ETKF(), extended(da.EAKF())], ids=name)
def test_an_ensemble_of_headings_may_reach_past_half_a_circle_in_any_order(filter):
    members, obs = 170 + 100 * HEADINGS / HEADINGS.std(ddof=1), da.Observations([1], [-150.0])
    for order in (members, members[::-1], np.roll(members, 20)):
        result = da.assimilate(filter, compass(1), da.Ensemble(order), obs)
        assert_allclose([result.mean[0, 0], result.std[0, 0] ** 2], [170 + 40 / 1.01, 100 / 1.01])


@pytest.mark.parametrize("filter", [da.UKF(), extended(da.AdaptiveUKF(threshold=1.0))], ids=name)
def test_sigma_points_may_lie_more_than_a_turn_from_the_heading(filter):
    prior = da.Gaussian(np.zeros(20), np.r_[1e4, np.ones(19)])
    result = da.assimilate(filter, compass(20), prior, da.Observations([1], [40.0]))
    assert_allclose([result.mean[0, 0], result.std[0, 0] ** 2], [40 / 1.01, 100 / 1.01])


def test_particles_report_the_innovation_of_their_mean_heading():
    members, obs = wrap(170 + 60 * HEADINGS), da.Observations([0], [-150.0])
    result = da.assimilate(da.ParticleFilter(), compass(1), da.Ensemble(members), obs, key=KEY)
    assert_allclose(result.innovation, 40)
    assert_allclose(result.innovation_std**2, 100 + np.var(60 * HEADINGS, ddof=1))


@pytest.mark.parametrize(
    "filter",
    [da.EKF(), *map(extended, [da.UKF(), da.ETKF(), da.OI(background=1), da.Var3D(background=1)])],
    ids=name,
)
def test_undefined_predictions_of_missing_sensors_count_for_nothing(filter):
    def undefined(x, b, cycle):
        covariates = cycle.inputs @ jnp.stack([b, x[1]])
        return jnp.stack([b * jnp.linalg.norm(x), jnp.log(b * x[0] - 50), covariates])

    def loss(b, more):
        def observe(x, cycle):
            return jnp.append(b * jnp.sin(x[0]), undefined(x, b, cycle)[:more])

        def error(cycle):
            return b * jnp.append(1.0, cycle.inputs[0] * jnp.ones(more))

        obs = da.Observations([0], [[0.5] + more * [np.nan]], inputs=np.full((1, 2), np.nan))
        prior = da.Ensemble(b * np.vstack([np.eye(2), -np.eye(2)]))
        result = da.assimilate(filter, da.System(np.eye(2), observe, obs_error=error), prior, obs)
        return result.log_likelihood + result.mean.sum()

    without = jax.jit(lambda b: loss(b, 0))
    expected = without(0.7), (without(0.7 + 1e-5) - without(0.7 - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.value_and_grad(lambda b: loss(b, 3)))(0.7), expected, 1e-6)


def test_a_sensor_that_is_there_needs_its_derivative():
    system = da.System(np.eye(2), lambda x, c: jnp.sqrt(x @ x), obs_error=1.0)
    with pytest.raises(da.DivergenceError, match="derivative"):
        da.assimilate(da.EKF(), system, da.Gaussian([0, 0], 1.0), da.Observations([1], [2.0]))
