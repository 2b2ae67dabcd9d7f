"""A table of observations: a row for each time and a column for each sensor."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.base.aliases import Numbers, TimeLike, TimesLike
from jaxda.core.base.checks import as_choice, as_real, require
from jaxda.core.base.host import HostArray, is_traced, on_host
from jaxda.core.time import times as timing
from jaxda.core.time.cycle import Cycle, Rows
from jaxda.core.time.schedule import Schedule

_COLUMNS = {"values": 1, "variances": 1, "_locations": 2}
"""The fields that hold something of each observation, and how many axes one row of each has.
Each is sliced with the times, and becomes the field of a `Cycle` that has its name."""


class Observations(eqx.Module):
    """Observations at increasing times. `obs[a:b]` slices by row position.

    Args:
        times: Shape `(T,)`: numbers or dates, evenly spaced or not.
        values: Shape `(T, m)`, or `(T,)` for one sensor. NaN means missing.
        variances: Error variances, added to the system's `obs_error`: one, `(m,)` or `(T, m)`.
        locations: Shape `(m, d)`, or `(T, m, d)` for sensors that move, in the geometry's order
            (latitude first). On a line, `(m,)` will do.
        inputs: Any pytree with a leading time axis. Row k drives the forecast into time k.
        time_unit: The unit in which a `Cycle` counts dates, from "second" to "week".
        names: The sensors' names, for labeled output.
        units: The values' units, for labeled output.
    """

    values: Float[Array, "T m"]
    variances: Float[Array, "T m"] | None
    inputs: PyTree
    time_unit: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    units: str | None = eqx.field(static=True)
    _times: HostArray = eqx.field(static=True)
    _locations: HostArray | None = eqx.field(static=True)
    _origin: Any = eqx.field(static=True)  # the first date; a slice keeps its parent's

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
    ) -> None:
        times = timing.as_times("times", times)
        if times.ndim != 1 or len(times) == 0:
            raise ValueError(f"`times` must have shape (T,) with T > 0, but has {times.shape}.")
        unit = str(time_unit).removesuffix("s")
        self.time_unit = as_choice("time_unit", unit, tuple(timing.SECONDS))
        self._times = HostArray(times)
        self._origin = _Origin(times[0]) if timing.are_dates(times) else None
        timing.require_increasing(times, timing.count(times, times[0], self.time_unit))
        self.values = _as_values(values, len(times))
        self.variances = None if variances is None else _as_variances(variances, self.values)
        self._locations = None if locations is None else _as_locations(locations, self.values)
        self.inputs = _as_inputs(inputs, len(times))
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != self.sensors:
            raise ValueError(f"`names` has {len(self.names)} entries for {self.sensors} sensors.")
        self.units = units

    @property
    def times(self) -> np.ndarray:
        """The times or dates, as given."""
        return self._times.array

    @property
    def locations(self) -> Float[np.ndarray, "*T m d"] | None:
        """Where the sensors are."""
        return None if self._locations is None else self._locations.array

    @property
    def sensors(self) -> int:
        """The number m of columns."""
        return self.values.shape[-1]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Observations":
        if not isinstance(rows, slice):
            raise TypeError(f"Observations take a slice of rows, as in `obs[3:4]`, not {rows!r}.")
        if len(self.times[rows]) == 0 or (rows.step or 1) < 0:
            Observations(self.times[rows], self.values[rows])  # which says what is wrong
        part = copy.copy(self)
        for name in ("_times", "inputs", *_by_row(self)):
            object.__setattr__(part, name, _sliced(getattr(self, name), rows))
        return part

    def cycles(self, t0: TimeLike | PyTree = None) -> Cycle:
        """Every row as one `Cycle` with a leading time axis, ready for `jax.lax.scan`.

        Args:
            t0: When the first forecast starts: a time, a date, or the state that it starts from.
                By default 0, or the first date.
        """
        rows = rows_of(self, schedule_of(self, t0))
        repeated = {k: jnp.broadcast_to(v, (len(self), *v.shape)) for k, v in rows.shared.items()}
        return jax.tree.map(jnp.asarray, dataclasses.replace(rows.stacked, **repeated))


def schedule_of(obs: Observations, t0: Any) -> Schedule:
    """The times of a run over `obs` from `t0`, which is None, a time, a date or a state."""
    origin = None if obs._origin is None else obs._origin.date
    return Schedule.of(obs.times, origin, obs.time_unit, t0)


def rows_of(obs: Observations, schedule: Schedule) -> Rows:
    """The cycles of that run."""
    columns = {name: getattr(obs, name.lstrip("_")) for name in _COLUMNS}
    columns["_locations"] = filled_locations(obs)
    by_row = {name.lstrip("_"): columns.pop(name) for name in _by_row(obs)}
    shared = {name.lstrip("_"): column for name, column in columns.items() if column is not None}
    return Rows(schedule.cycles(inputs=obs.inputs, **by_row), shared)


def host_data(obs: Observations) -> tuple[HostArray, HostArray | None]:
    """The times and the locations, as they compare by content."""
    return obs._times, obs._locations


def filled_locations(obs: Observations) -> Any:
    """The locations, with a real one in place of each NaN, which would spoil gradients."""
    if obs.locations is None or np.isfinite(obs.locations).all():
        return obs.locations
    known = np.asarray(np.isfinite(obs.locations).all(-1))
    stand_in = obs.locations[known][0] if known.any() else 0.0
    return np.where(known[..., None], obs.locations, stand_in)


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


def _as_values(values: Any, rows: int) -> Float[Array, "T m"]:
    array = as_real("values", values)
    if array.ndim not in (1, 2) or len(array) != rows:
        hint = " Transpose it." if array.ndim == 2 and array.shape[1] == rows else ""
        raise ValueError(
            f"`values` has shape {array.shape}, but {rows} `times` need ({rows}, m), with a column "
            f"for each sensor, or ({rows},) for one sensor.{hint}"
        )
    require("values", array, lambda a: ~np.isinf(a), "not be infinite. Mark missing ones with NaN")
    return array[:, None] if array.ndim == 1 else array


def _missing(values: Float[Array, "T m"]) -> Bool[np.ndarray, "T m"]:
    """Where values are NaN or, being traced, may be."""
    return np.ones(values.shape, bool) if is_traced(values) else np.isnan(np.asarray(values))


def _as_variances(variances: Any, values: Float[Array, "T m"]) -> Float[Array, "T m"]:
    array, (rows, sensors) = as_real("variances", variances), values.shape
    if array.shape == (rows,) and sensors == 1:
        array = array[:, None]
    if array.shape not in ((), (sensors,), (rows, 1), (rows, sensors)):
        raise ValueError(
            f"`variances` has shape {array.shape}, but `values` has {values.shape}. Give one "
            "variance, one for each sensor, or one for each value."
        )
    array = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, values.shape)
    must = "be finite, and zero or positive, wherever there is a value"
    excused = _missing(values) & (np.isnan(array) if is_traced(values) > is_traced(array) else True)
    require("variances", array, lambda a: excused | (np.isfinite(a) & (a >= 0)), must)
    return array  # type: ignore


def _as_locations(locations: Any, values: Float[Array, "T m"]) -> HostArray:
    array, (rows, sensors) = on_host("locations", locations, float), values.shape
    if array.shape == (sensors,) or (array.shape == (rows, sensors) and rows != sensors):
        array = array[..., None]
    if array.shape[:-1] not in ((sensors,), (rows, sensors)):
        raise ValueError(
            f"`locations` has shape {array.shape}, but `values` of shape {values.shape} need "
            f"({sensors}, d), or ({rows}, {sensors}, d) for sensors that move."
        )
    unused = np.asarray(_missing(values) if array.ndim == 3 else _missing(values).all(0))
    must = "be finite wherever there is a value"
    require("locations", array, lambda a: np.isfinite(a) | unused[..., None], must)
    return HostArray(array)


def _as_inputs(inputs: PyTree, rows: int) -> PyTree:
    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else on_host("inputs", leaf).copy()
        if array.dtype == object and array.ndim:  # such as a frame of mixed or nullable columns
            array = as_real("inputs", leaf)
        if array.shape[:1] != (rows,) or array.dtype.kind in "OUSMm":
            raise ValueError(
                f"`inputs` holds a {array.dtype} array of shape {array.shape}, but each must be "
                f"numeric, with a row for each of the {rows} times."
            )
        if array.dtype.kind in "iu":
            fits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
            must = f"fit JAX's {fits.dtype}. Give them as floats, or turn on `jax_enable_x64`"
            require("inputs", array, lambda a: (fits.min <= a) & (a <= fits.max), must)
        return array

    return jax.tree.map(convert, inputs, is_leaf=lambda node: isinstance(node, list))
