import datetime

import cftime
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da

WALK = da.System(np.eye(1), np.eye(1), model_error=da.PerUnitTime(1.0), obs_error=1.0)
PRIOR = da.Gaussian(np.zeros(1), 1.0)
DATES = ["2020-02-28", "2020-03-01", "2020-03-01T12:00"]


def observed(times, **options):
    return da.Observations(times, np.ones(len(times)), **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("step", [0.05, 0.15, 1 / 24])
def test_rounding_of_the_times_does_not_reach_the_intervals(dtype, step):
    cycles = observed(np.arange(1, 1001, dtype=dtype) * np.asarray(step, dtype)).cycles()
    assert cycles.even and cycles.max_dt == step


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=8))
def test_intervals_are_the_differences_to_rounding(steps):
    times = np.cumsum(steps)
    assert_allclose(observed(times).cycles(0).dt, steps, atol=1e-15 * times[-1], rtol=0)


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        np.array(DATES, "datetime64[ns]"),
        [datetime.datetime.fromisoformat(date) for date in DATES],
        pd.Series(pd.to_datetime(DATES, format="ISO8601", utc=True)).dt.tz_convert("Asia/Tokyo"),
        [cftime.DatetimeNoLeap(2020, *date) for date in [(2, 27), (3, 1), (3, 1, 12)]],
    ],
)
def test_dates_count_from_the_first(dates):
    assert_array_equal(observed(dates).cycles().dt, [0, 2, 0.5])
    assert_array_equal(observed(dates, time_unit="hours").cycles().time, [0, 48, 60])


def test_a_date_as_t0():
    assert_array_equal(observed(DATES).cycles("2020-02-20").dt, [8, 2, 0.5])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_state_continues_with_observations_that_were_built_apart(wrap):
    whole = da.assimilate(da.KF(), WALK, PRIOR, observed(DATES))
    first = da.assimilate(da.KF(), WALK, PRIOR, observed(DATES[:1]))
    second = wrap(lambda state, obs: da.assimilate(da.KF(), WALK, state, obs))(
        first.state, observed(DATES[1:])
    )
    assert_allclose(second.std, whole.std[1:], 1e-14)
    assert_array_equal(second.times, np.array(DATES[1:], "datetime64[us]"))


def test_a_float32_run_continues_from_its_exact_time():
    obs, prior = observed(1e8 + np.arange(4.0)), da.Gaussian(np.zeros(1, "float32"), 1.0)
    whole = da.assimilate(da.KF(), WALK, prior, obs, t0=1e8)
    first = da.assimilate(da.KF(), WALK, prior, obs[:2], t0=1e8)
    assert_allclose(da.assimilate(da.KF(), WALK, first.state, obs[2:]).std, whole.std[2:], 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_state_that_was_stepped_by_hand_continues_from_where_it_is(wrap):
    obs, kf = observed([1.0, 2, 4, 5]), da.KF()
    state = da.assimilate(kf, WALK, PRIOR, obs[:1]).state
    state, _ = jax.jit(kf.step)(WALK, state, jax.tree.map(lambda rows: rows[1], obs.cycles()))
    rest = wrap(lambda state: da.assimilate(kf, WALK, state, obs[2:]))(state)
    assert_allclose(rest.std, da.assimilate(kf, WALK, PRIOR, obs).std[2:], 1e-14)


def test_model_error_per_unit_time_grows_with_the_interval():
    assert_allclose(da.forecast(da.KF(), WALK, PRIOR, [1.0, 4.0]).std[:, 0] ** 2, [2, 5])


def test_uneven_times_warn_of_a_plain_model_error_but_months_do_not():
    system = WALK.replace(model_error=1.0)
    with pytest.warns(UserWarning, match="PerUnitTime"):
        da.assimilate(da.KF(), system, PRIOR, observed(DATES))
    months = np.arange("2021-01", "2021-04", dtype="datetime64[M]")
    assert da.assimilate(da.KF(), system, PRIOR, observed(months)).ok


def test_host_data_stays_concrete_through_jit():
    system = da.System(lambda x, c: x, da.Select([1]), geometry=da.Points([0.0, 3.0]))

    @jax.jit
    def inspect(system, obs):
        return (
            obs.times[1]
            + obs.locations.item()
            + system.geometry.coordinates[system.observe.indices].item()
        )

    assert inspect(system, observed([1.0, 2.0], locations=[10.0])) == 15


def test_durations_keep_their_unit_in_t0_and_in_a_continued_run():
    hour = np.timedelta64(1, "h")
    obs = observed(np.array([7, 8]) * hour, time_unit="hour")
    assert_array_equal(obs.cycles(6 * hour).dt, [1, 1])
    state = da.assimilate(da.KF(), WALK, PRIOR, obs, t0=6 * hour).state
    ahead = da.forecast(da.KF(), WALK, state, [240 * hour])
    assert_allclose(ahead.std[0] ** 2, state.std**2 + 232)
    with pytest.raises(ValueError, match="durations in hours, but `times` has durations in days"):
        da.assimilate(da.KF(), WALK, state, observed([240 * hour]))


UNIX = 1_700_000_000  # float32 holds it to the nearest 128
SINGLE = da.Gaussian(np.zeros(1, "float32"), 1.0)


@pytest.mark.parametrize("sizes", [(2, 2), (3, 1)])
def test_a_traced_float32_state_keeps_a_first_interval_that_is_near_its_rounding(sizes):
    system, obs = da.System(0.5, 1.0, obs_error=1.0), observed(UNIX + 600 * np.arange(1, 5))
    state = da.assimilate(da.KF(), system, SINGLE, obs[: sizes[0]], t0=UNIX).state
    rest = jax.jit(lambda state: da.assimilate(da.KF(), system, state, obs[-sizes[1] :]))(state)
    assert_allclose(rest.forecast_mean[0], 0.5 * state.mean, 1e-6)


def test_a_state_that_a_compiled_function_closes_over_continues():
    obs = observed([1.0, 2, 4, 5])
    first, whole = (da.assimilate(da.KF(), WALK, PRIOR, rows) for rows in (obs[:2], obs))
    rest = jax.jit(lambda: da.assimilate(da.KF(), WALK, first.state, obs[2:]))()
    assert_allclose(first.log_likelihood + rest.log_likelihood, whole.log_likelihood, 1e-14)


@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": da.ODE(lambda t, x, args: x * jax.numpy.cos(t), dt=100.0)},
        {"observe": lambda x, cycle: x + cycle.time},
        {"model_error": lambda cycle: 1e-9 * cycle.start},
        {"obs_error": lambda cycle: 1e-9 * cycle.time},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_system_that_reads_a_rough_time_is_warned(change):
    system, obs = WALK.replace(**change), observed(UNIX + 600 * np.arange(3))
    with pytest.warns(UserWarning, match="multiples of 128.*reads the time"):
        da.EKF().init(system, SINGLE, obs, t0=UNIX)
    with pytest.warns(UserWarning, match="reads the time"):
        da.simulate(system, SINGLE, obs.times[:2], key=jax.random.key(0), t0=UNIX)
    da.EKF().init(system, PRIOR, obs, t0=UNIX)  # a warning would be an error here
    da.EKF().init(system, SINGLE, observed(obs.times - UNIX))


def test_rough_times_are_harmless_to_a_system_that_reads_only_intervals():
    system = WALK.replace(dynamics=da.ODE(lambda t, x, args: -x / 600, dt=60.0))
    prior, times = da.Gaussian(np.ones(1, "float32"), 1.0), UNIX + 600 * np.arange(3)
    ahead = da.forecast(da.EKF(), system, prior, times, t0=UNIX)
    assert_allclose(ahead.mean[:, 0], np.exp([0, -1, -2]), 1e-5)


def test_a_state_that_was_stepped_by_hand_to_a_rough_time_is_warned():
    obs, kf = observed(UNIX + 600 * np.arange(1, 4)), da.KF()
    cycle = jax.tree.map(lambda rows: rows[0], obs.cycles(UNIX))
    state = kf.forecast(WALK, kf.init(WALK, SINGLE, obs, t0=UNIX), cycle)
    with pytest.warns(UserWarning, match="stepped by hand"):
        kf.init(WALK, state, obs[1:])
