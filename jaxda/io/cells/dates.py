"""Dates as people write them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import first_cell
from jaxda.io.cells.numbers import BLANKS
from jaxda.io.cells.text import distinct

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for length in (3, 4, None)
}
# CST, IST and BST each name several zones, so they need `timezone=`.
_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_HOURS_EAST |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_HOURS_EAST |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?")

_CLOCK = (
    r"(?:(?:t|_|,? +)(?P<hour>\d\d?)(?:[:h]?(?P<minute>[0-5]\d)"
    r"(?::?(?P<second>[0-5]\d(?:[.,]\d+)?|60))?)? ?(?P<half>[ap]\.?m\b\.?)?"
    r" ?(?P<zone>(?:utc|gmt)? ?[-+][\d:]+|[a-z]{1,4}|[a-z]+/[a-z_/]+)?| ?(?:z|utc|gmt))?"
)
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)(?!\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?" + date + _CLOCK)
    for date in [
        r"(?P<year>\d{4})[-/.年](?P<month>\d\d?|[a-z]{3,9})[-/.月](?P<day>\d\d?)日?",
        rf"(?P<day>\d\d?)(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}[-/. ]*(?P<month>[a-z]{{3,9}})[-/., ]*{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})[-/. ]+{_DAY}[-/, ]+{_YEAR}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t?",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?|[a-z]{3,9})$",
        r"(?P<month>\d\d?(?=[-/])|[a-z]{3,9})[-/ ](?P<year>\d{4})$",
    ]
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")


class _Spelled(NamedTuple):
    """A date's parts. Where `mark` is set, day and month are numbers and may be exchanged."""

    year: str
    month: int
    day: int
    seconds: float
    mark: str
    zone: str


def _spelled(cell: str) -> _Spelled | None:
    cell = " ".join(cell.lower().split())
    match = next(filter(None, (spelling.fullmatch(cell) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    part = match.groupdict("")
    month = int(part["month"]) if part["month"].isdigit() else _MONTHS.get(part["month"])
    hour, minute = int(part["hour"] or 0), int(part["minute"] or 0)
    if month is None or hour * 60 + minute > (779 if part["half"] else 1440):
        return None
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"][0] == "p")
    seconds = 3600 * hour + 60 * minute + float(part["second"].replace(",", ".") or 0)
    day = int(part.get("day", 1))
    return _Spelled(part["year"], month, day, seconds, part.get("mark", ""), part["zone"])


def looks_like_date(cell: str) -> bool:
    """Whether a cell is a date in one of the known spellings, and not a bare number."""
    return not cell.isdigit() and _spelled(cell) is not None


def find_zone(name: str) -> tzinfo | None:
    """The zone of an offset ("+01:00"), an unambiguous abbreviation or a name, if there is one."""
    lower = name.strip().lower()
    if lower in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[lower]))
    if offset := _OFFSET.fullmatch(lower):
        east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(east if offset[1] == "+" else -east)
    for spelling in (name, name.title()):
        try:
            return ZoneInfo(spelling)
        except (KeyError, ValueError, OSError):
            continue
    return None


def to_utc(local: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """Clock readings in a zone as UTC."""
    if zone is None:
        return local
    zoned = pd.DatetimeIndex(local).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    utc = zoned.tz_convert(UTC).tz_localize(None).to_numpy("datetime64[us]")
    lost = np.isnat(utc) & ~np.isnat(local)
    if lost.any():
        raise ValueError(
            f"{local[lost][0].astype('datetime64[s]')} came twice or never in {zone}, because the "
            "clocks changed. Write the times with their offsets or, if the clock ignored daylight "
            "saving, give a fixed offset such as `timezone='+01:00'`."
        )
    return utc


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Midnight of each date, and NaT for those that the calendar lacks."""
    sane = np.abs([year, month, day]).max(axis=0) < 1e5
    year, month, day = np.where(sane, [year, month, day], 0)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D")).astype("datetime64[us]")


def microseconds(seconds: np.ndarray) -> np.ndarray:
    """Seconds as durations that can be added to dates."""
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def on_the_second(dates: np.ndarray, step: float) -> np.ndarray:
    """Dates that were counted in floats of `step` seconds, without the floats' rounding.

    10:00 may be stored as 09:59:59.999997 in days, which would put it in the hour before.
    """
    rounded = (dates + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(dates.dtype)
    return np.where(
        np.abs(dates - rounded) <= np.timedelta64(int(step / 100), "us"), rounded, dates
    )


def parse_dates(column: pd.Series, dayfirst: bool | None, zone: tzinfo | None) -> np.ndarray:
    """A column of text as UTC dates, with NaT for its blanks.

    Args:
        column: The cells, indexed by line or row.
        dayfirst: The order of dates such as 03/04/2017, or None to tell it from the column.
        zone: The zone of the cells that name none. None means UTC.
    """
    codes, cells = distinct(column)
    if (quick := _iso(cells, zone)) is not None:
        return quick[codes]
    blank = np.array([cell.lower() in BLANKS for cell in cells])
    spelled = [_spelled(cell) for cell in cells]
    unread = np.array([parts is None for parts in spelled]) & ~blank
    if unread.any():
        raise ValueError(
            f"{first_cell(column, unread[codes])} is not a date in a known spelling. Correct it, "
            "or give its layout, such as `time_format='%d%m%Y %H%M'`."
        )
    filler = _Spelled("1970", 1, 1, 0.0, "", "")
    *parts, zones = map(np.array, zip(*(one or filler for one in spelled), strict=True))
    local = _local_times(column, codes, parts, dayfirst)
    local[blank] = np.datetime64("NaT", "us")
    return _apply_zones(column, codes, local, zones, zone)[codes]


def _iso(cells: list[str], zone: tzinfo | None) -> np.ndarray | None:
    """The fast path: ISO 8601 throughout, either all with a Z or all without a zone."""
    if all(cell.endswith("Z") for cell in cells):
        cells, zone = [cell[:-1] for cell in cells], None
    if not all(map(_ISO.fullmatch, cells)):
        return None
    try:
        local = np.array(cells, "datetime64[us]")
    except ValueError:
        return None
    return to_utc(local, zone)


def _local_times(
    column: pd.Series, codes: np.ndarray, parts: list[np.ndarray], dayfirst: bool | None
) -> np.ndarray:
    year, month, day, seconds, mark = parts
    if dayfirst is None:
        dayfirst = _day_comes_first(column, codes, day, month, mark)
    if not dayfirst:
        day, month = np.where(mark != "", month, day), np.where(mark != "", day, month)
    short, year = np.char.str_len(year) == 2, year.astype(int)
    year = np.where(short, year + np.where(year < 69, 2000, 1900), year)
    dates = from_parts(year, month, day)
    if np.isnat(dates).any():
        raise ValueError(
            f"{first_cell(column, np.isnat(dates)[codes])} is not a day of the calendar. Correct "
            "it, or give the order of its parts with `dayfirst=` or `time_format=`."
        )
    if short.any():
        warn(
            f"{first_cell(column, short[codes])} has a two-digit year and was read as "
            f"{dates[short][0].astype('datetime64[D]')}. Set `time_format=` to confirm or change."
        )
    return dates + microseconds(seconds)


def _day_comes_first(
    column: pd.Series, codes: np.ndarray, first: np.ndarray, second: np.ndarray, mark: np.ndarray
) -> bool:
    by_day, by_month = (mark != "") & (first > 12), (mark != "") & (second > 12)
    if by_day.any() and by_month.any():
        raise ValueError(
            f"The dates disagree: {first_cell(column, by_day[codes])} has the day first and "
            f"{first_cell(column, by_month[codes])} the month. Write them all one way."
        )
    doubtful = (mark != "") & (mark != ".") & (first != second)  # with dots, the day is first
    if doubtful.any() and not (by_day.any() or by_month.any()):
        raise ValueError(
            f"{first_cell(column, doubtful[codes])} is ambiguous: no date in the column tells the "
            "day from the month. Set `dayfirst=True` or `dayfirst=False`."
        )
    return not by_month.any()


def _apply_zones(
    column: pd.Series, codes: np.ndarray, local: np.ndarray, names: np.ndarray, given: tzinfo | None
) -> np.ndarray:
    zones = {name: find_zone(name) if name else None for name in set(names[~np.isnat(local)])}
    shifted = any(
        zone is not None and zone.utcoffset(None) != timedelta() for zone in zones.values()
    )
    for name, zone in zones.items():
        rows = (names == name) & ~np.isnat(local)
        if zone is None and given is None and (name or shifted):
            fault = "an unknown or ambiguous time zone" if name else "no time zone, unlike others"
            raise ValueError(
                f"{first_cell(column, rows[codes])} has {fault}. Name it, as in "
                "`timezone='America/Chicago'` or `timezone='+05:30'`."
            )
        local[rows] = to_utc(local[rows], zone or given)
    return local
