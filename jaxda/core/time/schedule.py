"""When a run starts, and the intervals that follow."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.checks import require
from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.time import times as timing
from jaxda.core.time.cycle import Cycle
from jaxda.core.time.times import Clock

DWARFS = 10  # a first interval this many times the longest other suggests a forgotten `t0`
ROUGH = 0.01  # times that round by more than this share of the usual interval get a warning
UNEVEN = 1.25  # calendar months differ by 1.11


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The times of a run, in float64 on the host.

    Attributes:
        clock: How dates are counted.
        ends: The start of the run, then the time of each cycle.
        dt: The intervals between them.
        lag: Where the start is traced, how far it lies after `ends[0]`.
        stepped: Whether the start is that of a state stepped by hand, and so rounded to its dtype.
        coarse: Whether the cycles' `max_dt` is rounded up, so that other times share the program.
    """

    clock: Clock
    ends: Float[np.ndarray, " T+1"]
    dt: Float[np.ndarray, " T"]
    lag: Float[Array, ""] | None = None
    stepped: bool = False
    coarse: bool = False

    @classmethod
    def of(cls, times: np.ndarray, origin: Any, unit: str, t0: Any) -> "Schedule":
        """The schedule of `times` from `t0`, which is None, a time, a date or an earlier state."""
        clock = Clock() if times.dtype.kind in "iuf" else Clock(origin, unit)
        given, start, lag, stepped = t0 is not None, t0, None, False
        if is_state(t0):
            clock, start, lag = _continued(t0, clock, times)
            stepped = start is t0.time
        elif is_traced(t0):
            start, lag = None, t0
        counts = timing.count(times, clock.origin, unit)
        epsilon = np.full(len(times), timing.resolution(times.dtype))
        if start is None and lag is not None:  # as good a guess as any, which `lag` corrects
            start = counts[0] - (np.diff(counts).max() if len(counts) > 1 else 0)
            lag = lag - float(start)
        elif start is None:
            start = counts[0] if origin is not None else 0.0
        else:
            start = _as_start(start, clock.origin, unit)
            epsilon[0] = max(epsilon[0], timing.resolution(start.dtype))
        ends = np.concatenate([[float(start)], counts])
        schedule = cls(clock, ends, timing.intervals(ends, epsilon), lag, stepped)
        schedule._check(times, given)
        return schedule

    def _check(self, times: np.ndarray, given: bool) -> None:
        if self.dt[0] < 0:
            raise ValueError(
                f"The prior holds at `t0` = {self.ends[0]:g}, but the first time, {times[0]}, is "
                f"{-self.dt[0]:g} earlier. Give an earlier `t0`, or only later observations."
            )
        if not given and len(times) > 1 and self.dt[0] > DWARFS * self.dt[1:].max():
            raise ValueError(
                f"The prior holds at `t0`, by default 0, so the first interval would be "
                f"{self.dt[0]:g} where the others are at most {self.dt[1:].max():g}. Give `t0`: "
                f"`t0={times[0]}` puts the prior at the first observation."
            )

    @property
    def start(self) -> Any:
        """When the prior holds."""
        return self.ends[0] if self.lag is None else float(self.ends[0]) + self.lag

    @property
    def final_clock(self) -> Clock:
        """The clock of the state that the run ends in."""
        return dataclasses.replace(self.clock, time=float(self.ends[-1]))

    @property
    def moves(self) -> bool:
        """Whether the run has any forecast."""
        return bool(self.dt.any())

    @property
    def is_uneven(self) -> bool:
        """Whether the intervals clearly differ."""
        moves = self.dt[self.dt > 0]
        return len(moves) > 1 and moves.max() > UNEVEN * moves.min()

    @property
    def is_regular(self) -> bool:
        """Whether one interval repeats, so that more of the series will likely have it too."""
        moves = self.dt[self.dt > 0]
        return len(moves) > 1 and bool((moves == moves[0]).all())

    def fitted(
        self, offsets: Float[np.ndarray, "T m"], may_be_missing: bool
    ) -> Float[np.ndarray, "T m"] | None:
        """Offsets that lie within their intervals, or None if all are zero.

        One that does not is an error or, if its value may be missing, NaN.
        """
        dt, latest = self.dt[:, None], np.abs(self.ends[1:, None])
        slack = 1e-6 * dt + 4 * np.spacing(latest)
        earliest = -dt - slack
        if self.lag is not None:  # the first interval is not known
            earliest[0] = -np.inf
        fits = (earliest <= offsets) & (offsets <= slack)
        if not may_be_missing:
            must = (
                "lie between minus the row's interval and 0. The first interval starts at `t0`, "
                "by default 0 or the first date"
            )
            require("offsets", offsets, lambda _: fits, must)
        offsets = np.where(fits, np.where(offsets < -slack, offsets, 0), np.nan)
        return offsets if offsets.any() else None

    def cycles(self, **rows: Any) -> Cycle:
        """The stacked cycles, with `rows` as their other fields."""
        start, dt, longest = self.ends[:-1], self.dt, float(self.dt.max())
        known = self.lag is None
        if self.lag is not None:
            first = float(dt[0]) - self.lag
            slack = 4 * jnp.finfo(first.dtype).eps * abs(float(self.ends[1]))
            slack = min(float(slack), float(dt[1:].min(initial=np.inf)) / 2)
            idle = (jnp.abs(first) <= slack) & (self.lag != 0)  # with no lag, `dt` is exact
            first = jnp.where(idle, 0, jnp.where(first < 0, jnp.nan, first))
            start = jnp.asarray(start).at[0].set(self.start)
            dt = jnp.asarray(dt).at[0].set(first)
        if self.coarse and longest:
            longest = 2.0 ** math.ceil(math.log2(longest))
        return Cycle(
            start=start,  # type: ignore
            time=self.ends[1:],  # type: ignore
            dt=dt,  # type: ignore
            index=np.arange(len(dt), dtype=np.int32),  # type: ignore
            max_dt=longest if known or longest else None,
            even=known and not self.coarse and bool(np.isin(self.dt, (0, longest)).all()),
            may_idle=not known or bool(self.dt[0] == 0),
            stops=_stops(rows.get("offsets")),
            **rows,
        )


class TracedSchedule(Schedule):
    """The times of a run that are traced, so that nothing is known of them on the host.

    An interval is NaN where the times do not increase.
    """

    @classmethod
    def of(cls, times: Any, origin: Any, unit: str, t0: Any) -> Schedule:
        start = 0.0 if t0 is None else t0
        if is_state(t0):
            _, exact, lag = _continued(t0, Clock(), times)
            start = sum(part for part in (exact, lag) if part is not None)
        elif not is_traced(start):
            start = _as_start(start, None, unit)
        ends: Any = jnp.concatenate([jnp.asarray(start, times.dtype).reshape(1), times])
        dt = jnp.diff(ends)
        idle = jnp.abs(dt[0]) <= jnp.finfo(dt.dtype).eps * jnp.abs(times[0])
        dt: Any = jnp.where(dt > 0, dt, jnp.nan)
        return cls(Clock(), ends, dt.at[0].set(jnp.where(idle, 0, dt[0])))

    final_clock = property(lambda self: self.clock)  # type: ignore
    moves = property(lambda self: True)  # type: ignore
    is_uneven = is_regular = property(lambda self: False)  # type: ignore

    def fitted(self, offsets: Float[np.ndarray, "T m"], may_be_missing: bool) -> Any:
        if not may_be_missing:
            require("offsets", offsets, lambda a: a <= 0, "be zero or negative")
        offsets = np.where(offsets <= 0, offsets, np.nan)
        return offsets if offsets.any() else None

    def cycles(self, **rows: Any) -> Cycle:
        times: Any = self.ends[:-1], self.ends[1:], self.dt
        index: Any = np.arange(len(self.dt), dtype=np.int32)
        return Cycle(*times, index=index, stops=_stops(rows.get("offsets")), **rows)


def _stops(offsets: Float[np.ndarray, "T m"] | None) -> int:
    """The most distinct offsets before a row's time, up to a power of two so that runs share it."""
    if offsets is None:
        return 0
    most = max(len(np.unique(row[row < 0])) for row in offsets)
    return 1 << max(most - 1, 0).bit_length()


def warn_of_rough_start(schedule: Schedule, state: Any) -> None:
    """Warn if a state that was stepped by hand has lost too many digits of its time."""
    if not schedule.stepped:
        return
    time = np.asarray(state.time)
    moves = np.diff(schedule.ends)[schedule.ends[1:].astype(time.dtype) != time]
    if len(moves) and np.spacing(np.abs(time)) > ROUGH * np.median(np.abs(moves)):
        warn(
            f"The state's time is {time.dtype}, which rounds {time:g} to a multiple of "
            f"{np.spacing(np.abs(time)):g}, so the first interval is wrong. Give `cycles` the "
            "exact start, or count `times` from the start of the run."
        )


def is_state(start: object) -> bool:
    """Whether `start` is a filter's state, ours or a user's, and not a prior or a time."""
    return hasattr(start, "time") and (hasattr(type(start), "std") or hasattr(start, "std"))


def _as_start(t0: Any, origin: Any, unit: str) -> np.ndarray:
    start = timing.as_times("t0", t0)
    if start.shape != () or (timing.are_dates(start) and origin is None):
        kind = "number, as `times` are" if origin is None else "date"
        raise TypeError(f"`t0` must be one {kind}, but got {t0!r}.")
    if start.dtype.kind not in "iuf":
        start = np.asarray(timing.count(start, origin, unit))
    if not np.isfinite(start):
        raise ValueError(f"`t0` must be finite, but is {t0}.")
    return start


def _continued(state: Any, clock: Clock, times: np.ndarray) -> tuple[Clock, Any, Any]:
    """The clock, the concrete start and the traced lag of a run that continues `state`."""
    known = getattr(state, "clock", None)
    if known is None:
        if clock.origin is not None and clock.origin == times[0]:
            raise ValueError(
                "This state does not know its date. To continue it, slice the observations of its "
                "own run, as in `obs[100:]`."
            )
        known = clock
    if known.kind != clock.kind:
        raise ValueError(
            f"The state counts time as {known.kind}, but `times` has {clock.kind}. Use the same."
        )
    clock, time, exact = dataclasses.replace(known, time=None), state.time, known.time
    if is_traced(time):
        return clock, exact, time if exact is None else time - exact
    if np.ndim(time) != 0:
        raise ValueError(
            f"`prior` is a batch of states, with times of shape {np.shape(time)}. Continue it "
            "under `jax.vmap`, or take one."
        )
    # A state that was stepped by hand has moved on since its clock was set.
    rounded = np.asarray(time)
    is_current = exact is not None and np.asarray(exact, rounded.dtype) == rounded
    return clock, exact if is_current else time, None
