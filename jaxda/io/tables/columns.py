"""Telling what each column of a table holds."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxda.core.base.units import spelled
from jaxda.io.cells.dates import looks_like_date
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import CLOCK_PARTS, is_ancillary, look_up, paired_errors, plain, role_of
from jaxda.io.cells.numbers import holds_numbers
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import clean, distinct
from jaxda.io.tables.doubts import (
    refuse_temperature,
    report_text,
    report_unnamed,
    without_empty,
    without_identifiers,
)
from jaxda.io.tables.errors import error_scales
from jaxda.io.tables.table import Table
from jaxda.io.tables.times import is_counted

_KEYWORDS = ("time", "value", "station", "lat", "lon", "coordinates", "level", "variable")


@dataclass(frozen=True)
class Columns:
    """The names of the columns in each role. `errors` is by value column.

    A wide table is one with no station, position or variable: its value columns are the sensors.
    """

    time: list[str]
    values: list[str]
    errors: dict[str, str]
    squared: bool  # whether the errors are variances
    station: str | None
    position: list[str]
    on_sphere: bool
    level: str | None
    variable: str | None
    units: str | None
    error_scales: dict[str, float] = field(default_factory=dict)  # to each value column's unit

    @property
    def measured(self) -> list[str]:
        """The columns of numbers, other than the time."""
        return [*self.values, *self.errors.values(), *self.position, *as_list(self.level)]


class _Unclaimed:
    """The columns that have no role yet. Those that the user names are set aside first."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.given = {
            key: [look_up(name, table.names, key) for name in as_list(options.get(key) or None)]
            for key in (*_KEYWORDS, "error", "variance", "flag")
        }
        named = {name for names in self.given.values() for name in names}
        self.names = [name for name in dict.fromkeys(table.names) if name not in named]

    def usual(self, role: str) -> list[str]:
        return [name for name in self.names if role_of(name) == role]

    def claim(self, role: str, keyword: str | None = None) -> str | None:
        """The column that the user names for a role, or else the one with its usual name."""
        if keyword is None and self.options.get(role) is not None:
            return next(iter(self.given[role]), None)
        found = self.usual(role)
        if len(found) > 1:
            raise ValueError(
                f"Columns {listing(found)} could each hold the {role}. Name one with "
                f"`{keyword or role}=`."
            )
        self.remove(found)
        return next(iter(found), None)

    def remove(self, names: list[str]) -> None:
        self.names = [name for name in self.names if name not in names]


def find_columns(table: Table, options: Options, *, need_time: bool = True) -> Columns:
    """Give each column its role, from the user's keywords and then from the usual names."""
    free = _Unclaimed(table, options)
    time = free.given["time"] or _time_columns(free)
    if len(time) == 1 and not free.given["time"]:
        refuse_temperature(table, time[0], need_time=need_time)
    if need_time and not time:
        raise ValueError(f"No time column among {listing(table.names)}. Name it with `time=`.")
    free.remove(time)
    for role in ("datetime", "date", "time", "zone", *CLOCK_PARTS):
        free.remove(free.usual(role))
    station, variable = _station_column(free), free.claim("variable")
    named_value = bool(free.given["value"] or free.usual("value"))
    position, on_sphere = _position_columns(free, long=bool(station or free.usual("value")))
    long = bool(station or position or variable)
    depth = on_sphere and any(plain(name).startswith("depth") for name in free.usual("level"))
    vertical = free.given["level"] or (long and named_value) or (depth and _others(free))
    level = free.claim("level") if vertical else None
    units = next(iter(free.usual("units")), None)
    columns = Columns(time, [], {}, False, station, position, on_sphere, level, variable, units)
    return _with_values(columns, free, long=long)


def _others(free: _Unclaimed) -> list[str]:
    """The columns without a usual name that may hold values."""
    names = [name for name in free.names if not (role_of(name) or is_ancillary(name, long=True))]
    return [name for name in names if holds_numbers(free.table[name])]


def _time_columns(free: _Unclaimed) -> list[str]:
    table, zone = free.table, free.usual("zone")[:1]
    if whole := free.claim("datetime", "time"):
        return [whole, *zone]
    date, time = free.claim("date", "time"), free.claim("time", "time")
    if date and time:
        return (
            [time, *zone]
            if _holds_dates(table[time])
            else _date_and_clock(table, date, time) + zone
        )
    if date:
        return [date, *(_clock_parts(free, CLOCK_PARTS[3:]) or zone)]
    parts = _clock_parts(free, CLOCK_PARTS)
    if time and (len(parts) < 3 or _holds_dates(table[time]) or is_counted(table[time])):
        return [time, *zone]
    if len(parts) > 1:
        return [*parts[:3], time] if time else parts
    dated = [name for name in free.names if table.names.count(name) == 1]
    dated = [name for name in dated if _holds_dates(table[name])]
    counts = [name for name in free.names if role_of(name) in ("step", *CLOCK_PARTS)]
    counts = [name for name in counts if spelled(table.unit(name)) not in ("K", "degC", "degF")]
    days = [name for name in free.names if plain(name) in ("doy", "day_of_year")]
    if parts and days and not dated:
        raise ValueError(f"For days of the year, set `time={parts + days}, time_format='%Y %j'`.")
    if len(dated or counts) > 1:
        raise ValueError(f"Columns {listing(dated or counts)} could each be the time. Set `time=`.")
    return dated + _clock_parts(free, CLOCK_PARTS[3:]) if dated else counts


def _date_and_clock(table: Table, date: str, clock: str) -> list[str]:
    if is_counted(table[clock]):
        raise ValueError(
            f"Both {date!r} and {clock!r} look like the time. Name one with `time=`, or give both "
            f"with a layout: `time={[date, clock]}, time_format='%Y-%m-%d %H%M'`."
        )
    return [date, clock]


def _clock_parts(free: _Unclaimed, roles: tuple[str, ...]) -> list[str]:
    """The columns for the roles, as far as they follow each other without a gap."""
    names = []
    for role in roles:
        found = free.usual(role)
        if role == "minute" and "max" not in map(plain, free.names):
            found = found or [name for name in free.names if plain(name) == "min"]
        if not found:
            break
        names.append(found[0])
    return names


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return looks_like_date(next(filter(None, map(clean, column.iloc[:100])), ""))


def _station_column(free: _Unclaimed) -> str | None:
    """Of several columns that name the station, the one that tells the most stations apart."""
    if free.options.get("station") is not None:
        return free.claim("station")
    found = free.usual("station") or free.usual("label")
    counts = {name: len(set(distinct(free.table[name])[1]) - {""}) for name in found}
    free.remove(found)
    counters = [name for name in found if role_of(name) == "label" and _counts(free.table[name])]
    usable = [name for name in found if counts[name] and name not in counters]
    return max(sorted(usable, key=plain), key=counts.__getitem__, default=None)


def _counts(column: pd.Series) -> bool:
    """Whether a column only numbers the rows."""
    numbers = np.sort(np.asarray(pd.to_numeric(column, errors="coerce"), float))
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _position_columns(free: _Unclaimed, *, long: bool) -> tuple[list[str], bool]:
    if free.given["coordinates"]:
        return free.given["coordinates"], False
    lat, lon = free.claim("lat"), free.claim("lon")
    if lat and lon:
        return [lat, lon], True
    if lat or lon:
        raise ValueError(
            f"Column {lat or lon!r} has no partner among {listing(free.table.names)}. Name it with "
            f"`{'lon' if lat else 'lat'}=`, or set `lat=False, lon=False` to read no positions."
        )
    axes = sorted((name for name in free.names if plain(name) in ("x", "y", "z")), key=plain)
    valued = free.given["value"] or free.usual("value") or set(_others(free)) - set(axes)
    if not (long and valued and axes and plain(axes[0]) == "x"):
        return [], False
    free.remove(axes)
    return axes, False


def _with_values(columns: Columns, free: _Unclaimed, *, long: bool) -> Columns:
    table = free.table
    refused = free.options.get("error") is False or free.options.get("variance") is False
    shared = free.given["error"] + free.given["variance"]
    usual = free.usual("error") + free.usual("variance")
    free.remove(usual + free.usual("units"))
    if not shared and not refused:
        shared = usual
    candidates = [name for name in free.names if not is_ancillary(name, long=long)]
    paired = paired_errors(free.given["value"] + candidates)
    values = free.given["value"] or _value_columns(
        table, [name for name in candidates if name not in paired.values()], long=long
    )
    if len(shared) > 1 or (shared and len(values) > 1 and shared == usual):
        raise ValueError(
            f"Cannot tell how the errors in {listing(shared)} apply to {listing(values)}. Set "
            "`value=` and `error=` (or `variance=`), or `error=False` to read no errors."
        )
    if shared:
        squared = shared[0] in free.given["variance"] or (
            not free.given["error"] and role_of(shared[0]) == "variance"
        )
        errors = dict.fromkeys(values, shared[0])
        scales = error_scales(table, errors, squared=squared, named=shared != usual)
        errors = errors if scales else {}
        return replace(columns, values=values, errors=errors, squared=squared, error_scales=scales)
    errors = {} if refused else {name: paired[name] for name in values if name in paired}
    if errors and len(errors) < len(values):
        raise ValueError(
            f"Only {listing(errors)} of {listing(values)} have a column of errors. Choose columns "
            "with `value=`, or set `error=False` to read no errors."
        )
    scales = error_scales(table, errors, squared=False, named=False)
    return replace(columns, values=values, errors=errors if scales else {}, error_scales=scales)


def _value_columns(table: Table, candidates: list[str], *, long: bool) -> list[str]:
    named = [name for name in candidates if role_of(name) == "value"]
    if long and len(named) == 1:
        return named
    numeric = [name for name in candidates if holds_numbers(table[name])]
    values = without_identifiers(numeric)
    if long and len(values) > 1:
        values = without_empty(table, values)
    if not values or (long and len(values) > 1):
        fault = f"Columns {listing(values)} could each hold" if values else "No column holds"
        raise ValueError(
            f"{fault} the observed values. Name one or more of {listing(table.names, 30)} with "
            "`value=`; one that holds depths or levels goes in `level=`."
        )
    if not long:
        report_unnamed(table)
        report_text(table, [name for name in candidates if name not in numeric])
    return values
