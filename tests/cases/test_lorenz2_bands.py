"""The Lorenz II experiment at full length. `-s` prints each median and range over five seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da
from jaxda.cases import lorenz2
from jaxda.cases.running import score
from jaxda.cases.subspace import FEW

pytestmark = pytest.mark.slow
CASE, SEEDS = lorenz2.CASES[0], range(5)


@functools.cache
def twin(seed, k=33):
    return lorenz2.generate(jax.random.key(seed), CASE.cycles, k)


def assert_median(name, values, low, high):
    print(f"\n{name}: {np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})")
    assert low <= np.median(values) <= high


def leading_exponent(twin, cycles=8000):
    cycle = jax.tree.map(lambda rows: rows[0], twin.obs.cycles())

    @jax.jit
    def growth(x):
        def step(carry, _):
            x, v = jax.jvp(lambda x: twin.system.dynamics(x, cycle), *zip(carry))
            return (x, v / jnp.linalg.norm(v)), jnp.log(jnp.linalg.norm(v))

        return jax.lax.scan(step, (x, x), length=cycles)[1]

    return float(growth(twin.truth[0])[200:].mean() / lorenz2.INTERVAL)


@pytest.mark.parametrize(("k", "rank"), [(5, 74), (9, 43), (17, 26), (33, 14), (65, 9)])
def test_it_is_chaotic_and_a_wider_mean_is_smoother(k, rank):
    assert_median(f"exponent, k={k}", [leading_exponent(twin(s, k)) for s in SEEDS], 0.6, 1.5)
    spectra = [da.bases.pca(twin(s, k).extras["snapshots"], 240).variances for s in SEEDS]
    needed = [1 + np.sum(np.cumsum(values) < 0.99 * np.sum(values)) for values in spectra]
    assert_median(f"vectors for 99%, k={k}", needed, 0.85 * rank, 1.15 * rank)


def test_the_climate():
    snapshots = [twin(seed).extras["snapshots"] for seed in SEEDS]
    assert_median("standard deviation", [np.std(x) for x in snapshots], 5.3, 5.9)
    assert_median("share of 8", [da.bases.pca(x, 8).explained for x in snapshots], 0.86, 0.92)


def test_the_fitted_kernel_depends_on_the_nugget():
    ring = twin(0).system.geometry
    for nugget, variance, length in [(1e-10, 10.5, 11.5), (1e-4, 18, 14.6), (1e-2, 24, 16.7)]:
        few = (twin(seed).extras["snapshots"][FEW] for seed in SEEDS)
        fits = [da.bases.gaussian_process(x, 9, ring, nugget=nugget).parameters for x in few]
        for name, about in {"variance": variance, "length": length}.items():
            found = [fit[name] for fit in fits]
            assert_median(f"{name}, nugget={nugget}", found, 0.85 * about, 1.15 * about)


BANDS = [
    (33, "EKF", {}, 0.16, 0.23),
    (33, "SubspaceEKF-4", {}, 0.30, 0.70),
    (33, "SubspaceEKF-8", {}, 0.20, 0.33),
    (33, "SubspaceEKF", {}, 0.175, 0.235),
    (33, "SubspaceEKF-20", {}, 0.16, 0.21),
    (33, "offset-8", {}, 2.0, 2.7),
    (33, "offset-20", {}, 0.26, 0.40),
    (33, "GP-9", {}, 0.20, 0.29),
    (33, "GMRF-9", {}, 0.20, 0.29),
    (33, "GP-21", {}, 0.16, 0.21),
    (33, "GMRF-21", {}, 0.16, 0.21),
    (33, "SubspaceEnKF", {}, 0.28, 0.38),
    (33, "SubspaceEnKF", {"members": 20, "model_error": 0.1}, 0.21, 0.28),
    (33, "SubspaceEnKF", {"rank": 30}, 0.39, 0.55),
    (33, "SubspaceEnKF", {"members": 0, "model_error": 3.0}, 0.30, 0.39),
    (33, "SubspaceEnKF", {"members": 0}, 2, np.inf),
    (33, "SubspaceUKF", {}, 0.175, 0.235),
    (33, "ROKF", {}, 0.20, 0.30),
    (33, "ROKF", {"model_error": 0.01}, 0, 2),
    (33, "SubspaceEKF-8", {"model_error": 0.01}, 4, np.inf),
    (33, "EnKF", {}, 0.20, 0.50),
    (33, "EnKF", {"members": 20}, 0.8, np.inf),
    (33, "EnKF-local", {}, 0.6, np.inf),
    (65, "SubspaceEKF-8", {"model_error": 0.03}, 0.28, 0.42),
    (65, "SubspaceEKF-4", {}, 1.5, np.inf),
    (5, "SubspaceEKF", {"rank": 85}, 0.33, 0.55),
    (5, "SubspaceEKF", {"rank": 40, "model_error": 0.3}, 1.2, np.inf),
]


def errors(label, k=33, **changes):
    return [score(CASE, CASE.method(label), twin(seed, k), **changes).rmse for seed in SEEDS]


@pytest.mark.parametrize(("k", "label", "changes", "low", "high"), BANDS, ids=str)
def test_error(k, label, changes, low, high):
    assert_median(f"k={k} {label} {changes}", errors(label, k, **changes), low, high)


def test_projection_does_no_worse_than_conditioning_in_a_tiny_basis():
    conditioned = np.median(errors("SubspaceEKF-4"))
    assert_median("ROKF, 4 vectors", errors("ROKF", rank=4, model_error=0.3), 0, conditioned)


def test_localization_rescues_twenty_ordinary_members():
    found = errors("EnKF-local", members=20, half_width=20.0)
    assert_median("EnKF-local, 20 members", found, 0.2, 0.5)


def after_spin_up(result):
    """The experiment's prior is far too narrow, which would pass for a large model error."""
    return -result.info.log_likelihood[CASE.burn_in :].sum()


def test_tuning_finds_that_a_smaller_basis_needs_a_larger_model_error():
    world, tuned = twin(0), []
    for rank, worst in [(4, 0.70), (8, 0.33), (20, 0.21)]:
        filter = da.SubspaceEKF(basis=da.bases.pca(world.extras["snapshots"], rank))

        def build(params, filter=filter):
            return filter, world.system.replace(**params), world.prior

        fit = da.tune(build, {"model_error": 0.01}, world.obs, loss=after_spin_up)
        tuned.append(fit.params["model_error"])
        found = errors("SubspaceEKF", rank=rank, **fit.params)
        assert_median(f"{rank} vectors, {fit.params}, {fit.message}", found, 0, worst)
    assert tuned == sorted(tuned, reverse=True)
