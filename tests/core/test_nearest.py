import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import jaxda as da
from jaxda.core.space.nearest import nearest
from jaxda.core.space.stencils import host_stencil


def test_the_search_finds_what_comparing_every_pair_does():
    rng = np.random.default_rng(0)
    points, targets = rng.normal(size=(1003, 2)) ** 3, 3 * rng.normal(size=(200, 2))
    squares = ((targets[:, None] - points) ** 2).sum(axis=2)
    search = lambda at: nearest(KDTree(points), at, 4)  # noqa: E731
    for found, distances in (search(targets), jax.jit(search)(targets)):
        assert_array_equal(found, np.argsort(squares)[:, :4])
        assert_allclose(distances, np.sort(squares)[:, :4])


def test_land_on_a_curved_grid_is_outside_even_beside_a_lake():
    y, x = np.indices((12, 12))
    wet = (x < 3) | ((x == 11) & (y == 6))
    geometry = da.Points(np.stack([x + 0.1 * y, y - 0.1 * x], axis=-1), wet)
    at = np.array([[2.0, 6], [2.6, 6], [3, 6], [6.5, 6.5], [11, 6]])
    inside = host_stencil(geometry, at @ [[1, -0.1], [0.1, 1]]).inside
    assert inside.tolist() == [True, True, False, False, True]
