"""Exact limits on Lorenz II: on a small ring and, marked slow, on the published experiment."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da


def small():
    sensors = np.arange(0, 24, 2)
    system = da.System(da.models.LorenzII(24, 3, 8.0, dt=0.05), da.Select(sensors), obs_error=1.0)
    start = da.Gaussian(np.full(24, 4.0), 9.0)
    truth, obs = da.simulate(system, start, 0.05 * np.arange(1, 31), key=jax.random.key(0))
    return system, da.Gaussian(np.zeros(24), 1.0), obs, truth, truth


def published():
    twin = da.cases.get("lorenz2").twin()
    return twin.system, twin.prior, twin.obs, twin.truth, twin.extras["snapshots"]


@pytest.fixture(scope="module", params=[small, pytest.param(published, marks=pytest.mark.slow)])
def ring(request):
    system, prior, obs, truth, snapshots = request.param()
    system, n = system.replace(model_error=0.1), truth.shape[1]
    cycle = jax.tree.map(lambda rows: rows[0], obs.cycles())

    def model(x):
        return system.dynamics(x, cycle)

    def means(filter, cycles=None, model_error=0.1):
        changed = system.replace(model_error=model_error)
        return da.assimilate(filter, changed, prior, obs[:cycles], throw=False).mean

    return SimpleNamespace(
        n=n,
        means=means,
        truth=truth,
        values=np.asarray(obs.values),
        H=np.eye(n)[system.observe.indices],
        linearize=jax.jit(lambda x: (model(x), jax.jacfwd(model)(x))),
        basis=np.linalg.svd(snapshots - snapshots.mean(0), full_matrices=False)[2][:12].T,
        center=np.asarray(snapshots.mean(0)),
    )


def dense_filter(ring, P, offset=None, project=False):
    """The filter with every covariance written out and inverted."""
    x, Psi, G, rows = np.zeros(ring.n), np.linalg.inv(P.T @ P), ring.H @ P, []
    for y in ring.values:
        forecast, M = map(np.asarray, ring.linearize(x))
        C = M @ P @ Psi @ P.T @ M.T + 0.1 * np.eye(ring.n)
        weighted = np.linalg.solve(P.T @ C @ P, P.T) if project else np.linalg.solve(C, P).T
        origin = forecast if offset is None else offset
        Psi = np.linalg.inv(weighted @ P + G.T @ G)
        x = origin + P @ Psi @ (weighted @ (forecast - origin) + G.T @ (y - ring.H @ origin))
        rows.append(x)
    return np.array(rows)


KINDS = {
    "centered": lambda basis, center: da.SubspaceEKF(basis=basis),
    "offset": lambda basis, center: da.SubspaceEKF(basis=basis, offset=center),
    "projected": lambda basis, center: da.ROKF(basis=basis),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_dense_formula_and_only_the_span_matters(ring, kind):
    offset = ring.center if kind == "offset" else None
    expected = dense_filter(ring, ring.basis, offset, project=kind == "projected")
    mixed = ring.basis @ np.random.default_rng(0).normal(size=(12, 12))
    for basis in (ring.basis, mixed):
        assert_allclose(ring.means(KINDS[kind](basis, ring.center)), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_complete_basis_gives_the_extended_kalman_filter(ring, kind):
    whole = np.linalg.qr(np.random.default_rng(0).normal(size=(ring.n, ring.n)))[0]
    cycles = None if kind == "centered" else 50
    found = ring.means(KINDS[kind](whole, ring.center), cycles)
    assert_allclose(found, ring.means(da.EKF(), cycles), rtol=0, atol=1e-8)


def test_close_sigma_points_give_the_tangent(ring):
    found = ring.means(da.SubspaceUKF(basis=ring.basis, spread=1e-4))
    assert_allclose(found, ring.means(da.SubspaceEKF(basis=ring.basis)), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_long_run_in_the_model_error(ring):
    means = functools.partial(ring.means, da.SubspaceEKF(basis=ring.basis), 100)

    def loss(model_error):
        return jnp.mean((means(model_error) - ring.truth[:100]) ** 2)

    assert_allclose(jax.grad(loss)(0.1), (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6, rtol=1e-5)
