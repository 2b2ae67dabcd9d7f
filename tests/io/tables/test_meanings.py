"""Units, directions, positions and the roles of columns."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.io.cells.units import Vertical
from jaxda.io.disk.netcdf import cf_role, find
from jaxda.io.observations import read_records


def test_records_convert_their_values_levels_and_positions(tmp_path):
    path = tmp_path / "wells.csv"
    path.write_text(
        "site,x (km),y,depth (ft),a (degF),a_error (K),b (hPa),b_error\nA,2,1,10,50,5,3,2\n"
    )
    records = read_records(path, {"value": ["a", "b"]}, need_time=False).in_units(["degC", "Pa"])
    assert_allclose(records.values, [10, 300])
    assert_allclose(records.variances, [25, 200**2])
    assert_allclose(records.levels_in(Vertical("z", "m", "up")), -3.048)
    assert_allclose(records.positions_in(["m", "m"]), [[2000, 1]] * 2)
    with pytest.raises(ValueError, match="'b' are in 'Pa'"):
        records.in_units(["", "m"])


def test_a_sensor_that_changes_its_unit_is_converted(read):
    obs = read("t,station,value,unit,error\n1,A,10,degC,5\n2,A,50,F,9\n")
    assert_allclose([obs.values[:, 0], obs.variances[:, 0]], [[10, 10], [25, 25]])
    assert obs.units == "degC"


def test_a_column_in_another_unit_is_no_error(read):
    text = "time,temp (degC),sigma (kg/m3)\n1,20,24.5\n"
    with pytest.warns(UserWarning, match="sigma.*cannot hold the errors"):
        assert read(text).variances is None
    with pytest.raises(ValueError, match="cannot hold the errors"):
        read(text, error="sigma")
    assert read(text, units={"sigma": "mK"}).variances == pytest.approx(0.0245**2)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("lat (°S),lon (°W)", "30,120"),
        ("lat (degrees),lon [degrees_west]", "-30,120W"),
        ("lat (rad),lon (rad)", f"{-np.pi / 6},{-2 * np.pi / 3}"),
    ],
)
def test_headings_give_the_side_and_unit_of_a_position(read, heading, cells):
    assert_allclose(read(f"t,{heading},a\n1,{cells},2\n").locations, [[-30, -120]])


def test_a_negative_longitude_west_is_reported(read):
    with pytest.warns(UserWarning, match="degrees_east"):
        assert read("t,lat,lon (W),a\n1,0,-120,2\n").locations[0, 1] == -120


def test_directions_are_averaged_around_the_circle(read):
    text = "t,wind_dir,a\n0,350,350\n1,30,30\n"
    assert_allclose(read(text, bin=5).values, [[10, 190]])
    assert_allclose(read(text, bin=5, angles="a").values, [[190, 10]])
    assert_allclose(read("t,heading\n0,170\n1,-150\n", bin=5).values, [[-170]])
    with pytest.warns(UserWarning, match="directions that cancel"):
        assert_array_equal(read("t,wdir\n0,90\n1,270\n", bin=5).values, [[nan]])


def test_roles_in_doubt(read, tmp_path):
    with pytest.warns(UserWarning, match="'wmo_id' looks like an identifier"):
        assert read("time,wmo_id,sst\n1,41001,20\n").names == ("sst",)
    with pytest.raises(ValueError, match="'height', 'temp'"):
        read("time,station,height,temp\n1,a,2,\n")
    with pytest.warns(UserWarning, match="time or a temperature"):
        read("station,T,S\na,20.5,35\n")
    with pytest.raises(ValueError, match="time or a temperature"):
        read_records(tmp_path / "table.csv", {}, need_time=False)
    assert read("T,a\n0,1\n1,1\n2,1\n").times.tolist() == [0, 1, 2]


def test_mm_is_a_month_a_minute_or_rain(read):
    obs = read("yyyy,mm,dd,hh,mm,ss,temp\n2020,2,3,4,5,6,7\n")
    assert (obs.times[0], obs.names) == (np.datetime64("2020-02-03T04:05:06"), ("temp",))
    assert read("year,month,day,hour,mm\n2020,2,3,4,5\n").names == ("mm",)


def test_a_file_that_declares_its_gaps_keeps_minus_99():
    flux = xr.DataArray([12.0, -99, 14], {"time": [0.0, 1, 2]}, name="flux")
    assert da.io.observations_from(flux.assign_attrs(valid_range=[-1e3, 1e3])).values[1] == -99
    with pytest.warns(UserWarning, match="was kept"):
        assert da.io.observations_from(flux.assign_attrs(_FillValue=1e35)).values[1] == -99


def test_days_as_floats_stay_in_their_hour():
    days, since = 25567 + np.array([9.5, 10 - 1e-9]) / 24, "days since 1950-01-01"
    array = xr.DataArray([1.0, 2.0], {"time": ("time", days, {"units": since})}, "time")
    frame = pd.DataFrame({f"time ({since})": days, "a": [1.0, 2.0]})
    for data in (array, frame):
        assert da.io.observations_from(data, bin="1h").values.tolist() == [[1], [2]]


def test_cf_coordinates():
    north = {"units": "degrees_north"}
    dataset = xr.Dataset(
        {
            "TLAT": ("n", [1.0], north),
            "ULAT": ("n", [2.0], north),
            "u": ("n", [0.0], {"coordinates": "ULAT"}),
            "heat": ("n", [0.0], {"positive": "down", "units": "W m-2"}),
            "zg": ("n", [0.0], {"standard_name": "geopotential_height"}),
            "clock": ("n", [0.0], {"units": "seconds since 1970-01-01"}),
        }
    )
    assert find(dataset, "lat", {"n"}, of="u") == "ULAT"
    roles = [cf_role(name, dataset[name].variable) for name in ("heat", "zg", "clock")]
    assert roles == [None, None, "time"]


@pytest.mark.extended
def test_a_file_that_xarray_holds_open_can_be_read_again(tmp_path):
    stations = {"station": np.array(["a", "bb"], object), "time": [0.0, 1.0]}
    xr.Dataset({"sst": (("time", "station"), np.ones((2, 2)))}, stations).to_netcdf(tmp_path / "a")
    program = (
        "import sys, xarray, jaxda\n"
        "held = xarray.open_dataset(sys.argv[1])\n"
        "for _ in range(4): jaxda.io.read_observations(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "a"], check=True)
