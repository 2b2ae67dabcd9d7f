"""The finite-size, iterative and smoothing experiments at full length. `-s` prints the figures."""

import functools

import jax
import numpy as np
import pytest

import jaxda as da
from jaxda.cases import lorenz96
from jaxda.cases.running import score

pytestmark = pytest.mark.slow
SEEDS = range(5)


@functools.cache
def twins(name, cycles):
    return [da.cases.get(name).twin(seed, cycles) for seed in SEEDS]


def median(name, label, cycles, **changes):
    case = da.cases.get(name)
    scores = [score(case, case.method(label), twin, **changes) for twin in twins(name, cycles)]
    errors, lost = np.array([s.rmse for s in scores]), sum(s.diverged for s in scores)
    print(f"\n{name} {label} {changes}: {np.median(errors):.3f} of {errors.round(3)}, {lost} lost")
    return np.median(errors)


def smoothed(filter, twins, lag, burn_in):
    results = (da.smooth(filter, t.system, t.prior, t.obs, lag=lag, key=t.key) for t in twins)
    pairs = zip(results, twins, strict=True)
    errors = np.array([da.metrics.rmse(r.mean, t.truth)[burn_in:].mean() for r, t in pairs])
    print(f"\n{type(filter).__name__}, lag {lag}: {np.median(errors):.3f} of {errors.round(3)}")
    return np.median(errors)


@pytest.mark.parametrize(
    ("name", "label", "cycles"),
    [
        ("lorenz96", "EnKFN", 3000),
        ("lorenz96", "EnKFN-certain", 3000),
        ("lorenz96", "EnKFN-20", 3000),
        ("lorenz96", "EnKFN-20-certain", 3000),
        ("lorenz63", "EnKFN", 3000),
        ("lorenz63", "EnKFN-3", 3000),
        ("lorenz63", "IEnKS", 3000),
        ("lorenz96-every4", "IEnKS", 3000),
        ("lorenz96-every12", "IEnKS", 3000),
    ],
)
def test_published_row(name, label, cycles):
    assert median(name, label, cycles) < 1.1 * da.cases.get(name).method(label).published


def test_adaptive_inflation_is_as_good_as_the_best_fixed_one():
    fixed = [median("lorenz96-biased", "fixed", 3000, inflation=a) for a in (1.1, 1.14, 1.18)]
    assert np.argmin(fixed) == 1
    assert median("lorenz96-biased", "adaptive", 3000) < 1.1 * min(fixed)


def test_the_ensemble_smoother_of_raanes_2016():
    """DAPPER 1.8 gives 0.34 for the filter and 0.21 at lag 12.

    Its whole-interval smoother damps the backward gain, and is no reference for an undamped one.
    """
    system = lorenz96.SYSTEM.replace(dynamics=da.models.Lorenz96(dt=0.01))
    prior, times, worlds = da.Gaussian(np.eye(40)[0], 0.001), 0.15 * np.arange(1, 3001), []
    for seed in SEEDS:
        keys = jax.random.split(jax.random.key(seed))
        truth, obs = da.simulate(system, prior, times, key=keys[0])
        worlds.append(da.cases.Twin(system, prior, truth, obs, keys[1]))
    filter = da.ETKF(members=25, inflation=1.08)
    filtered, lagged, whole = (smoothed(filter, worlds, lag, 134) for lag in (0, 12, None))
    assert filtered < 1.1 * 0.34 and lagged < 1.1 * 0.21
    assert lagged < whole < filtered


def test_the_iterative_smoother_at_the_start_of_its_window():
    """DAPPER 1.8 gives 0.16."""
    filter = da.IEnKS(members=20, window=4, certainty=2.0)
    assert smoothed(filter, twins("lorenz96-every4", 500), 4, 100) < 1.1 * 0.16
