import jax
import numpy as np
import pytest

from jaxda import bases
from jaxda.core.space.geometry import Grid, LatLon

RNG = np.random.default_rng(0)
SNAPSHOTS = 5 + RNG.normal(size=(40, 12)) @ RNG.normal(size=(12, 12))


def test_it_gives_the_leading_eigenpairs_of_the_sample_covariance():
    basis = bases.pca(SNAPSHOTS, 4)
    values, vectors = np.linalg.eigh(np.cov(SNAPSHOTS.T))
    leading = (vectors * values)[:, -4:] @ vectors[:, -4:].T
    np.testing.assert_allclose(basis.factor @ basis.factor.T, leading, atol=1e-11)
    np.testing.assert_allclose(basis.vectors.T @ basis.vectors, np.eye(4), atol=1e-13)
    np.testing.assert_allclose(basis.variances, values[:-5:-1], rtol=1e-12)
    np.testing.assert_allclose(basis.explained, values[-4:].sum() / values.sum(), rtol=1e-12)
    np.testing.assert_allclose(basis.mean, SNAPSHOTS.mean(0), rtol=1e-13)


def test_a_pytree_is_flattened_as_the_filters_flatten_it():
    tree = {"v": SNAPSHOTS[:, 1:], "a": SNAPSHOTS[:, 0]}
    np.testing.assert_array_equal(bases.pca(tree, 4).vectors, bases.pca(SNAPSHOTS, 4).vectors)


def test_the_randomized_route_finds_the_same_subspace_and_keeps_single_precision():
    rng = np.random.default_rng(1)
    snapshots = rng.normal(size=(150, 100)) / np.arange(1, 101)
    basis = bases.pca(snapshots.astype(np.float32), 5, randomized=True)
    _, values, rows = np.linalg.svd(snapshots - snapshots.mean(0))
    assert {leaf.dtype for leaf in jax.tree.leaves(basis)} == {np.dtype("float32")}
    np.testing.assert_allclose(basis.vectors @ basis.vectors.T, rows[:5].T @ rows[:5], atol=1e-5)
    np.testing.assert_allclose(basis.explained, sum(values[:5] ** 2) / sum(values**2), rtol=1e-5)


def test_many_snapshots_are_never_decomposed_whole_nor_their_covariance_formed():
    program = jax.jit(lambda x: bases.pca(x, 10)).lower(np.zeros((1500, 2000))).as_text()
    assert "2000x30x" in program
    assert "2000x2000x" not in program and "1500x1500x" not in program


def test_cells_of_a_latitude_longitude_grid_count_by_their_area():
    lat = np.array([0.0, 45, 80])
    basis = bases.pca(SNAPSHOTS.reshape(40, 3, 4), 2, LatLon(lat[:, None], [0, 90, 180, 270]))
    root = np.sqrt(np.cos(np.deg2rad(lat))).repeat(4)
    values, vectors = np.linalg.eigh(np.cov((SNAPSHOTS * root).T))
    factor = (vectors * np.sqrt(values))[:, -2:] / root[:, None]
    np.testing.assert_allclose(basis.factor @ basis.factor.T, factor @ factor.T, atol=1e-11)
    np.testing.assert_allclose(basis.explained, values[-2:].sum() / values.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SNAPSHOTS[:5], 5), "at most 4"),
        ((SNAPSHOTS, 13), "at most 12"),
        ((SNAPSHOTS[0], 1), "first axis"),
        ((SNAPSHOTS * np.nan, 1), "finite"),
        ((np.ones((5, 3)), 1), "all alike"),
        ((SNAPSHOTS, 2, Grid(5)), "`geometry` has shape"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bases.pca(*arguments)
