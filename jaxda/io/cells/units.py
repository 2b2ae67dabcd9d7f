"""Converting units and vertical coordinates, where their names say enough."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float

from jaxda.io.cells.names import plain

if TYPE_CHECKING:
    import pint

_DEGREE = r"(?:°|º|deg(?:rees?)?\.?)[ _]?"
_SPELLINGS = {  # what Pint lacks, or takes for something else: "mb" would be a millibarn
    rf"(?:{_DEGREE})?(?:c|celsius|centigrade)|℃": "degC",
    rf"(?:{_DEGREE})?(?:f|fahrenheit)|℉": "degF",
    rf"(?:{_DEGREE})?(?:k|kelvins?)": "K",
    rf"{_DEGREE}(?:t|true)?": "degree",
    r"psu|pss(?:[-_ ]?78)?": "psu",
    r"1(?:\.0?)?e-0?3|0?\.001": "1e-3",
    r"hpa|mb|mbar|millibars?": "hPa",
    r"db|dbar|decibars?": "dbar",
    r"pa": "Pa",
    r"m|meters?|metres?|gpm": "m",
    r"km": "km",
    r"m/s(?:ec)?|mps|m ?s(?:\^|\*\*)?-1": "m/s",
    r"kts?|knots?": "knot",
    r"kph|kmh|km/hr?": "km/hour",
    r"cfs": "ft3/s",
    r"%|percent|pct": "percent",
    r"1|1\.0?|\(0 ?- ?1\)|fraction|dimensionless|unitless": "1",
}
_ALIKE = [{"psu", "1"}, {"psu", "1e-3"}, {"psu", "ppt"}, {"1e-3", "ppt"}, {"1e-3", "g/kg"}]
_TERM = re.compile(r"[ .*·]*(/)? *((?:[^\W\d]|°)+)(?:\^|\*\*)?\(?([-+]?\d)?\)?")
_DATUMS = {"height": "ground", "altitude": "sea", "height_above_mean_sea_level": "sea"}
_RAISED = str.maketrans("⁻¹²³⁴−", "-1234-")


def spelled(unit: str | None) -> str:
    """One spelling for the commonest units, such as "degC". Any other is returned as it is."""
    return _spelled(" ".join(str(unit or "").split()))


@lru_cache(maxsize=1024)
def _spelled(unit: str) -> str:
    if unit in ("dB", "Mb", "MB"):  # only letter case tells these from pressures
        return unit
    known = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, unit, re.IGNORECASE))
    return next(known, unit)


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=1024)
def _parsed(unit: str, power: int = 1) -> "pint.Unit | None":
    """A product of powers, as in "kg m-3" or "W/m^2". Pint is given names, never expressions."""
    import pint

    registry, text = _registry(), spelled(unit).translate(_RAISED)
    text = text[1:] if text == "1" or text.startswith("1/") else text
    terms = list(_TERM.finditer(text)) if len(text) < 80 else []
    if not unit or "".join(term[0] for term in terms) != text:
        return None
    if any(re.fullmatch(r"C|F|dB\w*|decibel\w*|Np|octave|decade", term[2]) for term in terms):
        return None  # C may be a coulomb, a degree or carbon, and logarithms do not scale
    product = " * ".join(
        f"{term[2]} ** {power * int(term[3] or 1) * (-1 if term[1] else 1)}" for term in terms
    )
    try:
        return registry.parse_units(product)
    except (pint.PintError, ValueError, TypeError, AttributeError):
        return None


def is_known(unit: str) -> bool:
    """Whether a text is a unit that can be converted or compared."""
    return spelled(unit) in _SPELLINGS.values() or _parsed(unit) is not None


def conversion(source: str, target: str, *, power: int = 1) -> tuple[float, float] | None:
    """The scale and offset from one unit to a power of another, or None if there are none.

    Two spellings of one unit give (1, 0), even if the unit is unknown. So does practical salinity,
    in "psu" and in "1e-3" or "1".
    """
    pair = {spelled(source), spelled(target)}
    bare = {re.sub(r"[ _*^]", "", unit) for unit in pair}
    if (power == 1 and len(bare) == 1) or pair in _ALIKE:
        return 1.0, 0.0
    start, end = _parsed(source), _parsed(target, power)
    if start is None or end is None:
        alike = power == 1 and len({unit.casefold() for unit in pair}) == 1
        return (1.0, 0.0) if alike else None
    registry = _registry()
    (size, root), (other_size, other_root) = map(registry.get_root_units, (start, end))
    if root != other_root:
        return None  # unlike dimensions, root units tell an angle from a ratio
    scale = float(np.divide(size, other_size))  # pyright: ignore
    return float(f"{scale:.15g}"), float(f"{registry.convert(0.0, start, end):.13g}")


def convert(
    values: Float[np.ndarray, "*n"],
    source: str | None,
    target: str | None,
    *,
    difference: bool = False,
    what: str = "The observations",
) -> Float[np.ndarray, "*n"]:
    """Values in another unit. Where either unit is not stated, they are returned as they are.

    Args:
        values: In the unit `source`.
        source: As a file spells it.
        target: The unit wanted.
        difference: Whether the values are errors or anomalies, which take no offset.
        what: How an error message begins.

    Raises:
        ValueError: If the two units are unknown, or measure different things.
    """
    if not source or not target:
        return values
    if (found := conversion(source, target)) is None:
        raise ValueError(
            f"{what} are in {source!r}, which cannot be converted to {target!r}. Convert them or, "
            "if the file's label is wrong, give the right one with `units=`."
        )
    scale, offset = found
    return values if found == (1, 0) else values * scale + (0 if difference else offset)


def period(name: str, unit: str, standard_name: str = "") -> float:
    """A whole turn in the unit of a direction, such as the wind's, and 0 for any other variable."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", standard_name or name))
    named = re.search(
        r"(^|_)(direction|[a-z]{0,4}dir\d*|wd|mwd|swd|wwd|gdr|heading|bearing|azimuth)(_|$)", words
    )
    if re.search(r"(^|_)(spread|std|sd|stdev|deviation|error|nadir)(_|$)", words):
        return 0.0
    if re.fullmatch(rf"{_DEGREE}(t|true)", unit, re.IGNORECASE):
        return 360.0
    turns = {"degree": 360.0, "": 360.0} | dict.fromkeys(["rad", "radian", "radians"], 2 * np.pi)
    return turns.get(spelled(unit), 0.0) if named else 0.0


@dataclass(frozen=True)
class Vertical:
    """What a set of levels is measured in.

    Attributes:
        name: Of the column or variable, for messages.
        units: As the file spells them, or "" if it does not say. Levels that are only numbered, or
            are in a model's own coordinate, have "1".
        positive: The way in which the levels grow, or None if the file does not say.
        standard_name: CF's, or "". It tells "sea_water_pressure" from "air_pressure", and "height"
            above the ground from "altitude".
    """

    name: str
    units: str = ""
    positive: Literal["up", "down"] | None = None
    standard_name: str = ""

    @property
    def quantity(self) -> Literal["length", "pressure", "other"] | None:
        """What the units measure, or None if there are none."""
        unit = spelled(self.units)
        if unit in ("", "1"):
            return "other" if unit else None
        if unit in ("Pa", "hPa", "dbar"):  # Pint takes a while to load
            return "pressure"
        if conversion(unit, "m"):
            return "length"
        return "pressure" if conversion(unit, "Pa") else "other"

    def __str__(self) -> str:
        details = [self.units, f"positive {self.positive}" if self.positive else ""]
        return f"{self.name!r} ({', '.join(filter(None, details)) or 'no unit'})"


def vertical_of(
    name: Hashable, attrs: Mapping[Any, object], levels: Float[np.ndarray, "*n"] | None = None
) -> Vertical:
    """A vertical coordinate, from its CF attributes or else from its name.

    A depth grows downward and a height upward. But if no attribute says so and the `levels` of a
    "depth" are negative, its direction is left open.
    """
    standard, positive = str(attrs.get("standard_name", "")), str(attrs.get("positive", "")).lower()
    if positive not in ("up", "down"):
        words = plain(standard or name)
        down = re.search(r"dep(th|h)|pres|^plev", words)
        up = re.search(r"height|altitude|elevation", words)
        below = levels is not None and (levels < 0).any() and not (levels > 0).any()
        positive = "down" if down and not below else "up" if up and not down else ""
    direction = "up" if positive == "up" else "down" if positive == "down" else None
    return Vertical(str(name), str(attrs.get("units", "")).strip(), direction, standard)


def convert_levels(
    levels: Float[np.ndarray, " n"],
    source: Vertical,
    target: Vertical,
    latitudes: Float[np.ndarray, " n"] | None = None,
) -> Float[np.ndarray, " n"]:
    """Levels in another vertical coordinate.

    Units are converted, and depths and heights change sign. Sea pressure and depth are converted by
    TEOS-10, which needs `latitudes`. A unit or direction that one side omits is the other's.

    Raises:
        ValueError: If that is not enough, as between meters and air pressure or level numbers.
    """
    kinds = (source.quantity, target.quantity)
    datums = {_DATUMS.get(side.standard_name) for side in (source, target)} - {None}
    if set(kinds) == {"length", "pressure"} and latitudes is not None:
        pressure, length = (source, target) if kinds[0] == "pressure" else (target, source)
        if _is_in_the_sea(pressure) and length.positive:
            import gsw

            sign = 1.0 if length.positive == "up" else -1.0
            if source is pressure:
                heights = gsw.z_from_p(convert(levels, source.units, "dbar"), latitudes)
                return convert(sign * heights, "m", target.units)
            heights = sign * convert(levels, source.units, "m")
            pressures = gsw.p_from_z(np.minimum(heights, 0), latitudes) - np.maximum(heights, 0)
            return convert(pressures, "dbar", target.units)
    elif len(datums) < 2 and (None in kinds or conversion(source.units, target.units)):
        opposed = {source.positive, target.positive} == {"up", "down"}
        flipped = opposed and set(kinds) <= {"length", None}
        return convert(-levels if flipped else levels, source.units, target.units)
    raise ValueError(
        f"The levels in {source} cannot be converted to the vertical coordinate {target}. Name "
        "another column with `level=`, choose rows with `where=`, or correct a wrong label with "
        "`units=` or `positive=`."
    )


def _is_in_the_sea(pressure: Vertical) -> bool:
    if pressure.standard_name:
        return pressure.standard_name.startswith("sea_water_pressure")
    return spelled(pressure.units) == "dbar"
