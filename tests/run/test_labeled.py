import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxda as da

TABLE = pd.DataFrame(
    {
        "date": ["2017-03-01", "2017-03-02", "2017-03-02"],
        "station": ["=1+1", "=1+1", "Zürich"],
        "lat": [10.0, 10.0, 47.0],
        "lon": [-20.0, -20.0, 8.0],
        "temp (degC)": [1.0, 2.0, 90.0],
    }
)


@pytest.fixture(scope="module")
def result():
    """A run with a state of six elements, two of them observed."""
    obs = da.io.observations_from(TABLE)
    system = da.System(np.eye(6), da.Select([0, 1]), obs_error=1.0)
    prior = da.Gaussian(np.arange(6.0), 1.0)
    return da.assimilate(da.KF(), system, prior, obs, reject=4.0, save={"cov": True})


def test_dates_names_and_units_reach_a_netcdf_file(result, tmp_path):
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    back = xr.load_dataset(tmp_path / "result.nc")
    assert back["innovation"].sel(time="2017-03-01", station="=1+1") == 1
    assert back["rejected"].sel(time="2017-03-02", station="Zürich")
    assert back["innovation"].attrs["units"] == "degC"
    assert back["mean"].dims == ("time", "state")
    assert_array_equal(back["std"], result.std)
    assert_array_equal(back["cov"], result.saved["cov"])
    assert back["cycle_log_likelihood"].sum() == pytest.approx(float(back["log_likelihood"]))


LAT, LON = np.array([5.0, -5.0]), np.array([0.0, 10.0, 20.0, 30.0])
WET = np.array([[True, False, True, True], [True, True, False, True]])


@pytest.mark.parametrize(
    ("geometry", "dims", "point"),
    [
        (da.Grid(6, spacing=0.5), ("x",), {"x": 2.0}),
        (da.Grid((2, 3)), ("x", "y"), {"x": 1, "y": 1}),
        (da.Grid(3), ("level", "x"), {"level": 1, "x": 1}),
        (da.LatLon(LAT[:, None], LON[:3]), ("lat", "lon"), {"lat": -5, "lon": 10}),
        (da.LatLon(LAT, LON[:3, None]), ("lon", "lat"), {"lat": 5, "lon": 20}),
        (da.LatLon(LAT[:, None], LON, WET), ("lat", "lon"), {"lat": -5, "lon": 10}),
        (da.LatLon(np.arange(6), np.arange(6)), ("place",), {"place": 4}),
        (da.LatLon([10, 47], [-20, 8]), ("level", "station"), {"level": 2, "station": "=1+1"}),
    ],
)
def test_each_geometry_puts_element_4_at_its_place(result, geometry, dims, point):
    shape = (6 // geometry.size, geometry.size) if "level" in dims else (6,)
    layout = da.Gaussian(np.zeros(shape), 1.0).layout
    shaped = dataclasses.replace(
        result,
        geometry=geometry,
        mean=np.reshape(result.mean, (2, *shape)),
        state=dataclasses.replace(result.state, layout=layout),
    )
    mean = shaped.to_xarray()["mean"]
    assert mean.dims == ("time", *dims)
    assert_array_equal(mean.sel(point), [4, 4])
    assert mean.count() == 12


def test_a_sweep_has_a_batch_dimension_and_a_traced_result_is_refused(result):
    sweep = jax.tree.map(lambda leaf: np.stack([leaf] * 3), result).to_xarray()
    assert sweep["mean"].sizes == {"batch_0": 3, "time": 2, "state": 6}
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.eval_shape(lambda traced: traced.to_xarray(), result)
