"""Interpolation in three dimensions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da

rng = np.random.default_rng(0)


def read(geometry, state, locations, **options):
    system = da.System(lambda x, c: x, da.Interpolate(**options), obs_error=0.0, geometry=geometry)
    prior = da.Gaussian(state, 0.0)
    return da.simulate(system, prior, [0], key=jax.random.key(0), locations=locations)[1].values[0]


@pytest.mark.parametrize(("count", "log"), [(2, False), (7, True)])
def test_it_is_linear_in_each_column_and_then_across(count, log):
    levels = np.cumsum(rng.uniform(1, 2, (count, 4)), axis=0)
    levels[:, 1] = levels[::-1, 1]  # this column falls
    field, z = rng.normal(size=(count, 4)), np.log if log else np.asarray
    where = np.c_[rng.uniform(0, 3, 30), rng.uniform(levels.min(0).max(), levels.max(0).min(), 30)]
    order = np.argsort(levels, axis=0).T
    columns = [np.interp(z(where[:, 1]), z(levels[o, k]), field[o, k]) for k, o in enumerate(order)]
    right = [
        np.interp(x, np.arange(4), row)
        for x, row in zip(where[:, 0], np.transpose(columns), strict=True)
    ]
    assert_allclose(read(da.Layers(da.Grid(4), levels, log=log), field, where), right, atol=1e-12)


def test_the_ends_reach_half_a_layer_and_the_surface_ignores_the_level():
    layers = da.Layers(da.Grid(2), [0.0, 10, 30])
    state = {"T": np.array([[1.0, 1], [2, 2], [3, 3]]), "ssh": np.array([7.0, 9])}
    where = np.c_[np.full(6, 0.5), [-4.9, -5.1, 39.9, 40.1, 1e3, np.nan]]
    with pytest.warns(UserWarning, match="2 observations lie outside"):
        values = read(layers, state, where, variable=["T"] * 4 + ["ssh"] * 2)
    assert_array_equal(values, [1, np.nan, 3, np.nan, 8, 8])
    with pytest.raises(ValueError, match="reads a layered leaf"):
        read(layers, state, where[-1:], variable="T")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [1, 3, 2]}, "strictly rise"),
        ({"levels": [1, 1]}, "strictly rise"),
        ({"levels": np.ones((2, 5))}, r"\(L,\) or \(L, 4\)"),
        ({"levels": [0, 1], "log": True}, "positive"),
        ({"levels": [0, 1], "surface": [1, 2]}, "`surface` has shape"),
    ],
)
def test_bad_levels_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        da.Layers(da.Grid(4), **options)


def test_a_result_is_labeled_with_levels_and_kinds():
    layers = da.Layers(da.LatLon([[0.0], [10.0]], [0.0, 10.0, 20.0]), [850, 500], log=True)
    system = da.System(lambda x, c: x, da.Interpolate("T"), obs_error=1.0, geometry=layers)
    prior = da.Gaussian({"T": np.zeros((2, 2, 3)), "ps": np.zeros((1, 2, 3))}, 1.0)
    obs = da.Observations([0, 1], [1.0, 2.0], locations=[[5, 5, 700]], kinds="sonde")[:1]
    data = da.assimilate(da.EKF(), system, prior, obs).to_xarray()
    assert data.T_mean.dims == ("time", "level", "lat", "lon")
    assert data.level.values.tolist() == [850, 500] and data.kind.values.tolist() == ["sonde"]
    assert data.station_level.values.tolist() == [700]
