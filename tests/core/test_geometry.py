import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da

LAT, LON = np.array([10.0, 0.0, -10.0]), np.arange(0.0, 360, 30)


def interpolate(state, geometry, locations, **options):
    system = da.System(lambda x, cycle: x, da.Interpolate(**options), geometry=geometry)
    prior = da.Gaussian(state, 0.0)
    return da.simulate(system, prior, [1.0], key=np.zeros(2, "uint32"), locations=locations)[
        1
    ].values[0]


@pytest.mark.parametrize(
    ("a", "b"), [((0, 359.5), (0, 0.5)), ((0, 179.5), (0, -179.5)), ((89.5, 0), (89.5, 180))]
)
def test_one_degree_across_the_seam_and_the_pole(a, b):
    assert_allclose(da.LatLon([0.0], [0.0]).distance(a, b), 6371 * np.pi / 180, 1e-12)


def test_a_grid_wraps_along_its_periodic_axes_alone():
    grid = da.Grid((10, 10), spacing=(1, 2), periodic=(False, True))
    assert_allclose(grid.distance([0, 0], [9, 18]), np.hypot(9, 2))


def test_interpolation_is_exact_for_a_bilinear_field():
    grid, at = da.Grid((4, 5), spacing=(1, 0.5)), np.array([[0.3, 1.7], [3, 2], [0, 0]])
    field = lambda y, x: 1 + 2 * y - x + x * y  # noqa: E731
    assert_allclose(interpolate(field(*grid.coordinates.T).reshape(4, 5), grid, at), field(*at.T))


def test_interpolation_crosses_a_periodic_edge():
    assert_allclose(
        interpolate(np.arange(4.0), da.Grid(4, periodic=True), [3.25, -0.25, 9]), [2.25, 0.75, 1]
    )


def test_interpolation_crosses_the_seam_in_either_convention_with_descending_latitude():
    field = LAT[:, None] + np.arange(12.0)
    values = interpolate(field, da.LatLon(LAT[:, None], LON), [[5, 345], [5, -15], [-2, 45]])
    assert_allclose(values, [10.5, 10.5, -0.5])


def test_beside_a_coast_only_the_sea_counts_and_inland_is_left_out():
    sea = np.ones((3, 12), bool)
    sea[:, 1:3] = False
    state = (LAT[:, None] + np.arange(12.0))[sea]
    with pytest.warns(UserWarning, match="2 observations lie outside the domain"):
        values = interpolate(state, da.LatLon(LAT[:, None], LON, sea), [[5, 20], [0, 45], [11, 0]])
    assert_allclose(values, [5, np.nan, np.nan])


def test_a_regional_grid_does_not_wrap_around_the_world():
    geometry = da.LatLon(LAT[:, None], [170.0, 180.0, -170.0])
    with pytest.warns(UserWarning, match="sensor 1"):
        values = interpolate(np.tile([1.0, 2, 4], (3, 1)), geometry, [[0, 185], [0, 0]])
    assert_allclose(values, [3, np.nan])


def test_scattered_places_are_read_exactly_at_a_place_and_evenly_between():
    square = da.Points([[0, 0], [0, 1], [1, 0], [1, 1.0]])
    assert_allclose(interpolate(np.array([1.0, 2, 3, 6]), square, [[1, 0], [0.5, 0.5]]), [3, 3])


def test_each_sensor_may_read_its_own_variable_and_level():
    state = {"t": np.arange(6.0).reshape(2, 3), "s": -np.arange(3.0), "k": 1.0}
    values = interpolate(state, da.Grid(3), [0.5, 0.5], variable=["t", "s"], level=[1, 0])
    assert_allclose(values, [3.5, -0.5])
    with pytest.raises(ValueError, match="`variable`"):
        interpolate(state, da.Grid(3), [0.5])
    with pytest.raises(ValueError, match="`level`"):
        interpolate(state, da.Grid(3), [0.5], variable="t")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_points_on_straight_axes_interpolate_linearly(transposed, masked):
    x, y = np.meshgrid(0.5 + np.arange(5.0), [9.0, 7, 6, 2], indexing="xy" if transposed else "ij")
    mask = x < 4 if masked else None
    geometry = da.Points(np.stack([x, y], -1), mask)
    field = (10 * x + x * y)[... if mask is None else mask]
    at = np.array([[1.25, 3.0], [3.0, 8.5], [4.8, 6.0]])
    system = da.System(lambda x, c: x, da.Interpolate(), geometry=geometry)
    with pytest.warns(UserWarning, match="outside the domain"):
        _, obs = da.simulate(
            system, da.Gaussian(field, 0.0), [0], key=jax.random.key(0), locations=at
        )
    assert_allclose(obs.values[0], [16.25, 55.5, np.nan], 1e-12)
