"""The numbers in a table's columns, in the units and signs that their headings give."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.core.base.units import conversion, spelled
from jaxda.io.cells.messages import first_cell, listing
from jaxda.io.cells.missing import split_codes, without_codes
from jaxda.io.cells.names import plain
from jaxda.io.cells.numbers import parse_numbers
from jaxda.io.cells.options import Options
from jaxda.io.cells.text import distinct
from jaxda.io.tables.columns import Columns
from jaxda.io.tables.table import Table


@dataclass(frozen=True)
class Numbers:
    """Reads a table's columns as numbers, with NaN for the missing ones."""

    table: Table
    decimals: dict[str, str]
    missing: object

    def of(self, names: list[str], hemispheres: str = "") -> np.ndarray:
        """A row for each of the named columns. See `parse_numbers` for `hemispheres`."""
        table, words = self.table, split_codes(self.missing)[1]
        rows = [
            parse_numbers(table[k], self.decimals.get(k, "."), words, hemispheres) for k in names
        ]
        attrs = [table.attrs.get(name, {}) for name in names]
        return without_codes(np.array(rows), self.missing, names, attrs, degrees=bool(hemispheres))


def positions_in(columns: Columns, numbers: Numbers) -> np.ndarray | None:
    """Each row's position: on the sphere, in degrees north and east."""
    if not columns.on_sphere:
        return numbers.of(columns.position).T if columns.position else None
    degrees = []
    for name, sides, limit in zip(columns.position, ("ns", "ew"), (90, 720), strict=True):
        degrees.append(_north_or_east(numbers.of([name], sides)[0], name, sides, numbers.table))
        if (beyond := np.abs(degrees[-1]) > limit).any():
            raise ValueError(
                f"{first_cell(numbers.table[name], beyond)} is beyond ±{limit} degrees. Check "
                "`lat=` and `lon=`, or list it in `missing=` if it marks a gap."
            )
    return np.stack(degrees, axis=1)


def _north_or_east(angles: np.ndarray, name: str, sides: str, table: Table) -> np.ndarray:
    """Angles under a heading such as "Longitude (°W)" or "lat (rad)"."""
    unit = plain(table.unit(name))
    if unit in ("rad", "radian", "radians"):
        return np.degrees(angles)
    side, forward = ("s(outh)?", "north") if sides == "ns" else ("w(est)?", "east")
    if unit:
        backward = re.fullmatch(rf"(º|(decimal_)?deg(rees?)?|positive)?_?{side}(_positive)?", unit)
    else:
        backward = re.search(rf"_{side}$", plain(name))
    if not backward or unit == "degrees" or unit == "degs":
        return angles
    codes, cells = distinct(table[name])
    lettered = np.array([cell[-1:].lower() in tuple(sides) for cell in cells])[codes]
    signed = ~lettered & (angles < 0)
    if signed.any() and not (angles[~lettered] > 0).any():
        warn(
            f"{first_cell(table[name], signed)} is negative under a heading that gives the side "
            f"too, and was read as degrees {forward}. To confirm, set "
            f"`units={{{name!r}: 'degrees_{forward}'}}`."
        )
        return angles
    return np.where(lettered, angles, -angles)


def variances_in(columns: Columns, numbers: Numbers) -> np.ndarray | None:
    """Each value's error variance, in the square of the value's unit."""
    if not columns.errors:
        return None
    names = list(dict.fromkeys(columns.errors.values()))
    errors = dict(zip(names, numbers.of(names), strict=True))
    for name, error in errors.items():
        if (error < 0).any():
            raise ValueError(
                f"{first_cell(numbers.table[name], error < 0)} is a negative error. List it in "
                "`missing=` if it marks a gap, or set `error=False` if the column holds no errors."
            )
    stacked = np.concatenate(
        [errors[columns.errors[name]] * columns.error_scales[name] for name in columns.values]
    )
    return stacked if columns.squared else stacked**2


def units_by_record(table: Table, columns: Columns, options: Options) -> pd.Categorical:
    """The unit of each value, or "" where none is stated."""
    rows, given = len(table.frame), options.get("units")
    if isinstance(given, str) and given:
        codes, cells = np.zeros(rows * len(columns.values), int), [given]
    elif columns.units:
        codes, cells = distinct(table[columns.units])
        codes = np.tile(codes, len(columns.values))
    else:
        cells = [table.unit(name) for name in columns.values]
        codes = np.repeat(np.arange(len(cells)), rows)
    first = {spelled(cell): cell for cell in reversed(cells)}
    merged, names = pd.factorize(np.array([first[spelled(cell)] for cell in cells], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(names))


def sensor_units(
    units: pd.Categorical,
    sensor: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray | None,
) -> list[str]:
    """Each sensor's first unit. Its records in other units are converted to that, in place."""
    names, count = [*map(str, units.categories), ""], sensor.max() + 1
    if len(names) == 2:
        return names[:1] * count
    stated = np.flatnonzero(np.asarray(units != "") & (sensor >= 0))
    first = np.full(count, -1)
    found, at = np.unique(sensor[stated], return_index=True)
    first[found] = units.codes[stated[at]]
    other = stated[units.codes[stated] != first[sensor[stated]]]
    for source, target in set(zip(units.codes[other], first[sensor[other]], strict=True)):
        rows = other[(units.codes[other] == source) & (first[sensor[other]] == target)]
        if linear := conversion(names[source], names[target]):
            values[rows] = linear[0] * values[rows] + linear[1]
            if variances is not None:
                variances[rows] *= linear[0] ** 2
        else:
            warn(
                f"One sensor reports in {listing([names[target], names[source]])}, which cannot "
                "be converted. Choose rows with `where=`, or set `units=`."
            )
    return [names[code] for code in first]
