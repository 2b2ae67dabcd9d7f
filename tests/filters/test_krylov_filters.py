import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.core.base.errors import ConvergenceWarning
from tests.reference import kalman_filter

KINDS = [da.CGKF, da.CGVKF, da.LBFGSKF, da.LBFGSVKF]
MOSTLY_CG = [*KINDS[:2], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[2:])]
N, M, CYCLES = 8, 4, 20
OUTPUTS = ("mean", "std", "forecast_mean", "forecast_std", "innovation_std", "log_likelihood")


def generic(seed=0, n=N, m=M, cycles=CYCLES):
    """A model, an observation operator and observations, with nothing special about them."""
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    return F, rng.normal(size=(m, n)), rng.normal(size=(cycles, m))


def run(filter, F, H, values, Q=0.1, R=0.5, P=1.0, x=0.0, **options):
    system = da.System(F, H, model_error=Q, obs_error=R)
    obs = da.Observations(np.arange(1.0, len(values) + 1), values)
    return da.assimilate(filter, system, da.Gaussian(x + np.zeros(len(F)), P), obs, **options)


def reference(F, H, values, Q=0.1, P=1.0):
    n, m = len(F), len(H)
    Q, P = (cov if np.ndim(cov) else cov * np.eye(n) for cov in (Q, P))
    return kalman_filter(np.zeros(n), P, F, Q, H, 0.5 * np.eye(m), values)


def assert_same(result, expected):
    for name in OUTPUTS:
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-9, 1e-10, err_msg=name)


@pytest.mark.parametrize("kind", MOSTLY_CG)
def test_the_published_method_is_exact_on_generic_problems(kind):
    for seed in range(10):
        problem = generic(seed)
        result = run(kind(iterations=N, rtol=1e-12, fill=False), *problem)
        expected = reference(*problem)
        assert_allclose(result.mean, expected.mean, atol=1e-9)
        assert_allclose(result.state.cov, expected.cov[-1], atol=1e-9)


@pytest.mark.parametrize("kind", [da.CGKF, da.CGVKF])
def test_the_published_method_stops_early_and_survives_a_zero_innovation(kind):
    F, H, values = generic()
    filter = kind(iterations=N, rtol=1e-12, fill=False)
    result = run(filter, F, H, values, P=0.0)
    assert_allclose(result.mean[0], reference(F, H, values, P=0.0).mean[0], atol=1e-10)
    assert result.info.rank[0] <= M + 1 and result.info.variance_kept[0] < 0.8
    assert_allclose(run(filter, F, H, 0 * values).std, reference(F, H, values).std, 1e-8)
    blunt = kind(iterations=N, atol=1e3, fill=False)  # more than any right-hand side
    assert run(blunt, F, H, values).info.rank.min() >= N - 1


@pytest.mark.parametrize(
    "filter", [*(kind() for kind in KINDS), da.VKF()], ids=lambda f: type(f).__name__
)
def test_full_rank_is_the_extended_kalman_filter_with_every_kind_of_error(filter):
    F, H, values = generic(cycles=5)
    values[1, 0] = values[2] = np.nan
    system = da.System(
        da.NonAdditive(lambda x, w, cycle: F @ jnp.tanh(x) + cycle.dt * w[0] * x, [0.1]),
        lambda x, cycle: H @ jnp.sin(x),
        model_error=da.PerUnitTime(da.LowRank(F[:, :2], 0.1)),
        obs_error=0.3 + 0.2 * np.eye(M),
    )
    obs = da.Observations([0.0, 1.0, 1.5, 3.5, 4.0], values)  # the first needs no forecast
    prior = da.Gaussian(np.ones(N), da.LowRank(H.T / 4))
    result = da.assimilate(filter, system, prior, obs)
    assert_same(result, da.assimilate(da.EKF(), system, prior, obs))
    assert_allclose(getattr(result.info, "variance_kept", 1), 1)


@pytest.mark.parametrize("kind", [da.CGKF, da.CGVKF])
def test_fill_is_exact_from_a_certain_start(kind):
    result, expected = run(kind(), *generic(), P=0.0), reference(*generic(), P=0.0)
    assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-9)


def test_singular_errors_need_no_more_than_their_rank():
    F, H, values = generic()
    F[3:, :3], Q = 0, np.diag([0.1] * 3 + [0.0] * 5)
    F[:3, :3] *= 0.5
    result = run(da.CGKF(iterations=6), F, H, values, Q=Q, P=0.0)
    assert_allclose(result.std**2, reference(F, H, values, Q=Q, P=0.0).std ** 2, atol=1e-10)
    assert list(result.info.rank) == [3] * CYCLES


@pytest.mark.parametrize("kind", [da.CGKF, da.CGVKF])
def test_too_few_iterations_warn_and_understate_the_variance(kind):
    F, H, values = generic()
    factor, filter = da.LowRank(F[:, :3]), kind(iterations=3)
    with pytest.warns(ConvergenceWarning, match="20 of 20 cycles.*Raise `iterations`"):
        result = run(filter, F, H, values, P=factor)
    assert list(result.info.iterations) == list(result.info.rank) == [3] * CYCLES

    # The first increment is the Galerkin solution on the Krylov space, here written out.
    Pf = F @ F[:, :3] @ (F @ F[:, :3]).T + 0.1 * np.eye(N)
    A, b, to_state = H @ Pf @ H.T + 0.5 * np.eye(M), values[0], Pf @ H.T
    if kind is da.CGVKF:
        A, b, to_state = np.linalg.inv(Pf) + 2 * H.T @ H, 2 * H.T @ b, np.eye(N)
    V = np.linalg.qr(np.stack([b, A @ b, A @ A @ b], axis=1))[0]
    inverse = V @ np.linalg.solve(V.T @ A @ V, V.T)
    assert_allclose(result.mean[0], to_state @ inverse @ b, 1e-9)
    relative = np.linalg.norm(b - A @ inverse @ b) / np.linalg.norm(b)
    assert_allclose(result.info.residual[0], relative, 1e-9)
    kept = np.sum(result.std[0] ** 2)
    if kind is da.CGVKF:
        assert_allclose(kept, np.trace(inverse), 1e-9)
        assert 0 < result.info.variance_kept[0] <= kept / np.trace(np.linalg.inv(A))
    else:
        share = kept / np.trace(Pf - to_state @ inverse @ to_state.T)
        assert_allclose(result.info.variance_kept[0], share, 1e-9)


@pytest.mark.filterwarnings("ignore::jaxda.core.base.errors.ConvergenceWarning")
def test_the_origin_does_not_matter():
    _, H, values = generic()
    filter, prior = da.CGVKF(iterations=3), da.LowRank(H.T[:, :3])
    near = run(filter, np.eye(N), H, values, P=prior)
    far = run(filter, np.eye(N), H, values + 1e3 * H.sum(1), P=prior, x=1e3)
    assert_allclose(far.mean[:3] - 1e3, near.mean[:3], atol=1e-8)


@pytest.mark.parametrize("kind", [da.CGKF, da.LBFGSKF])
def test_forecasts_in_a_row_add_up(kind):
    F, H, _ = generic()
    system, prior = da.System(F, H, model_error=0.1, obs_error=0.5), da.Gaussian(np.zeros(N), 1.0)
    result = da.forecast(kind(), system, prior, [1.0, 2.0, 3.0])
    expected = reference(F, H, np.full((3, M), np.nan))
    assert_allclose(result.std, expected.std, 1e-10)
    assert_allclose(result.state.cov, expected.cov[-1], atol=1e-10)


def test_an_update_refuses_another_cycle_than_its_forecasts():
    F, H, values = generic()
    system = da.System(F, H, model_error=da.PerUnitTime(0.1), obs_error=0.5)
    filter, obs = da.CGKF(), da.Observations([1.0, 3.0], values[:2])
    state = filter.init(system, da.Gaussian(np.zeros(N), 1.0), obs)
    first, second = (jax.tree.map(lambda rows, k=k: rows[k], obs.cycles()) for k in (0, 1))
    state = jax.jit(filter.forecast)(system, state, first)
    with pytest.raises(ValueError, match="the cycle that its `forecast` had"):
        filter.update(system, state, second)
    assert np.isnan(jax.jit(lambda s: filter.update(system, s, second)[0].mean)(state)).all()


@pytest.mark.filterwarnings("ignore::jaxda.core.base.errors.ConvergenceWarning")
def test_innovation_std_of_many_sensors():
    n, filter = 200, da.LBFGSKF(iterations=2)
    F, H, values = generic(n=n, m=70, cycles=1)
    band = sum(np.eye(n, k=k) for k in (-1, 0, 1)) / 3
    P, local = np.diag([3.0, 2.0] + [1.0] * (n - 2)), band[::2][:70]
    result = run(filter, band, local, values, P=np.diag(P))
    expected = reference(band, local, values, P=P)
    assert_allclose(result.innovation_std, expected.innovation_std, 1e-10)  # local, so exact
    assert_allclose(result.forecast_std, expected.forecast_std, 1e-10)
    scaled = values / expected.innovation_std
    marginal = -np.sum(scaled**2 + np.log(2 * np.pi * expected.innovation_std**2)) / 2
    assert_allclose(result.log_likelihood, marginal, 1e-10)
    result, expected = run(filter, F, H, values, P=np.diag(P)), reference(F, H, values, P=P)
    ratio = result.innovation_std / expected.innovation_std
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < np.sqrt(1 / (2 * 61))  # the bound for 61 probes


@pytest.mark.parametrize("kind", [da.CGKF, da.LBFGSKF])
def test_a_diffuse_prior_keeps_its_analysis_variance_in_float32(kind):
    system = da.System(np.eye(1), np.eye(1), obs_error=1.0)
    prior = da.Gaussian(np.zeros(1, np.float32), 1e8)
    result = da.assimilate(kind(), system, prior, da.Observations([1.0], [3.0]))
    assert_allclose([result.mean[0, 0], result.std[0, 0]], [3, 1], 1e-4)


def test_a_small_model_error_is_inverted_in_float32():
    F, H, values = generic(cycles=3)
    F = np.linalg.qr(F)[0]
    system = da.System(F, H, model_error=1e-6, obs_error=0.5)
    prior, obs = da.Gaussian(np.zeros(N, np.float32), 1.0), da.Observations([1, 2, 3], values)
    result, expected = da.assimilate(da.CGVKF(), system, prior, obs), reference(F, H, values, 1e-6)
    assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "unit", "variance"), [(da.CGKF, 1e8, 1e16), (da.CGVKF, 1.0, 1e-8)]
)
def test_one_dominant_sensor_does_not_hide_too_few_iterations(kind, unit, variance):
    F, _, values = generic(m=N, cycles=1)
    units, R = np.r_[unit, np.ones(N - 1)], np.r_[variance, np.ones(N - 1)]
    Q = np.geomspace(0.1, 10, N)
    with pytest.warns(ConvergenceWarning):
        result = run(kind(iterations=3), F, np.diag(units), values * units, Q, R, P=0.0)
    assert result.info.residual[0] > 0.01


@pytest.mark.parametrize("kind", [da.CGVKF, da.LBFGSVKF])
@pytest.mark.parametrize("Q", [None, 0.0, da.LowRank(np.ones((N, 2))), da.PerUnitTime(0.0)])
def test_variational_filters_refuse_a_singular_model_error(kind, Q):
    with pytest.raises(ValueError, match="positive definite `model_error`"):
        run(kind(), *generic(), Q=Q)


@pytest.mark.parametrize(
    "setting", [{"iterations": 0}, {"rtol": -1.0}, {"rtol": 1.0}, {"atol": -1.0}, {"fill": "no"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=f"`{next(iter(setting))}`"):
        da.CGKF(**setting)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("iterations", [N, 4])
def test_gradients_match_central_differences(kind, iterations):
    """At low rank the loss bends sharply, so the step is chosen from the size of its slope."""
    F, H, values = generic()

    def loss(t):
        Q, R = 0.1 * (1 + t), 0.5 * (1 - t)
        result = run(kind(iterations=iterations), F + t * F.T, H, values, Q, R, throw=False)
        return result.log_likelihood + jnp.sum(jnp.sin(result.mean) + result.std**2)

    both = jax.jit(jax.value_and_grad(loss))
    slope = both(0.0)[1]
    step = min(1e-6, 1e-4 / abs(slope))
    difference = (both(step)[0] - both(-step)[0]) / (2 * step)
    print(kind.__name__, iterations, f"{slope:.3g} {step:.0e} {abs(difference / slope - 1):.0e}")
    assert_allclose(slope, difference, 1e-5)
