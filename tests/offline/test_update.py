import csv

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.io.fields.writing import write_values
from jaxda.offline import report, update
from jaxda.offline.fates import Selection

TABLE = """time,station,lat,lon,depth,temp
2017-03-01,=1+1,0,-45,5,21
2017-03-01,@deep,-30,225,50,9
2017-03-02,between,0,180,27.5,16
2017-03-01,wild,0,90,5,80
2017-03-01,check,0,0,2,20
2017-03-01,check,0,0,2,20
2017-03-01,island,30,90,5,20
2017-03-01,abyss,0,0,900,4
2017-03-01,silent,0,0,5,
2017-04-01,late,0,0,5,20
"""
FATES = ["assimilated"] * 3 + ["rejected", "withheld", "repeat"] + ["outside domain"] * 2
FATES += ["missing", "outside window"]
pytestmark = pytest.mark.filterwarnings("ignore:Left out 2 observations outside the domain")
CHOICES = {"error_std": 1.0, "reject": 4.0, "variables": ["temp", "height", "gain"]}


def run(folder, members, table=TABLE, filter=None, **choices):
    (folder / "obs.csv").write_text(table)
    choices.setdefault("selection", Selection(end="2017-04-01", withhold=["check"]))
    settings = update.Settings(filter or da.LETKF(), **(CHOICES | choices))
    return update.update_files(members, [folder / "obs.csv"], folder / "out", settings).table


def written(folder, ocean, **keywords):
    paths = [folder / f"run{k}" / "restart.nc" for k in range(6)]
    for k, path in enumerate(paths):
        path.parent.mkdir()
        ocean.isel(member=k).to_netcdf(path, **keywords)
    return paths


def kalman_mean(ocean):
    """The analysis mean, with the first three observations' operator written out."""
    temp = ocean["temp"].values
    predicted = [
        (temp[:, 0, 1, 3] + temp[:, 0, 1, 0]) / 2,
        temp[:, 1, 2, 2],
        temp[:, :, 1, 2].mean(1),
    ]
    mean = np.mean(predicted, axis=1)
    weights = (np.transpose(predicted) - mean) @ np.linalg.solve(
        np.cov(predicted) + np.eye(3), [21, 9, 16] - mean
    )
    return ocean.mean("member") + (ocean * xr.DataArray(weights / 5, dims="member")).sum("member")


def test_member_files_get_the_kalman_mean_and_each_observation_its_fate(ocean, tmp_path):
    table = run(tmp_path, written(tmp_path, ocean))
    files = [xr.load_dataset(tmp_path / f"out/run{k}/restart.nc") for k in range(6)]
    analysis = xr.concat(files, "member")
    xr.testing.assert_allclose(analysis.mean("member"), kalman_mean(ocean))
    assert table["fate"].tolist() == FATES
    assert table["line"].tolist() == list(range(2, 12))
    for column, members in [("forecast", ocean), ("analysis", analysis)]:
        withheld = members["temp"].sel(lat=0, lon=0, depth=5)
        assert_allclose(
            table.loc[4, [column, f"{column}_std"]].tolist(),
            [withheld.mean(), withheld.std(ddof=1)],
        )


def test_a_formula_stays_text_and_the_table_can_be_read_again(ocean, tmp_path):
    run(tmp_path, written(tmp_path, ocean))
    with (tmp_path / "out/fates.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["station"] for row in rows[:2]] == ["'=1+1", "'@deep"]
    assert rows[0]["lon"] == "-45.0"
    assert "=1+1" in da.io.read_observations(tmp_path / "out/fates.csv").names


def describe(group):
    def attributes(owner):
        return {name: repr(owner.getncattr(name)) for name in owner.ncattrs()}

    variables = [
        (v.name, v.dtype, v.dimensions, attributes(v), v.filters(), v.chunking())
        for v in group.variables.values()
    ]
    unlimited = {name: dim.isunlimited() for name, dim in group.dimensions.items()}
    return group.data_model, attributes(group), variables, unlimited


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_one_file_keeps_its_variables_attributes_and_encodings(ocean, tmp_path, format):
    ocean = ocean.assign(steps=("member", np.arange(6, dtype="i4"))).assign_attrs(title="run 7")
    packed = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32767}
    encoding = {"temp": packed, "height": {"dtype": "float32", "_FillValue": 1e20}}
    encoding["height"] |= {"zlib": True} if format == "NETCDF4" else {}
    source, target = tmp_path / "all.nc", tmp_path / "out/all.nc"
    stored = ocean.transpose("lon", "member", ...).expand_dims(time=[7.0])
    stored.to_netcdf(source, format=format, encoding=encoding, unlimited_dims=["time"])
    run(tmp_path, [source])
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target) as new:
        assert describe(old) == describe(new)
        assert_array_equal(old["steps"][:], new["steps"][:])
    mean = xr.load_dataset(target).isel(time=0, drop=True).mean("member").transpose(..., "lon")
    xr.testing.assert_allclose(
        mean.drop_vars("steps"), kalman_mean(ocean).drop_vars("steps"), atol=2e-3
    )


def test_values_beyond_the_packed_or_valid_range_are_clipped_and_not_wrapped(tmp_path):
    packed = {"scale_factor": 0.5, "_FillValue": np.int8(-128)}
    variables = {
        "a": ("x", np.zeros(4, "i1"), packed),
        "b": ("x", np.zeros(4), {"valid_min": -1.8}),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "new.nc")
    change = xr.Variable("x", [-99.0, 99.0, 1.3, np.nan])
    with netCDF4.Dataset(tmp_path / "new.nc", "r+") as file:
        clipped = {name: write_values(file[name], {}, change) for name in "ab"}
    new = xr.load_dataset(tmp_path / "new.nc")
    assert clipped == {"a": 2, "b": 1}
    assert new["a"].values.tolist() == [-63.5, 63.5, 1.5, 0]
    assert new["b"].values.tolist() == [-1.8, 99, 1.3, 0]


def test_a_staggered_variable_is_localized_on_its_own_grid(ocean, tmp_path):
    shifted = ("lon_u", [0.0, 135.0, 225.0, 315.0], {"units": "degrees_east"})
    u = ocean["height"].rename(lon="lon_u").assign_coords(lon_u=shifted)
    ocean[["height"]].assign(u=u).to_netcdf(tmp_path / "all.nc")
    filter = da.LETKF(localization=da.GaspariCohn(1000.0))
    table = "lat,lon,height\n0,0,2\n"
    run(
        tmp_path,
        [tmp_path / "all.nc"],
        table,
        filter,
        selection=Selection(),
        variables=None,
        reject=None,
    )
    new = xr.load_dataset(tmp_path / "out/all.nc")
    before = ocean["height"][:, 1, 0]
    expected = before.mean() + (2 - before.mean()) / (1 + 1 / before.var(ddof=1))
    assert_allclose([new[name][:, 1, 0].mean() for name in ("height", "u")], expected)
    assert_array_equal(new["u"][..., 1:], u[..., 1:])


def test_nothing_is_overwritten_unasked_and_a_failure_leaves_the_old_files(
    ocean, tmp_path, monkeypatch
):
    members = written(tmp_path, ocean)
    old = tmp_path / "out/run3/restart.nc"
    old.parent.mkdir(parents=True)
    old.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite"):
        run(tmp_path, members)

    def full_disk(table, path):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(report, "write_table", full_disk)
        run(tmp_path, members, overwrite=True)
    assert [path for path in (tmp_path / "out").rglob("*") if path.is_file()] == [old]
    assert old.read_text() == "old"
    run(tmp_path, members, overwrite=True)
    assert "temp" in xr.load_dataset(old)


@pytest.mark.parametrize(
    ("table", "choices", "message"),
    [
        (TABLE, {"error_std": None}, "`error_std=`"),
        (TABLE, {"selection": Selection(withhold=["nobody"])}, "`withhold` names 'nobody'"),
        (TABLE.replace("temp", "T_25"), {}, "`observes=`"),
        (TABLE.replace("temp", "temp (m)"), {}, "in 'm', which cannot be converted to 'degC'"),
        (TABLE, {"reading": {"level": False, "value": "temp"}}, "`at_level=`"),
        ("time,station,temp\n2017-03-01,check,1\n", {}, "need positions"),
    ],
)
def test_what_cannot_be_told_is_refused_before_anything_is_written(
    ocean, tmp_path, table, choices, message
):
    ocean.to_netcdf(tmp_path / "all.nc")
    with pytest.raises(ValueError, match=message):
        run(tmp_path, [tmp_path / "all.nc"], table, **choices)
    assert not (tmp_path / "out").exists()


def test_members_must_be_distinct_and_share_a_grid(ocean, tmp_path):
    members = written(tmp_path, ocean)
    with pytest.raises(ValueError, match="given twice"):
        run(tmp_path, members + members[:1])
    ocean.isel(member=2).sortby("lat").to_netcdf(members[2])
    with pytest.raises(ValueError, match=r"run2.*'lat' differ"):
        run(tmp_path, members)


@pytest.mark.parametrize(("average", "variance"), [(True, 1.0), (False, 0.5)])
def test_a_station_with_two_records(ocean, tmp_path, average, variance):
    ocean[["height"]].to_netcdf(tmp_path / "all.nc")
    table = "t,lat,lon,height\n1,0,0,1\n2,0,0,3\n"
    choices = {"selection": Selection(average=average), "variables": None, "reject": None}
    with pytest.warns(UserWarning, match="several times, from 1 to 2"):
        fates = run(tmp_path, [tmp_path / "all.nc"], table, **choices)
    before = ocean["height"][:, 1, 0].values
    gain = 1 / (1 + variance / before.var(ddof=1))
    assert_allclose(fates["analysis"], [before.mean() + gain * (2 - before.mean())] * 2)
