"""A table of observations: a row for each time and a column for each sensor."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxda.core import columns
from jaxda.core.base.aliases import Numbers, TimeLike, TimesLike
from jaxda.core.base.checks import as_choice, as_real
from jaxda.core.base.display import described
from jaxda.core.base.host import HostArray, contents, is_traced
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.space.layers import Layers
from jaxda.core.time import times as timing
from jaxda.core.time.cycle import Cycle, Rows
from jaxda.core.time.schedule import Schedule, TracedSchedule, warn_of_rough_start

_COLUMNS = {"values": 1, "variances": 1, "_locations": 2, "_offsets": 1}
"""The fields that hold something of each observation, and how many axes one row of each has.
Each is sliced with the times, and becomes the field of a `Cycle` that has its name."""


class Observations(eqx.Module):
    """Observations at increasing times. `obs[a:b]` slices by row position.

    Args:
        times: Shape `(T,)`: numbers or dates, evenly spaced or not. Numbers may be traced.
        values: Shape `(T, m)`, or `(T,)` for one sensor. NaN means missing.
        variances: Error variances, added to the system's `obs_error`: one, `(m,)` or `(T, m)`.
        locations: Shape `(m, d)`, or `(T, m, d)` for sensors that move, in the geometry's order
            (latitude first). On a line, `(m,)` will do. With `da.Layers` the last coordinate is the
            level, and NaN there means the whole column. Unless localized, they may be traced.
        kinds: A string for each column, such as "temperature", for localization by variable and
            for diagnostics.
        offsets: Shape `(m,)` or `(T, m)`: when each value was read, counted from its row's time,
            so from minus the row's interval to 0. The forecast stops at each distinct one, so
            round them to the model's steps.
        levels: Shape `(m,)` or `(T, m)`. With `da.Layers` they serve as the last coordinate, if
            `locations` lack it. Any other geometry ignores them.
        inputs: Any pytree with a leading time axis. Row k drives the forecast into time k.
        time_unit: The unit in which a `Cycle` counts dates, from "second" to "week".
        names: The sensors' names, for labeled output.
        units: The values' units, for labeled output.
        level_units: The levels' units, such as "hPa", for feedback files.
        positive: The way in which the levels grow, "up" or "down", for feedback files.
    """

    values: Float[Array, "T m"]
    variances: Float[Array, "T m"] | None
    inputs: PyTree
    time_unit: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    units: str | None = eqx.field(static=True)
    _times: HostArray | Array
    _locations: HostArray | Array | None
    _origin: Any = eqx.field(static=True)  # the first date; a slice keeps its parent's
    kinds: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _offsets: HostArray | None = None
    _levels: HostArray | None = None
    level_units: str | None = eqx.field(static=True, default=None)
    positive: Literal["up", "down"] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        times: TimesLike,
        values: Numbers,
        *,
        variances: Numbers | None = None,
        locations: Numbers | None = None,
        inputs: PyTree = None,
        time_unit: str = "day",
        names: Iterable[str] | None = None,
        units: str | None = None,
        kinds: Iterable[str] | None = None,
        offsets: Numbers | None = None,
        levels: Numbers | None = None,
        level_units: str | None = None,
        positive: Literal["up", "down"] | None = None,
    ) -> None:
        when: Any = (as_real if is_traced(times) else timing.as_times)("times", times)
        if when.ndim != 1 or len(when) == 0:
            raise ValueError(f"`times` must have shape (T,) with T > 0, but has {when.shape}.")
        unit = str(time_unit).removesuffix("s")
        self.time_unit = as_choice("time_unit", unit, tuple(timing.SECONDS))
        self._times = when if is_traced(when) else HostArray(when)
        self._origin = _Origin(when[0]) if timing.are_dates(when) else None
        if not is_traced(when):
            timing.require_increasing(when, timing.count(when, when[0], self.time_unit))
        self.values = table = columns.as_values(values, len(when))
        self.variances = None if variances is None else columns.as_variances(variances, table)
        self._locations = None if locations is None else columns.as_locations(locations, table)
        self._offsets = None if offsets is None else columns.as_offsets(offsets, table, unit)
        self._levels = None if levels is None else columns.as_levels(levels, table)
        self.kinds = None if kinds is None else columns.as_kinds(kinds, self.sensors)
        self.inputs = columns.as_inputs(inputs, len(when))
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != self.sensors:
            raise ValueError(f"`names` has {len(self.names)} entries for {self.sensors} sensors.")
        self.units, self.level_units = units, level_units
        self.positive = as_choice("positive", positive, (None, "up", "down"))

    @property
    def times(self) -> np.ndarray:
        """The times or dates, as given."""
        return contents(self._times)

    @property
    def locations(self) -> Float[np.ndarray, "*T m d"] | None:
        """Where the sensors are."""
        return contents(self._locations)

    @property
    def offsets(self) -> Float[np.ndarray, "T m"] | None:
        """When each value was read, counted from its row's time."""
        return contents(self._offsets)

    @property
    def levels(self) -> Float[np.ndarray, "*T m"] | None:
        """The sensors' depths, heights or pressures."""
        return contents(self._levels)

    @property
    def sensors(self) -> int:
        """The number m of columns."""
        return self.values.shape[-1]

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __repr__(self) -> str:
        shown = ("values", "variances", "locations", "offsets", "inputs", "names", "units")
        return described(
            self, rows=len(self), first=self.times[..., 0], last=self.times[..., -1],
            **{name: getattr(self, name) for name in shown},
        )  # fmt: skip

    def __getitem__(self, rows: slice) -> "Observations":
        if not isinstance(rows, slice):
            raise TypeError(f"Observations take a slice of rows, as in `obs[3:4]`, not {rows!r}.")
        if len(self.times[rows]) == 0 or (rows.step or 1) < 0:
            Observations(self.times[rows], self.values[rows])  # which says what is wrong
        part = copy.copy(self)
        moving = ["_levels"] * (np.ndim(self.levels) == 2)  # type: ignore
        for name in ("_times", "inputs", *moving, *_by_row(self)):
            object.__setattr__(part, name, _sliced(getattr(self, name), rows))
        return part

    def cycles(self, t0: TimeLike | PyTree = None) -> Cycle:
        """Every row as one `Cycle` with a leading time axis, ready for `jax.lax.scan`.

        Args:
            t0: When the first forecast starts: a time, a date, or the state that it starts from.
                By default 0, or the first date.
        """
        schedule = schedule_of(self, t0)
        warn_of_rough_start(schedule, t0)
        rows = rows_of(self, schedule)
        repeated = {k: jnp.broadcast_to(v, (len(self), *v.shape)) for k, v in rows.shared.items()}
        return jax.tree.map(jnp.asarray, dataclasses.replace(rows.stacked, **repeated))


def no_observations(times: TimesLike, inputs: PyTree, time_unit: str) -> Observations:
    """Rows at these times, with no sensors."""
    rows = np.size((as_real if is_traced(times) else timing.as_times)("times", times))
    return Observations(times, np.empty((rows, 0)), inputs=inputs, time_unit=time_unit)


def placed_in(obs: Observations, geometry: AbstractGeometry | None) -> Observations:
    """The observations with their `levels` as a last coordinate, where the geometry needs one."""
    places, levels = obs.locations, obs.levels
    if not isinstance(geometry, Layers) or places is None or levels is None:
        return obs
    if places.shape[-1] != geometry.geometry.dimension:
        return obs
    xp = jnp if is_traced(places) else np
    axes = xp.broadcast_arrays(*xp.moveaxis(places, -1, 0), levels)
    placed = copy.copy(obs)
    object.__setattr__(placed, "_locations", columns.as_locations(xp.stack(axes, -1), obs.values))
    return placed


def schedule_of(obs: Observations, t0: Any) -> Schedule:
    """The times of a run over `obs` from `t0`, which is None, a time, a date or a state."""
    origin = None if obs._origin is None else obs._origin.date
    kind = TracedSchedule if is_traced(obs.times) else Schedule
    return kind.of(obs.times, origin, obs.time_unit, t0)


def rows_of(obs: Observations, schedule: Schedule) -> Rows:
    """The cycles of that run."""
    arrays = {name: getattr(obs, name.lstrip("_")) for name in _COLUMNS}
    offsets = None if obs.offsets is None else schedule.fitted(obs.offsets, is_traced(obs.values))
    arrays |= {"_locations": filled_locations(obs), "_offsets": offsets}
    by_row = {name.lstrip("_"): arrays.pop(name) for name in _by_row(obs)}
    shared = {name.lstrip("_"): column for name, column in arrays.items() if column is not None}
    return Rows(schedule.cycles(inputs=obs.inputs, **by_row), shared)


def held_data(obs: Observations) -> tuple[HostArray | Array, HostArray | Array | None]:
    """The times and the locations: static, unless they were traced."""
    return obs._times, obs._locations


def filled_locations(obs: Observations) -> Any:
    """The locations, with a real coordinate for each NaN of a missing value.

    It would spoil gradients. A NaN level beside a known position stays, where there may be a value.
    """
    locations = obs.locations
    if locations is None or is_traced(locations) or np.isfinite(locations).all():
        return locations
    known = np.isfinite(locations)
    first = known.reshape(-1, known.shape[-1]).argmax(0)
    stand_in = np.nan_to_num(locations.reshape(-1, len(first))[first, np.arange(len(first))])
    is_column = known[..., :-1].all(-1) & (len(first) > 1)
    if not is_traced(obs.values):
        there = ~columns.missing(obs.values)
        is_column &= there if locations.ndim == 3 else there.any(0)
    return np.where(known | np.expand_dims(is_column, -1), locations, stand_in)


def _by_row(obs: Observations) -> list[str]:
    """The columns that have a time axis."""
    arrays = {name: getattr(obs, name.lstrip("_")) for name in _COLUMNS}
    return [name for name, array in arrays.items() if np.ndim(array) > _COLUMNS[name]]


def _sliced(tree: PyTree, rows: slice) -> PyTree:
    if isinstance(tree, HostArray):
        return HostArray(tree.array[rows])
    return jax.tree.map(lambda leaf: leaf[rows], tree)


class _Origin:
    """A date that a static field can hold: Equinox takes a bare `datetime64` for an array."""

    def __init__(self, date: Any) -> None:
        self.date = date

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin) and repr(self.date) == repr(other.date)

    def __hash__(self) -> int:
        return hash(repr(self.date))

    def __repr__(self) -> str:
        return str(self.date)
