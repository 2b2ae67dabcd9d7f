import numpy as np
import pytest

from jaxda import bases
from jaxda.bases.graph import neighbor_graph
from jaxda.bases.markov import _misfit, _operator, _smallest
from jaxda.core.space.geometry import Grid, LatLon, Points

RING = Grid(120, periodic=True)


def ring_precision(gamma, kappa, alpha):
    identity = np.eye(len(kappa))
    difference = np.roll(identity, 1, axis=1) - identity
    stiffness = difference.T @ np.diag((kappa + np.roll(kappa, -1)) / 2) @ difference
    return np.linalg.matrix_power(stiffness + gamma * identity, alpha) / gamma ** (alpha - 1)


def draw(precision, count):
    noise = np.random.default_rng(0).normal(size=(len(precision), count))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T


@pytest.mark.parametrize("alpha", [1, 2, 3])
def test_the_misfit_and_its_gradient_are_the_dense_likelihoods(alpha):
    rng = np.random.default_rng(0)
    samples, log_ratio, direction = rng.normal(size=(5, 120)), *rng.normal(size=(2, 120))
    value, slope, gamma = _misfit(neighbor_graph(RING), samples, alpha, log_ratio)

    def dense(step=0.0, gamma=gamma):
        precision = ring_precision(gamma, gamma * np.exp(log_ratio + step * direction), alpha)
        return (np.sum(samples @ precision * samples) - 5 * np.linalg.slogdet(precision)[1]) / 2

    np.testing.assert_allclose(value + samples.size / 2, dense(), rtol=1e-10)
    np.testing.assert_allclose(slope @ direction, (dense(1e-5) - dense(-1e-5)) / 2e-5, rtol=1e-6)
    assert dense() < min(dense(gamma=0.99 * gamma), dense(gamma=1.01 * gamma))


def test_a_varying_smoothness_is_recovered_with_its_eigenpairs():
    kappa = 2 * np.exp(np.sin(2 * np.pi * np.arange(120) / 120))
    basis = bases.gmrf(draw(ring_precision(0.2, kappa, 2), 200), 9, RING)
    np.testing.assert_allclose(basis.parameters["kappa"], kappa, rtol=0.15)
    np.testing.assert_allclose(basis.parameters["gamma"], 0.2, rtol=0.15)
    fitted = ring_precision(float(basis.parameters["gamma"]), basis.parameters["kappa"], 2)
    values, vectors = np.linalg.eigh(fitted)
    leading = (vectors / values)[:, :9] @ vectors[:, :9].T
    np.testing.assert_allclose(basis.factor @ basis.factor.T, leading, atol=1e-9)


def test_a_constant_fit_follows_the_units_of_the_values_and_of_the_grid():
    snapshots = draw(ring_precision(0.2, np.full(120, 2.0), 2), 30)
    plain = bases.gmrf(snapshots, 9, RING, variation=0)
    scaled = bases.gmrf(1e-6 * snapshots, 9, Grid(120, 1000.0, periodic=True), variation=0)
    assert np.ptp(plain.parameters["kappa"]) == 0
    np.testing.assert_allclose(scaled.parameters["kappa"], 1e18 * plain.parameters["kappa"], 1e-2)
    np.testing.assert_allclose(scaled.variances, 1e-12 * plain.variances, rtol=1e-2)


def test_every_copy_of_a_repeated_eigenvalue_is_found_on_a_torus():
    operator = _operator(neighbor_graph(Grid((20, 20), periodic=True)), np.full(400, 3.0))
    exact = np.linalg.eigvalsh(operator.toarray())
    np.testing.assert_allclose(_smallest(operator, 21)[0], exact[:21], rtol=1e-10)


@pytest.mark.parametrize("kind", ["plane", "sphere", "grid"])
def test_a_few_modes_keep_a_smooth_field_on_any_geometry(kind):
    rng = np.random.default_rng(0)
    places = np.r_[np.zeros((2, 2)), rng.uniform(-10, 10, (78, 2))]  # two coincide
    geometry = {
        "plane": Points(places),
        "sphere": LatLon(places[:, 0], places[:, 1] % 360),
        "grid": Grid((8, 10), spacing=2.0),
    }[kind]
    places = geometry.coordinates if kind == "grid" else places
    snapshots = rng.normal(size=(20, 2)) @ np.sin(places.T / 8) + 0.02 * rng.normal(size=(20, 80))
    assert bases.gmrf(snapshots, 8, geometry).explained > 0.93


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`alpha` is 0"):
        bases.gmrf(np.eye(120), 3, RING, alpha=0)
    with pytest.raises(ValueError, match="`rank` is 121"):
        bases.gmrf(np.eye(120), 121, RING)
    with pytest.raises(ValueError, match="no two distinct places"):
        bases.gmrf(np.eye(3), 1, Points([1.0, 1.0, 1.0]))
