"""Faults that filtering libraries are prone to, each on the smallest input that shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da

KEY, ONE = jax.random.key(0), np.eye(1)
FIVE = da.Ensemble(np.arange(-2.0, 3)[:, None])


def once(filter, system, prior, y, **options):
    return da.assimilate(filter, system, prior, da.Observations([0.0], [y], **options), key=KEY)


def whitened_members(n):
    """Members whose mean is exactly 0 and whose covariance is exactly I."""
    return da.Ensemble(np.vstack([np.eye(n), -np.eye(n)]) * (n - 0.5) ** 0.5)


def test_partly_missing_observation():
    system = da.System(np.eye(2), np.eye(2), obs_error=1.0)
    result = once(da.KF(), system, da.Gaussian([0, 0], 1.0), [2, np.nan])
    assert_allclose(result.mean[0], [1, 0])
    assert_allclose(result.state.cov, np.diag([0.5, 1]))
    assert_allclose(result.log_likelihood, -2.2655, atol=5e-5)


def test_the_covariance_stays_symmetric_in_float32():
    system = da.System([[1.1, 1], [0, 1.1]], [[1, 0]], model_error=0.01, obs_error=1.0)
    obs = da.Observations(np.arange(1, 501), np.zeros(500))
    P = da.assimilate(da.KF(), system, da.Gaussian(np.zeros(2, "float32"), 1.0), obs).state.cov
    assert P.dtype == "float32" and (P == P.T).all()
    assert_allclose(P, [[0.4785, 0.1156], [0.1156, 0.0743]], atol=1e-4)


def test_joseph_form_survives_a_vague_prior_in_float32():
    prior = da.Gaussian(np.zeros(1, "float32"), 1e8)
    assert_allclose(once(da.KF(), da.System(ONE, ONE, obs_error=1.0), prior, 0.0).std, 1, 1e-5)


def test_the_scalar_variance_settles_at_the_golden_ratio():
    system, obs = da.System(1, 1, model_error=1, obs_error=1), da.Observations(range(40), [0] * 40)
    result = da.assimilate(da.KF(), system, da.Gaussian(0.0, 1.0), obs)
    assert result.std.shape == (40,)
    assert_allclose(result.std[-1] ** 2, (5**0.5 - 1) / 2, 1e-10)


@pytest.mark.parametrize("filter", [da.EKF(), da.ETKF()], ids=["EKF", "ETKF"])
def test_angles(filter):
    def wrap(degrees):
        return (degrees + 180) % 360 - 180

    system = da.System(ONE, lambda x, c: wrap(x), obs_error=4.0, residual=lambda y, h: wrap(y - h))
    result = once(filter, system, da.Ensemble([[177.0], [179.0], [181.0]]), -177.0)
    assert_allclose(
        [result.innovation[0, 0], result.mean[0, 0], result.std[0, 0] ** 2], [4, 181, 2]
    )


def test_errors_that_change_with_the_cycle():
    system = da.System(ONE, ONE, model_error=lambda c: c.inputs["q"], obs_error=lambda c: c.time)
    obs = da.Observations([1, 2], [1, 1], inputs={"q": [1.0, 4.0]})
    result = da.assimilate(da.KF(), system, da.Gaussian([0.0], 1.0), obs)
    assert_allclose(np.c_[result.mean, result.std**2], [[2 / 3, 2 / 3], [0.9, 1.4]])


@pytest.mark.parametrize(("t0", "expected"), [(0, [0.4, 0.8]), (1, [0.5, 0.5])])
def test_time_of_the_initial_state(t0, expected):
    system, obs = da.System(2 * ONE, ONE, obs_error=1.0), da.Observations([1], [0])
    result = da.assimilate(da.KF(), system, da.Gaussian([1.0], 1.0), obs, t0=t0)
    assert_allclose([result.mean[0, 0], result.std[0, 0] ** 2], expected)


@pytest.mark.parametrize("kind", [da.ETKF, da.EAKF])
def test_repeated_observations_of_a_wide_ensemble_in_float32(kind):
    prior = da.Ensemble(np.array([[-1e4], [0], [1e4]], "float32"))
    result = once(kind(), da.System(ONE, np.ones((3, 1)), obs_error=1.0), prior, [1, 2, 3])
    assert_allclose([result.mean[0, 0], result.std[0, 0] ** 2], [2, 1 / 3], 0.03)


CORRELATED = da.System(
    np.eye(3), da.Select([0, 1, 2]), obs_error=0.5 + 0.5 * np.eye(3), geometry=da.Grid(3)
)


@pytest.mark.parametrize(
    "filter",
    [da.KF(), da.ETKF(), da.EAKF(), da.EnKF(), da.DEnKF(localization=da.GaspariCohn(1.0))],
    ids=lambda filter: type(filter).__name__,
)
def test_correlated_errors_of_a_subset_of_the_observations(filter):
    result = once(filter, CORRELATED, whitened_members(3), [1, np.nan, 1])
    assert_allclose(result.mean[0], [0.4, 0, 0.4], atol=1e-12)


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF])
def test_local_filters_refuse_correlated_errors(kind):
    with pytest.raises(ValueError, match="needs independent observation errors"):
        once(kind(localization=da.GaspariCohn(1.0)), CORRELATED, whitened_members(3), [1, 1, 1])


@pytest.mark.parametrize("kind", [da.EnKF, da.DEnKF])
def test_the_gain_is_exact_with_more_observations_than_members(kind):
    rng = np.random.default_rng(0)
    members, y, R = rng.normal(size=(3, 5)), rng.normal(size=5), 0.2 + np.eye(5)
    system = da.System(np.eye(5), np.eye(5), obs_error=R)
    ours, exact = (once(f, system, da.Ensemble(members), y) for f in (kind(), da.KF()))
    assert_allclose(ours.mean, exact.mean, 1e-10)
    assert_allclose(ours.log_likelihood, exact.log_likelihood, 1e-10)


def test_the_stochastic_filter_tends_to_the_kalman_filter_with_fresh_draws_each_cycle():
    system = da.System(0.9 * ONE, ONE, model_error=0.3, obs_error=0.5)
    prior, obs, count = da.Gaussian([0.0], 1.0), da.Observations(range(1, 6), np.ones(5)), 40_000
    ours = da.assimilate(da.EnKF(members=count), system, prior, obs, key=KEY)
    exact = da.assimilate(da.KF(), system, prior, obs)
    assert_allclose(ours.std, exact.std, 4 / (2 * count) ** 0.5)  # four standard errors
    assert_allclose(ours.mean, exact.mean, atol=4 / count**0.5)


def test_padding_holds_anything():
    system, nan = da.System(np.eye(5), da.Interpolate(), obs_error=1.0, geometry=da.Grid(5)), np.nan
    values = np.array([[1, 2, 3, nan, nan], [nan] * 5, [1, 2, 3, 4, 5]])
    means = []
    for junk in (nan, -1e30):
        padded = np.where(np.isnan(values), junk, np.arange(5.0))
        obs = da.Observations([1, 2, 3], values, locations=padded[..., None], variances=padded)
        means.append(da.assimilate(da.KF(), system, da.Gaussian(np.zeros(5), 1.0), obs).mean[-1])
    weights = np.array([2, 2, 2, 1, 1]) / (1 + np.arange(5))
    assert_allclose(means, [weights / (1 + weights) * np.arange(1, 6)] * 2)


def test_etkf_gradient_at_repeated_eigenvalues():
    def moments(r):
        result = once(da.ETKF(), da.System(ONE, ONE, obs_error=r), FIVE, 1.0)
        return jnp.stack([result.mean[0, 0], result.std[0, 0] ** 2])

    assert_allclose(jax.jit(jax.jacrev(moments))(1.0), [-0.2041, 0.5102], atol=5e-5)


@pytest.mark.parametrize("as_covariance", [lambda v: v, jnp.diag], ids=["vector", "matrix"])
def test_gradient_through_a_rank_deficient_factor(as_covariance):
    def log_likelihood(q):
        Q = as_covariance(jnp.array([q, 0]))
        system = da.System(np.eye(2), [[1, 0]], model_error=Q, obs_error=1.0)
        prior, obs = da.Gaussian([0, 0], 0.0), da.Observations([1], [2])
        return da.assimilate(da.RRKF(rank=2), system, prior, obs).log_likelihood

    assert_allclose(jax.jit(jax.grad(log_likelihood))(1.0), 0.25, 1e-10)


@pytest.mark.parametrize("kind", [da.KF, da.EAKF, da.DEnKF])
def test_exact_observations_where_the_mathematics_allows(kind):
    assert_allclose(once(kind(), da.System(ONE, ONE, obs_error=0.0), FIVE, 1.5).mean, 1.5)


def test_sekf_moves_the_unobserved_layer_at_the_start_of_its_window():
    M = np.array([[0.8, 0.2], [0, 1]])
    system, obs = da.System(M, [[1, 0]], obs_error=0.32), da.Observations([1], [1])
    result = da.assimilate(da.SEKF(background=1.0), system, da.Gaussian([0, 0], 9.0), obs)
    assert_allclose(result.mean[0], M @ [0.8, 0.2])


def test_sekf_equals_the_stacked_analysis_of_each_window_on_a_nonlinear_model():
    def f(x, cycle=None):
        return x + 0.3 * jnp.sin(x[::-1])

    x, values = np.array([0.5, -1.0]), np.array([0.1, 0.9, 0.4, -0.2])
    system, obs = da.System(f, da.Select([0]), obs_error=0.2), da.Observations([1, 2, 3, 4], values)
    result = da.assimilate(da.SEKF(background=0.5, window=2), system, da.Gaussian(x, 1.0), obs)
    for y, actual in zip(values.reshape(2, 2), result.mean[1::2], strict=True):
        g = lambda x: jnp.stack([f(x)[0], f(f(x))[0]])  # noqa: E731
        G = np.asarray(jax.jacfwd(g)(x))
        x = f(f(x + 0.5 * G.T @ np.linalg.solve(0.5 * G @ G.T + 0.2 * np.eye(2), y - g(x))))
        assert_allclose(actual, x, 1e-10)


def test_exact_observations_leave_a_covariance_that_has_a_square_root():
    system = da.System(np.eye(4), da.Select([0, 2]), obs_error=0.0)
    for A in np.random.default_rng(0).normal(size=(30, 4, 4)):
        cov = once(da.KF(), system, da.Gaussian(np.zeros(4), A @ A.T), [1, 2]).state.cov
        root = da.Dense(cov).sqrt()
        assert_allclose(root @ root.T, cov, 0, 1e-12)


def test_variance_grows_with_an_observation_error_of_zero():
    def variance(error):
        system = da.System(ONE, ONE, obs_error=error)
        return once(da.KF(), system, da.Gaussian([0.0], 3.0), [1.0]).state.cov[0, 0]

    assert_allclose(jax.jvp(variance, (0.0,), (1.0,)), (0, 1), 0, 1e-12)


@pytest.mark.parametrize(
    "build",
    [
        da.DEnKF,
        da.EAKF,
        lambda localization: da.RRKF(
            rank=6, localization=localization, localize="covariance" if localization else "domain"
        ),
    ],
    ids=["gain", "serial", "square root"],
)
def test_localization_leaves_a_parameter_its_global_analysis(build):
    rng = np.random.default_rng(0)
    level = rng.normal(size=6)
    prior = da.Ensemble({"level": level, "u": level[:, None] + 0.1 * rng.normal(size=(6, 12))})
    system = da.System(
        lambda x, cycle: x, da.Select(np.arange(1, 13)), obs_error=0.5, geometry=da.Grid(12)
    )
    y = np.r_[np.nan, np.ones(11)]
    local, whole = (
        once(build(localization=taper), system, prior, y) for taper in (da.GaspariCohn(1.0), None)
    )
    assert_allclose(local.mean["level"], whole.mean["level"], 1e-10)
    assert_allclose(local.std["level"], whole.std["level"], 1e-10)


def test_full_rank_keeps_a_variable_in_small_units():
    units = np.float32([1e2, 1, 1e-3])
    M = (0.9 * np.eye(3) + 0.05) * units[:, None] / units[None, :]
    system = da.System(M, np.diag(1 / units), model_error=units**2, obs_error=1.0)
    problem = system, da.Gaussian(0 * units, units**2), da.Observations([1, 2], np.ones((2, 3)))
    reduced, full = (da.assimilate(filter, *problem) for filter in (da.RRKF(rank=3), da.KF()))
    assert_allclose(reduced.std, full.std, 1e-5)


def test_sekf_continued_with_another_model_does_not_replay_the_past_with_it():
    sekf, obs = da.SEKF(background=1.0, window=2), da.Observations([1, 2], [2.0, 4.0])
    first = da.assimilate(
        sekf, da.System(1.0, 1.0, obs_error=1.0), da.Gaussian([2.0], 1.0), obs[:1]
    )
    second = da.assimilate(sekf, da.System(2.0, 1.0, obs_error=1.0), first.state, obs[1:])
    assert_allclose(second.mean, [[4.0]])
