"""A very wide prior in float32 gives least squares, or a warning that it may not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.reference import rough_products

T, WIDE, KEY = 8, 1e8, jax.random.key(0)
TREND, TWINS = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0], [1.0, 0.0]])
VALUES = 2 + 0.5 * np.arange(T)[:, None] + np.random.default_rng(0).normal(size=(T, 2))
OBS = da.Observations(1 + np.arange(T), VALUES)
PRIOR = da.Gaussian(np.zeros(2, "float32"), WIDE)


def extended(*values):
    return pytest.param(*values, marks=pytest.mark.extended)


def name(value):
    return type(value).__name__ if isinstance(value, da.AbstractFilter) else None


def line(at, rows):
    """The level and slope at row `at`, and their deviations, from the first `rows` rows."""
    design = np.c_[np.ones(2 * rows), np.repeat(np.arange(rows) - at, 2)]
    cov = np.linalg.inv(design.T @ design)
    return cov @ design.T @ VALUES[:rows].ravel(), np.sqrt(np.diag(cov))


def twins(x, cycle):
    return x[0] * jnp.ones(2, x.dtype)


@pytest.mark.parametrize(
    "filter",
    [
        da.KF(),
        extended(da.UKF()),
        extended(da.SEKF(background=WIDE, window=T)),
        extended(da.Var4D(background=WIDE, window=T)),
    ],
    ids=name,
)
def test_filtering_a_trend(filter):
    result = da.assimilate(filter, da.System(TREND, TWINS, obs_error=1.0), PRIOR, OBS)
    expected = np.array([line(k, k + 1) for k in range(1, T)])
    assert_allclose(np.stack([result.mean, result.std], 1)[1:], expected, 0, 5e-3)


@pytest.mark.parametrize(
    ("filter", "lag"), [(da.KF(), None), extended(da.KF(), 2), extended(da.UKF(), None)], ids=name
)
def test_smoothing_a_trend(filter, lag):
    result = da.smooth(filter, da.System(TREND, twins, obs_error=1.0), PRIOR, OBS, lag=lag)
    expected = np.array([line(k, min(T, k + 1 + (lag or T))) for k in range(T)])
    assert_allclose(np.stack([result.mean, result.std], 1), expected, 0, 5e-3)
    assert result.state.estimate.ancestry is None


@pytest.mark.parametrize(
    "filter", [extended(da.OI(background=WIDE)), extended(da.Var3D(background=WIDE))], ids=name
)
def test_one_analysis(filter):
    H, y = np.array([[1.0, 0.3], [1.0, 0.3], [0.2, 1.0]]), np.array([1.0, 2.0, 3.0])
    system, cov = da.System(np.eye(2), H, obs_error=1.0), np.linalg.inv(H.T @ H)
    result = da.assimilate(filter, system, PRIOR, da.Observations([1], [y]))
    assert_allclose([result.mean[0], result.std[0] ** 2], [cov @ H.T @ y, np.diag(cov)], 0, 5e-3)


@pytest.mark.parametrize("data", [20, extended(300)], ids=["few data", "more data than members"])
def test_esmda(data):
    design = np.c_[np.ones(data), np.linspace(0, 1, data)].astype("float32")
    values, cov = design @ [1.0, 2.0] + np.sin(np.arange(data)), np.linalg.inv(design.T @ design)
    fit = da.esmda(lambda p: design @ p, PRIOR, values, obs_error=1.0, members=200, key=KEY)
    std, error = np.sqrt(np.diag(cov)), 200**-0.5
    assert_allclose((fit.mean - cov @ design.T @ values) / std, 0, atol=4 * error)
    assert_allclose(fit.std, std, 4 * error / 2**0.5)


def test_a_restart_keeps_the_digits(tmp_path):
    system = da.System(TREND, TWINS, obs_error=1.0)
    da.io.save(tmp_path / "day.jaxda", da.assimilate(da.KF(), system, PRIOR, OBS[:1]).state)
    result = da.assimilate(da.KF(), system, da.io.load(tmp_path / "day.jaxda"), OBS[1:2])
    assert_allclose([result.mean[0], result.std[0]], line(1, 2), 0, 5e-3)


def test_the_likelihood_and_its_slopes_by_the_errors_equal_those_of_float64():
    def likelihood(errors):
        system = da.System(TREND, TWINS, model_error=errors[:2], obs_error=errors[2])
        prior = da.Gaussian(jnp.zeros(2, errors.dtype), WIDE)
        return da.assimilate(da.KF(), system, prior, OBS, throw=False).log_likelihood

    errors, both = np.array([0.1, 0.0, 0.7]), jax.jit(jax.value_and_grad(likelihood))
    assert_allclose(np.hstack(both(errors.astype("float32"))), np.hstack(both(errors)), 5e-3)
    program = jax.export.export(both, platforms=["cuda", "tpu"])(errors.astype("float32"))
    assert rough_products(program.mlir_module()) == []


@pytest.mark.parametrize(
    ("filter", "lag"), [extended(da.EKF(inflation=1.1), None), extended(da.UKF(), 2)], ids=name
)
def test_nonlinear_smoothing_and_its_slope_equal_those_of_float64(filter, lag):
    def moments(a):
        def step(x, cycle):
            return a * x + 0.3 * jnp.sin(x[::-1])

        system = da.System(
            step, lambda x, c: x + 0.1 * x[0] ** 2, model_error=[0.1, 0], obs_error=1
        )
        prior = da.Gaussian(jnp.ones(2, a.dtype), [1.0, 0.0])
        result = da.smooth(filter, system, prior, OBS[:4], lag=lag, throw=False)
        return jnp.stack([result.mean, result.std])

    both = jax.jit(lambda a: jax.jvp(moments, (a,), (a,)))
    assert_allclose(both(np.float32(0.9)), both(np.float64(0.9)), 0, 1e-4)


@pytest.mark.parametrize(("filter", "variance"), [(da.KF(), 1e13), (da.VKF(), 1e6)], ids=name)
def test_a_warning_comes_where_the_digits_end(filter, variance):
    prior = da.Gaussian(np.zeros(2, "float32"), variance)
    with pytest.warns(UserWarning, match="lost its digits in float32. Narrow the prior"):
        da.assimilate(filter, da.System(TREND, TWINS, obs_error=1.0), prior, OBS)


def test_a_large_update_keeps_the_variance_that_accurate_sensors_leave():
    n, error = 130, 1e-13
    cov = np.cov(np.random.default_rng(0).normal(size=(n, 3 * n)))
    system, seen = da.System(np.eye(n), da.Select([0, 99]), obs_error=error), np.eye(n)[[0, 99]]
    prior, obs = da.Gaussian(np.zeros(n), cov), da.Observations([1], [[1.0, 2.0]])
    result = da.assimilate(da.KF(), system, prior, obs)
    expected = np.linalg.inv(np.linalg.inv(cov) + seen.T @ seen / error)
    assert_allclose(result.std[0] ** 2, np.diag(expected), 1e-8)
    assert_allclose(result.state.cov, expected, 0, 1e-10)
