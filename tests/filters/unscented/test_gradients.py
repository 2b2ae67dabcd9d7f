"""Derivatives with non-additive noise and at ties. The contract suite has the additive case."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.filters.unscented import problem
from tests.filters.unscented.problem import MEAN, OBS, RV, RW, SCALING, THRESHOLDS, F, H, N, Q, R

pytestmark = pytest.mark.slow


def assert_slopes(loss, size, expected=None):
    """Both modes against central differences, at zero. `loss` also gives ranks, which must hold."""
    zero, step = np.zeros(size), 1e-6
    if expected is None:
        compiled = jax.jit(loss)
        ahead, behind = ([compiled(p) for p in sign * step * np.eye(size)] for sign in (1, -1))
        assert_array_equal([ranks for _, ranks in ahead], [ranks for _, ranks in behind])
        expected = [(a[0] - b[0]) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
    for mode in (jax.grad, jax.jacfwd):
        assert_allclose(jax.jit(mode(loss, has_aux=True))(zero)[0], expected, 1e-5, 1e-7)


def outcome(filter, system, prior):
    result = da.assimilate(filter, system, prior, OBS, throw=False)
    value = result.log_likelihood + jnp.sum(jnp.sin(result.mean) + result.std**2)
    return value, getattr(result.info, "rank", 0)


@pytest.mark.parametrize(
    "kind", [da.UKF, partial(da.AdaptiveUKF, **THRESHOLDS)], ids=["UKF", "AdaptiveUKF"]
)
def test_every_covariance_and_setting(kind):
    def loss(p):
        correlated = jnp.diag(RW) + (0.001 + 0.01 * p[0]) * (1 - np.eye(3))
        system = problem.system(Rw=correlated, Rv=RV * (1 + p[1]), Q=Q * (1 + p[2]), R=R + p[3])
        filter = kind(**{name: SCALING[name] + p[4 + k] for k, name in enumerate(SCALING)})
        return outcome(filter, system, da.Gaussian(MEAN + p[7], 0.5 + p[8]))

    assert_slopes(loss, 9)


@pytest.mark.parametrize("rank", [2, N], ids=["singular", "full"])
@pytest.mark.parametrize(
    "kind", [da.UKF, partial(da.AdaptiveUKF, threshold=1.0)], ids=["UKF", "AdaptiveUKF"]
)
def test_ties_that_last_for_the_whole_run_and_that_a_parameter_splits(kind, rank):
    """The model shrinks every direction alike and one is observed, so the rest stay tied."""
    turn, spin = np.random.default_rng(3).normal(size=(2, N, N))

    def loss(kind, p):
        system = da.System(0.95 * np.eye(N) + p[0] * turn, H * [[1], [0]] + p[1], obs_error=R)
        return outcome(kind(), system, da.Gaussian(MEAN, da.LowRank((F + p[2] * spin)[:, :rank])))

    expected = jax.jit(jax.grad(partial(loss, da.KF), has_aux=True))(np.zeros(3))[0]
    assert_slopes(partial(loss, kind), 3, expected)
