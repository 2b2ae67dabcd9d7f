"""Observations as a flat list of records: what any table or file is first turned into."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import counted, first_cell, listing
from jaxda.io.cells.missing import split_codes, without_codes
from jaxda.io.cells.names import look_up
from jaxda.io.cells.numbers import BLANKS, decimal_marks, looks_numeric, parse_numbers
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import clean, distinct
from jaxda.io.tables.columns import Columns, find_columns
from jaxda.io.tables.sensors import Sensors, identify
from jaxda.io.tables.table import Table
from jaxda.io.tables.times import is_counted, parse_times


@dataclass(frozen=True)
class Records:
    """n single observations, each by one of the sensors.

    Attributes:
        times: (n,) numbers, UTC dates or `cftime` dates.
        sensor: (n,) indices into `sensors`.
        values: (n,), NaN where missing.
        variances: (n,), or None if the source gives no errors.
        positions: (n, d), or None if the source gives none. Only missing values may lack one.
        origin: (n,) the line or row that each record came from.
    """

    times: np.ndarray
    sensor: np.ndarray
    values: np.ndarray
    variances: np.ndarray | None
    positions: np.ndarray | None
    origin: pd.Index
    sensors: Sensors
    units: str | None

    def take(self, rows: np.ndarray) -> Self:
        """The records that a mask or an array of indices selects."""
        columns = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | pd.Index)}
        return replace(self, **{name: column[rows] for name, column in columns.items()})


def records_from(table: Table, options: Options, *, need_time: bool = True) -> Records:
    """Interpret a table. Without a time column, which only `need_time=False` allows, time is 0."""
    if len(table.frame) == 0:
        raise ValueError("The table has no rows of data.")
    columns = find_columns(table, options, need_time=need_time)
    table = _chosen(_without_footer(table, columns), options)
    decimals = _decimals(table, columns, options.get("decimal"))
    times = np.zeros(len(table.frame))
    if columns.time:
        times = parse_times(table, columns.time, options, decimals[columns.time[-1]])
        table, times = _without_blank_times(table, times, columns)
    numbers = _Numbers(table, decimals, options.get("missing"))
    positions = _positions(columns, numbers)
    levels = numbers.of([columns.level])[0] if columns.level else None
    sensor, sensors, positions = identify(table, columns, positions, levels, options)
    copies = len(columns.values)
    records = Records(
        times=np.tile(times, copies),
        sensor=sensor,
        values=numbers.of(columns.values).ravel(),
        variances=_variances(columns, numbers),
        positions=positions,
        origin=pd.Index(np.tile(table.frame.index, copies), name=table.frame.index.name),
        sensors=sensors,
        units=options.get("units") or _units(table, columns),
    )
    return _without_incomplete(records)


def _decimals(table: Table, columns: Columns, given: str | None) -> dict[str, str]:
    marks = dict.fromkeys(columns.measured + columns.time, given or ".")
    if given:
        return marks
    counted_time = [name for name in columns.time[-1:] if is_counted(table[name])]
    numeric = (table[name] for name in columns.measured + counted_time)
    return marks | decimal_marks(numeric, semicolons=table.separator == ";")


@dataclass(frozen=True)
class _Numbers:
    """Reads a table's columns as numbers, with NaN for the missing ones."""

    table: Table
    decimals: dict[str, str]
    missing: object

    def of(self, names: list[str], hemispheres: str = "") -> np.ndarray:
        words = split_codes(self.missing)[1]
        rows = [parse_numbers(self.table[k], self.decimals[k], words, hemispheres) for k in names]
        return without_codes(np.array(rows), self.missing, names, degrees=bool(hemispheres))


def _without_footer(table: Table, columns: Columns) -> Table:
    """Drop the totals and notes below the data: last rows with no time where one belongs."""
    if table.separator is None or not columns.time:
        return table
    times, end = table[columns.time[0]], len(table.frame)
    while end > max(1, len(table.frame) - 20):
        time = clean(times.iloc[end - 1])
        alone = sum(bool(clean(cell)) for cell in table.frame.iloc[end - 1]) == 1
        if time[:1].isdigit() or looks_numeric(time) or (any(map(str.isdigit, time)) and not alone):
            break
        end -= 1
    footer = np.arange(len(times)) >= end
    if footer.any():
        text = " ".join(" ".join(table.frame.iloc[end]).split())[:40]
        warn(f"Left out the last {counted(footer.sum(), 'row')}, with no time: {text!r}.")
    return table.rows(~footer)


def _chosen(table: Table, options: Options) -> Table:
    """The rows that `where=` selects. Letter case does not matter, and 2 is "2.0"."""

    def key(cell: object) -> float | str:
        try:
            return float(clean(cell).replace(",", "."))
        except ValueError:
            return clean(cell).casefold()

    for name, wanted in (options.get("where") or {}).items():
        codes, cells = distinct(table[look_up(name, table.names, "where")])
        keys = set(map(key, as_list(wanted)))
        keep = np.array([key(cell) in keys for cell in cells])[codes]
        if not keep.any():
            raise ValueError(
                f"`where` leaves no row: {name!r} is {listing(cells)}, not {wanted!r}."
            )
        table = table.rows(keep)
    return table


def _without_blank_times(
    table: Table, times: np.ndarray, columns: Columns
) -> tuple[Table, np.ndarray]:
    blank = np.asarray(pd.isna(times))
    if blank.all():
        raise ValueError(f"Column {columns.time[0]!r} holds no times. Name another with `time=`.")
    if blank.any():
        filled = np.zeros(blank.sum(), bool)
        for name in columns.values:
            filled |= [clean(cell).lower() not in BLANKS for cell in table[name][blank]]
        if filled.any():
            first = f"{table.frame.index.name} {table.frame.index[blank][filled][0]}"
            warn(f"Left out {counted(filled.sum(), 'row')} with no time, first on {first}.")
    return table.rows(~blank), times[~blank]


def _positions(columns: Columns, numbers: _Numbers) -> np.ndarray | None:
    if not columns.on_sphere:
        return numbers.of(columns.position).T if columns.position else None
    degrees = []
    for name, sides, limit in zip(columns.position, ("ns", "ew"), (90, 720), strict=True):
        degrees.append(numbers.of([name], sides)[0])
        if (beyond := np.abs(degrees[-1]) > limit).any():
            raise ValueError(
                f"{first_cell(numbers.table[name], beyond)} is beyond ±{limit} degrees. Check "
                "`lat=` and `lon=`, or list it in `missing=` if it marks a gap."
            )
    return np.stack(degrees, axis=1)


def _variances(columns: Columns, numbers: _Numbers) -> np.ndarray | None:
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
    stacked = np.concatenate([errors[columns.errors[name]] for name in columns.values])
    return stacked if columns.squared else stacked**2


def _units(table: Table, columns: Columns) -> str | None:
    """The unit that all values share, if they do."""
    units = {table.unit(name) for name in columns.values}
    if columns.units:
        units = set(distinct(table[columns.units])[1]) - {""}
        kinds = [name for name in (columns.station, columns.variable) if name] + [columns.units]
        pairs = table.frame.loc[table[columns.units].map(clean) != "", kinds].drop_duplicates()
        mixed = pairs.duplicated(kinds[:-1]).any() if kinds[:-1] else len(units) > 1
        if len(units) > 1 and (mixed or not columns.variable):
            warn(
                f"The values are in several units, {listing(sorted(units))}, and none was "
                f"converted. Choose one with `where={{{columns.units!r}: ...}}`, or set `units=`."
            )
    return (units.pop() or None) if len(units) == 1 else None


def _without_incomplete(records: Records) -> Records:
    """Mark as missing the values that lack their error, position or station."""
    lacks = {"station": records.sensor < 0}
    if records.variances is not None:
        lacks["error"] = np.isnan(records.variances)
    if records.positions is not None:
        lacks["position"] = np.isnan(records.positions.sum(axis=1))
    values = records.values.copy()
    for what, rows in lacks.items():
        if (lost := rows & ~np.isnan(values)).any():
            first = f"{records.origin.name} {records.origin[lost][0]}"
            cure = " Set `error=False` to read no errors." if what == "error" else ""
            warn(f"Left out {counted(lost.sum(), 'value')} with no {what}, first on {first}.{cure}")
            values[lost] = np.nan
    return replace(records, values=values).take(records.sensor >= 0)
