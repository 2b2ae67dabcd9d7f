"""Observations as a flat list of records: what any table or file is first turned into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.core.base.units import convert
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.names import look_up, role_of
from jaxda.io.cells.numbers import BLANKS, decimal_marks, looks_numeric
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import clean, distinct
from jaxda.io.cells.units import Vertical, convert_levels
from jaxda.io.tables.columns import Columns, find_columns
from jaxda.io.tables.describe import described, roles
from jaxda.io.tables.flags import rejected_rows, screen
from jaxda.io.tables.quantities import (
    Numbers,
    positions_in,
    sensor_units,
    units_by_record,
    variances_in,
)
from jaxda.io.tables.sensors import Sensors, identify
from jaxda.io.tables.table import Table
from jaxda.io.tables.times import is_counted, parse_times, with_clock_names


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
        sensors: Each sensor's kind, unit and vertical coordinate.
        units: The unit that all values share, if they do.
        levels: (n,) in each record's `sensors.verticals`, or None if the source has no levels.
        flags: (n,) the quality flag that made a value missing, such as "TEMP_QC=4", or "". None if
            no flag removed anything.
        notes: Sentences on what was taken for what, and on how many values each flag removed.
    """

    times: np.ndarray
    sensor: np.ndarray
    values: np.ndarray
    variances: np.ndarray | None
    positions: np.ndarray | None
    origin: pd.Index
    sensors: Sensors
    units: str | None
    levels: np.ndarray | None = None
    flags: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> Self:
        """The records that a mask or an array of indices selects."""
        columns = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | pd.Index)}
        return replace(self, **{name: column[rows] for name, column in columns.items()})

    def in_units(self, targets: Sequence[str]) -> Self:
        """With each sensor's values and variances in its entry of `targets`; "" changes nothing."""
        pairs = list(zip(self.sensors.units, targets, strict=True))
        linear = {}
        for pair, kind in dict(zip(pairs, self.sensors.variables, strict=True)).items():
            what = f"The observations of {kind!r}"
            scale = convert(np.ones(1), *pair, difference=True, what=what)[0]
            linear[pair] = scale, convert(np.zeros(1), *pair)[0]
        scale, offset = np.array([linear[pair] for pair in pairs]).T
        units = [target or source for source, target in pairs]
        return replace(
            self,
            values=self.values * scale[self.sensor] + offset[self.sensor],
            variances=None if self.variances is None else self.variances * scale[self.sensor] ** 2,
            sensors=replace(self.sensors, units=units, periods=self.sensors.periods * scale),
            units=_shared(units),
        )

    def levels_in(self, target: Vertical) -> np.ndarray:
        """(n,) levels in another vertical coordinate, NaN for none. See `convert_levels`."""
        levels = np.full(len(self.values), np.nan)
        places = self.positions if self.sensors.on_sphere else None
        for source in dict.fromkeys(filter(None, self.sensors.verticals)):
            rows = np.array([own == source for own in self.sensors.verticals])[self.sensor]
            if self.levels is not None and rows.any():
                latitudes = None if places is None else places[rows, 0]
                levels[rows] = convert_levels(self.levels[rows], source, target, latitudes)
        return levels

    def positions_in(self, targets: Sequence[str]) -> np.ndarray | None:
        """(n, d) positions in a unit for each coordinate. Those on the sphere stay in degrees."""
        if self.positions is None or self.sensors.on_sphere:
            return self.positions
        axes = zip(self.positions.T, self.sensors.position_units, targets, strict=True)
        return np.stack([convert(*axis, what="The positions") for axis in axes], axis=1)


def records_from(table: Table, options: Options, *, need_time: bool = True) -> Records:
    """Interpret a table. Without a time column, which only `need_time=False` allows, time is 0."""
    if len(table.frame) == 0:
        raise ValueError("The table has no rows of data.")
    table = with_clock_names(_with_position(_with_units(table, options), options), options)
    columns = find_columns(table, options, need_time=need_time)
    table = _chosen(_without_footer(table, columns), options)
    decimals = _decimals(table, columns, options.get("decimal"))
    times = np.zeros(len(table.frame))
    if columns.time:
        times = parse_times(table, columns.time, options, decimals[columns.time[-1]])
        table, times = _without_blank_times(table, times, columns)
    numbers = Numbers(table, decimals, options.get("missing"))
    positions = positions_in(columns, numbers)
    levels = numbers.of([columns.level])[0] if columns.level else None
    identity = identify(table, columns, times, positions, levels, options)
    screened = screen(table, columns, numbers.of(columns.values), options)
    values, variances = screened.values.ravel(), variances_in(columns, numbers)
    units = units_by_record(table, columns, options)
    units = sensor_units(units, identity.sensor, values, variances)
    sensors = described(table, columns, identity, levels, units, options)
    if levels is not None and table.measured_level:
        measured = numbers.of([table.measured_level])[0]
        unsound = np.isnan(measured) | rejected_rows(table, table.measured_level, options)
        levels = np.where(unsound, levels, measured)
    copies = len(columns.values)
    records = Records(
        times=np.tile(times, copies),
        sensor=identity.sensor,
        values=values,
        variances=variances,
        positions=identity.positions,
        origin=pd.Index(np.tile(table.frame.index, copies), name=table.frame.index.name),
        sensors=sensors,
        units=_shared([unit for unit in units if unit or not columns.units]),
        levels=None if levels is None else np.tile(levels, copies),
        flags=None if screened.flags is None else screened.flags.ravel(),
        notes=(*table.notes, roles(columns, sensors), *screened.notes),
    )
    return _converted(_without_incomplete(records), options.get("to_units"))


def _converted(records: Records, wanted: str | Mapping[str, str] | None) -> Records:
    if not wanted:
        return records
    kinds = records.sensors.variables
    given = wanted if isinstance(wanted, Mapping) else dict.fromkeys(kinds, wanted)
    verticals = {own.name: own for own in records.sensors.verticals if own}
    targets = {look_up(k, [*kinds, *verticals], "to_units"): unit for k, unit in given.items()}
    for name in verticals.keys() & targets.keys() - set(kinds):
        records = _with_levels_in(records, verticals[name], targets[name])
    unstated = {kind for kind, unit in zip(kinds, records.sensors.units, strict=True) if not unit}
    if unknown := sorted(unstated & set(targets)):
        raise ValueError(f"The unit of {listing(unknown)} is not stated. Give it with `units=`.")
    return records.in_units([targets.get(kind, "") for kind in kinds])


def _with_levels_in(records: Records, source: Vertical, unit: str) -> Records:
    """The records with those of one vertical coordinate in another unit."""
    if not source.units:
        raise ValueError(f"The unit of {source.name!r} is not stated. Give it with `units=`.")
    sensors, target = records.sensors, Vertical(source.name, unit, source.positive)
    chosen = np.array([own == source for own in sensors.verticals])
    levels, nominal = np.array(records.levels), np.array(sensors.levels)
    rows = np.flatnonzero(chosen[records.sensor])
    part = records.take(rows)
    levels[rows] = part.levels_in(target)
    nominal[part.sensor] = replace(part, levels=nominal[part.sensor]).levels_in(target)
    verticals = [target if own == source else own for own in sensors.verticals]
    return replace(
        records, levels=levels, sensors=replace(sensors, levels=nominal, verticals=verticals)
    )


def _with_units(table: Table, options: Options) -> Table:
    """The table with the units that the user gives by column."""
    given = options.get("units")
    if not isinstance(given, Mapping):
        return table
    kinds = distinct(table["kind"])[1] if table.reports and "kind" in table.names else []
    units = {look_up(k, table.names + kinds, "units"): str(unit) for k, unit in given.items()}
    if set(units) & set(kinds):  # one column holds the values of every kind
        stated = table["units"] if "units" in table.names else ""
        by_row = table["kind"].astype(object).map(units).fillna(stated)
        table = replace(table, frame=table.frame.assign(units=by_row))
    return replace(table, units=table.units | units)


def _with_position(table: Table, options: Options) -> Table:
    """The table with columns for the one position that the user gives."""
    if (given := options.get("position")) is None:
        return table
    if np.shape(given) != (2,) or not np.isfinite(np.asarray(given, float)).all():
        raise ValueError(f"`position` must be a latitude and a longitude, but is {given!r}.")
    named = any(options.get(key) for key in ("lat", "lon", "coordinates", "locations"))
    if named or {"lat", "lon"} & set(map(role_of, table.names)):
        raise ValueError("The table has positions of its own: leave out `position`.")
    return replace(table, frame=table.frame.assign(lat=float(given[0]), lon=float(given[1])))


def _shared(units: list[str]) -> str | None:
    return (units[0] or None) if len(set(units)) == 1 else None


def _decimals(table: Table, columns: Columns, given: str | None) -> dict[str, str]:
    marks = dict.fromkeys(columns.measured + columns.time, given or ".")
    if given:
        return marks
    counted_time = [name for name in columns.time[-1:] if is_counted(table[name])]
    numeric = (table[name] for name in columns.measured + counted_time)
    return marks | decimal_marks(numeric, semicolons=table.separator == ";")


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
