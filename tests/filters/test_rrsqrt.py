import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.core.base.errors import ConvergenceWarning
from tests.reference import kalman_filter, kalman_update

N, M, NOISE, CYCLES = 12, 5, 3, 50
_rng = np.random.default_rng(0)
F = 0.95 * np.linalg.qr(_rng.normal(size=(N, N)))[0]
G, H, VALUES = (_rng.normal(size=shape) for shape in [(N, NOISE), (M, N), (CYCLES, M)])
R = 0.2 + np.eye(M)
SYSTEM = da.System(F, H, model_error=da.LowRank(G), obs_error=R)
OBS = da.Observations(np.arange(1.0, CYCLES + 1), VALUES)
CERTAIN = da.Gaussian(np.zeros(N), 0.0)
WEIGHTS = np.geomspace(0.1, 10, N)
TRUNCATIONS = ["eigen", "lanczos"]


def best(P, rank, weights):
    """The nearest matrix of this rank in the weighted norm, and the share of the trace it keeps."""
    scale = np.outer(weights, weights)
    values, vectors = np.linalg.eigh(P * scale)
    kept = (vectors[:, -rank:] * values[-rank:]) @ vectors[:, -rank:].T
    return kept / scale, values[-rank:].sum() / values.sum()


@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_full_rank_is_the_kalman_filter(truncation):
    filter = da.RRSQRT(rank=N + 5, truncation=truncation, scaling=WEIGHTS)
    result = da.assimilate(filter, SYSTEM, CERTAIN, OBS)
    expected = kalman_filter(np.zeros(N), np.zeros((N, N)), F, G @ G.T, H, R, VALUES)
    assert_allclose(result.mean, expected.mean, atol=1e-9)
    assert_allclose(result.state.cov, expected.cov[-1], atol=1e-9)
    assert list(result.info.rank[:5]) == [3, 6, 9, 12, 12]


@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_low_rank_is_the_kalman_filter_with_the_best_truncation(truncation):
    filter = da.RRSQRT(rank=4, truncation=truncation, scaling=WEIGHTS)
    prior = da.Gaussian(np.zeros(N), F @ np.diag(WEIGHTS) @ F.T)
    result = da.assimilate(filter, SYSTEM, prior, OBS)
    x, (P, _) = np.zeros(N), best(prior.cov, 4, WEIGHTS)
    for k, y in enumerate(VALUES):
        P, kept = best(F @ P @ F.T + G @ G.T, 4, WEIGHTS)
        x, P, _ = kalman_update(F @ x, P, H, R, y)
        assert_allclose(result.mean[k], x, atol=1e-8)
        assert_allclose(result.info.variance_kept[k], kept, 1e-8)
    assert_allclose(result.state.cov, P, atol=1e-8)

    still = SYSTEM.replace(model_error=da.LowRank(0 * G))
    result = da.assimilate(filter, still, da.Gaussian(np.zeros(N), np.zeros((N, N))), OBS)
    assert not np.any(result.std) and not np.any(result.info.rank)


@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_full_rank_needs_no_scaling(truncation):
    units = np.repeat([1.0, 1e-9], N // 2)
    system = da.System(
        F * units[:, None] / units,
        H / units,
        model_error=da.LowRank(G * units[:, None]),
        obs_error=R,
    )
    prior = da.Gaussian(np.zeros(N), da.LowRank(G * units[:, None], units**2))
    result = da.assimilate(da.RRSQRT(rank=N, truncation=truncation), system, prior, OBS)
    expected = kalman_filter(np.zeros(N), G @ G.T + np.eye(N), F, G @ G.T, H, R, VALUES)
    assert_allclose(result.mean / units, expected.mean, atol=1e-9)
    assert_allclose(result.std / units, expected.std, atol=1e-9)


def test_exact_observations_need_a_column_each():
    system = SYSTEM.replace(model_error=WEIGHTS, obs_error=0.0)
    result = da.assimilate(da.RRSQRT(rank=M), system, CERTAIN, OBS[:1])
    assert_allclose(H @ result.mean[0], VALUES[0], atol=1e-9)
    with pytest.raises(da.DivergenceError, match="exact observations"):
        da.assimilate(da.RRSQRT(rank=M - 1), system, CERTAIN, OBS[:1])


def test_automatic_scaling_does_not_depend_on_units():
    def run(unit):
        units = np.repeat([1.0, unit], N // 2)
        system = da.System(
            F * units[:, None] / units,
            H / units,
            model_error=da.LowRank(G * units[:, None]),
            obs_error=R,
        )
        prior = da.Gaussian({"a": np.zeros(N // 2), "b": np.zeros(N // 2)}, 0.0)
        return da.assimilate(da.RRSQRT(rank=4, scaling="auto"), system, prior, OBS).mean["b"] / unit

    assert_allclose(run(1e-9), run(1.0), atol=1e-9)


@pytest.mark.parametrize("truncation", TRUNCATIONS)
def test_a_wide_model_error_and_many_sensors(truncation):
    n, rng = 300, np.random.default_rng(1)
    factor, values = 3 * rng.normal(size=(n, 3)), rng.normal(size=(1, n))
    variances, weights = rng.uniform(0.5, 1, size=(2, n))
    system = da.System(np.eye(n), np.eye(n), model_error=variances, obs_error=1.0)
    filter = da.RRSQRT(rank=3, truncation=truncation, scaling=weights)
    prior, obs = da.Gaussian(np.zeros(n), da.LowRank(factor)), da.Observations([1.0], values)
    result = da.assimilate(filter, system, prior, obs)
    Pf, _ = best(factor @ factor.T + np.diag(variances), 3, weights)
    x, P, _ = kalman_update(np.zeros(n), Pf, np.eye(n), np.eye(n), values[0])
    assert_allclose(result.mean[0], x, atol=1e-8)
    assert_allclose(result.state.cov, P, atol=1e-8)


def test_finite_differences_take_secants_of_a_black_box():
    system = da.System(
        da.BlackBox(lambda x, cycle: x**2), da.BlackBox(lambda x, cycle: x**3), obs_error=1.0
    )
    prior, obs = da.Gaussian([1.0], 4.0), da.Observations([1.0], [2.0])
    filter = da.RRSQRT(rank=1, propagation="finite-difference", omega=0.5)
    result = da.assimilate(filter, system, prior, obs)
    assert_allclose(result.forecast_std, (2**2 - 1) / 0.5)
    assert_allclose(result.innovation_std, np.hypot((4**3 - 1) / 0.5, 1))
    with pytest.raises(TypeError, match='`propagation="finite-difference"`'):
        da.assimilate(da.RRSQRT(rank=1), system, prior, obs)


def test_noise_inside_the_model_is_differenced_too():
    inside = da.NonAdditive(lambda x, w, cycle: F @ x + G @ w, np.ones(NOISE))
    system = SYSTEM.replace(dynamics=inside, model_error=None)
    result = da.assimilate(da.RRSQRT(rank=N, propagation="finite-difference"), system, CERTAIN, OBS)
    expected = kalman_filter(np.zeros(N), np.zeros((N, N)), F, G @ G.T, H, R, VALUES)
    assert_allclose(result.mean, expected.mean, atol=1e-9)


def test_too_few_lanczos_steps_warn():
    with pytest.warns(ConvergenceWarning, match="After up to 4 iterations"):
        da.assimilate(da.RRSQRT(rank=4, truncation="lanczos", iterations=4), SYSTEM, CERTAIN, OBS)


def test_gradient_through_a_rank_deficient_factor():
    def log_likelihood(q):
        system = da.System(np.eye(2), [[1.0, 0.0]], model_error=jnp.stack([q, 0]), obs_error=1.0)
        prior, obs = da.Gaussian(np.zeros(2), 0.0), da.Observations([1.0], [2.0])
        return da.assimilate(da.RRSQRT(rank=2), system, prior, obs, throw=False).log_likelihood

    assert_allclose(jax.jit(jax.grad(log_likelihood))(1.0), 0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncation": "svd"}, "`truncation` must be"),
        ({"scaling": "energy"}, "`scaling` must be 'auto'"),
        ({"scaling": [1.0, 0.0]}, r"`scaling\[1\]` is 0"),
        ({"scaling": np.ones(3)}, r"`scaling` has shape \(3,\), but the state has shape \(12,\)"),
        ({"omega": 0.1}, "`omega` is only used with"),
        ({"precision": 0.1}, "`precision` is only used with"),
        ({"iterations": 9}, "`iterations` is only used with"),
        ({"truncation": "lanczos", "iterations": 3}, "at least 4"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        da.RRSQRT(rank=4, **options).init(SYSTEM, CERTAIN, OBS)


@pytest.mark.slow
@pytest.mark.parametrize("truncation", TRUNCATIONS)
@pytest.mark.parametrize("rank", [4, 8, N])
def test_gradients_match_central_differences(truncation, rank):
    def loss(t):
        system = SYSTEM.replace(
            dynamics=F + t * F.T, model_error=da.LowRank(G + t * H.T[:, :NOISE])
        )
        filter = da.RRSQRT(rank=rank, truncation=truncation, scaling=WEIGHTS + t)
        result = da.assimilate(filter, system, CERTAIN, OBS[:20], throw=False)
        return result.log_likelihood + jnp.sum(jnp.sin(result.mean) + result.std**2)

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, 1e-5)
