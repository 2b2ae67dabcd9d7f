"""The experiments of Bardsley et al. (2013), at full length. `-s` prints what was measured."""

import dataclasses
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.cases import catalog, heat, lorenz95

SEEDS = range(5)


def test_heat_sensors_apply_the_stencil():
    x = np.random.default_rng(0).normal(size=(16, 16))
    stencil = np.outer([1, 2, 1], [1, 2, 1]) / 16
    expected = [np.sum(stencil * x[i - 1 : i + 2, j - 1 : j + 2]) for i in (3, 11) for j in (3, 11)]
    assert_allclose(heat.sensors(x), expected)


def test_a_perfect_analysis_has_no_forecast_error():
    truth = catalog.get("lorenz95").twin(cycles=50).truth
    assert_allclose(lorenz95.forecast_error(truth, truth), 0, atol=1e-12)
    assert_allclose(lorenz95.forecast_error(truth + 1, truth)[0], 1 / lorenz95.CLIMATE_STD)


@functools.cache
def twin_of(name, seed):
    return catalog.get(name).twin(seed)


@functools.cache
def measure(name, label, seeds=SEEDS, dtype=float, **changes):
    """For each seed: the time-mean RMSE, the RMSE of cycle 20, and the case's own scores."""
    case, rows = catalog.get(name), []
    for seed in seeds:
        twin = twin_of(name, seed)
        prior = da.Gaussian(np.asarray(twin.prior.mean, dtype), twin.prior.cov)
        problem = case.method(label).build(dataclasses.replace(twin, prior=prior), **changes)
        result = da.assimilate(*problem, twin.obs, save=["mean"])
        rmse = np.asarray(da.metrics.rmse(result.mean, twin.truth))
        scores = [score(twin, result) for score in case.scores.values()]
        rows.append([rmse[case.burn_in :].mean(), rmse[19], *scores])
    columns = np.transpose(rows)
    summary = [f"{c.min():.4f}-{c.max():.4f} (mean {c.mean():.4f})" for c in columns]
    print(
        name, label, changes, np.dtype(dtype), *summary, f"trace {np.sum(result.state.std**2):.4g}"
    )
    return columns


def assert_within(values, low, high):
    assert np.all((low <= values) & (values <= high)), values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "low", "high"),
    [
        ("KF", 0.075, 0.100),
        ("CGKF", 0.072, 0.095),
        ("CGVKF", 0.072, 0.098),
        ("LBFGSKF", 0.080, 0.110),
        ("LBFGSVKF", 0.075, 0.105),
    ],
)
def test_heat_32(label, low, high):
    system = twin_of("heat32", 0).system
    assert_allclose(np.sqrt([system.model_error, system.obs_error]), [0.1221, 0.1228], atol=5e-5)
    rmse, early = measure("heat32", label, range(2) if label == "KF" else SEEDS)
    assert_within(rmse, low, high)
    assert_within(early, 0.32, 0.46)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["CGKF", "CGVKF"])
def test_heat_32_with_fill(label):
    assert_within(measure("heat32", label, fill=True)[0], 0.072, 0.098)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "low", "high"),
    [("CGKF", 0.075, 0.1), ("CGVKF", 0.075, 0.1), ("LBFGSKF", 0.12, 0.2), ("LBFGSVKF", 0.15, 0.3)],
)
def test_heat_128(label, low, high):
    assert_within(measure("heat128", label, range(2))[0], low, high)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "low", "high"),
    [
        ("EKF", 0.245, 0.275),
        ("CGKF", 0.24, 0.28),
        ("CGVKF", 0.23, 0.29),
        ("LBFGSKF", 0.26, 0.30),
        ("LBFGSVKF", 0.26, 0.30),
    ],
)
def test_lorenz_95(label, low, high):
    rmse, _, skill = measure("lorenz95", label)
    assert_within(rmse, low, high)
    assert_within(skill.mean(), 0.42, 0.56)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["KF", "VKF"])
def test_conjugate_gradients_beat_lbfgs_on_lorenz_95(form):
    cg, lbfgs = (measure("lorenz95", method + form).mean(1) for method in ("CG", "LBFGS"))
    assert cg[0] < lbfgs[0] and cg[2] < lbfgs[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxda.core.base.errors.ConvergenceWarning")
@pytest.mark.parametrize("label", ["CGKF", "CGVKF"])
def test_lorenz_95_at_low_rank(label):
    """At rank 10 the paper's method scores 0.27 or more. CGKF departs from it, and can win."""
    twenty, ten = (measure("lorenz95", label, iterations=rank)[0] for rank in (20, 10))
    assert_within(twenty, 0.23, 0.29)
    assert_within(ten, twenty if label == "CGKF" else 0.27, 0.45)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["CGKF", "CGVKF"])
def test_lorenz_95_in_float32(label):
    assert_within(measure("lorenz95", label, dtype=np.float32)[0], 0.23, 0.29)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [da.CGKF, da.CGVKF])
def test_full_rank_is_the_extended_kalman_filter_for_1000_cycles(kind):
    twin = twin_of("lorenz95", 0)
    ours, exact = (da.assimilate(f, twin.system, twin.prior, twin.obs) for f in (kind(), da.EKF()))
    for a, b in [(ours.mean, exact.mean), (ours.state.cov, exact.state.cov)]:
        print(kind.__name__, distance := np.linalg.norm(a - b) / np.linalg.norm(b))
        assert distance < 1e-8
