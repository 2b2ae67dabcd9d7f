"""Files saved in other ways read the same, and damaged ones are refused by name."""

import gzip
import random
import re
import warnings

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxda as da
from jaxda.io.disk.classic import check_classic
from tests.io.formats.samples import DART, NDBC, argo, ioda

TEXTS = pytest.mark.parametrize("text", [DART, NDBC], ids=["dart", "ndbc"])
SAVED = {
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "lower case": str.lower,
    "upper case": str.upper,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def assert_same(obs, other):
    assert (obs.names, obs.units) == (other.names, other.units)
    for name in ("times", "values", "variances", "locations"):
        assert_array_equal(getattr(obs, name), getattr(other, name))


@TEXTS
def test_other_ways_to_save_a_text(read, text):
    expected = read(text)
    for saved in SAVED.values():
        assert_same(read(saved(text)), expected)


def test_ndbc_through_a_spreadsheet(read):
    assert_same(read(re.sub(" +", ",", NDBC)), read(NDBC))
    assert_same(read(re.sub(" +", ";", NDBC).replace(".", ",")), read(NDBC))


def test_a_dart_file_cut_anywhere_is_refused(read):
    for end in range(len(" obs_sequence"), len(DART) - 2):
        with pytest.raises(ValueError, match=r"table.csv: This DART file is .*cut short"):
            read(DART[:end])


def test_an_ndbc_file_cut_within_its_last_row_is_refused(read):
    for end in range(NDBC.rindex("2015") + 1, len(NDBC) - 1):
        with pytest.raises(ValueError, match=r"table.csv: This NDBC file is cut short"):
            read(NDBC[:end])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0\xff", "binary DART"),
        (DART.replace("num_obs: 3", "num_obs: 999999999999", 1), "max_cells"),
        (DART.replace("num_copies: 2", "num_copies: 999999999"), "cut short"),
        (DART.replace("\n 2\n", "\n 999999999\n"), "line 6 .* a kind's name"),
        (DART.replace("kind\n7", "kind\n8"), "the number of a kind"),
        (DART.replace("280.5", "28O.5"), "line 13 holds '28O.5'"),
        (DART.replace("0.785", "45.785"), "in radians"),
        (DART.replace("loc3d", "loc3Dxyz"), "'loc3d' or 'loc1d'"),
        (NDBC.replace("06 30", "06 31"), "line 3.*no valid time"),
        (NDBC.replace("17.5", "17.x"), "line 3, column 'WTMP'"),
        (NDBC.replace("17.5", "17 .5"), "Line 3 has 11 cells"),
        (gzip.compress(NDBC.encode())[:-9], "cut short"),
    ],
    ids=lambda item: item[:20] if len(item) < 40 and isinstance(item, str) else "",
)
def test_garbled_text(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content)


@TEXTS
def test_a_text_past_the_limit(read, text):
    for content in (text, gzip.compress(text.encode())):
        read(content, max_bytes=len(text))
        with pytest.raises(ValueError, match="max_bytes"):
            read(content, max_bytes=len(text) - 1)


@pytest.mark.parametrize(("make", "value"), [(argo, "TEMP"), (ioda, "t")])
def test_netcdf_formats_cut_or_past_the_limit(tmp_path, make, value):
    path = make(tmp_path / "whole.nc")
    with pytest.raises(ValueError, match=r"whole.nc: The \w+ file has .*max_cells=2"):
        da.io.read_observations(path, value=value, max_cells=2)
    data = path.read_bytes()
    for end in np.linspace(8, len(data) - 40, 12).astype(int):
        (cut := tmp_path / f"cut{end}.nc").write_bytes(data[:end])
        with pytest.raises(ValueError, match=r"cut\d+.nc is damaged or cut short"):
            da.io.read_observations(cut, value=value)


@pytest.mark.parametrize(("dim", "name"), [("Location", "ObsValue/t"), ("TIME", "TIME")])
def test_a_small_file_that_declares_a_trillion_values_is_not_loaded(tmp_path, dim, name):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension(dim, 10**12)
        file.createGroup("MetaData")
        file.createVariable(name, "f4", (dim,), chunksizes=[10])
    with pytest.raises(ValueError, match="1,000,000,000,000 cells"):
        da.io.read_observations(tmp_path / "a.nc")


@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("types", [["i2"], ["i1", "i2", "f8"]])
def test_a_classic_file_that_lacks_one_byte_or_has_a_garbled_count(tmp_path, version, types):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=f"NETCDF3_{version}") as file:
        file.title = "odd"
        file.createDimension("time", None)
        for name, kind in zip(["time", "a", "b"], types, strict=False):
            file.createVariable(name, kind, ("time",))[:] = [1, 2, 3, 4]
    data = path.read_bytes()
    check_classic(path)
    count = data.index(b"odd") - 4
    for damaged in (data[:-1], data[:count] + b"\x7f" + data[count + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="shorter than its header declares"):
            da.io.read_observations(path)


def mutated(text, rng):
    pieces = re.split(r"(\s+)", text)
    strays = ["", "\n", " ", "nan", "inf", "-1", "1e400", "9" * 30, "0.5", "\0", "é", '"', "#", ","]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        pieces[at] = rng.choice([rng.choice(strays), rng.choice(pieces), pieces[at][:-1]])
    return "".join(pieces)


@TEXTS
@pytest.mark.parametrize("count", [60, pytest.param(3000, marks=pytest.mark.slow)])
def test_fuzzed_text_is_read_or_refused_by_name(read, text, count):
    rng, refused = random.Random(0), 0
    for _ in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            try:
                read(mutated(text, rng))
            except ValueError as error:
                assert re.search(r"table.csv: ['`A-Z].*[.?]$", str(error), re.DOTALL)
                refused += 1
    assert 0 < refused < count
