"""Times and dates on the host: reading them, counting them, and taking clean intervals."""

import dataclasses
import datetime
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxda.core.base.checks import require
from jaxda.core.base.host import on_host

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


@dataclasses.dataclass(frozen=True)
class Clock:
    """What a state knows about time on the host, so that a run can be continued exactly.

    Attributes:
        origin: The date from which time is counted, or None where times are not dates.
        unit: The unit in which dates or durations are counted, or None for plain numbers.
        time: In float64, the time at which the last run ended, if it is known.
    """

    origin: Any = None
    unit: str | None = None
    time: float | None = None

    @property
    def kind(self) -> str:
        """How time is counted, in words. A run can be continued only in the same way."""
        if self.unit is None:
            return "plain numbers"
        return f"{'durations' if self.origin is None else 'dates'} in {self.unit}s"


def as_times(name: str, times: Any) -> np.ndarray:
    """`times` as an array of numbers, durations, UTC `datetime64`, or model-calendar dates."""
    array = on_host(name, times)
    if array.dtype.kind in "iufmM":
        return array
    items = array.ravel().tolist()
    if items and all(_has_calendar(item) for item in items):
        return array
    try:
        if array.dtype.kind in "OU" and all(isinstance(i, datetime.timedelta) for i in items):
            return array.astype("timedelta64[us]")
        return np.array([_as_utc(item) for item in items], "datetime64[us]").reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold numbers or dates, such as '2017-03-04', but {error}. To read "
            "other spellings, use `da.io.read_observations` or `pandas.to_datetime`."
        ) from None


def _has_calendar(item: Any) -> bool:
    return hasattr(item, "calendar")  # a `cftime` date


def _as_utc(item: Any) -> Any:
    if isinstance(item, str):
        item = datetime.datetime.fromisoformat(item)
    if not isinstance(item, datetime.date | np.datetime64):
        raise TypeError(f"it holds {item!r}")
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return item.astimezone(datetime.UTC).replace(tzinfo=None)
    return item


def are_dates(times: np.ndarray) -> bool:
    """Whether the result of `as_times` holds dates."""
    return times.dtype.kind in "MO"


def count(times: np.ndarray, origin: Any, unit: str) -> Float[np.ndarray, "..."]:
    """The result of `as_times` in float64. Dates count `unit`s from `origin`."""
    if times.dtype.kind in "iuf":
        return times.astype(float)
    if times.dtype.kind == "M" and isinstance(origin, np.datetime64):
        times = times.astype("datetime64[us]") - origin.astype("datetime64[us]")
    elif are_dates(times):
        try:
            times = np.asarray(times.astype(object) - origin, "timedelta64[us]")
        except (TypeError, ValueError):
            raise ValueError(
                f"The dates {times.flat[0]!r} and {origin!r} are in different calendars. Give "
                "`t0` and `times` in the same one."
            ) from None
    return times.astype("timedelta64[us]") / np.timedelta64(SECONDS[unit], "s")


def require_increasing(times: np.ndarray, counts: Float[np.ndarray, " T"]) -> None:
    """Raise at the first time that is not later than the one before."""
    require("times", counts, np.isfinite, "be finite. Drop the rows that have no time")
    for row in np.flatnonzero(np.diff(counts) <= 0)[:1]:
        raise ValueError(
            f"`times` must increase, but times[{row + 1}] = {times[row + 1]} follows "
            f"times[{row}] = {times[row]}. Sort the rows by time, and put observations that share "
            "a time in one row."
        )


def resolution(dtype: Any) -> float:
    """The relative rounding error of times that came in `dtype`."""
    return float(np.finfo(dtype if np.dtype(dtype).kind == "f" else float).eps)


def intervals(ends: Float[np.ndarray, " T+1"], epsilon: Any) -> Float[np.ndarray, " T"]:
    """The differences of `ends`, each moved to the simplest fraction within its rounding error.

    So 0.15000000000000002 is 0.15, and float32 times give even intervals. An interval depends on
    its own ends alone, which keeps a run that is split in two identical to the whole.
    """
    exact = np.diff(ends)
    error = 1.5 * epsilon * np.maximum(np.abs(ends[1:]), np.abs(ends[:-1]))
    if abs(exact[0]) <= error[0] / 2:
        exact[0] = 0.0  # the first time is `t0`
    error = np.minimum(error, 0.05 * np.abs(exact))
    result, pending = exact.copy(), np.flatnonzero(exact > 0)
    rest, fraction, earlier = exact[pending], np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])
    for _ in range(12):  # convergents of the continued fraction, as (numerator, denominator)
        whole = np.floor(rest)
        fraction, earlier = whole * fraction + earlier, fraction + np.zeros_like(whole)
        found = np.abs(fraction[0] / fraction[1] - exact[pending]) <= error[pending]
        result[pending[found]] = fraction[0, found] / fraction[1, found]
        go_on = ~found & (rest > whole)
        pending, fraction, earlier = pending[go_on], fraction[:, go_on], earlier[:, go_on]
        rest = 1 / (rest - whole)[go_on]
    return result
