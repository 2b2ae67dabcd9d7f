"""Bad input gets an error that names the argument and the cure."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da

KEY, EYE = jax.random.key(0), np.eye(2)
SYSTEM = da.System(EYE, EYE, obs_error=1.0)
PRIOR = da.Gaussian(np.zeros(2), 1.0)
OBS = da.Observations([1, 2, 3], np.ones((3, 2)))
LOCAL = da.LETKF(members=3, localization=da.GaspariCohn(1.0))


def run(filter=None, prior=PRIOR, obs=OBS, key=KEY, t0=None, save=None, **changes):
    filter = filter or da.EKF()
    return da.assimilate(filter, SYSTEM.replace(**changes), prior, obs, key=key, t0=t0, save=save)


def table(times=(1, 2, 3), values=None, **options):
    return da.Observations(times, np.ones((3, 2)) if values is None else values, **options)


FAULTS = [
    (lambda: table(values=np.ones((2, 3))), "`values` has shape (2, 3)", "Transpose"),
    (lambda: table(values=np.ones((3, 2, 1))), "`values` has shape (3, 2, 1)", "(3, m)"),
    (lambda: table(values=[1, np.inf, 2]), "`values[1]` is inf", "NaN"),
    (lambda: table(values=["a", "b", "c"]), "`values` must be", "numbers"),
    (lambda: table(times=[1, 3, 2]), "times[2] = 2 follows", "Sort"),
    (lambda: table(times=[1, 1, 2]), "`times` must increase", "one row"),
    (lambda: table(times=[1, np.nan, 2]), "`times[1]` is nan", "Drop"),
    (lambda: table(times=["03/04/2017"] * 3), "`times` must hold", "read_observations"),
    (lambda: table(variances=[1, -1]), "`variances[0, 1]` is -1", "positive"),
    (lambda: table(variances=[1, 1, 1]), "`variances` has shape (3,)", "each sensor"),
    (lambda: table(locations=np.ones((5, 2))), "`locations` has shape", "(2, d)"),
    (lambda: table(locations=[1, np.nan]), "`locations[1, 0]` is nan", "finite"),
    (lambda: table(inputs=np.ones(2)), "`inputs`", "3 times"),
    (lambda: table(time_unit="month"), "`time_unit`", "'day'"),
    (lambda: OBS[0], "slice of rows", "obs[3:4]"),
    (lambda: run(obs=table(times=[1871, 1872, 1873])), "`t0`", "t0=1871"),
    (lambda: run(t0=2), "`t0` = 2", "earlier"),
    (lambda: run(t0="2020-01-01"), "`t0` must be one number", "`times`"),
    (lambda: run(prior=run().state), "`t0` = 3", "later observations"),
    (lambda: run(prior=run(obs=OBS[:1]).state, obs=OBS[1:], t0=0), "`t0` is 0", "Leave `t0` out"),
    (lambda: run(obs_error=-1.0), "`obs_error` is -1.0", "zero or positive"),
    (lambda: run(obs_error=None), "`obs_error`", "obs_error=0.0"),
    (lambda: run(obs_error=np.ones(3)), "`obs_error` has variances of shape (3,)", "2 of them"),
    (lambda: run(obs_error=da.PerUnitTime(1.0)), "`obs_error`", "`model_error` alone"),
    (lambda: run(da.ETKF(members=3), obs_error=0.0), "`obs_error`", "small positive"),
    (lambda: run(model_error=[[1, 2], [2, 1]]), "`model_error` is no covariance", "A @ A.T"),
    (lambda: run(model_error=[[1, 0], [1, 1]]), "`model_error` is not symmetric", "LowRank"),
    (lambda: run(model_error=np.eye(3)), "`model_error` is a covariance of shape (3, 3)", "(2, 2)"),
    (lambda: run(model_error={"u": 1.0}), "`model_error` has the keys", "each key"),
    (lambda: da.Spectral([1.0, 2.0, 3.0]), "`eigenvalues", "fftfreq"),
    (lambda: da.LowRank(np.ones(3)), "`factor`", "(n, r)"),
    (lambda: run(dynamics=np.eye(3)), "`dynamics` has shape (3, 3)", "(2, 2)"),
    (lambda: run(dynamics=[[1, np.inf], [0, 1]]), "`dynamics[0, 1]` is inf", "finite"),
    (lambda: run(dynamics=lambda x, c: x[:, None]), "`dynamics`", "same structure"),
    (lambda: run(dynamics=lambda x: x), "`dynamics` must take", "(x, cycle)"),
    (lambda: run(dynamics=lambda x, c: np.sin(x)), "`dynamics` cannot be traced", "BlackBox"),
    (lambda: run(dynamics=da.models.Lorenz96()), "`dynamics` is a Lorenz96", "(40,)"),
    (lambda: run(da.KF(), dynamics=lambda x, c: x**2), "`dynamics` is not linear", "da.EKF"),
    (lambda: run(observe=da.Select([0, 2])), "index 2", "from 0 to 1"),
    (lambda: da.Select([True, False]), "`indices`", "flatnonzero"),
    (lambda: run(observe=EYE[:1]), "`observe` gives 1 values", "(T, 1)"),
    (lambda: run(observe=lambda x, c: x[:, None]), "`observe` returned shape (2, 1)", "ravel"),
    (lambda: run(observe=da.Interpolate()), "`geometry`", "da.Grid"),
    (lambda: da.Gaussian([0, np.nan], 1.0), "`mean[1]` is nan", "finite"),
    (lambda: da.Gaussian(np.zeros(2, "float16"), 1.0), "`mean` is float16", "float32"),
    (lambda: run(prior=np.zeros(2)), "`prior` must be", "da.Gaussian"),
    (lambda: run(da.ETKF(), da.Ensemble(np.ones((2, 5)))), "`dynamics`", "first axis"),
    (lambda: run(da.ETKF(members=3), da.Ensemble(EYE)), "`members` is 3", "leave `members` out"),
    (lambda: da.ETKF(members=1), "`members` is 1", "at least 2 members"),
    (lambda: da.Ensemble(np.ones((1, 2))), "`members`", "at least 2 members"),
    (lambda: da.EnKF(members=2.5), "`members`", "whole number"),
    (lambda: run(da.ETKF()), "`members=`", "Gaussian"),
    (lambda: run(da.ETKF(members=3), key=None), "needs a `key`", "jax.random.key(0)"),
    (lambda: run(da.EnKF(), da.Ensemble(EYE), key=None), "needs a `key`", "jax.random.key(0)"),
    (lambda: run(key=0), "`key`", "jax.random.key(0)"),
    (lambda: run(da.KF), "`filter`", "da.KF()"),
    (lambda: da.EKF(inflation=0), "`inflation` is 0", "greater than 0"),
    (lambda: da.EKF(inflation=[1, 2]), "`inflation`", "vmap"),
    (lambda: da.ETKF(members=3, localization=da.GaspariCohn(1)), "`localization`", "LETKF"),
    (lambda: da.LETKF(members=3, localization=3.0), "`localization`", "GaspariCohn"),
    (lambda: da.RRKF(rank=1, localize="covariance"), "`localize", "`localization`"),
    (lambda: run(LOCAL), "`localization`", "`geometry`"),
    (lambda: run(LOCAL, geometry=da.Grid(2)), "`localization`", "`locations`"),
    (lambda: run(LOCAL, geometry=da.Grid(3)), "`geometry` has shape (3,)", "trailing axes"),
    (lambda: da.GaspariCohn(3.0, max_half_width=2.0), "`half_width` exceeds", "Raise"),
    (lambda: jax.jit(da.GaspariCohn)(3.0), "`half_width` is traced", "`max_half_width`"),
    (lambda: da.LatLon([120.0], [10.0]), "`lat[0]` is 120", "before longitude"),
    (lambda: da.LatLon([0, 1], [0, 1, 2]), "`lat` and `lon`", "a column and a row"),
    (lambda: run(save=["members"]), "`save` asks for 'members'", "standard"),
    (lambda: run(model_error={"u": da.PerUnitTime(1)}), "`model_error['u']`", "PerUnitTime({...})"),
    (lambda: run(save={"forcast_std": False}), "'forcast_std'", "forecast_std"),
    (lambda: run(save=3), "`save` must be", "names"),
]


@pytest.mark.parametrize(("call", "names", "cure"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_bad_input(call, names, cure):
    with pytest.raises((ValueError, TypeError), match=re.escape(names)) as raised:
        call()
    assert cure in str(raised.value)


def test_save_takes_the_names_of_a_result():
    result = run(save=["innovation_std", "log_likelihood"])
    assert result.mean is None and result.innovation_std[0, 0] == pytest.approx(2**0.5)
    assert run(save={"members": False}).saved == {}


BLOWS_UP = SYSTEM.replace(dynamics=lambda x, cycle: x / (cycle.time != 3))


def test_a_run_that_diverges_names_its_cycle():
    with pytest.raises(
        da.DivergenceError, match=r"forecast went non-finite at cycle 2 \(time 3\)"
    ) as raised:
        da.assimilate(da.EKF(), BLOWS_UP, PRIOR, OBS)
    assert raised.value.cycle == 2
    assert not da.assimilate(da.EKF(), BLOWS_UP, PRIOR, OBS, throw=False).ok
    with pytest.raises(da.DivergenceError, match="cycle 2"):
        da.simulate(BLOWS_UP, PRIOR, OBS.times, key=KEY)


def test_a_gap_in_the_inputs_is_named_as_the_cause():
    obs = da.Observations(OBS.times, OBS.values, inputs=[0, np.nan, 0])
    with pytest.raises(da.DivergenceError, match=r"cycle 1 .* `inputs` is not finite"):
        run(obs=obs, dynamics=lambda x, cycle: x + cycle.inputs)


def test_a_run_that_diverges_inside_jit_raises_too():
    with pytest.raises(eqx.EquinoxRuntimeError, match="non-finite"):
        eqx.filter_jit(lambda obs: da.assimilate(da.EKF(), BLOWS_UP, PRIOR, obs).mean)(OBS)


@pytest.mark.parametrize("derivative", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_compiled_derivative_of_a_run_that_diverges_raises(derivative):
    def last(r):
        return da.assimilate(da.EKF(), BLOWS_UP.replace(obs_error=r), PRIOR, OBS).mean[-1].sum()

    with pytest.raises(eqx.EquinoxRuntimeError, match="non-finite"):
        eqx.filter_jit(derivative(last))(np.array(1.0))


def test_a_traced_negative_variance_does_not_pass_as_a_result():
    def ok(r):
        return da.assimilate(da.KF(), SYSTEM.replace(obs_error=r), PRIOR, OBS, throw=False).ok

    assert jax.vmap(ok)(jnp.array([0.1, -0.1])).tolist() == [True, False]


def test_a_traced_half_width_beyond_its_reach_is_an_error():
    @eqx.filter_jit
    def mean(half_width):
        filter = da.DEnKF(members=3, localization=da.GaspariCohn(half_width, max_half_width=1.0))
        return run(filter, observe=da.Select([0, 1]), geometry=da.Grid(2)).mean

    assert np.isfinite(mean(jnp.array(1.0))).all()
    with pytest.raises(eqx.EquinoxRuntimeError, match="max_half_width"):
        mean(jnp.array(1.1))
