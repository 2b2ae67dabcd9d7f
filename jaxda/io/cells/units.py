"""Directions and vertical coordinates, where their names and units say enough."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxda.core.base.units import conversion, convert, spelled
from jaxda.io.cells.names import plain

_DATUMS = {"height": "ground", "altitude": "sea", "height_above_mean_sea_level": "sea"}


def period(name: str, unit: str, standard_name: str = "") -> float:
    """A whole turn in the unit of a direction, such as the wind's, and 0 for any other variable."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", standard_name or name))
    named = re.search(
        r"(^|_)(direction|[a-z]{0,4}dir\d*|wd|mwd|swd|wwd|gdr|heading|bearing|azimuth)(_|$)", words
    )
    if re.search(r"(^|_)(spread|std|sd|stdev|deviation|error|nadir)(_|$)", words):
        return 0.0
    if spelled(unit) == "degree" and unit.lower().endswith(("t", "true")):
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
        if is_in_the_sea(pressure) and length.positive:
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


def is_in_the_sea(pressure: Vertical) -> bool:
    """Whether a pressure is the water's, by its standard name or else by its being in decibars."""
    if pressure.standard_name:
        return pressure.standard_name.startswith("sea_water_pressure")
    return spelled(pressure.units) == "dbar"
