"""The quasi-geostrophic experiment at full length. `-s` prints each median and range."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da
from jaxda.cases import qg
from jaxda.cases.running import score
from tests.cases.test_lorenz2_bands import assert_median

pytestmark = pytest.mark.slow
CASE, SEEDS = qg.CASES[0], range(3)
MORE = range(9)  # for two rows whose first three seeds alone are better than their bands
twin = functools.cache(CASE.twin)


def advance(x):
    cycle = da.Cycle(0.0, qg.INTERVAL, qg.INTERVAL, np.zeros(1), max_dt=qg.INTERVAL, even=True)
    return da.models.QuasiGeostrophic()(x, cycle)


def variability(states):
    return np.sqrt(np.var(states, axis=0).mean())


@functools.cache
def errors(label, seeds=SEEDS, **changes):
    return np.array([score(CASE, CASE.method(label), twin(s), **changes).rmse for s in seeds])


def test_the_climate():
    runs = [np.asarray(twin(seed).truth) for seed in range(5)]
    assert_median("variability", [variability(run) for run in runs], 2.2, 3.5)
    changes = [np.sqrt(np.mean(np.diff(run, axis=0) ** 2)) for run in runs]
    assert_median("change in a cycle", changes, 0.54, 0.80)


def test_the_leading_lyapunov_exponent():
    @jax.jit
    def per_day(x):
        def step(carry, _):
            x, v = jax.jvp(advance, *zip(carry))
            return (x, v / jnp.linalg.norm(v)), jnp.log(jnp.linalg.norm(v))

        return 4 * jax.lax.scan(step, (x, x), length=840)[1][40:].mean()

    assert_median("exponent", [per_day(twin(seed).truth[0]) for seed in SEEDS], 0.21, 0.42)


def test_ten_years_stay_bounded_and_lively():
    states = jax.lax.scan(lambda x, _: (advance(x),) * 2, twin(0).truth[0], length=14_600)[1]
    assert_median("largest value", [np.abs(states).max()], 0, 50)
    assert_median("variability in the last year", [variability(states[-1460:])], 1.5, np.inf)


BANDS = [
    ("SubspaceEKF-20", {}, 0.17, 0.34),
    ("SubspaceEKF-30", {}, 0.11, 0.20),
    ("SubspaceEKF", {}, 0.07, 0.125),
    ("SubspaceEKF-100", {}, 0.06, 0.105),
    ("offset", {}, 0.33, 0.56),
    ("SubspaceEnKF", {"rank": 20, "members": 0}, 0.20, 0.45),
    ("SubspaceEnKF", {"members": 0, "seeds": MORE}, 0.15, 0.32),
    ("SubspaceEnKF", {"seeds": MORE}, 0.10, 0.19),
    ("EnKF-local", {}, 0.19, 0.40),
    ("EnKF", {}, 1, np.inf),
    ("EnKF", {"members": 100}, 1, np.inf),
]


@pytest.mark.parametrize(("label", "changes", "low", "high"), BANDS, ids=str)
def test_error(label, changes, low, high):
    assert_median(f"{label} {changes}", errors(label, **changes), low, high)


def test_members_help_on_every_seed_and_more_in_a_larger_basis():
    assert (errors("SubspaceEnKF") < errors("SubspaceEnKF", members=0)).all()
    ratios = errors("SubspaceEnKF", rank=100, members=0) / errors("SubspaceEnKF", rank=100)
    assert_median("100 vectors: no members over ten", ratios, 1.5, np.inf)


@pytest.mark.parametrize(("rank", "label"), [(20, "SubspaceEKF-20"), (50, "SubspaceEKF")])
def test_projection_ties_with_conditioning(rank, label):
    assert_median(f"ROKF over {label}", errors("ROKF", rank=rank) / errors(label), 0.85, 1.15)


def test_a_large_basis_ties_with_the_full_filter():
    assert_median("EKF", errors("EKF"), 0.06, 0.11)
    assert_median("200 vectors", errors("SubspaceEKF", rank=200), 0.06, 0.11)
    assert_median("200 vectors over EKF", errors("SubspaceEKF", rank=200) / errors("EKF"), 0.9, 1.1)
