"""Telling which records come from the same sensor, and naming the sensors."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import split_unit
from jaxda.io.cells.options import Options
from jaxda.io.cells.text import clean, distinct
from jaxda.io.cells.units import Vertical
from jaxda.io.tables.columns import Columns
from jaxda.io.tables.table import Table


@dataclass(frozen=True)
class Sensors:
    """m sensors: each is one variable, at one station (or position) and level.

    Attributes:
        names: Unique names: the station, with the variable and level where it has several.
        stations: The stations' names or, where they have none, their positions as text.
        variables: Each one's kind: from a column of variables, or else the value column's name.
        levels: (m,) in each one's own `verticals`, or None if the source has no levels. They may be
            nominal: `Records.levels` has the measured ones. NaN means no level.
        on_sphere: Whether positions are latitude and longitude, in degrees north and east.
        verticals: The unit and direction of each one's level; None where it has no level.
        units: Of each one's values, as the source spells it, or "" if it does not say.
        standard_names: CF's name for what each one measures, or "".
        periods: (m,) a whole turn for sensors of a direction, such as 360, and 0 for the others.
        position_units: Of each coordinate that is not on the sphere, or "" if it is not stated.
    """

    names: list[str]
    stations: list[str]
    variables: list[str]
    levels: np.ndarray | None
    on_sphere: bool
    verticals: list[Vertical | None]
    units: list[str]
    standard_names: list[str]
    periods: np.ndarray
    position_units: list[str]

    def take(self, indices: np.ndarray) -> Self:
        """The sensors at the indices. One that comes again has a number after its name."""
        lists = ("names", "stations", "variables", "verticals", "units", "standard_names")
        parts = {name: [getattr(self, name)[k] for k in indices.tolist()] for name in lists}
        levels = None if self.levels is None else self.levels[indices]
        parts["names"] = numbered(parts["names"])
        return replace(self, levels=levels, periods=self.periods[indices], **parts)


class Identity(NamedTuple):
    """Each record's sensor (-1 if unknown) and position, and what tells the sensors apart."""

    sensor: np.ndarray
    positions: np.ndarray | None
    names: list[str]
    stations: list[str]
    variables: list[str]
    first: np.ndarray  # each sensor's first record


def identify(
    table: Table,
    columns: Columns,
    times: np.ndarray,
    positions: np.ndarray | None,
    levels: np.ndarray | None,
    options: Options,
) -> Identity:
    """Tell the sensors apart. Records run through the rows once for each value column.

    Sensors are sorted by station, variable and level, so the order of the rows does not matter.
    But a table of `reports` keeps its order, and a report that repeats another gets its own sensor.
    """
    rows, copies = len(table.frame), len(columns.values)
    station, stations = _stations(table, columns, positions)
    if columns.variable and copies > 1:
        raise ValueError(f"With the variables in column {columns.variable!r}, give one `value`.")
    if columns.variable:
        variable, variables = _ranked(table[columns.variable])
    else:
        variable = np.repeat(np.arange(copies), rows)
        variables = [split_unit(name)[0] for name in columns.values]
        variables = variables if len(set(variables)) == copies else columns.values
    depths, level = np.unique(np.zeros(rows) if levels is None else levels, return_inverse=True)
    shape = (len(stations), len(variables), len(depths))
    parts = (np.tile(station, copies), variable, np.tile(level, copies))
    known = np.flatnonzero((parts[0] >= 0) & (parts[1] >= 0))
    if len(known) == 0:
        raise ValueError("No row has a station and a variable. Check `station=` and `variable=`.")
    keys = np.ravel_multi_index([part[known] for part in parts], shape)
    if table.reports:
        keys = _in_order(keys, table, known % rows, None if options.get("repeats") else times)
    sensor = np.full(rows * copies, -1)
    _, first, sensor[known] = np.unique(keys, return_index=True, return_inverse=True)
    station_of, variable_of, level_of = (part[known[first]] for part in parts)
    stations, variables = [stations[k] for k in station_of], [variables[k] for k in variable_of]
    names = _names(stations, variables, depths[level_of])
    if options.get("locations") is not None:
        positions = _looked_up(stations, names, options, positions)[sensor]
    elif positions is not None:
        positions = np.tile(_filled(positions, station), (copies, 1))
    return Identity(sensor, positions, names, stations, variables, known[first])


def _in_order(
    keys: np.ndarray, table: Table, rows: np.ndarray, times: np.ndarray | None
) -> np.ndarray:
    """Keys that count up as they first appear, and that no two records share at one time."""
    parts = pd.DataFrame({"key": keys})
    if table.verticals and "vertical" in table.names:
        parts["vertical"] = distinct(table["vertical"])[0][rows]
    if times is not None:
        parts["repeat"] = parts.assign(time=times[rows]).groupby([*parts, "time"]).cumcount()
    return parts.groupby(list(parts), sort=False).ngroup().to_numpy()


def numbered(names: list[str]) -> list[str]:
    """Names made unique, by "#2" and so on after the repeats."""
    if len(set(names)) == len(names):
        return names
    repeats = pd.Series(names).groupby(np.array(names, object)).cumcount()
    return [f"{name} #{k + 1}" if k else name for name, k in zip(names, repeats, strict=True)]


def _short(number: float) -> str:
    """A number in a name: 9.3, though single precision made it 9.300000190734863."""
    text = clean(number)
    single = len(text) > 14 and abs(number) < 1e9 and float(np.float32(number)) == number
    return str(np.float32(number)) if single else text


def _natural(name: str) -> tuple[list[str | int], str]:
    """A sort key under which "s2" comes before "s10"."""
    pieces = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def _ranked(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's index (-1 if blank) into the names: sorted, or in a categorical's own order."""
    codes, cells = distinct(column)
    present = set(cells) - {""}
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [
            name for name in dict.fromkeys(map(clean, column.cat.categories)) if name in present
        ]
    else:
        names = sorted(present, key=_natural)
    folded = Counter(name.casefold() for name in names)
    if alike := [name for name in names if folded[name.casefold()] > 1]:
        warn(
            f"{listing(alike)} in column {column.name!r} differ only in letter case and were kept "
            "apart. Spell them alike if they are the same."
        )
    rank = {name: index for index, name in enumerate(names)}
    return np.array([rank.get(cell, -1) for cell in cells])[codes], names


def _stations(
    table: Table, columns: Columns, positions: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Each row's station, by name or else by position."""
    rows = len(table.frame)
    if not columns.station and positions is None:
        return np.zeros(rows, int), [""]
    station, names = _ranked(table[columns.station]) if columns.station else (np.full(rows, -1), [])
    if positions is not None and (station < 0).any():
        placed = (station < 0) & ~np.isnan(positions).any(axis=1)
        groups = pd.DataFrame(positions[placed]).groupby(list(range(positions.shape[1])))
        index = groups.ngroup().to_numpy()
        station[placed] = len(names) + index
        places = positions[placed][np.unique(index, return_index=True)[1]]
        names += [" ".join(map(_short, place)) for place in places.tolist()]
    if not names:
        raise ValueError("No row has a station or a position. Check `station=`, `lat=` and `lon=`.")
    return station, names


def _names(stations: list[str], variables: list[str], levels: np.ndarray) -> list[str]:
    names = stations
    if len(set(variables)) > 1 or stations == [""] * len(stations):
        names = [
            f"{name} {variable}".strip() for name, variable in zip(names, variables, strict=True)
        ]
    counts = Counter(names)
    placed = [
        f"{name} at {_short(level) or 'no level'}" if counts[name] > 1 else name
        for name, level in zip(names, levels.tolist(), strict=True)
    ]
    return numbered(placed if levels.any() else names)


def _filled(positions: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Positions with their blanks filled, for stations that are otherwise always in one place."""
    if not np.isnan(positions).any():
        return positions
    groups = pd.DataFrame(positions).groupby(station)
    low, high = (groups.transform(end).to_numpy() for end in ("min", "max"))
    fixed = ((low == high).all(axis=1) & (station >= 0))[:, None]
    return np.where(np.isnan(positions) & fixed, low, positions)


def _looked_up(
    stations: list[str], names: list[str], options: Options, positions: np.ndarray | None
) -> np.ndarray:
    if positions is not None:
        raise ValueError("The table has positions of its own: leave out `locations`.")
    places = {clean(name): place for name, place in (options.get("locations") or {}).items()}
    keys = [station or name for station, name in zip(stations, names, strict=True)]
    if unknown := [key for key in dict.fromkeys(keys) if key not in places]:
        raise ValueError(f"`locations` has no entry for {listing(unknown)}. Add one for each.")
    return np.array([places[key] for key in keys], float).reshape(len(keys), -1)
