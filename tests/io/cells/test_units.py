import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.core.base.units import conversion, convert
from jaxda.io.cells.units import Vertical, convert_levels, period, vertical_of


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("degrees_Celsius", "K", 283.15),
        ("C", "deg F", 50),
        ("m s**-1", "cm/s", 1000),
        ("kt", "m s-1", 18520 / 3600),
        ("mb", "Pa", 1000),
        ("kg/m³", "g cm-3", 0.01),
        ("degC/m", "K km-1", 10_000),
        ("%", "1", 0.1),
        ("PSU", "1e-3", 10),
        ("psu", "1", 10),
        ("widgets", "Widgets", 10),
        ("", "K", 10),
    ],
)
def test_units_as_files_spell_them(source, target, expected):
    assert convert(np.array(10.0), source, target) == pytest.approx(expected, rel=1e-12)


def test_a_difference_takes_no_offset():
    assert convert(np.array(9.0), "degF", "K", difference=True) == pytest.approx(5)
    assert conversion("cm2", "m", power=2) == pytest.approx((1e-4, 0))


@pytest.mark.parametrize(
    "pair", [("m", "Pa"), ("degree", "1"), ("dB", "1"), ("1e-3", "1"), ("9**9**9**9", "m")]
)
def test_unlike_units_are_refused(pair):
    with pytest.raises(ValueError, match="`units=`"):
        convert(np.ones(1), *pair)


def test_directions_are_known_by_name_or_unit():
    assert [period(*it) for it in [("WDIR", ""), ("windDirection", "deg"), ("x", "degT")]] == [
        360
    ] * 3
    assert period("dir", "rad") == 2 * np.pi
    assert not any(period(*it) for it in [("t", "degrees"), ("dir", "W m-2"), ("dir_std", "deg")])


def test_levels():
    depth, z = vertical_of("depth", {"units": "km"}), Vertical("z", "m", "up")
    assert convert_levels(np.array([0.2]), depth, z) == [-200]
    assert vertical_of("depth", {}, np.array([-5.0, 0])).positive is None
    air = vertical_of("level", {"units": "hPa"})
    assert convert_levels(np.array([850.0]), air, Vertical("plev", "Pa", "down")) == [85000]
    ground, sea = (vertical_of("z", {"standard_name": name}) for name in ("height", "altitude"))
    for source, target in [(air, z), (z, Vertical("k", "1")), (ground, sea)]:
        with pytest.raises(ValueError, match="cannot be converted"):
            convert_levels(np.ones(1), source, target, np.zeros(1))


def test_sea_pressure_meets_the_unesco_check_value():
    pressure, depth = Vertical("PRES", "decibar"), Vertical("depth", "m", "down")
    meters = convert_levels(np.array([10_000.0]), pressure, depth, np.array([30.0]))
    assert_allclose(meters, 9712.653, rtol=2e-4)
    assert_allclose(convert_levels(meters, depth, pressure, np.array([30.0])), 10_000)
