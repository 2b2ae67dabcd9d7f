"""Observations at their own times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da

extended = pytest.mark.extended
rng, KEY = np.random.default_rng(0), jax.random.key(0)


def doubling(x, cycle):
    return x * 2**cycle.dt


def test_the_worked_example():
    system, prior = da.System(doubling, 1.0, obs_error=4.0), da.Ensemble([[1.0], [2.0], [3.0]])
    result = da.assimilate(da.ETKF(), system, prior, da.Observations([2], [6.0], offsets=[-1]))
    assert_allclose(result.state.members.ravel(), [7.171573, 10, 12.828427], atol=1e-6)


RATES, MODES = np.array([-0.3, 0.1, -0.1]), rng.normal(size=(3, 3))


def linear(x, cycle):
    return MODES @ (jnp.exp(RATES * cycle.dt) * (np.linalg.inv(MODES) @ x))


H, PRIOR = rng.normal(size=(4, 3)), da.Ensemble(rng.normal(size=(6, 3)))
SYSTEM = da.System(linear, H, obs_error=0.5)
TIMES, VALUES = np.array([1.0, 2.0, 3.5, 4.0]), rng.normal(size=(4, 4))
OFFSETS = np.array([[-1, -0.5, -0.5, 0], [0, 0, 0, 0], [-1.25, 7, -0.25, -0.75], [-0.25] * 4])
VALUES[2, 1] = np.nan
OBS = da.Observations(TIMES, VALUES, offsets=OFFSETS)


def a_row_for_each_time():
    own = np.where(np.isnan(VALUES), 0, OFFSETS) + TIMES[:, None]
    times = np.unique([*own.ravel(), *TIMES])
    values = np.full((len(times), 4), np.nan)
    values[np.searchsorted(times, own), np.arange(4)] = VALUES
    return da.Observations(times, values), np.searchsorted(times, TIMES)


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        (da.assimilate, {}),
        pytest.param(da.smooth, {}, marks=extended),
        pytest.param(da.assimilate, {"devices": jax.devices(), "reject": 1e3}, marks=extended),
    ],
)
def test_a_linear_model_gives_the_analysis_of_a_row_for_each_time(entry, options):
    (obs, rows), save = a_row_for_each_time(), ["mean", "cov"]
    result = entry(da.ETKF(), SYSTEM, PRIOR, OBS, save=save, **options)
    right = entry(da.KF(), SYSTEM, PRIOR, obs, save=save)
    assert_allclose(result.mean, right.mean[rows], atol=1e-8)
    assert_allclose(result.saved["cov"], right.saved["cov"][rows], atol=1e-8)
    assert_allclose(result.log_likelihood, right.log_likelihood, 1e-9)


@extended
def test_a_fixed_lag_and_steps_by_hand_take_them_too():
    filter, whole = da.ETKF(), da.assimilate(da.ETKF(), SYSTEM, PRIOR, OBS)
    lagged = da.smooth(filter, SYSTEM, PRIOR, OBS, lag=1)
    back = scipy.linalg.expm(-0.5 * MODES @ np.diag(RATES) @ np.linalg.inv(MODES))
    assert_allclose(lagged.mean[2], back @ whole.mean[3], atol=1e-9)
    step = lambda state, cycle: filter.step(SYSTEM, state, cycle)  # noqa: E731
    state, _ = jax.lax.scan(step, filter.init(SYSTEM, PRIOR, OBS), OBS.cycles())
    assert_allclose(state.mean, whole.mean[3], atol=1e-12)


@extended
def test_a_noisy_run_can_be_split_at_a_restart_and_zero_offsets_change_nothing(tmp_path):
    system = SYSTEM.replace(model_error=da.PerUnitTime(0.1))
    whole = da.assimilate(da.EnKF(), system, PRIOR, OBS, key=KEY)
    da.io.save(tmp_path / "a", da.assimilate(da.EnKF(), system, PRIOR, OBS[:1], key=KEY).state)
    state = da.io.load(tmp_path / "a")
    assert_allclose(da.assimilate(da.EnKF(), system, state, OBS[1:]).mean, whole.mean[1:], 1e-12)
    plain = da.assimilate(da.EnKF(), system, state, da.Observations(TIMES, VALUES)[1:2])
    assert_allclose(plain.mean[0], whole.mean[1], 1e-12)


@extended
def test_gradients_under_vmap_match_finite_differences():
    def likelihood(scale):
        system = SYSTEM.replace(dynamics=lambda x, c: linear(x, c) * scale**c.dt)
        obs = da.Observations(TIMES, scale - 1 + VALUES, offsets=OFFSETS)
        return da.assimilate(da.ETKF(), system, PRIOR, obs, throw=False).log_likelihood

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(
        1 + np.array([-1e-6, 0, 1e-6])
    )
    assert_allclose(values[1], da.assimilate(da.ETKF(), SYSTEM, PRIOR, OBS).log_likelihood, 1e-10)
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    "filter",
    [
        da.EnOI(background=da.Ensemble([[-1.0], [0.0], [1.0]])),
        pytest.param(da.Var3D(background=1.0), marks=extended),
    ],
)
def test_static_filters_take_the_innovation_from_the_trajectory(filter):
    system, obs = da.System(doubling, 1.0, obs_error=3.0), da.Observations([2], [6.0], offsets=[-1])
    result = da.assimilate(filter, system, da.Gaussian(np.ones(1, "float32"), 1.0), obs)
    assert_allclose([result.innovation[0, 0], result.mean[0, 0]], [6 - 2, 4 + 4 / 4], 1e-6)


@pytest.mark.parametrize(
    ("error", "variances"),
    [(da.PerUnitTime(1.0), [0.5, 1.5, 2]), (lambda cycle: cycle.dt, [0, 0, 2])],
)
def test_model_error_comes_by_the_piece_or_once_at_the_end(error, variances):
    system = da.System(lambda x, c: x + c.dt, np.ones((3, 1)), model_error=error, obs_error=0.0)

    def draw(key):
        return da.simulate(system, da.Gaussian([0.0], 0.0), [2], key=key, offsets=[-1.5, -0.5, 0])

    truth, obs = jax.vmap(draw)(jax.random.split(KEY, 4000))
    assert_array_equal(truth[:, 0, 0], obs.values[:, 0, 2])
    assert_allclose(obs.values.mean((0, 1)), [0.5, 1.5, 2], atol=4 * (2 / 4000) ** 0.5)
    assert_allclose(obs.values.var((0, 1)), variances, 4 * (2 / 4000) ** 0.5, 1e-12)


@pytest.mark.parametrize(
    ("filter", "changes", "offsets", "message"),
    [
        (da.EKF(), {}, OFFSETS, "EKF cannot take observations with `offsets`"),
        (da.UKF(), {}, OFFSETS, "UKF cannot"),
        (da.ParticleFilter(), {}, OFFSETS, "ParticleFilter cannot"),
        (da.IEnKS(), {}, OFFSETS, "IEnKS cannot"),
        (da.ETKF(), {"dynamics": np.eye(3)}, OFFSETS, "`offsets`.*is a matrix"),
        (da.ETKF(), {"dynamics": lambda x, c: 0.9 * x}, OFFSETS, "ignores `cycle.dt`"),
        (da.ETKF(), {}, np.full(4, -0.75), r"`offsets\[3, 0\]` is -0.75"),
        (da.ETKF(), {}, np.full(4, 0.1), "between minus the row's interval and 0"),
        (da.ETKF(), {}, np.full(4, np.nan), "finite wherever there is a value"),
    ],
)
def test_what_cannot_be_honored_is_refused(filter, changes, offsets, message):
    with pytest.raises(ValueError, match=message):
        obs = da.Observations(TIMES, VALUES, offsets=offsets)
        da.assimilate(filter, SYSTEM.replace(**changes), PRIOR, obs, key=KEY)


def test_durations_count_in_the_time_unit():
    offsets = np.array([-90, 0], "timedelta64[m]")
    obs = da.Observations(["2020-01-01"], [[1, 2]], offsets=offsets, time_unit="hours")
    assert_array_equal(obs.offsets, [[-1.5, 0]])
