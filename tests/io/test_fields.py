import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da


def test_the_order_of_dimensions_and_a_lone_time_do_not_matter(ocean):
    prior, geometry = da.io.fields_from(ocean)
    assert jax.tree.map(np.shape, prior.members) == {
        "temp": (6, 2, 11),
        "height": (6, 11),
        "gain": (6,),
    }
    other, same = da.io.fields_from(ocean.expand_dims(time=[3.0]).transpose("lon", "depth", ...))
    jax.tree.map(assert_array_equal, other.members, prior.members)
    assert_array_equal(same.coordinates, geometry.coordinates)
    assert da.io.fields_from(ocean)[1] == geometry  # so a second call compiles nothing


def test_fields_go_through_a_filter_and_back_onto_their_grid(ocean, tmp_path):
    prior, geometry = da.io.fields_from(ocean)
    system = da.System(lambda x, _: x, da.Interpolate("temp", 0), obs_error=1.0, geometry=geometry)
    seam, coast, pole = [0, -45], [30, 45], [80, 0]
    obs = da.Observations(["2017-03-01"], [[21.0, 19.0, 0.0]], locations=[seam, coast, pole])
    with pytest.warns(UserWarning, match="outside the domain"):
        result = da.assimilate(da.ETKF(), system, prior, obs, save={"members": True})
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    back = xr.load_dataset(tmp_path / "result.nc").isel(time=0, drop=True)

    top = ocean["temp"].values[:, 0]
    predicted = np.stack([(top[:, 1, 3] + top[:, 1, 0]) / 2, top[:, 0, 0]], axis=1)
    innovation = [21, 19] - predicted.mean(0)
    weights = (predicted - predicted.mean(0)) @ np.linalg.solve(
        np.cov(predicted.T) + np.eye(2), innovation
    )
    expected = ocean.mean("member") + (ocean * xr.DataArray(weights / 5, dims="member")).sum(
        "member"
    )
    assert_allclose(back["innovation"], [*innovation, np.nan])
    for name in ocean:
        xr.testing.assert_allclose(back[f"{name}_mean"], expected[name])
        assert back[f"{name}_members"].dims == ocean[name].dims
    assert back["temp_std"].attrs["units"] == "degC"


def test_a_cell_below_the_sea_floor_holds_a_neighbor_and_not_zero(ocean):
    members = np.asarray(da.io.fields_from(ocean, variables="TEMP")[0].members["temp"])
    assert_array_equal(members[:, 1, -1], ocean["temp"].sel(depth=50, lat=0, lon=270))


def test_undecoded_and_undeclared_fill_values_are_land(ocean):
    stored = (ocean["height"] * 100).fillna(-999).astype("int16")
    stored.attrs = {"scale_factor": 0.01, "_FillValue": -999}
    for array in (stored, ocean["height"].fillna(9.96921e36)):
        prior, geometry = da.io.fields_from(array)
        assert_array_equal(geometry.mask, ocean["height"][0].notnull())
        assert_allclose(prior.members["height"][:, 0], ocean["height"][:, 0, 0], atol=0.01)


def test_other_grids():
    values = np.arange(24.0).reshape(2, 3, 4)
    box = xr.Dataset({"h": (("ens", "y", "x"), values)}, {"x": [0, 2, 4, 6], "y": [0, 1, 2]})
    prior, grid = da.io.fields_from(box)
    assert grid.spacing == (2, 1)
    assert_array_equal(prior.members["h"], values.transpose(0, 2, 1))
    assert da.io.fields_from(box.assign_coords(x=box.x + 1))[1].coordinates[3].tolist() == [3, 0]
    curved = box.assign(nav_lat=(("y", "x"), values[0]), nav_lon=(("y", "x"), values[1]))
    assert da.io.fields_from(curved)[1].coordinates[5].tolist() == [5, 17]


def test_faulty_datasets(ocean):
    staggered = ocean.assign(u=ocean["height"].rename(lon="lon_u"))
    staggered["lon_u"].attrs["units"] = "degrees_east"
    for dataset, message in [
        (ocean.rename(member="run"), "`member=`"),
        (ocean.expand_dims(time=2), "2 times"),
        (staggered, "one horizontal grid.*`variables=`"),
        (ocean.where(ocean["member"] != 4), "member 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.io.fields_from(dataset)
    ocean["height"][2, 1, 1] = np.nan
    with pytest.warns(UserWarning, match="1 cell missing in only some"):
        da.io.fields_from(ocean)


@pytest.mark.parametrize("shift", [0.0, -20.3, -22.0, 273.15])
def test_a_valid_range_hides_land_and_no_computed_values(ocean, tmp_path, shift):
    sst = ocean["temp"].isel(depth=0, drop=True)
    sst.fillna(-999).assign_attrs(valid_range=[-1.8, 45.0]).to_netcdf(tmp_path / "sst.nc")
    stored = xr.load_dataarray(tmp_path / "sst.nc")
    computed = stored.where(stored == -999, stored + shift).drop_encoding()
    assert "valid_range" in computed.attrs
    expected = da.io.fields_from(sst + shift)[0].members["temp"]
    assert_array_equal(da.io.fields_from(computed)[0].members["temp"], expected)


def test_a_valid_range_holds_for_all_values_as_stored(ocean, tmp_path):
    sst = ocean["temp"].isel(depth=0, drop=True)
    garbled = sst.fillna(100 + ocean["gain"]).assign_attrs(valid_max=45.0)
    garbled.to_netcdf(tmp_path / "sst.nc")
    members = da.io.fields_from(xr.load_dataarray(tmp_path / "sst.nc"))[0].members["temp"]
    assert_array_equal(members, da.io.fields_from(sst)[0].members["temp"])
