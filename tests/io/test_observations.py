import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da

LONG = """time,Station,Latitude,Longitude,temp (degC),error
2017-03-02,s10,10N,170W,3,0.5
2017-03-01,s10,10N,170W,1,0.5
2017-03-01,s2,-5,20,2,2
"""


def days(*texts):
    return np.array(texts, "datetime64[us]")


def test_a_long_table(read):
    obs = read(LONG)
    assert (obs.names, obs.units) == (("s2", "s10"), "degC")
    assert_array_equal(obs.times, days("2017-03-01", "2017-03-02"))
    assert_array_equal(obs.values, [[2, 1], [nan, 3]])
    assert_array_equal(obs.variances, [[4, 0.25], [nan, 0.25]])
    assert_array_equal(obs.locations, [[-5, 20], [10, -170]])
    assert_array_equal(read(LONG.replace("error", "variance")).variances[0], [2, 0.5])


@given(st.integers(0, 1000))
def test_any_order_of_rows_gives_the_table_that_they_came_from(seed):
    rng = np.random.default_rng(seed)
    wide = np.where(rng.random((5, 4)) < 0.3, nan, rng.normal(size=(5, 4)))
    time, station = np.indices(wide.shape).reshape(2, -1)
    frame = pd.DataFrame({"time": time, "station": station, "value": wide.ravel()})
    rows = np.concatenate([rng.permutation(20), rng.integers(20, size=5)])
    assert_array_equal(da.io.observations_from(frame.iloc[rows]).values, wide)


def test_sensors(read):
    assert read("t,station,value\n1,007,1\n1,NA,2\n1,7,3\n").names == ("007", "7", "NA")
    assert read("t,lat,lon,sst\n1,5,2.5,1\n2,-5,2,2\n").names == ("-5 2", "5 2.5")
    assert read("t,station,depth,value\n1,A,10,1\n1,A,0,2\n1,B,0,3\n").names == (
        ("A at 0", "A at 10", "B")
    )
    assert read("t,station,variable,value\n1,A,u,1\n1,A,v,2\n").names == ("A u", "A v")
    assert read("t,station,u,v\n1,A,1,2\n", value=["v", "u"]).values.tolist() == [[2, 1]]
    assert read("t,id,value\n1,7,1\n2,8,2\n").names == ("7", "8")
    assert read("t,id,value\n1,1,1\n2,2,2\n").names == ("value",)
    assert read("t,x,y,z\n1,2,3,4\n").names == ("x", "y", "z")
    assert read("t,y,x,value\n1,2,3,4\n").locations.tolist() == [[3, 2]]
    assert read("t,station,level\n1,A,4\n").values.tolist() == [[4]]
    assert read("t,a,a_std,b,b_std\n1,2,3,4,5\n").variances.tolist() == [[9, 25]]
    places = {"b": (3, 4), "a": (1, 2)}
    assert read("t,a,b\n1,2,3\n", locations=places).locations.tolist() == [[1, 2], [3, 4]]
    assert read(LONG, where={"station": "S2"}).names == ("s2",)


def test_a_moving_station_has_a_track_and_a_fixed_one_fills_its_blanks(read):
    head = "t,station,lat,lon,value\n"
    ship = read(head + "1,A,0,359,1\n2,A,0,3,3\n")
    assert ship.locations.tolist() == [[[0, 359]], [[0, 3]]]
    assert read(head + "1,A,0,359,1\n2,A,0,3,3\n", bin=10).locations[0, 0, 1] % 360 == 1
    assert read(head + "1,A,0,350,1\n2,A,0,-10,3\n").locations.shape == (1, 2)
    assert read(head + "1,A,,,1\n2,A,4,5,3\n").locations.tolist() == [[4, 5]]
    with pytest.warns(UserWarning, match="1 value with no position, first on line 3"):
        assert_array_equal(read(head + "1,A,4,5,1\n1,B,,,3\n").values, [[1, nan]])


def test_a_value_without_its_error_is_not_taken_as_exact(read):
    with pytest.warns(UserWarning, match="no error"):
        assert_array_equal(read("t,value,error\n1,2,\n2,3,1\n").values, [[nan], [3]])


def test_mixed_units_are_reported(read):
    with pytest.warns(UserWarning, match="'C', 'F'"):
        assert read("t,station,value,unit\n1,A,1,C\n1,B,2,F\n").units is None


def test_bins(read):
    table = "time,value,error\n2017-01-05,1,1\n2017-01-31T23:00,3,1\n2017-03-01,7,1\n"
    obs = read(table, bin="month")
    assert_array_equal(obs.times, days("2017-01", "2017-02", "2017-03"))
    assert_array_equal(obs.values[:, 0], [2, nan, 7])
    assert_array_equal(obs.variances[:, 0], [0.5, nan, 1])
    assert read(table, bin="12h").values[53, 0] == 3
    assert read(table, bin=["2017-01-01", "2017-02-20"]).values.tolist() == [[1], [5]]
    with pytest.warns(UserWarning, match="2 values too far"):
        assert read(table, bin=["2017-02-01"], window="1D").values.tolist() == [[3]]
    numbered = read("t,a\n0.1,1\n0.3,2\n0.35,4\n", bin=0.1)
    assert_allclose(numbered.times, [0.1, 0.2, 0.3])
    assert_array_equal(numbered.values[:, 0], [1, nan, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vlaue": "a"}, "Did you mean `value`"),
        ({"value": "salt"}, "must name one of .*'Station'"),
        ({"repeats": "sum"}, "must be one of"),
        ({"bin": 3}, "times are dates"),
        ({"bin": "1M"}, "'month'"),
        ({"bin": ["2017-03-02", "2017-03-01"]}, "must increase"),
        ({"bin": ["2020-01-01", "2020-01-02"]}, "No observation is near"),
        ({"window": "1D", "bin": "1D"}, "needs `bin`"),
        ({"where": {"station": "s3"}}, "leaves no row"),
        ({"timezone": "Mars"}, "`timezone` must be"),
        ({"encoding": "morse"}, "`encoding` must be"),
        ({"locations": {"s2": (0, 0)}}, "positions of its own"),
    ],
)
def test_bad_keywords(read, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(LONG, **options)


def test_a_table_that_would_expand_too_far_is_refused_with_the_cure():
    count = np.arange(20_000)
    frame = pd.DataFrame({"time": count, "station": count, "value": 1.0})
    with pytest.raises(ValueError, match=r"400,000,000 cells \(3.2 GB\).*`bin=`"):
        da.io.observations_from(frame)
    assert da.io.observations_from(frame, bin=10_000).values.shape == (2, 20_000)
    with pytest.raises(ValueError, match="max_cells"):
        da.io.observations_from(frame[:2], bin=1e-12)


def test_pandas_objects():
    index = pd.date_range("2017-03-01", periods=2, tz="Europe/Paris")
    frame = pd.DataFrame({1: [1.0, 2.0], 2: pd.array([3, None], "Int64")}, index)
    obs = da.io.observations_from(frame)
    assert_array_equal(obs.times, days("2017-02-28T23", "2017-03-01T23"))
    assert_array_equal(obs.values, [[1, 3], [2, nan]])
    stacked = frame.rename_axis(index="time", columns="station").stack()
    assert_array_equal(da.io.observations_from(stacked).values, obs.values)
    monthly = pd.Series([1.0], pd.period_range("2017-03", periods=1, freq="M"))
    assert da.io.observations_from(monthly).times[0] == np.datetime64("2017-03-01")
    with pytest.raises(TypeError, match="read_observations"):
        da.io.observations_from("table.csv")


@pytest.fixture
def stations():
    return xr.Dataset(
        {"temp": (("n", "time"), [[1.5, nan], [2.25, 4.0]], {"units": "K"})},
        {
            "time": xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True),
            "code": ("n", [b"Z", b"A"], {"cf_role": "timeseries_id"}),
            "yy": ("n", [10.0, 20.0], {"units": "degrees_north"}),
            "xx": ("n", [350.0, 5.0], {"standard_name": "longitude"}),
        },
    )


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dims", [("n", "time"), ("time", "n")])
def test_packed_netcdf_in_a_model_calendar(stations, tmp_path, format, dims):
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 2.0, "_FillValue": -1}
    path = tmp_path / "stations.dat"
    stations["temp"] += 10
    stations.transpose(*dims).to_netcdf(path, format=format, encoding={"temp": packing})
    obs = da.io.read_observations(path)
    assert (obs.names, obs.units, str(obs.times[1])) == (("Z", "A"), "K", "2001-02-30 00:00:00")
    assert_array_equal(obs.values, [[11.5, 12.25], [nan, 14]])
    assert_array_equal(obs.locations, [[10, 350], [20, 5]])
    assert da.io.read_observations(path, bin="month").values.tolist() == [[11.5, 13.125]]
    assert str(da.io.read_observations(path, bin="1D").times[1]) == "2001-02-30 00:00:00"

    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(ValueError, match="cut short"):
        da.io.read_observations(path)


def test_gridded_observations_lose_their_land_and_ignore_the_order_of_the_axes():
    values = [[[1.0, nan], [3, 4]], [[5, nan], [nan, 8]]]
    time = ("time", [0, 13], {"units": "months since 2000-01-01"})
    grid = xr.DataArray(
        values, {"time": time, "lat": [10, -10], "lon": [0, 90]}, ("time", "lat", "lon")
    )
    for array in (grid, grid.sortby("lat").T):
        obs = da.io.observations_from(array)
        assert_array_equal(obs.times, days("2000-01-01", "2001-02-01"))
        assert_array_equal(obs.locations, [[-10, 0], [-10, 90], [10, 0]])
        assert_array_equal(obs.values, [[3, 4, 1], [nan, 8, 5]])


@pytest.mark.parametrize(
    "layout",
    [
        ("n", [2, 1], {"sample_dimension": "obs"}),
        ("obs", [0, 0, 1], {"instance_dimension": "n"}),
    ],
)
def test_ragged_netcdf(layout):
    dataset = xr.Dataset(
        {
            "layout": layout,
            "station_name": ("n", ["A", "B"]),
            "lat": ("n", [1.0, 2.0]),
            "lon": ("n", [3.0, 4.0]),
            "time": ("obs", [1.0, 2.0, 2.0]),
            "sst": ("obs", [5.0, 6.0, 7.0]),
            "sst_error": ("obs", [1.0, 2.0, 3.0]),
        }
    )
    obs = da.io.observations_from(dataset)
    assert_array_equal(obs.values, [[5, nan], [6, 7]])
    assert_array_equal(obs.variances, [[1, nan], [4, 9]])
    assert (obs.names, obs.locations.tolist()) == (("A", "B"), [[1, 3], [2, 4]])


def test_netcdf_variables(stations):
    with pytest.raises(ValueError, match=r"'temp', 'temp_max'.*value="):
        da.io.observations_from(stations.assign(temp_max=stations["temp"]))
    bare = stations.drop_vars(["code", "xx", "yy"])
    assert da.io.observations_from(bare).names == ("0", "1")
    bare["temp"].attrs["valid_max"] = 3.0
    with pytest.warns(UserWarning, match="valid_max"):
        assert_array_equal(da.io.observations_from(bare).values, [[1.5, 2.25], [nan, nan]])
