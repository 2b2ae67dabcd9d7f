"""Times and locations that are irregular, or traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.compilations import compilations

extended = pytest.mark.extended
rng, KEY = np.random.default_rng(0), jax.random.key(0)
DECAY = da.System(da.ODE(lambda t, x, args: -x, 0.02), 1.0, obs_error=0.5)
PRIOR = da.Gaussian([1.0], 1.0)


def drift(x, cycle):
    return x + cycle.dt


def likelihood(times, values):
    """Of a decay with no noise, whose readings are jointly normal."""
    mean = np.exp(-times)
    cov = np.outer(mean, mean) + 0.5 * np.eye(len(times))
    return jax.scipy.stats.multivariate_normal.logpdf(values, mean, cov)


@pytest.mark.parametrize(
    ("entry", "filter", "rows"),
    [
        (da.assimilate, da.EKF(), 1),
        pytest.param(da.smooth, da.EKF(), 2, marks=extended),
        pytest.param(da.assimilate, da.SEKF(background=1.0, window=2), 1, marks=extended),
    ],
)
def test_parts_of_an_irregular_series_share_a_program(entry, filter, rows):
    obs = da.Observations(np.cumsum(rng.uniform(0.13, 0.24, 8)), rng.normal(size=8))
    state = PRIOR
    for k in range(0, 8, rows):
        with compilations() as compiled:
            state = entry(filter, DECAY, state, obs[k : k + rows]).state
        assert k < 2 * rows or compiled == []
    assert_allclose(state.mean, da.assimilate(filter, DECAY, PRIOR, obs).mean[-1], 1e-12)


def test_a_model_that_needs_max_dt_gets_the_exact_one():
    system = da.System(lambda x, cycle: x + cycle.max_dt, 1.0)
    assert_allclose(da.forecast(da.EKF(), system, PRIOR, [0.3, 0.5]).mean.ravel(), [1.3, 1.6])


@pytest.mark.parametrize("filter", [da.EKF(), pytest.param(da.UKF(), marks=extended)])
def test_traced_times_can_be_mapped_and_must_increase(filter):
    times, values = np.cumsum(rng.uniform(0.1, 0.5, (3, 4)), axis=1), rng.normal(size=4)
    times[1, 0], times[2, 2] = 0, 0.01

    def run(times):
        return da.assimilate(filter, DECAY, PRIOR, da.Observations(times, values), throw=False)

    result = jax.vmap(run)(times)
    assert_allclose(result.log_likelihood[:2], [likelihood(t, values) for t in times[:2]], 1e-7)
    assert result.ok.tolist() == [True, True, False] and np.isnan(result.log_likelihood[2])
    assert_allclose(result.to_xarray().times, times)


@extended
def test_the_gradient_with_respect_to_the_times():
    times, values, by = np.array([0.31, 0.55, 0.9]), rng.normal(size=3), rng.normal(size=3)

    def run(times):
        return da.assimilate(da.EKF(), DECAY, PRIOR, da.Observations(times, values)).log_likelihood

    right = (likelihood(times + 1e-6 * by, values) - likelihood(times - 1e-6 * by, values)) / 2e-6
    assert_allclose(jax.jit(jax.grad(run))(times) @ by, right, 1e-5)


def test_simulate_and_forecast_take_traced_times():
    system, prior = da.System(drift, 1.0, obs_error=0.0), da.Gaussian([0.0], 0.0)

    @jax.jit
    def run(times):
        obs = da.simulate(system, prior, times, key=KEY, t0=1.0)[1]
        return obs, da.forecast(da.EKF(), system, prior, times, t0=1.0).mean

    obs, mean = run(jnp.array([1.5, 4.0]))
    assert_allclose(
        [obs.values.ravel(), mean.ravel(), obs[:2].cycles(1.0).time - 1], [[0.5, 3]] * 3
    )


def test_a_location_can_be_differentiated_unless_the_run_is_localized():
    system = da.System(np.eye(4), da.Interpolate(), obs_error=1.0, geometry=da.Grid(4))
    prior = da.Gaussian(np.arange(4.0) ** 2, 1.0)

    def innovation(x, filter):
        obs = da.Observations([0], [10.0], locations=[x])
        return da.assimilate(filter, system, prior, obs, key=KEY).innovation[0, 0]

    assert_allclose(jax.jit(jax.value_and_grad(innovation))(1.5, da.KF()), [7.5, -3])
    with pytest.raises(TypeError, match="`locations` is traced, but `localization`"):
        jax.grad(innovation)(1.5, da.LETKF(members=3, localization=da.GaspariCohn(1.0)))


def test_similar_half_widths_and_networks_share_a_program():
    system = da.System(drift, da.Interpolate(), obs_error=1.0, geometry=da.Grid(64, periodic=True))
    prior = da.Ensemble(rng.normal(size=(3, 64)))
    for k, half_width in enumerate([2.1, 2.2]):
        obs = da.Observations([0], np.ones((1, 64)), locations=np.arange(64) + 0.3 * k)
        with compilations() as compiled:
            da.assimilate(da.LETKF(localization=da.GaspariCohn(half_width)), system, prior, obs)
        assert k == 0 or compiled == []


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("start", [0.0, 2.0, 2.5, 3.0])
def test_a_step_runs_from_the_states_own_time(wrap, start):
    system, obs = da.System(drift, 1.0, obs_error=1.0), da.Observations([3.0], [np.nan])
    state = da.EKF().init(system, PRIOR, obs, t0=2.0)
    cycle = dataclasses.replace(jax.tree.map(lambda a: a[0], obs.cycles(start)), max_dt=None)
    assert_allclose(wrap(da.EKF().step)(system, state, cycle)[0].mean, 2)


def test_a_state_whose_time_has_lost_its_digits_gets_a_warning():
    system, obs = da.System(drift, 1.0, obs_error=1.0), da.Observations([1.7e9 + 200], [1.0])
    state = da.EKF().init(system, da.Gaussian(np.ones(1, "float32"), 1.0), obs, t0=1.7e9)
    with pytest.warns(UserWarning, match="float32, which rounds"):
        obs.cycles(state)
