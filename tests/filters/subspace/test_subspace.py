import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.core.covariance.kinds import BlockDiagonal
from jaxda.filters.state import Factored
from jaxda.filters.subspace.confine import conditioned, conditioned_if_invertible, projected
from tests.reference import kalman_update

RNG = np.random.default_rng(0)
BASIS, MODEL, SENSORS = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 6)), RNG.normal(size=(3, 6))
SYSTEM = da.System(MODEL / 2, SENSORS, model_error=0.3, obs_error=0.5)
PRIOR, OBS = da.Gaussian(np.ones(6), 2.0), da.Observations([1, 2, 3], RNG.normal(size=(3, 3)))
KEY = jax.random.key(0)


def shorted(C, P):
    return P @ np.linalg.inv(P.T @ np.linalg.solve(C, P)) @ P.T


def outer(estimate):
    return estimate.factor @ estimate.factor.T


@pytest.mark.parametrize(
    ("kind", "settings", "variance"),
    [(da.SubspaceKF, {}, 1.2), (da.ROKF, {}, 2.0), (da.SubspaceEnKF, {"members": 0}, 1.0)],
)
def test_one_cycle_by_hand(kind, settings, variance):
    system = da.System([[1, 0], [2, 0]], [[1, 0]], model_error=1.0, obs_error=1.0)
    filter, prior = kind(basis=[[1], [0]], **settings), da.Gaussian(np.zeros(2), 1.0)
    result = da.assimilate(filter, system, prior, da.Observations([1], [1.0]))
    gain = variance / (variance + 1)
    assert_allclose(result.forecast_std[0] ** 2, [variance, 0], atol=1e-12)
    assert_allclose([result.mean[0], result.std[0] ** 2], [[gain, 0]] * 2, atol=1e-12)
    assert_allclose(result.innovation_std**2, variance + 1)
    assert_allclose(-2 * result.log_likelihood, np.log(2 * np.pi * (variance + 1)) + 1 - gain)


def test_conditioning_is_projection_where_the_spread_stays_in_the_subspace():
    arguments = Factored(np.ones(6), BASIS @ MODEL[:2]), da.Diagonal(np.full(6, 0.3)), BASIS, None
    a, b = (jax.jit(confine)(*arguments) for confine in (conditioned, projected))
    assert_allclose(outer(a), outer(b), atol=1e-10)


def test_single_precision_survives_a_tiny_model_error():
    basis, spread = np.eye(6)[:, :2], np.eye(6)[:, :2] + 1e-3 * BASIS
    arguments = Factored(np.zeros(6), spread), da.Diagonal(np.full(6, 1e-6)), basis, None
    single = jax.jit(conditioned)(*jax.tree.map(np.float32, arguments))
    assert_allclose(outer(single), shorted(spread @ spread.T + 1e-6 * np.eye(6), basis), atol=1e-4)


@pytest.mark.parametrize(
    ("cov", "singular"),
    [
        (da.LowRank(MODEL[:, :3], 0.1), False),
        (da.Dense(MODEL @ MODEL.T), False),
        (da.Dense(MODEL[:, :5] @ MODEL[:, :5].T), True),
        (da.Diagonal(np.arange(6.0)), True),
        (BlockDiagonal((da.LowRank(BASIS[:4]), da.Diagonal(np.ones(2)))), True),
    ],
)
def test_a_prior_is_conditioned_unless_it_is_singular(cov, singular):
    nothing, C = Factored(np.zeros(6), np.zeros((6, 0))), np.asarray(jax.jit(type(cov).dense)(cov))
    onto = BASIS @ np.linalg.pinv(BASIS)
    found = jax.jit(conditioned_if_invertible)(nothing, cov, BASIS, None)
    assert_allclose(outer(found), onto @ C @ onto if singular else shorted(C, BASIS), atol=1e-10)


@pytest.mark.parametrize("rank", [6, 3])
def test_a_static_inversion_is_one_update_of_the_truncated_prior(rank):
    C, (values, vectors) = MODEL @ MODEL.T, np.linalg.eigh(MODEL @ MODEL.T)
    factor, y = (vectors * np.sqrt(values))[:, -rank:], np.asarray(OBS.values[0])
    expected = kalman_update(np.ones(6), factor @ factor.T, SENSORS, 0.5 * np.eye(3), y)
    filter, system = da.SubspaceKF(basis=factor), SYSTEM.replace(model_error=None)
    state = filter.init(system, da.Gaussian(np.ones(6), C), OBS[:1])
    state, info = jax.jit(type(filter).update)(
        filter, system, state, jax.tree.map(lambda rows: rows[0], OBS.cycles())
    )
    for found, exact in zip((state.mean, state.cov, info.log_likelihood), expected, strict=True):
        assert_allclose(found, exact, atol=1e-10)
    result = da.assimilate(filter, system, da.Gaussian(np.ones(6), C), OBS[:1], t0=1)
    assert_allclose(result.mean[0], expected[0], atol=1e-10)


def test_a_nonlinear_operator_is_linearized_at_the_forecast():
    system = SYSTEM.replace(observe=lambda x, cycle: jnp.sin(SENSORS @ x))
    result = da.assimilate(da.SubspaceEKF(basis=BASIS), system, PRIOR, OBS[:1])
    x = MODEL.sum(1) / 2
    C = shorted(MODEL @ shorted(2 * np.eye(6), BASIS) @ MODEL.T / 4 + 0.3 * np.eye(6), BASIS)
    H = np.cos(SENSORS @ x)[:, None] * SENSORS
    y = np.asarray(OBS.values[0]) - np.sin(SENSORS @ x) + H @ x
    mean, _, density = kalman_update(x, C, H, 0.5 * np.eye(3), y)
    assert_allclose(result.mean[0], mean, atol=1e-12)
    assert_allclose(result.log_likelihood, density, atol=1e-12)


def test_members_are_fresh_draws_measured_from_the_central_forecast():
    starts = []

    def model(x, cycle):
        starts.append(x)
        return np.sin(MODEL @ x)

    system, filter = (
        SYSTEM.replace(dynamics=da.BlackBox(model)),
        da.SubspaceEnKF(basis=BASIS, members=3),
    )
    result = da.forecast(filter, system, PRIOR, [1, 2], key=KEY, save={"cov": True})
    first, second = np.reshape(starts, (2, 4, 6))
    B = (np.sin(MODEL @ first[1:].T) - np.sin(MODEL @ first[:1].T)) / np.sqrt(3)
    assert_allclose(result.mean[0], np.sin(MODEL.sum(1)), atol=1e-12)
    assert_allclose(result.saved["cov"][0], shorted(B @ B.T + 0.3 * np.eye(6), BASIS), atol=1e-12)
    # The last coordinate is a multiple of one draw alone, since the factor is triangular.
    draws = [np.linalg.lstsq(BASIS, (x[1:] - x[0]).T)[0][-1] for x in (first, second)]
    assert np.ptp(draws[0] / draws[1]) > 0.01


def test_many_members_give_the_kalman_spread():
    filter = da.SubspaceEnKF(basis=BASIS, members=10_000)
    steps, scale = filter._steps(jnp.asarray(BASIS), KEY)
    B, exact = scale * MODEL @ np.asarray(steps).T, MODEL @ BASIS @ BASIS.T @ MODEL.T
    assert np.linalg.norm(B @ B.T - exact) < 0.06 * np.linalg.norm(exact)


def test_black_boxes_and_inner_noise_give_the_plain_run():
    plain = SYSTEM.replace(model_error=da.LowRank(MODEL[:, :2], 0.3))
    expected = da.assimilate(da.SubspaceEKF(basis=BASIS), plain, PRIOR, OBS)

    def noisy(x, w, cycle):
        return MODEL @ x / 2 + MODEL[:, :2] @ w

    boxed = SYSTEM.replace(
        dynamics=da.NonAdditive(da.BlackBox(noisy), np.ones(2)),
        observe=da.BlackBox(lambda x, cycle: SENSORS @ x),
    )
    traced = SYSTEM.replace(dynamics=da.NonAdditive(noisy, np.ones(2)))
    for kind, system in [(da.SubspaceUKF, boxed), (da.SubspaceEKF, traced)]:
        result = da.assimilate(kind(basis=BASIS), system, PRIOR, OBS)
        assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-12)


def test_a_state_from_another_basis_is_confined_before_an_update():
    state = da.SubspaceEKF(basis=BASIS).init(SYSTEM, PRIOR, OBS, t0=1)
    moved = da.SubspaceEKF(basis=np.eye(6)[:, :2], offset=0.0).init(SYSTEM, state, OBS)
    assert_allclose([moved.mean[2:], moved.std[2:]], 0, atol=1e-12)
    assert_allclose(moved.std[:2], state.std[:2])


def test_no_array_is_square_in_the_state():
    n, rng = 1009, np.random.default_rng(0)
    system = da.System(
        lambda x, cycle: jnp.sin(x), da.Select(np.arange(n)), model_error=0.1, obs_error=1.0
    )
    problem = system, da.Gaussian(np.zeros(n), 1.0), da.Observations([1, 2], np.zeros((2, n)))
    for kind in (da.SubspaceEKF, da.SubspaceUKF, da.ROKF):
        filter = kind(basis=rng.normal(size=(n, 3)), offset=0.0)
        program = str(jax.make_jaxpr(lambda f: da.assimilate(f, *problem).mean)(filter))
        assert f"[{n},3]" in program and f"{n},{n}" not in program


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"basis": BASIS.T}, {}, "transpose it"),
        ({"basis": BASIS[:5]}, {}, "the state has 6 elements"),
        ({"basis": BASIS[:, [0, 1, 0]]}, {}, "span 2 dimensions"),
        ({"basis": BASIS * np.nan}, {}, "`basis` must be finite"),
        ({"offset": np.ones(5)}, {}, r"`offset` has shape \(5,\)"),
        ({}, {"model_error": None}, "divides by `model_error`"),
        ({}, {"model_error": da.PerUnitTime(0.0)}, "divides by `model_error`"),
        ({}, {"model_error": da.LowRank(BASIS)}, "da.ROKF"),
        ({}, {"obs_error": 0.0}, "divides by the observation error"),
        ({}, {"dynamics": lambda x, cycle: x**2}, "da.SubspaceEKF"),
    ],
)
def test_bad_arguments_are_named(settings, changes, message):
    with pytest.raises(ValueError, match=message):
        filter = da.SubspaceKF(**{"basis": BASIS} | settings)
        da.assimilate(filter, SYSTEM.replace(**changes), PRIOR, OBS)


def test_a_forecast_names_what_it_lacks():
    with pytest.raises(ValueError, match="needs a `key`"):
        da.forecast(da.SubspaceEnKF(basis=BASIS, members=1), SYSTEM, PRIOR, [1])
    with pytest.raises(ValueError, match="divides by `model_error`"):
        da.forecast(da.SubspaceEKF(basis=BASIS), SYSTEM.replace(model_error=None), PRIOR, [1])
