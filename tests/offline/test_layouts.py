"""What members in the layouts of real models predict. The records are withheld, to be quick."""

import numpy as np
import pytest
import xarray as xr

import jaxda as da
from jaxda.offline.fates import Selection
from jaxda.offline.settings import Settings
from jaxda.offline.update import update_files

pytestmark = pytest.mark.filterwarnings("ignore:No observation is left", "ignore:Left out")
Y, X = np.indices((3, 4))
YX, ZYX, ONES = ("y", "x"), ("z", "y", "x"), np.ones((3, 4))
PLACES = {"lat": (YX, 10.0 + Y + 0.01 * X), "lon": (YX, 20.0 + X)}
SEA = X < 2
HERE, COAST, LAND = "11.01,21", "11.01,21.4", "11.02,22"


@pytest.fixture
def forecast(tmp_path):
    def predict(dataset, header, *rows, spread=1.0, name="v", **choices):
        paths = [tmp_path / f"{k}.nc" for k in range(2)]
        for path, sign in zip(paths, (-1, 1), strict=True):
            shifted = dataset[name].copy(data=dataset[name].values + sign * spread)
            dataset.assign({name: shifted}).to_netcdf(path)
        lines = [f"station,lat,lon,{header}", *(f"s{k},{row}" for k, row in enumerate(rows))]
        (tmp_path / "obs.csv").write_text("\n".join(lines))
        selection = Selection(withhold=[f"s{k}" for k in range(len(rows))])
        if header.startswith("level"):  # which might be a tide gauge's value
            choices["reading"] = {"level": header.split(",")[0]}
        settings = Settings(da.LETKF(), selection, error_std=1.0, overwrite=True, **choices)
        table = update_files(paths, [tmp_path / "obs.csv"], tmp_path / "out", settings).table
        predict.table = table
        return pytest.approx(table["forecast"].tolist(), nan_ok=True)

    return predict


@pytest.mark.parametrize(
    ("mask", "values", "choices"),
    [
        ("tmask", SEA.astype("i1"), {}),
        ("KMT", 40 * SEA, {}),
        ("LANDMASK", 1.0 - SEA, {}),
        ("XLAND", 2.0 - SEA, {}),
        ("water", 1.0 * SEA, {"mask": ["water"]}),
        ("other", ONES, {"land": 0.0}),
    ],
)
def test_land_is_left_out(forecast, mask, values, choices):
    dataset = xr.Dataset({"v": (YX, 20.0 * SEA), mask: (YX, values)}, PLACES)
    assert forecast(dataset, "v", f"{COAST},0", f"{LAND},0", spread=SEA, **choices) == [20, np.nan]


def test_the_air_over_land_is_kept_and_bare_zeros_are_reported(forecast):
    dataset = xr.Dataset({"v": (YX, 280 * ONES), "LANDMASK": (YX, 1.0 - SEA)}, PLACES)
    assert forecast(dataset, "v", f"{LAND},0") == [280]
    with pytest.warns(UserWarning, match="`land=0`"):
        forecast(xr.Dataset({"v": (YX, 20.0 * SEA)}, PLACES), "v", f"{COAST},0", spread=SEA)


def test_values_errors_and_levels_are_converted(forecast):
    levels = ("z", [1e5, 5e4], {"units": "Pa", "positive": "down"})
    field = (ZYX, np.array([290.0, 250])[:, None, None] * ONES, {"units": "K"})
    dataset = xr.Dataset({"v": field}, PLACES | {"z": levels})
    assert forecast(dataset, "level (hPa),v (degF)", f"{HERE},750,32") == [270]
    assert forecast.table.loc[0, ["value", "error"]].tolist() == pytest.approx([273.15, 5 / 9])
    expected = 290 - 40 * np.log(0.75) / np.log(0.5)
    assert forecast(dataset, "level (hPa),v", f"{HERE},750,0", log_levels=True) == [expected]
    with pytest.raises(ValueError, match="cannot be converted"):
        forecast(dataset, "depth (m),v", f"{HERE},750,0")


S, C, H, ETA, HC = np.array([-0.9, -0.5, -0.1]), np.array([-0.8, -0.3, -0.02]), 200.0, 2.0, 20.0
G1 = HC * S + (H - HC) * C
SONG = 0.6 * np.sinh(3 * S) / np.sinh(3) + 0.4 * (np.tanh(3 * (S + 0.5)) / 2 / np.tanh(1.5) - 0.5)
OCEAN = "s: z eta: zeta depth: h depth_c: hc"


@pytest.mark.parametrize(
    ("standard", "terms", "header", "levels"),
    [
        ("ocean_sigma_coordinate", "sigma: z eta: zeta depth: h", "depth (m)", -S * (H + ETA)),
        ("ocean_s_coordinate_g1", f"{OCEAN} C: C", "depth (m)", -G1 * (1 + ETA / H)),
        (
            "ocean_s_coordinate_g2",
            f"{OCEAN} C: C",
            "depth (m)",
            -(ETA + H) * (HC * S + H * C) / (HC + H),
        ),
        (
            "ocean_s_coordinate",
            f"{OCEAN} a: a b: b",
            "depth (m)",
            -(ETA + HC) * S - (H - HC) * SONG,
        ),
        (
            "atmosphere_hybrid_sigma_pressure_coordinate",
            "ap: ap b: bs ps: ps",
            "level (hPa)",
            100 - 990 * C,
        ),
        (
            "atmosphere_hybrid_height_coordinate",
            "a: top b: bs orog: h",
            "level (km)",
            3 * S + 3 - 0.2 * C,
        ),
    ],
)
def test_parametric_levels_follow_the_conventions(forecast, standard, terms, header, levels):
    variables = {"h": (YX, H + 10 * (X - 1)), "zeta": (YX, ETA * ONES), "hc": HC, "a": 3, "b": 0.4}
    variables |= {"C": ("z", C), "bs": ("z", -C), "ps": (YX, 99e3 * ONES, {"units": "Pa"})}
    variables |= {"ap": ("z", [100.0] * 3, {"units": "hPa"}), "top": ("z", 3000 * (S + 1))}
    z = ("z", S, {"standard_name": standard, "formula_terms": terms})
    field = (ZYX, np.arange(3.0)[:, None, None] * ONES)
    dataset = xr.Dataset(variables | {"v": field}, PLACES | {"z": z})
    between = 0.25 * levels[0] + 0.75 * levels[1]
    assert forecast(dataset, f"{header},v", f"{HERE},{between},0") == [0.75]


def test_wrf_heights_pressures_and_temperatures(forecast):
    def column(dim, values, **attrs):
        return (dim, *YX), np.array(values, float)[:, None, None] * ONES, attrs

    faces = {"XLAT_U": 10.0 + np.indices((3, 5))[0], "XLONG_U": 19.5 + np.indices((3, 5))[1]}
    units = {"XLAT_U": "degree_north", "XLONG_U": "degree_east"}
    dataset = xr.Dataset(
        {
            "T": column("bottom_top", [0, 10], description="perturbation potential temperature"),
            "P": column("bottom_top", [100, 100]),
            "PB": column("bottom_top", [89900, 79900]),
            "PH": column("bottom_top_stag", [0, 0, 0]),
            "PHB": (("bottom_top_stag", *YX), 9.81 * (100 * X + 1e3 * np.arange(3)[:, None, None])),
            "U": (("bottom_top", "y", "x_stag"), np.arange(2.0)[:, None, None] * np.ones((3, 5))),
        },
        PLACES | {k: (("y", "x_stag"), v, {"units": units[k]}) for k, v in faces.items()},
    )
    assert forecast(dataset, "level (m),U", "11,21.5,900,0", name="U") == [0.25]
    table = ("level (hPa),T (K)", f"{HERE},800,300")
    with pytest.raises(ValueError, match="observes=T=air_temperature"):
        forecast(dataset, *table, name="T")
    assert forecast(dataset, *table, name="T", observes="air_temperature") == [310 * 0.8 ** (2 / 7)]


def test_level_numbers_are_no_meters_and_one_level_is_no_column(forecast):
    dataset = xr.Dataset({"v": (ZYX, np.arange(3.0)[:, None, None] * ONES)}, PLACES)
    dataset = dataset.rename(z="k")
    assert forecast(dataset, "level,v", f"{HERE},2,0") == [2]
    with pytest.raises(ValueError, match="only as 'k, counted from 0'"):
        forecast(dataset, "depth (m),v", f"{HERE},2,0")
    top = dataset.isel(k=1).assign_coords(depth=((), 50.0, {"units": "cm"}))
    assert forecast(top, "depth (m),v", f"{HERE},3,0", f"{COAST},30,0") == [1, np.nan]


def test_standard_names_match_kinds_or_refuse_them(forecast):
    variables = {"v": (YX, ONES, {"standard_name": "eastward_wind"}), "w": (YX, 2 * ONES)}
    dataset = xr.Dataset(variables, PLACES)
    assert forecast(
        dataset, "eastward_wind,w", f"{HERE},0,0", reading={"value": ["eastward_wind", "w"]}
    ) == [1, 2]
