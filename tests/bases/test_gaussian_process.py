import functools

import numpy as np
import pytest
from scipy import optimize

from jaxda import bases
from jaxda.bases.snapshots import distances
from jaxda.core.space.geometry import Grid, LatLon, Points

RNG = np.random.default_rng(0)
GEOMETRIES = {
    "ring": (Grid(40, periodic=True), 3.0),
    "channel": (Grid((5, 24), spacing=(2.0, 1.0), periodic=(False, True)), 2.0),
    "points": (Points(RNG.uniform(0, 10, (40, 2))), 3.0),
    "sphere": (LatLon(RNG.uniform(-30, 30, 40), RNG.uniform(-30, 30, 40)), 2000.0),
}


@functools.cache
def apart(geometry):
    return distances(geometry, geometry.coordinates[:, None], geometry.coordinates[None])


def kernel(geometry, variance, length, nugget):
    return variance * np.exp(-((apart(geometry) / length) ** 2)) + nugget * np.eye(geometry.size)


def draw(geometry, length, count=30):
    root = np.linalg.cholesky(kernel(geometry, 4.0, length, 0.1))
    return 3 + np.random.default_rng(1).normal(size=(count, geometry.size)) @ root.T


@pytest.mark.parametrize(("geometry", "length"), GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_fit_maximizes_the_dense_likelihood_and_gives_its_eigenpairs(geometry, length):
    snapshots = draw(geometry, length)
    anomalies = snapshots - snapshots.mean()

    def misfit(logs):
        matrix = kernel(geometry, *np.exp(logs))
        solved = np.linalg.solve(matrix, anomalies.T)
        return np.linalg.slogdet(matrix)[1] + np.sum(anomalies.T * solved) / len(snapshots)

    basis = bases.gaussian_process(snapshots, 7, geometry)
    fitted = [float(basis.parameters[name]) for name in ("variance", "length", "nugget")]
    best = optimize.minimize(misfit, np.log([4, length, 0.1]), tol=1e-3).x
    np.testing.assert_allclose(fitted, np.exp(best), rtol=5e-3)
    matrix, vectors = kernel(geometry, *fitted), np.asarray(basis.vectors)
    np.testing.assert_allclose(basis.variances, np.linalg.eigvalsh(matrix)[:-8:-1], rtol=1e-9)
    np.testing.assert_allclose(matrix @ vectors, vectors * basis.variances, atol=1e-9)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(7), atol=1e-12)
    lost = np.sum((anomalies - anomalies @ vectors @ vectors.T) ** 2) / np.sum(anomalies**2)
    np.testing.assert_allclose(basis.explained, 1 - lost, rtol=1e-10)


def test_given_parameters_are_kept_and_units_do_not_matter():
    ring, snapshots = GEOMETRIES["ring"][0], draw(*GEOMETRIES["ring"])
    plain = bases.gaussian_process(snapshots, 5, ring, nugget=0.5).parameters
    tiny = bases.gaussian_process(1e-8 * snapshots, 5, ring, nugget=0.5e-16).parameters
    np.testing.assert_allclose(plain["nugget"], 0.5)
    np.testing.assert_allclose(tiny["variance"] * 1e16, plain["variance"], rtol=1e-5)


def test_layers_get_vectors_in_proportion_to_their_variance():
    ring, snapshots = GEOMETRIES["ring"][0], draw(*GEOMETRIES["ring"])
    state = {"a": 0.01 * snapshots, "b": np.stack([snapshots + 7, 0.3 + 0 * snapshots], axis=1)}
    basis, single = (bases.gaussian_process(x, 5, ring) for x in (state, snapshots))
    np.testing.assert_allclose(basis.factor[40:80], single.factor, atol=1e-5)
    mean = snapshots.mean()
    np.testing.assert_allclose(basis.mean[::40], [0.01 * mean, mean + 7, 0.3])


def test_a_huge_ring_needs_no_snapshots_and_ranks_vanishing_modes_by_smoothness():
    basis = bases.gaussian_process(None, 61, Grid(20_000, periodic=True), length=1500.0)
    assert np.abs(np.fft.rfft(basis.vectors, axis=0)[31:]).max() < 1e-9
    np.testing.assert_allclose(basis.explained, 1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`length` must be given"):
        bases.gaussian_process(None, 3, Grid(10))
    with pytest.raises(ValueError, match="Use `gmrf`"):
        bases.gaussian_process(None, 3, Grid(5000), length=1.0)
    with pytest.raises(ValueError, match="`length` is -1"):
        bases.gaussian_process(None, 3, Grid(10), length=-1.0)
    with pytest.raises(ValueError, match="must end in the shape of `geometry`"):
        bases.gaussian_process({"u": np.eye(10), "f": np.ones(10)}, 3, Grid(10))
    with pytest.raises(ValueError, match="constant"):
        bases.gaussian_process(np.ones((4, 10)), 3, Grid(10))
    with pytest.raises(TypeError, match="`geometry`"):
        bases.gaussian_process(np.eye(10), 3, 10)
