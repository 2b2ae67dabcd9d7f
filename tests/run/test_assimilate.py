import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.reference import kalman_filter

KEY = jax.random.key(0)
F = np.array([[0.9, 0.3], [-0.3, 0.9]])
SYSTEM = da.System(F, da.Select([0]), model_error=0.1, obs_error=0.5)
PRIOR = da.Gaussian(np.ones(2), 1.0)


def observed(cycles):
    return da.Observations(np.arange(1, cycles + 1), np.sin(np.arange(cycles)))


OBS = observed(6)


@pytest.mark.parametrize("cycles", [36, 37])  # in whole blocks, and with padding
def test_long_runs_and_their_gradients_are_unchanged_by_checkpoints(cycles):
    obs = observed(cycles)

    def exact(r):
        return kalman_filter(
            np.ones(2), np.eye(2), F, 0.1 * np.eye(2), np.eye(2)[:1], np.eye(1) * r, obs.values
        )

    def likelihood(r):
        result = da.assimilate(da.KF(), SYSTEM.replace(obs_error=r), PRIOR, obs)
        return result.log_likelihood, result

    slope, result = jax.jit(jax.grad(likelihood, has_aux=True))(0.5)
    assert_allclose(result.mean, exact(0.5).mean, 1e-10)
    assert result.state.time == cycles
    assert_allclose(
        slope,
        (exact(0.5 + 1e-6).log_likelihood - exact(0.5 - 1e-6).log_likelihood).sum() / 2e-6,
        1e-6,
    )


def test_a_gradient_stores_about_the_root_of_the_cycles():
    def stored(cycles, checkpoint):
        def likelihood(a):
            system = da.System(a * np.eye(30), da.Select([0]), obs_error=1.0)
            prior = da.Gaussian(np.zeros(30), 1.0)
            options = {"throw": False, "save": [], "checkpoint": checkpoint}
            return da.assimilate(da.KF(), system, prior, observed(cycles), **options).log_likelihood

        residuals = jax.eval_shape(lambda a: jax.vjp(likelihood, a)[1], 0.9)
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert stored(1600, True) < 6 * stored(100, True) < stored(1600, False) / 10


def test_cutting_the_gradient_ends_a_cycles_influence():
    def last_mean(values):
        obs = da.Observations(OBS.times, values)
        return da.assimilate(da.KF(), SYSTEM, PRIOR, obs, cut_gradient=4).mean[-1, 0]

    assert (jax.jit(jax.grad(last_mean))(OBS.values[:, 0]) != 0).tolist() == [False] * 4 + [
        True
    ] * 2


def test_save_keeps_more_or_less():
    def run(save):
        return da.assimilate(da.DEnKF(members=4), SYSTEM, PRIOR, OBS, key=KEY, save=save)

    more = run(
        {"members": True, "forecast_cov": True, "top": lambda s: s.members.max(), "std": False}
    )
    assert more.std is None and more.saved["members"].shape == (6, 4, 2)
    assert_allclose(more.saved["members"].mean(1), more.mean)
    assert_allclose(more.saved["top"], more.saved["members"].max((1, 2)))
    assert_allclose(more.saved["forecast_cov"][:, 0, 0], more.forecast_std[:, 0] ** 2)
    less = run([])
    assert less.mean is less.innovation is None and less.info.log_likelihood.shape == (6,)
    assert_allclose(less.log_likelihood, more.log_likelihood)


def test_quality_control_rejects_by_the_innovations_own_spread():
    system, prior = da.System(np.eye(2), np.eye(2), obs_error=1.0), da.Gaussian([0, 0], [3.0, 8.0])
    result = da.assimilate(da.KF(), system, prior, da.Observations([1], [[6.1, -8.9]]), reject=3)
    assert result.rejected.tolist() == [[True, False]] and np.isnan(result.innovation[0, 0])
    assert_allclose(result.mean[0], [0, -8.9 * 8 / 9])


def test_one_filter_continues_from_the_state_of_another():
    system, prior = SYSTEM.replace(model_error=None), da.Ensemble([[0.0, 1], [1, 3], [2, 0]])
    state = da.assimilate(da.ETKF(), system, prior, OBS[:3]).state
    whole = da.assimilate(da.KF(), system, prior, OBS)
    assert_allclose(da.assimilate(da.KF(), system, state, OBS[3:]).std, whole.std[3:], 1e-9)


def test_inputs_drive_the_forecast_into_their_own_row():
    system = da.System(lambda x, cycle: x + cycle.inputs, 1.0)
    result = da.forecast(da.KF(), system, da.Gaussian(0.0, 1.0), [0, 1, 2], inputs=[5.0, 1.0, 2.0])
    assert_array_equal(result.mean, [0, 1, 3])


def test_simulated_errors_have_their_variances_and_are_not_the_filters_draws():
    system = da.System(0.0, 1.0, model_error=4.0, obs_error=0.25)
    truth, obs = da.simulate(system, da.Gaussian(0.0, 1.0), np.arange(1, 10_001), key=KEY)
    assert_allclose(
        [truth.var(), (obs.values[:, 0] - truth).var()], [4, 0.25], 4 * (2 / 10_000) ** 0.5
    )
    truth, obs = da.simulate(SYSTEM, PRIOR, [0.0], key=KEY)
    assert not np.isin(truth, da.ETKF(members=4).init(SYSTEM, PRIOR, obs, key=KEY).members).any()


def test_a_black_box_gives_what_the_same_jax_model_gives():
    def step(x, cycle):
        assert isinstance(x, np.ndarray)
        x[:] = F @ x * cycle.dt
        return x

    outside = SYSTEM.replace(dynamics=da.BlackBox(step), observe=da.BlackBox(lambda x, cycle: x[0]))
    ours, plain = (
        da.assimilate(da.DEnKF(members=3), s, PRIOR, OBS, key=KEY) for s in (outside, SYSTEM)
    )
    assert_allclose(ours.mean, plain.mean, 1e-12)
    ours, plain = (da.simulate(s, PRIOR, OBS.times, key=KEY)[1] for s in (outside, SYSTEM))
    assert_allclose(ours.values, plain.values, 1e-12)


def test_a_black_box_raises_its_own_exceptions_and_is_refused_by_name():
    def crash(x, cycle):
        raise FileNotFoundError("no namelist")

    system = SYSTEM.replace(dynamics=da.BlackBox(crash))
    with pytest.raises(FileNotFoundError, match="no namelist"):
        da.assimilate(da.DEnKF(members=3), system, PRIOR, OBS, key=KEY)
    with pytest.raises(TypeError, match=r"EKF needs the derivatives of `dynamics`.*ETKF"):
        da.assimilate(da.EKF(), system, PRIOR, OBS)
    with pytest.raises(ValueError, match=r"returned shape \(1,\), but must return \(2,\)"):
        da.simulate(SYSTEM.replace(dynamics=da.BlackBox(lambda x, c: x[:1])), PRIOR, [1], key=KEY)


class Last(NamedTuple):
    time: float
    mean: jax.Array
    std: jax.Array


class Report(NamedTuple):
    innovation: jax.Array
    log_likelihood: jax.Array


class Persistence(da.AbstractFilter):
    def init(self, system, prior, obs, *, key=None, t0=None):
        return prior if isinstance(prior, Last) else Last(t0, prior.mean, jnp.ones(1))

    def forecast(self, system, state, cycle):
        return state._replace(time=cycle.time)

    def update(self, system, state, cycle):
        innovation = cycle.values - state.mean
        return state._replace(mean=cycle.values), Report(innovation, -jnp.sum(innovation**2))


def test_a_filter_needs_nothing_beyond_the_protocol():
    first = da.assimilate(Persistence(), SYSTEM, da.Gaussian([0.0], 1.0), OBS[:3])
    second = da.assimilate(Persistence(), SYSTEM, first.state, OBS[3:])
    assert_array_equal(second.forecast_mean, OBS.values[2:5])
    assert_allclose(second.log_likelihood, -np.sum(np.diff(OBS.values[2:, 0]) ** 2))


def test_a_progress_bar_counts_the_cycles_only_when_asked(capsys):
    da.assimilate(da.KF(), SYSTEM, PRIOR, OBS, progress=True)
    assert "6/6" in capsys.readouterr().err
    da.assimilate(da.KF(), SYSTEM, PRIOR, OBS)
    assert capsys.readouterr().err == ""


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxda\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'pandas', 'xarray', 'matplotlib', 'pint', 'gsw'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
