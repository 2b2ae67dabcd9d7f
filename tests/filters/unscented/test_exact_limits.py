import itertools
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.core.flat import FlatSystem
from tests.filters.unscented import problem, textbook
from tests.filters.unscented.problem import MEAN, OBS, RV, RW, SCALING, VALUES, B, D, F, H, N, Q, R
from tests.reference import kalman_filter

FULL = [da.UKF, partial(da.AdaptiveUKF, threshold=1.0)]
both = pytest.mark.parametrize("full", FULL, ids=["UKF", "AdaptiveUKF"])
ROOT = np.random.default_rng(1).normal(size=(N, 2))
LONG = da.Observations(np.arange(1.0, 31), VALUES)


def assert_kalman(result, expected, tolerance=1e-10):
    for name in ("mean", "std", "forecast_mean", "forecast_std", "innovation_std"):
        assert_allclose(getattr(result, name), getattr(expected, name), tolerance, tolerance)
    assert_allclose(result.info.log_likelihood, expected.log_likelihood, tolerance, tolerance)


def linear(inner_w, inner_v, model_error=None, obs_error=None):
    """A linear system, and the Kalman filter's F, Q, H and R for it."""
    system = da.System(
        da.NonAdditive(lambda x, w, cycle: F @ x + B @ w, RW) if inner_w else F,
        da.NonAdditive(lambda x, v, cycle: H @ x + D @ v, RV) if inner_v else H,
        model_error=model_error,
        obs_error=obs_error,
    )
    total_q = inner_w * B * RW @ B.T + (0 if model_error is None else np.diag(model_error))
    return system, (F, total_q, H, inner_v * D * RV @ D.T + (0 if obs_error is None else obs_error))


@both
def test_scalar_with_both_noises_inside(full):
    system = da.System(
        da.NonAdditive(lambda x, w, cycle: x * (1 + w), 0.1**2),
        da.NonAdditive(lambda x, v, cycle: (x + v) ** 2, 0.2**2),
    )
    run = da.assimilate(full(alpha=0.7), system, da.Gaussian(2.0, 0.25), da.Observations([1], [5]))
    forecast = [run.forecast_mean, run.forecast_std**2, 5 - run.innovation, run.innovation_std**2]
    found = [value.item() for value in (*forecast, run.mean, run.std**2)]
    assert_allclose(found, [2, 0.29, 4.33, 5.541018, 2.14026303, 0.04715654], 0, 1e-8)


@both
def test_linear_with_noises_inside_and_a_singular_prior_is_the_kalman_filter(full):
    system, matrices = linear(True, True)
    expected = kalman_filter(MEAN, ROOT @ ROOT.T, *matrices, VALUES)
    for alpha, tolerance in [(0.7, 1e-10), (1e-3, 1e-7)]:
        result = da.assimilate(full(alpha=alpha), system, da.Gaussian(MEAN, ROOT @ ROOT.T), LONG)
        assert_kalman(result, expected, tolerance)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("inner_w", "inner_v"), list(itertools.product([False, True], repeat=2)), ids=str
)
def test_every_mix_of_errors_is_the_kalman_filter_in_both_precisions(full, inner_w, inner_v):
    system, matrices = linear(inner_w, inner_v, Q, R)
    expected = kalman_filter(MEAN, ROOT @ ROOT.T, *matrices, VALUES)
    for dtype, tolerance in [("float64", 1e-10), ("float32", 2e-4)]:
        prior = da.Gaussian(MEAN.astype(dtype), da.LowRank(ROOT))
        result = da.assimilate(full(), system, prior, LONG)
        assert result.mean.dtype == result.info.nis.dtype == dtype
        assert_kalman(result, expected, tolerance)


def test_adaptive_filter_finds_the_rank_of_the_prior():
    system, matrices = linear(False, False, obs_error=R)
    filter = da.AdaptiveUKF(threshold=0.999, min_rank=2)
    result = da.assimilate(filter, system, da.Gaussian(MEAN, ROOT @ ROOT.T), LONG)
    assert_array_equal(result.info.rank, 2)
    assert_kalman(result, kalman_filter(MEAN, ROOT @ ROOT.T, *matrices, VALUES))


def test_large_state_of_low_rank_forms_no_square_array():
    n, rng = 100_000, np.random.default_rng(2)  # an n × n array would take 80 GB
    modes = np.linalg.qr(rng.normal(size=(n, 2)))[0] * n**0.5
    noise, values = da.LowRank(0.1 * modes[:, :1]), VALUES[:5]
    system = da.System(lambda x, cycle: 0.9 * x, da.Select([0, 1]), model_error=noise, obs_error=R)
    filter, prior = da.AdaptiveUKF(max_rank=3), da.Gaussian(np.zeros(n), da.LowRank(modes))
    result = da.assimilate(filter, system, prior, LONG[:5])
    small = kalman_filter(
        np.zeros(2), np.eye(2), 0.9 * np.eye(2), np.diag([0.01, 0]), modes[:2], R, values
    )
    assert_allclose(result.mean, small.mean @ modes.T, 0, 1e-10)
    assert_allclose(result.state.std**2, np.sum(modes @ small.cov[-1] * modes, 1), 0, 1e-10)


def test_low_rank_with_more_sensors_than_sigma_points():
    n, rng = 20, np.random.default_rng(2)
    modes, values = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
    noise, F = np.diag(np.linspace(0.5, 2, n)) + 0.1, 0.9 * np.eye(n)
    result = da.assimilate(
        da.AdaptiveUKF(threshold=1.0, max_rank=3),
        da.System(F, da.Select(np.arange(n)), obs_error=noise),
        da.Gaussian(np.zeros(n), da.LowRank(modes)),
        da.Observations([1.0, 2.0, 3.0], values),
    )
    expected = kalman_filter(np.zeros(n), modes @ modes.T, F, 0 * F, np.eye(n), noise, values)
    assert_kalman(result, expected)


def test_augmented_filter_equals_the_textbook_form():
    result = da.assimilate(da.UKF(**SCALING), problem.system(), da.Gaussian(MEAN, 0.5), OBS)
    roots = [np.diag(np.sqrt(variances)) for variances in (np.full(N, 0.5), RW, RV, Q)]
    operators = partial(problem.f, xp=np), partial(problem.h, xp=np)
    expected = textbook.augmented(*operators, MEAN, *roots, R, OBS.values, SCALING)
    for name in ("mean", "std", "forecast_std"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-9, 1e-9)
    assert_allclose(result.info.nis, expected.nis, 1e-9, 1e-9)


@pytest.mark.parametrize("is_matrix", [False, True], ids=["black boxes", "matrix"])
def test_additive_filter_equals_the_textbook_form(is_matrix):
    def f(x, cycle=None):
        return problem.f(x, np.ones(3), xp=np)

    def h(x, cycle=None):
        return H @ x if is_matrix else problem.h(x, np.zeros(4), xp=np)

    observe = H if is_matrix else da.BlackBox(h)
    system = da.System(da.BlackBox(f), observe, model_error=Q, obs_error=R)
    result = da.assimilate(da.UKF(**SCALING), system, da.Gaussian(MEAN, 0.5), OBS[:3])
    x, P = MEAN, 0.5 * np.eye(N)
    for k, y in enumerate(VALUES[:3]):
        x, P, _ = textbook.transform(f, x, P, SCALING)
        predicted, S, cross = textbook.transform(h, x, P := P + np.diag(Q), SCALING)
        inverse, d = np.linalg.inv(S + R), y - predicted
        x, P = x + cross @ inverse @ d, P - cross @ inverse @ cross.T
        assert_allclose(result.mean[k], x, 1e-10)
        assert_allclose(result.info.nis[k], d @ inverse @ d / 2, 1e-10)
    assert_allclose(result.state.cov, P, 0, 1e-10)


@both
def test_two_forecasts_in_a_row_and_the_transition_are_kalmans(full):
    (system, (_, total_q, *_)), filter = linear(True, False, Q, R), full()
    state = filter.init(system, da.Gaussian(MEAN, da.LowRank(ROOT)), OBS)
    cycle = jax.tree.map(lambda rows: rows[0], OBS.cycles())

    @eqx.filter_jit
    def advance(state):
        model = FlatSystem(system, state.layout, float)
        transition = filter._transition(model, state.estimate, cycle)
        return filter.forecast(system, state, cycle), transition

    x, P = MEAN, ROOT @ ROOT.T
    for _ in range(3):
        state, transition = advance(state)
        x, P, cross = F @ x, F @ P @ F.T + total_q, P @ F.T
        for found, expected in zip(
            (state.mean, state.cov, *transition), (x, P, x, P, cross), strict=True
        ):
            assert_allclose(found, expected, 0, 1e-12)


def wrap(degrees):
    return (degrees + 180) % 360 - 180


@both
def test_the_square_of_a_normal_and_an_angle_across_the_seam(full):
    def one_cycle(system, mean, variance, y):
        filter, obs = full(), da.Observations([1.0], [y])
        cycle = jax.tree.map(lambda rows: rows[0], obs.cycles())
        state = filter.init(system, da.Gaussian(mean, variance), obs)
        return filter.step(system, state, cycle)

    @jax.jit
    def run():
        square = da.System(lambda x, cycle: x**2, 1.0, obs_error=1.0)
        heading = da.System(
            1.0, lambda x, cycle: wrap(x), obs_error=4.0, residual=lambda a, b: wrap(a - b)
        )
        squared, _ = one_cycle(square, 0.0, 1.0, np.nan)
        turned, info = one_cycle(heading, 179.0, 4.0, -177.0)
        found = squared.mean, squared.cov, info.innovation, turned.mean, turned.cov
        return jnp.concatenate([value.ravel() for value in found])

    assert_allclose(run(), [1, 2, 4, 181, 2], 1e-12)


def test_exact_observations_leave_the_other_variances_alone():
    system = da.System(F, da.Select([0, 3]), model_error=Q, obs_error=[0.0, 0.2])
    result = da.assimilate(da.UKF(), system, da.Gaussian(MEAN, 1.0), LONG)
    matrices = F, np.diag(Q), np.eye(N)[[0, 3]], np.diag([0, 0.2])
    with np.errstate(invalid="ignore"):  # the reference's zero variances may round below zero
        expected = kalman_filter(MEAN, np.eye(N), *matrices, VALUES)
    assert_allclose(result.forecast_std, expected.forecast_std, 1e-10)
    assert_allclose(result.mean, expected.mean, 0, 1e-10)
