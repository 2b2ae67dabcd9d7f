"""Assigning each observation to an analysis time."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd

from jaxda.io.cells.dates import parse_dates

_EPOCH = "microseconds since 1970-01-01"
_MONTHS = {"month": 1, "MS": 1, "year": 12, "YS": 12}
_WORDS = {"hour": "1h", "day": "1D", "week": "7D"}


@dataclass(frozen=True)
class Bins:
    """Each record's bin (-1 for none), their number, and a function that lists their times.

    Records that are not to be averaged have `offsets`: their own times, in ticks from their bin's.
    """

    index: np.ndarray
    size: int
    times: Callable[[], np.ndarray]
    offsets: np.ndarray | None = None


def ticks(times: np.ndarray) -> np.ndarray:
    """Times as numbers: dates become whole microseconds in their own calendar."""
    if times.dtype.kind == "M":
        return times.astype("datetime64[us]").astype(np.int64)
    if times.dtype == object:
        codes, dates = pd.factorize(times)
        return np.asarray(cftime.date2num(list(dates), _EPOCH, dates[0].calendar), np.int64)[codes]
    return times


def _from_ticks(counts: np.ndarray, like: np.ndarray) -> np.ndarray:
    if like.dtype == object:
        return np.asarray(cftime.num2date(counts, _EPOCH, like[0].calendar))
    return counts.astype("datetime64[us]") if like.dtype.kind == "M" else counts


def assign(times: np.ndarray, bin: Any, window: Any) -> Bins:
    """Bin times: not at all, in intervals of a width, or to the nearest of the given times."""
    listed = np.ndim(bin) > 0
    if window is not None and bin is None:
        return _windows(times, _duration(window, times, "window"))
    if window is not None and not listed:
        raise ValueError(
            "`window` needs `bin` to be the list of analysis times, or to be left out."
        )
    if listed:
        return _nearest(times, as_times(bin, times, "bin"), window)
    if bin is None:
        _, first, index = np.unique(ticks(times), return_index=True, return_inverse=True)
        return Bins(index, len(first), lambda: times[first])
    if isinstance(bin, str) and bin in _MONTHS and times.dtype.kind != "f":
        return _calendar_months(times, _MONTHS[bin])
    width = _duration(bin, times, "bin")
    # 0.3 / 0.1 falls just short of 3
    steps = np.floor(times / width + 1e-9) if times.dtype.kind == "f" else ticks(times) // width
    first, size = int(steps.min()), int(steps.max() - steps.min()) + 1
    index = (steps - first).astype(np.int64)
    return Bins(index, size, lambda: _from_ticks((first + np.arange(size)) * width, times))


def _windows(times: np.ndarray, width: float) -> Bins:
    """Intervals that are labeled by their end, and include it."""
    at = ticks(times)
    steps = np.ceil(at / width - 1e-9) if times.dtype.kind == "f" else -(-at // width)
    first, size = int(steps.min()), int(steps.max() - steps.min()) + 1
    return Bins(
        (steps - first).astype(np.int64),
        size,
        lambda: _from_ticks((first + np.arange(size)) * width, times),
        np.minimum(at - steps * width, 0),
    )


def _duration(given: Any, times: np.ndarray, keyword: str) -> float:
    """A positive length of time, in the unit of `ticks`."""
    dated, length = times.dtype.kind != "f", 0
    if dated and isinstance(given, str | timedelta | np.timedelta64):
        if isinstance(given, str):
            given = re.sub(r"^(?=[a-zA-Z])", "1", _WORDS.get(given, given))
            given = re.sub(r"(?<=[\d ])d$", "D", given)
        try:
            ambiguous = isinstance(given, str) and re.search(r"(\d|\d ?(m|M|MS|ME))$", given)
            length = 0 if ambiguous else pd.Timedelta(given).value // 1000
        except ValueError:
            length = 0
    elif not dated and isinstance(given, Real):
        length = float(given)
    if not length > 0:
        wanted = "such as '30min', '6h', '5D' or, for `bin`, 'month'" if dated else "a number"
        kind = "dates" if dated else "numbers"
        raise ValueError(f"The times are {kind}, so `{keyword}` must be {wanted}, not {given!r}.")
    return length


def _calendar_months(times: np.ndarray, length: int) -> Bins:
    if times.dtype == object:
        months = np.array([12 * (date.year - 1970) + date.month - 1 for date in times])
    else:
        months = times.astype("datetime64[M]").astype(np.int64)
    steps = months // length
    starts = length * np.arange(steps.min(), steps.max() + 1)
    if times.dtype == object:
        midnight = times[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        labels = np.array([midnight.replace(year=1970 + k // 12, month=k % 12 + 1) for k in starts])
    else:
        labels = starts.astype("datetime64[M]").astype("datetime64[us]")
    return Bins(steps - steps.min(), len(labels), lambda: labels)


def as_times(given: Any, like: np.ndarray, keyword: str) -> np.ndarray:
    """The user's times: numbers if the table's are, and otherwise dates."""
    column = pd.Series(np.ravel(given), name=keyword).rename_axis("item")
    if len(column) == 0 or column.isna().any():
        raise ValueError(f"`{keyword}` must hold one or more times, and no missing one.")
    if like.dtype.kind == "f":
        if column.dtype.kind in "iuf":
            return column.to_numpy(float)
    elif isinstance(column.iloc[0], cftime.datetime):
        return column.to_numpy(object)
    elif column.dtype.kind not in "iuf":
        return parse_dates(column, None, None)
    kind = "numbers" if like.dtype.kind == "f" else "dates"
    raise ValueError(
        f"The table's times are {kind}, so `{keyword}` must be too: {column.iloc[0]!r}."
    )


def in_calendar(times: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Ticks of dates in the calendar of `like`. A day that it lacks runs over into the next."""
    if object not in (times.dtype, like.dtype):
        return ticks(times)
    calendar = like[0].calendar if like.dtype == object else "proleptic_gregorian"
    codes, dates = pd.factorize(times)
    moved = [
        cftime.datetime(date.year, date.month, 1, calendar=calendar)
        + timedelta(date.day - 1, 3600 * date.hour + 60 * date.minute + date.second)
        for date in (dates if times.dtype == object else pd.DatetimeIndex(dates))
    ]
    return ticks(np.array(moved))[codes]


def _nearest(times: np.ndarray, analyses: np.ndarray, window: Any) -> Bins:
    """Ties go to the later time. By default the first and last bins are symmetric."""
    at, centers = in_calendar(times, analyses), ticks(analyses)
    gaps = np.diff(centers)
    if (gaps <= 0).any():
        raise ValueError("The analysis times in `bin` must increase. Sort them, without repeats.")
    index = np.searchsorted(centers[:-1] + gaps / 2, at, side="right")
    if window is not None:
        inside = np.abs(at - centers[index]) <= _duration(window, times, "window")
    elif len(gaps) > 0:
        inside = (at >= centers[0] - gaps[0] / 2) & (at < centers[-1] + gaps[-1] / 2)
    else:
        raise ValueError("With one time in `bin`, set `window=` to how far from it to gather.")
    return Bins(np.where(inside, index, -1), len(analyses), lambda: analyses)
