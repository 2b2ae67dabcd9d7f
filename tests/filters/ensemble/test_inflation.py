import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxda as da
from tests.reference import gaspari_cohn

rng = np.random.default_rng(0)
MEMBERS, SENSORS, R = rng.normal(size=(5, 8)), np.array([0, 1]), np.array([0.5, 0.2])
RING = da.System(np.eye(8), da.Select(SENSORS), obs_error=R, geometry=da.Grid(8, periodic=True))
TAPER, Y = da.GaspariCohn(1.0), np.array([3.0, -1.0])
WEIGHTS = gaspari_cohn(np.abs((np.arange(8)[:, None] - SENSORS + 4) % 8 - 4), 1.0)


def analyze(inflation, y=Y, taper=None):
    filter = da.EAKF(inflation=inflation, localization=taper)
    state = da.assimilate(filter, RING, da.Ensemble(MEMBERS), da.Observations([1.0], [y])).state
    return np.asarray(state.members), state.estimate.inflation


def anomalies(members):
    return members - members.mean(0)


def test_relaxation_follows_its_definition():
    plain, spread, blend = (analyze(rule)[0] for rule in (1.0, da.RTPS(0.7), da.RTPP(0.7)))
    std = 0.7 * MEMBERS.std(0) + 0.3 * plain.std(0)
    assert_allclose(spread, plain.mean(0) + anomalies(plain) * std / plain.std(0))
    assert_allclose(blend, plain.mean(0) + 0.7 * anomalies(MEMBERS) + 0.3 * anomalies(plain))


@pytest.mark.parametrize("taper", [None, TAPER], ids=["global", "local"])
def test_adaptive_inflation_takes_a_scoring_step_where_an_observation_reaches(taper):
    weights, rule = WEIGHTS if taper else np.ones((8, 2)), da.AdaptiveInflation(rate=0.2)
    mean, variance = MEMBERS.mean(0)[SENSORS], MEMBERS.var(0, ddof=1)[SENSORS]
    up, down = (np.sqrt(np.exp(2 * step) * variance + R) for step in (1e-6, -1e-6))
    slope = (norm.logpdf(Y, mean, up) - norm.logpdf(Y, mean, down)) / 2e-6
    information = 2 * (np.log(up / down) / 2e-6) ** 2  # of a normal's logarithmic scale
    expected = 1.05 * np.exp(weights @ slope / (0.2**-2 + weights @ information))
    members, factors = analyze(rule, taper=taper)
    assert_allclose(factors, expected, 1e-8)
    plain = analyze(da.AdaptiveInflation(initial=1.0, rate=0.0), taper=taper)[0]
    applied = np.where(weights.any(1), expected, 1)
    assert_allclose(members, plain.mean(0) + applied * anomalies(plain), 1e-7)


def test_adaptive_inflation_is_bounded_and_rests_without_observations():
    assert_array_equal(analyze(da.AdaptiveInflation(upper=1.5), [1e9, 0.0])[1], 1.5)
    quiet = da.AdaptiveInflation(rate=10.0, lower=1.01)
    assert_array_equal(analyze(quiet, MEMBERS.mean(0)[SENSORS])[1], 1.01)
    members, factors = analyze(da.AdaptiveInflation(), [np.nan, np.nan])
    assert_array_equal(members, MEMBERS)
    assert_array_equal(factors, 1.05)


@pytest.mark.filterwarnings("ignore:`inflation` has widened")  # six elements are unobserved
def test_a_restart_file_keeps_the_adaptive_factors(tmp_path):
    system, key = RING.replace(model_error=0.1), jax.random.key(0)
    filter, prior = da.EnKF(inflation=da.AdaptiveInflation()), da.Ensemble(MEMBERS)
    obs = da.Observations(np.arange(1.0, 101), 2 * np.random.default_rng(1).normal(size=(100, 2)))
    whole = da.assimilate(filter, system, prior, obs, key=key)
    first = da.assimilate(filter, system, prior, obs[:50], key=key)
    da.io.save(tmp_path / "half.jaxda", first.state)
    second = da.assimilate(filter, system, da.io.load(tmp_path / "half.jaxda"), obs[50:])
    assert np.all(first.state.estimate.inflation != 1.05)
    assert_array_equal(second.mean, whole.mean[50:])
    assert_array_equal(second.state.estimate.inflation, whole.state.estimate.inflation)
    fixed = da.EnKF().init(system, first.state, obs[50:])
    assert fixed.estimate.inflation is None
    assert_array_equal(filter.init(system, fixed, obs[50:]).estimate.inflation, 1.05)


@pytest.mark.parametrize(
    ("build", "error", "name"),
    [
        (lambda: da.RTPP(1.1), ValueError, "weight"),
        (lambda: da.RTPS(-0.1), ValueError, "weight"),
        (lambda: da.AdaptiveInflation(initial=3.0), ValueError, "`upper`"),
        (lambda: da.ETKF(inflation=da.AdaptiveInflation), TypeError, "AdaptiveInflation\\(\\)"),
        (lambda: da.EKF(inflation=da.RTPS(0.5)), TypeError, "inflation"),
    ],
)
def test_bad_settings_are_refused_by_name(build, error, name):
    with pytest.raises(error, match=name):
        build()
