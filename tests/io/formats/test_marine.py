"""Argo, OceanSITES, IMOS and NDBC."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.io.observations import read_records
from tests.io.formats.samples import NDBC, argo

DEPTH = {"units": "m", "positive": "down", "standard_name": "depth"}


def test_argo_values_levels_and_flags_follow_the_data_mode(tmp_path):
    path = argo(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match=r"'PSAL_QC' left out 1 value: 1 flagged 4 \(bad\)"):
        records = read_records(path, {"value": ["temp", "psal"]})
    assert_array_equal(records.values, [25, 20, 24.5, 19.5, 12.5, 35, 34, 36.5, nan, 32.5])
    assert_array_equal(records.levels[:5], [5, 50, 6, 61, 201])
    assert records.variances is None and set(records.sensors.stations) == {"690"}
    assert "'TEMP' is adjusted in 1 of 2 profiles." in records.notes
    assert_array_equal(read_records(path, {"value": "PSAL_RAW"}).values, [35, 34, 36, 33, 32])
    with pytest.raises(ValueError, match=r"'TEMP', 'PSAL'.*`value=`"):
        read_records(path, {})


def test_argo_parameters_may_have_modes_of_their_own(tmp_path):
    path = argo(tmp_path / "a.nc", "DD", own_modes="RARRDR")
    records = read_records(path, {"value": ["TEMP", "PSAL"]})
    assert_array_equal(records.values, [25.5, 20.5, 24, 19, 12, 35, 34, 36, 33, 32])
    assert_array_equal(records.levels[:5], [5, 50, 6, 61, 201])


def test_argo_errors_and_the_flags_of_a_place(tmp_path):
    path = argo(tmp_path / "a.nc", "DD")
    assert_array_equal(read_records(path, {"value": "TEMP"}).variances, [0.25**2] * 5)
    surfaced = read_records(path, {"value": "TEMP", "accept": {"POSITION_QC": 1}})
    assert_array_equal(surfaced.values, [25.5, 20.5, nan, nan, nan])
    with netCDF4.Dataset(path, "r+") as file:
        file["PRES_ADJUSTED_QC"][0, 1] = b"3"
    options = {"value": "TEMP", "accept": {"PRES_QC": 1}}
    assert_array_equal(read_records(path, options).values, [25.5, nan, 24.5, 19.5, 12.5])
    from_file = da.io.read_observations(path, **options)
    assert_array_equal(
        da.io.observations_from(xr.load_dataset(path), **options).values, from_file.values
    )
    with pytest.raises(ValueError, match="data mode 'X'"):
        read_records(argo(tmp_path / "b.nc", "XD"), options)


def mooring(**variables):
    places = {
        "TIME": ("TIME", [0.0, 1, 2], {"units": "days since 1950-01-01"}),
        "LATITUDE": ("LATITUDE", [-30.0], {"units": "degrees_north"}),
        "LONGITUDE": ("LONGITUDE", [150.0], {"units": "degrees_east"}),
    }
    return xr.Dataset(variables, places, {"Conventions": "CF-1.6,IMOS-1.4", "site_code": "PH"})


def test_a_swaying_instrument_is_one_sensor_with_measured_depths(tmp_path):
    data = mooring(
        TEMP=("TIME", [20.0, 21, 22]),
        DEPTH=("TIME", [24.5, 25.5, 90], DEPTH),
        DEPTH_quality_control=("TIME", [1, 1, 4]),
        NOMINAL_DEPTH=((), 25.0, DEPTH),
    )
    older = data.drop_vars("NOMINAL_DEPTH").assign_attrs(instrument_nominal_depth=25.0)
    for dataset in (data, older):
        dataset.to_netcdf(tmp_path / "a.nc")
        records = read_records(tmp_path / "a.nc", {})
        assert (records.sensors.names, records.levels.tolist()) == (["PH"], [24.5, 25.5, 25])
        assert_array_equal(records.positions, [[-30, 150]] * 3)


def test_a_current_profilers_cells_lie_above_it(tmp_path):
    data = mooring(
        UCUR=(("TIME", "HEIGHT_ABOVE_SENSOR"), np.ones((3, 2))),
        HEIGHT_ABOVE_SENSOR=("HEIGHT_ABOVE_SENSOR", [4.0, 12], {"positive": "up", "axis": "Z"}),
        DEPTH=("TIME", [50.0, 51, 52], DEPTH),
        NOMINAL_DEPTH=((), 50.0, DEPTH),
    )
    data.to_netcdf(tmp_path / "a.nc")
    records = read_records(tmp_path / "a.nc", {})
    assert records.sensors.levels.tolist() == [38, 46]
    assert records.levels.tolist() == [46, 38, 47, 39, 48, 40]


def test_a_drifter_with_flags_for_its_positions_and_levels_in_a_variable():
    data = mooring(
        TEMP=(("TIME", "DEPTH"), [[20.0], [21], [22]], {"ancillary_variables": "TEMP_DM"}),
        TEMP_DM=(("TIME", "DEPTH"), [["R"]] * 3, {"flag_values": "R, D"}),
        DEPH=(("TIME", "DEPTH"), [[0.5]] * 3, DEPTH),
        PRES=(("TIME", "DEPTH"), [[0.6]] * 3, {"axis": "Z"}),
        POSITION_QC=("POSITION", [1, 4, 1]),
    ).assign_coords(LATITUDE=[1.0, 2, 3], LONGITUDE=[4.0, 5, 6])
    with pytest.warns(UserWarning, match="'POSITION_QC' left out 1 value"):
        obs = da.io.observations_from(data, value="TEMP")
    assert_array_equal(obs.values[:, 0], [20, nan, 22])
    assert_array_equal(obs.locations[::2, 0], [[1, 4], [3, 6]])
    with pytest.warns(UserWarning, match="no positions were read"):
        da.io.observations_from(data.drop_attrs(deep=False), value="TEMP", level=False, flag=False)


def test_each_variable_of_a_mooring_has_its_own_levels(tmp_path):
    data = mooring(
        TEMP=(("TIME", "DEPTH_T", "LATITUDE"), np.ones((3, 2, 1))),
        TEMP_QC=(("TIME", "DEPTH_T"), np.ones((3, 2))),
        PRES=(("TIME", "DEPTH_T"), np.arange(6.0).reshape(3, 2)),
        AIRT=("TIME", [1.0, 2, 3]),
        POSITION_QC=("POSITION", [7]),
    ).assign_coords(DEPTH_T=("DEPTH_T", [5.0, 9], DEPTH), DEPTH=("DEPTH", [30.0], DEPTH))
    data.to_netcdf(path := tmp_path / "a.nc")
    assert da.io.read_observations(path, value="TEMP", accept=1).names == ("PH at 5", "PH at 9")
    assert read_records(path, {"value": "AIRT"}).levels is None
    with pytest.warns(UserWarning, match="6 flagged 1 .* all of them"):
        da.io.read_observations(path, value="TEMP", accept=2)


def test_instruments_gathered_in_one_file_stay_apart():
    data = xr.Dataset(
        {
            "TEMP": ("OBSERVATION", [20.0, 21, 15]),
            "DEPTH": ("OBSERVATION", [10.5, 11, 9], DEPTH),
            "TIME": ("OBSERVATION", [0.0, 1, 0]),
            "instrument_index": ("OBSERVATION", [0, 0, 1], {"instance_dimension": "INSTRUMENT"}),
            "NOMINAL_DEPTH": ("INSTRUMENT", [10.0, 10], DEPTH),
        },
        attrs=mooring().attrs,
    )
    assert_array_equal(da.io.observations_from(data, value="TEMP").values, [[20, 15], [21, nan]])


@pytest.mark.parametrize("flag", [4, "bad data"])
def test_one_flag_for_a_whole_variable(flag):
    data = mooring(TEMP=("TIME", [20.0, 21, 22], {"QC_indicator": flag}))
    with pytest.warns(UserWarning, match="left out 3 values"):
        assert np.isnan(da.io.observations_from(data).values).all()


def test_each_ndbc_column_has_its_own_code(read):
    obs = read(NDBC)
    assert obs.names == ("WDIR", "WSPD", "PRES", "WTMP", "TIDE")
    assert obs.times[2] == np.datetime64("2015-07-01T00:00")
    expected = [[99, 6.5, 999, 17.5, nan], [nan] * 4 + [1.25], [355, nan, 1001.5, 18, -0.5]]
    assert_array_equal(obs.values, expected)
    placed = read(NDBC, value="wtmp", position=(44.6, -124.3), to_units="K")
    assert (placed.units, placed.locations.tolist()) == ("K", [[44.6, -124.3]])
    assert_allclose(placed.values[:, 0], [290.65, nan, 291.15])
    assert read(NDBC, value="WDIR", bin="year").values[0, 0] == pytest.approx(47)


def test_older_and_other_ndbc_layouts(read):
    old = read("YY MM DD hh WD BAR TIDE\n98 01 02 03 099 9999.0\n98 01 02 04 999 1000.0 2.0\n")
    assert old.times[0] == np.datetime64("1998-01-02T03")
    assert_array_equal(old.values, [[99, nan, nan], [nan, 1000, 2]])
    drifter = read("#YY MM DD hhmm LAT LON WTMP\n2020 01 02 0305 36.5 -99.0 20\n")
    assert drifter.times[0] == np.datetime64("2020-01-02T03:05")
    assert drifter.locations.tolist() == [[36.5, -99]]
    latest = (
        "#STN LAT LON YYYY MM DD hh mm WSPD\n41001 1 2 2020 1 2 3 4 5\nFPSN7 3 4 2020 1 2 3 4 6\n"
    )
    assert read(latest).names == ("41001", "FPSN7")
    waves = read("#YY MM DD hh mm WVHT SwD STEEPNESS\n2020 01 02 03 04 1.5 WNW SWELL\n")
    assert waves.values.tolist() == [[1.5, 292.5]]
    ocean = "#YY MM DD hh mm DEPTH OTMP\n2020 01 02 03 04 1.0 20\n2020 01 02 03 04 9.0 18\n"
    assert read(ocean).names == ("OTMP at 1", "OTMP at 9")
    assert_array_equal(read(NDBC + NDBC).values, read(NDBC).values)
    with pytest.raises(ValueError, match="columns change on line 6"):
        read(NDBC + NDBC.replace("WTMP", "ATMP"))
