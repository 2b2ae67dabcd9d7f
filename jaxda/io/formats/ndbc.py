"""The text files of NOAA's National Data Buoy Center: historical, real-time and hourly."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxda.io.cells.dates import from_parts, microseconds
from jaxda.io.cells.messages import first_cell
from jaxda.io.cells.missing import split_codes
from jaxda.io.cells.names import look_up
from jaxda.io.cells.numbers import decimal_marks, holds_numbers, parse_numbers
from jaxda.io.cells.options import Options, as_list, with_defaults
from jaxda.io.cells.text import clean, first_lines, read_text
from jaxda.io.formats.delimited import LAYOUT, read_delimited
from jaxda.io.tables.records import Records, records_from
from jaxda.io.tables.table import Table

_GROUPS = [  # the columns, their unit, and their codes for a gap
    ("WDIR WD DIR MWD GDR SWD WWD", "degT", [999]),
    ("WSPD SPD GST GSP", "m/s", [99]),
    ("WVHT SWH WWH", "m", [99]),
    ("DPD APD SWP WWP", "sec", [99]),
    ("PRES BAR BARO", "hPa", [9999]),
    ("PTDY", "hPa", [99]),
    ("ATMP WTMP DEWP OTMP", "degC", [99, 999]),
    ("VIS", "nmi", [99]),
    ("TIDE", "ft", [99]),
    ("SAL", "psu", [99, 999]),
    ("HEIGHT", "m", [9999]),
    ("SRAD1 SWRAD LWRAD", "W/m2", [9999]),
]
_COLUMNS = {name: (unit, codes) for names, unit, codes in _GROUPS for name in names.split()}
_DESCRIPTIVE = ("STN", "LAT", "LON", "DEPTH", "T", "GTIME", "GMN", "STEEPNESS")
_POINTS = ["N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"]
_POINTS += ["S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"]
_COMPASS = {point: str(22.5 * index) for index, point in enumerate(_POINTS)}
_HEADER = re.compile(r"(STN (?:LAT LON )?)?((?:YY){1,2} MM DD (?:HHMM|HH(?: MM(?: SS)?)?)) (.+)")
_OWN = re.compile(r"WDIR|WD|WSPD|GSP|WVHT|WTMP|ATMP|OTMP|DEP01|SRAD1|SWRAD|T HEIGHT|0?\.\d+")


def _header(line: str) -> re.Match[str] | None:
    """The names before the time, those of the time, and those after it."""
    match = _HEADER.fullmatch(" ".join(re.findall(r'[^\s#,;|"]+', line[:2000].upper())))
    return match if match and re.search(rf"(^| )({_OWN.pattern})( |$)", match[3]) else None


def recognizes(path: Path) -> bool:
    """Whether one of the first lines has NDBC's columns of the time, and one of its own names."""
    return any(map(_header, first_lines(path)))


def records(path: Path, options: Options, text: dict[str, Any], need_time: bool) -> Records:
    """The file's records. `text` holds the keywords that only text files take."""
    lines = read_text(path, text).replace("\xa0", " ").split("\n")
    at, header = next((k, found) for k, line in enumerate(lines) if (found := _header(line)))
    layout = {name: text[name] for name in LAYOUT if name in text}
    separator = next((mark for mark in ";,|" if mark in lines[at]), " ")
    _mend_rows(lines, at, header[0], separator)
    table = read_delimited("\n".join(lines), **{"header": at + 1, "sep": separator} | layout)
    table, roles = _interpreted(table, header, options)
    # The time is made here, so keywords that only describe its columns have nothing left to do.
    options = with_defaults(options, roles) | Options(time="time", time_format=None)
    return records_from(table, options, need_time=need_time)


def _mend_rows(lines: list[str], at: int, header: str, separator: str) -> None:
    """Fill the rows that NDBC leaves short, and refuse a file that is cut or has changed."""
    names = header.split()
    rows = [k for k in range(at + 1, len(lines)) if lines[k].strip()]
    for index in rows:
        if not lines[index].lstrip()[0].isdigit() and (other := _header(lines[index])):
            if other[0] != header:
                raise ValueError(
                    f"NDBC's columns change on line {index + 1}. Split the file there."
                )
            lines[index] = lines[at]
    widths = [len(lines[index].rstrip()) for index in rows[-4:]]
    aligned = separator == " " and len(set(widths[:-1])) == 1 and "  " in lines[rows[-2]]
    if aligned and lines[-1].strip() and widths[-1] < widths[0]:
        raise ValueError(f"This NDBC file is cut short: line {len(lines)} is not whole.")
    if separator == " " and (names[-1] == "TIDE" or "DEP01" in names):
        for index in rows:  # TIDE came in the middle of 2000, and a profiler's range varies
            lacking = len(names) - len(lines[index].split())
            if lacking == 1 if names[-1] == "TIDE" else lacking % 3 == 0:
                lines[index] += " MM" * lacking


def _interpreted(table: Table, header: re.Match[str], options: Options) -> tuple[Table, Options]:
    """The table with dates, numbers and units, and the roles of its columns."""
    first, clock = len((header[1] or "").split()), header[2].split()
    if len(list(filter(None, table.names))) != len(header[0].split()):
        raise ValueError("The columns do not match NDBC's header. Check `sep=` and `header=`.")
    cells = table.frame.iloc[:, [k for k, name in enumerate(table.names) if name]]
    frame = {"time": _times(cells.iloc[:, first : first + len(clock)], clock)}
    others = [*cells.columns[:first], *cells.columns[first + len(clock) :]]
    names = {name.upper().lstrip("# "): name for name in others}
    wanted = [look_up(name, names, "value") for name in as_list(options.get("value") or None)]
    wanted = wanted or [name for name in names if _is_measured(name, table[names[name]])]
    texts = [table[names[name]] for name in names if name in (*wanted, "LAT", "LON", "DEPTH")]
    marks = decimal_marks(texts, semicolons=False) if table.separator != " " else {}
    units, attrs = {}, {}
    for name, heading in names.items():
        usual, codes = _COLUMNS.get(name, ("", [999] if re.match(r"0?\.\d|DIR\d", name) else []))
        given = table.unit(heading)
        units[name] = usual if given.casefold() in ("", usual.casefold()) else given
        frame[name] = table[heading].to_numpy()
        if name in (*wanted, "LAT", "LON", "DEPTH"):
            mark = options.get("decimal") or marks.get(heading, ".")
            frame[name] = _numbers(table[heading], name, mark, codes, options)
            attrs[name] = {"screened": bool(codes)}
    filled = [name for name in wanted if options.get("value") or not np.isnan(frame[name]).all()]
    if not filled:
        raise ValueError("This NDBC file holds nothing but gaps.")
    roles = Options(value=filled, level="DEPTH" if "DEPTH" in names else False)
    notes = ("Read as NDBC text, in UTC: MM and each column's own run of nines are gaps.",)
    frame = pd.DataFrame(frame, cells.index)
    return replace(table, frame=frame, units=units, separator=None, attrs=attrs, notes=notes), roles


def _is_measured(name: str, column: pd.Series) -> bool:
    descriptive = name in _DESCRIPTIVE or re.match(r"DEP\d", name)
    return name in _COLUMNS or (not descriptive and holds_numbers(column))


def _numbers(
    column: pd.Series, name: str, decimal: str, codes: list[int], options: Options
) -> np.ndarray:
    if name in ("SWD", "WWD"):
        column = column.map(lambda cell: _COMPASS.get(clean(cell).upper(), cell))
    numbers = parse_numbers(column, decimal, split_codes(options.get("missing"))[1])
    return np.where(np.isin(numbers, codes), np.nan, numbers)


def _times(cells: pd.DataFrame, clock: list[str]) -> np.ndarray:
    """Dates from the columns YY MM DD hh, perhaps with mm and ss, or with hhmm."""
    columns = [cells.iloc[:, index] for index in range(len(clock))]
    parts = np.zeros((6, len(cells)))
    for index, column in enumerate(columns):
        parts[index] = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    parts[~(np.abs(parts) < 1e4)] = -1
    if clock[3] == "HHMM":
        parts[3], parts[4] = np.divmod(parts[3], 100)
    wrong = ((parts < 0) | (parts % 1 != 0) | (parts.T > [2200, 12, 31, 24, 59, 59]).T).any(axis=0)
    year = np.where(parts[0] < 100, parts[0] + np.where(parts[0] < 70, 2000, 1900), parts[0])
    dates = from_parts(year, parts[1], parts[2])
    if (wrong := wrong | np.isnat(dates) | (year < 1900)).any():
        raise ValueError(f"The NDBC row of {first_cell(columns[0], wrong)} has no valid time.")
    return dates + microseconds(np.dot([3600, 60, 1], parts[3:]))
