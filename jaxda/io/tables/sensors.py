"""Telling which records come from the same sensor, and naming the sensors."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import split_unit
from jaxda.io.cells.options import Options
from jaxda.io.cells.text import clean, distinct
from jaxda.io.tables.columns import Columns
from jaxda.io.tables.table import Table


@dataclass(frozen=True)
class Sensors:
    """m sensors: each is one variable, at one station (or position) and level.

    Attributes:
        names: Unique names: the station, with the variable and level where it has several.
        stations: The stations' names or, where they have none, their positions as text.
        variables: From a column of variables, or else the name of the value column.
        levels: (m,) in the table's own unit, or None if it has no levels.
        on_sphere: Whether positions are latitude and longitude.
    """

    names: list[str]
    stations: list[str]
    variables: list[str]
    levels: np.ndarray | None
    on_sphere: bool


def identify(
    table: Table,
    columns: Columns,
    positions: np.ndarray | None,
    levels: np.ndarray | None,
    options: Options,
) -> tuple[np.ndarray, Sensors, np.ndarray | None]:
    """Each record's sensor (-1 if unknown), the sensors, and each record's position.

    Records run through the rows once for each value column. Sensors are sorted by station,
    variable and level, so the order of the rows does not matter.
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
    known = (parts[0] >= 0) & (parts[1] >= 0)
    keys, inverse = np.unique(
        np.ravel_multi_index([part[known] for part in parts], shape), return_inverse=True
    )
    sensor = np.full(rows * copies, -1)
    sensor[known] = inverse
    station_of, variable_of, level_of = np.unravel_index(keys, shape)
    stations, variables = [stations[k] for k in station_of], [variables[k] for k in variable_of]
    names = _names(stations, variables, depths[level_of])
    sensors = Sensors(
        names, stations, variables, None if levels is None else depths[level_of], columns.on_sphere
    )
    if options.get("locations") is not None:
        return sensor, sensors, _looked_up(sensors, options, positions)[sensor]
    if positions is not None:
        positions = np.tile(_filled(positions, station), (copies, 1))
    return sensor, sensors, positions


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
        names += [" ".join(map(clean, place)) for place in places.tolist()]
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
    return [
        f"{name} at {clean(level) or 'no level'}" if counts[name] > 1 else name
        for name, level in zip(names, levels.tolist(), strict=True)
    ]


def _filled(positions: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Positions with their blanks filled, for stations that are otherwise always in one place."""
    if not np.isnan(positions).any():
        return positions
    groups = pd.DataFrame(positions).groupby(station)
    low, high = (groups.transform(end).to_numpy() for end in ("min", "max"))
    fixed = ((low == high).all(axis=1) & (station >= 0))[:, None]
    return np.where(np.isnan(positions) & fixed, low, positions)


def _looked_up(sensors: Sensors, options: Options, positions: np.ndarray | None) -> np.ndarray:
    if positions is not None:
        raise ValueError("The table has positions of its own: leave out `locations`.")
    places = {clean(name): place for name, place in (options.get("locations") or {}).items()}
    keys = [station or name for station, name in zip(sensors.stations, sensors.names, strict=True)]
    if unknown := [key for key in dict.fromkeys(keys) if key not in places]:
        raise ValueError(f"`locations` has no entry for {listing(unknown)}. Add one for each.")
    return np.array([places[key] for key in keys], float).reshape(len(keys), -1)
