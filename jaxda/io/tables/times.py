"""A table's times, from one column or several: numbers, UTC dates, or a model calendar's dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import cftime
import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxda.io.cells.dates import (
    find_zone,
    from_parts,
    microseconds,
    on_the_second,
    parse_dates,
    to_utc,
)
from jaxda.io.cells.messages import first_cell
from jaxda.io.cells.names import CLOCK_PARTS, TIME_ROLES, plain, role_of, time_suffix
from jaxda.io.cells.numbers import BLANKS, looks_numeric, parse_numbers
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import distinct
from jaxda.io.tables.table import Table

_EPOCHS = {"excel": "days since 1899-12-30", "unix": "seconds since 1970-01-01"}
_DISGUISES = {
    "excel": (1e4, 6e4),
    "unix": (1e8, 4e9),
    "milliseconds since 1970-01-01": (1e11, 4e12),
}
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_MONTHLY = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])")


def is_counted(column: pd.Series) -> bool:
    """Whether a time column holds numbers, as its first filled cell tells."""
    if is_numeric_dtype(column):
        return True
    cells = (cell for cell in distinct(column.iloc[:1000])[1] if cell.lower() not in BLANKS)
    first = next(cells, "")
    return looks_numeric(first) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+|.* .*", first)


def with_clock_names(table: Table, options: Options) -> Table:
    """The table with "mm" and "ss" spelled out, where their neighbors show them to be times."""
    names, taken = table.names, set(map(plain, as_list(options.get("value"))))
    if options.get("time") or not {"mm", "ss"} & (set(map(plain, names)) - taken):
        return table
    after = {("year", "mm"): "month", ("hour", "mm"): "minute", ("minute", "ss"): "second"}
    for index in range(1, len(names)):
        role = after.get((role_of(names[index - 1]) or "", plain(names[index])))
        if role is None or role in map(role_of, names):
            continue
        if role == "month" and "day" not in map(role_of, names[index + 1 : index + 2]):
            continue  # a year's rain in millimeters
        numbers = np.asarray(pd.to_numeric(table.frame.iloc[:, index], errors="coerce"), float)
        numbers = numbers[~np.isnan(numbers)]
        whole = role == "second" or (numbers % 1 == 0).all()
        others = any(role_of(name) not in TIME_ROLES for name in names[:index] + names[index + 1 :])
        if whole and others and ((numbers >= 0) & (numbers <= 60)).all():
            names[index] = role
    return replace(table, frame=table.frame.set_axis(names, axis=1))


def parse_times(table: Table, names: Sequence[str], options: Options, decimal: str) -> np.ndarray:
    """The time of each row. `pd.isna` finds the blank ones."""
    zone = _zone(table, names, options)
    columns = [table[name] for name in names]
    split = len(names) > 1 and not options.get("time_format")
    if split and is_counted(columns[0]) and role_of(names[0]) not in TIME_ROLES[:3]:
        if not all(map(is_counted, columns)):  # a month's name, or a time of day
            columns = [_joined(columns[:3], "-"), *columns[3:]]
            return parse_dates(_joined(columns), None, zone)
        return to_utc(_from_calendar_parts(columns, decimal), zone)
    if split and all(role_of(name) in CLOCK_PARTS[3:] for name in names[1:]):
        days = _one_column(columns[0], table, options, None, decimal)
        parts = {role_of(column.name): parse_numbers(column, decimal) for column in columns[1:]}
        clock = [parts.get(role, np.zeros(len(days))) for role in CLOCK_PARTS[3:]]
        return to_utc(days + _time_of_day(columns[1], *clock), zone)
    return _one_column(_joined(columns), table, options, zone, decimal)


def _zone(table: Table, names: Sequence[str], options: Options) -> tzinfo | None:
    """The zone that the user gives, or else the one that a heading or a units row names."""
    if given := options.get("timezone"):
        if (zone := find_zone(str(given))) is None:
            raise ValueError(f"`timezone` must be such as 'Europe/Paris' or '+01:00': {given!r}.")
        return zone
    for name in names:
        note = table.unit(name) or time_suffix(name)
        if note.lower() in ("local", "local time", "lst", "lt", "cst", "ist", "bst"):
            raise ValueError(
                f"Column {name!r} is in {note} time, which could be several zones. Name it, as in "
                "`timezone='America/Chicago'`, or keep the clock's readings with `timezone='UTC'`."
            )
        if note and (zone := find_zone(note)):
            return zone
    return None


def _joined(columns: Sequence[pd.Series], between: str = " ") -> pd.Series:
    """A date, a time of day and perhaps a zone, as one column of text."""
    if len(columns) == 1:
        return columns[0]
    texts = [np.array(cells, object)[codes] for codes, cells in map(distinct, columns)]
    if columns[0].dtype.kind == "M" and role_of(columns[1].name) != "zone":
        texts[0] = columns[0].dt.strftime("%Y-%m-%d").fillna("").to_numpy(object)
    needed = sum(role_of(column.name) != "zone" for column in columns)
    cells = [
        between.join(parts) if all(parts[:needed]) else "" for parts in zip(*texts, strict=True)
    ]
    name = " + ".join(str(column.name) for column in columns)
    return pd.Series(cells, columns[0].index, object, name)


def _one_column(
    column: pd.Series, table: Table, options: Options, zone: tzinfo | None, decimal: str
) -> np.ndarray:
    layout, unit = options.get("time_format") or "", table.unit(str(column.name))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[us]")
    if column.dtype.kind == "M":
        return to_utc(column.to_numpy("datetime64[us]"), zone)
    if column.dtype.kind == "m":
        return column.to_numpy() / pd.Timedelta(1, options.get("time_unit", "day")).to_numpy()
    if isinstance(column.iloc[0], cftime.datetime):
        return column.to_numpy(object)
    if "%" in layout:
        return _with_layout(column, layout, zone)
    if layout or is_counted(column):
        layout = layout or (unit if " since " in unit else "")
        if not layout and (compact := _compact_dates(column)) is not None:
            return parse_dates(compact, None, zone)
        numbers = parse_numbers(column, decimal)
        if not layout and not unit:
            _refuse_disguised_dates(column, numbers, from_text=table.separator is not None)
        return _from_numbers(numbers, layout, zone)
    return parse_dates(column, options.get("dayfirst"), zone)


def _with_layout(column: pd.Series, layout: str, zone: tzinfo | None) -> np.ndarray:
    codes, cells = distinct(column)
    dates = pd.to_datetime(pd.Series(cells), format=layout, errors="coerce", utc=True)
    unread = dates.isna().to_numpy() & [cell.lower() not in BLANKS for cell in cells]
    if unread.any():
        raise ValueError(
            f"{first_cell(column, unread[codes])} does not fit `time_format={layout!r}`."
        )
    dates = dates.dt.tz_localize(None).to_numpy("datetime64[us]")
    return to_utc(dates, None if "%z" in layout.lower() else zone)[codes]


def _compact_dates(column: pd.Series) -> pd.Series | None:
    """The column as text, if its numbers are all dates such as 20170304 or 201703041200."""
    codes, cells = distinct(column)
    if role_of(column.name) == "date" and all(map(_MONTHLY.fullmatch, filter(None, cells))):
        cells = [cell and cell + "01" for cell in cells]
    if not all(map(_COMPACT.fullmatch, filter(None, cells))):
        return None
    cells = [f"{cell[:8]} {cell[8:]}" for cell in cells]
    return pd.Series(np.array(cells, object)[codes], column.index, object, column.name)


def _refuse_disguised_dates(column: pd.Series, numbers: np.ndarray, *, from_text: bool) -> None:
    """Stop where numbers may well be a spreadsheet's or Unix's count of dates."""
    role, known = role_of(column.name), ~np.isnan(numbers)
    if time_suffix(str(column.name)) not in ("", "utc", "gmt") or not known.any():
        return
    if role in ("date", "datetime") or (role == "time" and from_text):
        low, high = numbers[known].min(), numbers[known].max()
        for layout, (least, most) in _DISGUISES.items():
            if least <= low and high <= most:
                date = _from_numbers(numbers[known][:1], layout, None)[0].astype("datetime64[m]")
                raise ValueError(
                    f"{first_cell(column, known)} may be a plain number or a serial date. Set "
                    f"`time_format='{layout}'` if it means {date}, or else `time_format='number'`."
                )


def _from_numbers(numbers: np.ndarray, layout: str, zone: tzinfo | None) -> np.ndarray:
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if layout in ("", "number"):
        if zone is not None:
            raise ValueError("A time zone is given, but the times are numbers. Set `time_format=`.")
        return numbers
    try:
        origin, next_one = cftime.num2pydate([0, 1], _EPOCHS.get(layout, layout))
    except ValueError as error:
        raise ValueError(
            "`time_format` must be a layout such as '%d/%m/%Y', 'excel', 'unix', 'number', or "
            f"such as 'days since 1970-01-01', but is {layout!r} ({error})."
        ) from None
    step = (next_one - origin).total_seconds()
    if (beyond := np.abs(numbers) > 1e12 / step).any():
        raise ValueError(f"{numbers[beyond][0]:g} is too far off to be a time in {layout!r}.")
    seconds = np.round(numbers * step, 0 if layout == "excel" else 6)  # 0.270833 is 06:30:00
    dates = np.datetime64(origin.isoformat(), "us") + microseconds(seconds)
    return to_utc(on_the_second(dates, step), zone)


def _from_calendar_parts(columns: Sequence[pd.Series], decimal: str) -> np.ndarray:
    """Dates from a year and a month, and perhaps a day, an hour, a minute and a second."""
    parts = np.repeat([[0.0], [1], [1], [0], [0], [0]], len(columns[0]), axis=1)
    parts[: len(columns)] = [parse_numbers(column, decimal) for column in columns[:6]]
    blank, parts = np.isnan(parts).any(axis=0), parts.clip(-1e9, 1e9)
    parts[:, blank] = 1
    dates = from_parts(*parts[:3])
    wrong = ~blank & (np.isnat(dates) | (parts[:3] % 1 != 0).any(axis=0) | (parts[0] < 100))
    if wrong.any():
        raise ValueError(
            f"The row of {first_cell(columns[0], wrong)} has the year, month and day "
            f"{parts[:3, wrong][:, 0].tolist()}, which is not a date with a full year. Correct it, "
            "or give a layout such as `time_format='%y %m %d'`."
        )
    dates[blank] = np.datetime64("NaT", "us")
    return dates + _time_of_day(columns[min(3, len(columns) - 1)], *parts[3:])


def _time_of_day(
    column: pd.Series, hour: np.ndarray, minute: np.ndarray, second: np.ndarray
) -> np.ndarray:
    wrong = (hour > 24) | (minute >= 60) | (second > 60) | (np.min([hour, minute, second], 0) < 0)
    if wrong.any():
        raise ValueError(
            f"The row of {first_cell(column, wrong)} has no valid time of day. Correct it, or "
            "give a layout such as `time_format='%Y-%m-%d %H%M'`."
        )
    return microseconds(3600 * hour + 60 * minute + second)
