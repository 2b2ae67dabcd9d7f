"""Kinds, levels and offsets from a file, and back into one."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.io.formats.samples import DART, argo


def test_kinds_and_levels(read, tmp_path):
    obs = read(DART)
    assert obs.kinds == ("SONDE_T", "SONDE_U", "SONDE_T")
    assert (obs.levels.tolist(), obs.level_units) == ([85000, 50000, 50000], "Pa")
    assert read(DART, to_units={"pressure": "hPa"}).levels.tolist() == [850, 500, 500]
    floats = da.io.read_observations(argo(tmp_path / "a"), value="TEMP", to_units={"PRES": "m"})
    assert (floats.level_units, floats.positive) == ("m", "down")
    assert_allclose(floats.levels, 0.9937 * np.array([5, 50, 6, 61, 201]), rtol=1e-3)
    assert read("t,a\n1,2\n").levels is None


def test_a_window_keeps_each_record_and_its_time(read):
    text = "time,a,b\n2020-01-01T03:00,1,\n2020-01-01T06:00,2,5\n2020-01-01T13:30,3,6\n"
    obs = read(text, window="6h", time_unit="hour")
    assert obs.times.astype("datetime64[h]").astype(str).tolist() == [
        f"2020-01-01T{hour}" for hour in ("06", "12", "18")
    ]
    assert (obs.names, obs.kinds) == (("a", "a #2", "b"), ("a", "a", "b"))
    assert_array_equal(obs.values, [[1, 2, 5], [nan] * 3, [3, nan, 6]])
    assert_allclose(obs.offsets, [[-3, 0, 0], [0] * 3, [-4.5, 0, -4.5]])
    counted = read("t,a\n0.25,1\n0.25,3\n0.3,4\n", window=0.1, repeats="mean")
    assert counted.values.tolist() == [[2, 4]]
    assert_allclose([*counted.times, *counted.offsets[0]], [0.3, -0.05, 0], atol=1e-12)


def test_layers_read_a_files_levels_and_offsets(read):
    text = "t,station,x,depth,value\n0.5,a,1,15,0\n1,b,0,10,0\n"
    obs = read(text, window=1)
    geometry = da.Layers(da.Grid(2), [10.0, 20.0])
    model = lambda x, cycle: x + 100 * cycle.dt  # noqa: E731
    system = da.System(model, da.Interpolate(), obs_error=1.0, geometry=geometry)
    members = np.array([[1.0, 2], [3, 4]]) + np.array([-1, 1])[:, None, None]
    result = da.assimilate(da.ETKF(), system, da.Ensemble(members), obs)
    assert_allclose(result.innovation, [[-53, -101]])
    moving = da.Observations([1, 2], np.ones((2, 1)), levels=[[5], [6]])
    assert moving[1:].levels.tolist() == [[6]]


def departures(obs):
    rejected = np.asarray(obs.values) == 250
    before = np.where(rejected, nan, 0 * obs.values + 2)
    result = SimpleNamespace(rejected=rejected, geometry=None)
    return SimpleNamespace(result=result, o_minus_b=before, o_minus_a=before / 4)


@pytest.mark.parametrize("format", ["dart", "ioda"])
def test_what_is_written_reads_back(read, tmp_path, format):
    obs, path = read(DART, window="1D"), tmp_path / "feedback"
    da.io.write_feedback(path, obs, departures(obs), format=format)
    again = da.io.read_observations(path, window="1D", accept="all")
    order = [again.names.index(name) for name in obs.names]
    assert_array_equal(again.times, obs.times)
    for name in ("values", "variances", "offsets", "levels"):
        assert_allclose(getattr(again, name)[..., order], getattr(obs, name), rtol=1e-15)
    with pytest.warns(UserWarning, match="left out 1 value"):
        assert 250 not in da.io.read_observations(path).values
    if format == "dart":
        prior = da.io.read_observations(path, value="prior ensemble mean", accept=0, window="1D")
        assert_array_equal(prior.values, [[278.5, -17, nan]])
    else:
        with netCDF4.Dataset(path) as file:
            assert [file[f"{k}/SONDE_U"][1] for k in ("ombg", "oman", "EffectiveQC")] == [2, 0.5, 0]
    with pytest.raises(FileExistsError):
        da.io.write_feedback(path, obs, departures(obs), format=format)


def test_feedback_that_a_format_cannot_hold(read, tmp_path):
    for text, format, message in [
        ("t,a,error\n1,2,3\n", "dart", "`locations`"),
        ("t,lat,lon,a,error\n1,2,3,4,5\n", "ioda", "dates"),
        ("t,x,value,error\n1,2,3,4\n", "dart", "from 0 to 1"),
    ]:
        obs = read(text)
        with pytest.raises(ValueError, match=message):
            da.io.write_feedback(tmp_path / "a", obs, departures(obs), format=format)
    assert not (tmp_path / "a").exists()


def test_a_run_refuses_observations_in_another_unit_than_the_field(read):
    sst = ("member", "lat", "lon"), np.arange(12.0).reshape(3, 2, 2), {"units": "K"}
    prior, geometry = da.io.fields_from(xr.Dataset({"sst": sst}, {"lat": [0, 1], "lon": [0, 1]}))
    system = da.System(lambda x, cycle: x, da.Interpolate(), obs_error=1.0, geometry=geometry)
    with pytest.raises(ValueError, match=r"'degC', but 'sst' is in 'K'.*to_units='K'"):
        da.assimilate(da.ETKF(), system, prior, read("t,lat,lon,sst (degC)\n1,0,0,20\n"))
