"""RRSQRT against the Kalman filter on the river. `-s` prints what was measured."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.cases.river import CELLS, SCALING, UNIT, covariance_errors, generate

pytestmark = pytest.mark.slow

# Percent errors in trace, norm and the bed's norm: without scaling, then with it.
EXPECTED = {
    5: (45.50, 42.90, 84.47, 64.53, 65.59, 57.65),
    10: (9.285, 8.227, 82.73, 20.90, 20.67, 34.91),
    15: (2.760, 2.435, 82.82, 7.499, 6.823, 6.456),
    20: (1.377, 1.689, 81.80, 2.167, 1.903, 2.740),
    25: (1.221, 1.645, 80.94, 0.402, 0.386, 1.298),
    30: (1.198, 1.627, 79.93, 0.071, 0.071, 0.446),
    35: (1.179, 1.604, 78.85, 0.019, 0.018, 0.196),
}
UNSCALED = dict.fromkeys(SCALING, 1.0)


@functools.cache
def twin_of(seed=0, cycles=300, unit=UNIT):
    return generate(jax.random.key(seed), cycles, unit)


def run(filter, **which):
    twin = twin_of(**which)
    return da.assimilate(filter, twin.system, twin.prior, twin.obs, save=["mean"])


@functools.cache
def kalman(**which):
    return run(da.KF(), **which)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def test_the_reference_covariance():
    P = np.asarray(kalman().state.cov)
    measured = np.trace(P), np.linalg.norm(P), np.trace(P[CELLS:, CELLS:])
    assert_allclose(measured[:2], [360.4232, 145.0150], atol=1e-4)
    assert_allclose(measured[2], 2.129e-4, atol=1e-7)


@pytest.mark.parametrize("rank", EXPECTED)
def test_covariance_errors(rank):
    exact, errors = kalman().state.cov, []
    for scaling in (UNSCALED, SCALING):
        eigen, lanczos = (
            run(da.RRSQRT(rank=rank, scaling=scaling, truncation=truncation)).state.cov
            for truncation in ("eigen", "lanczos")
        )
        errors += covariance_errors(eigen, exact).values()
        print(rank, np.round(errors[-3:], 3), f"apart by {distance(lanczos, eigen):.1e}")
        assert distance(lanczos, eigen) <= 1e-6
        assert np.linalg.eigvalsh(exact - eigen).min() > -1e-14 * np.linalg.norm(exact)
    assert_allclose(errors, EXPECTED[rank], rtol=0.02, atol=0.002)


def test_automatic_scaling():
    cov = run(da.RRSQRT(rank=20, scaling="auto")).state.cov
    errors = list(covariance_errors(cov, kalman().state.cov).values())
    assert_allclose(errors[1:], [3.0, 1.4], atol=0.05)


@pytest.mark.filterwarnings("ignore::jaxda.core.base.errors.ConvergenceWarning")
def test_precision_trades_steps_for_accuracy():
    eigen = run(da.RRSQRT(rank=20, scaling=SCALING)).state.cov

    def measure(**options):
        result = run(da.RRSQRT(rank=20, scaling=SCALING, truncation="lanczos", **options))
        figures = np.median(result.info.iterations), distance(result.state.cov, eigen)
        print(options, *figures)
        return figures

    fine, _, coarse, _ = (measure(precision=value) for value in (1e-8, 1e-4, 1e-2, 1e-1))
    assert coarse[0] < fine[0] and coarse[1] <= 5e-3
    assert measure(precision=0.0, iterations=25)[1] <= 1e-4
    assert measure(precision=0.0)[1] <= 1e-8


def test_the_state_is_as_good_as_the_kalman_filters():
    ratios, apart = [], []
    for seed in range(20):
        truth, exact = twin_of(seed=seed).truth, kalman(seed=seed).mean
        ours = run(da.RRSQRT(rank=20, scaling=SCALING), seed=seed).mean
        for name in SCALING:
            errors = [np.linalg.norm((mean[name] - truth[name])[100:]) for mean in (ours, exact)]
            ratios.append(errors[0] / errors[1])
        apart.append(
            distance(
                *(np.stack([w * m[k][100:] for k, w in SCALING.items()]) for m in (ours, exact))
            )
        )
    print(f"ratios {min(ratios):.4f}-{max(ratios):.4f}, apart {min(apart):.4f}-{max(apart):.4f}")
    assert min(ratios) >= 0.99 and max(ratios) <= 1.01 and max(apart) < 0.04


@pytest.mark.parametrize("truncation", ["eigen", "lanczos"])
def test_scaling_makes_a_high_rank_exact_in_any_unit(truncation):
    for unit in (UNIT, 1e-8):
        scaling = {"dissolved": 1.0, "sediment": 1 / unit}
        cov = run(da.RRSQRT(rank=100, scaling=scaling, truncation=truncation), unit=unit).state.cov
        errors = covariance_errors(cov, kalman(unit=unit).state.cov)
        print(truncation, unit, errors)
        assert max(map(abs, errors.values())) < 1e-6  # percent


def test_a_certain_start_is_exact_until_the_rank_is_full():
    cov = run(da.RRSQRT(rank=30), cycles=3).state.cov
    assert distance(cov, kalman(cycles=3).state.cov) < 1e-8
