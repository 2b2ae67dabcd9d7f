"""A result as a labeled xarray `Dataset`."""

import dataclasses
import hashlib
import pickle
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout
from jaxda.core.space.geometry import AbstractGeometry, Grid, LatLon
from jaxda.core.space.placement import Placement

if TYPE_CHECKING:
    import xarray

    from jaxda.run.result import Result

Dims = tuple[Hashable, ...]
Entry = tuple[Dims, np.ndarray, dict]  # xarray's shorthand for a variable

_TITLES = {"mean": "analysis mean", "std": "analysis standard deviation"}
_TITLES |= {"forecast_mean": "forecast mean", "forecast_std": "forecast standard deviation"}
_STALE = ("actual_range", "valid_range", "valid_min", "valid_max", "bounds", "grid_mapping")
_NORTH = {"units": "degrees_north", "standard_name": "latitude"}
_EAST = {"units": "degrees_east", "standard_name": "longitude"}


class Field(NamedTuple):
    """A variable's dimensions on its whole grid, its attributes, and its cells that exist."""

    dims: Dims
    attrs: Mapping[Any, Any]
    valid: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FieldLabels:
    """What a geometry remembers of the dataset that it came from. It compares by content.

    Attributes:
        fields: The state's variables, by name.
        across: The horizontal dimensions.
        mask: Which cells along them are places, if not all are.
        coords: The coordinates, by name.
    """

    fields: Mapping[str, Field]
    across: Dims
    mask: np.ndarray | None
    coords: Mapping[Hashable, Entry]

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(pickle.dumps(dataclasses.astuple(self))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FieldLabels) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"FieldLabels({', '.join(self.fields)})"

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values at the places, put back on the whole grid with NaN where there are none."""
        if self.mask is None:
            return values
        shape = values.shape[:-1] + self.mask.shape
        grid = np.full(shape, np.nan, np.result_type(values, np.float32))
        grid[..., self.mask] = values
        return grid


def to_xarray(result: "Result") -> "xarray.Dataset":
    """The outputs of a run, with its times, sensors, coordinates and units."""
    import xarray

    if is_traced(result):
        raise TypeError("`to_xarray` needs concrete values. Call it outside `jit`, `vmap`, `grad`.")
    batch = tuple(f"batch_{axis}" for axis in range(np.ndim(result.log_likelihood)))
    layout = Layout.of(result.state.mean, len(batch))
    at_stations = _is_at_stations(result)
    labels = _grid_labels(result.geometry, "station" if at_stations else "place")
    sensor = "sensor" if "station" in labels.across and not at_stations else "station"
    outputs = {name: getattr(result, name) for name in _TITLES} | result.saved
    namer = _Namer(layout, result.geometry, labels, (*batch, "time"))
    variables = {k: v for name, tree in outputs.items() for k, v in namer.entries(name, tree)}
    variables |= _diagnostics(result, namer.leading, sensor)
    coords = {"time": result.times, **_sensor_coords(result, sensor, located=at_stations)}
    coords |= {
        k: (dims, values, _fresh(attrs)) for k, (dims, values, attrs) in labels.coords.items()
    }
    return xarray.Dataset(variables, coords)


def _fresh(attrs: Mapping[Any, Any]) -> dict:
    return {key: value for key, value in attrs.items() if key not in _STALE}


def _is_at_stations(result: "Result") -> bool:
    """Whether the state's places are the sensors' own, in the same order."""
    geometry, locations = result.geometry, result._labels.locations
    if geometry is None or locations is None or geometry.labels or isinstance(geometry, Grid):
        return False
    scattered = len(geometry.shape) == 1 and getattr(geometry, "mask", None) is None
    return scattered and np.array_equal(geometry.coordinates, locations.array)


def _axis_names(geometry: AbstractGeometry | None, count: int) -> list[tuple[str, dict]]:
    if isinstance(geometry, LatLon):
        return [("lat", _NORTH), ("lon", _EAST)]
    return [("xyz"[axis] if count <= 3 else f"x{axis}", {}) for axis in range(count)]


def _grid_labels(geometry: AbstractGeometry | None, place: str) -> FieldLabels:
    """The geometry's own labels, or else the usual names for its axes."""
    if geometry is None:
        return FieldLabels({}, (), None, {})
    if isinstance(geometry.labels, FieldLabels):
        return geometry.labels
    names = _axis_names(geometry, geometry.dimension)
    if isinstance(geometry, LatLon):
        nodes, mask = np.broadcast_arrays(geometry.lat, geometry.lon), geometry.mask
    else:
        nodes, mask = list(geometry.coordinates.T.reshape(-1, *geometry.shape)), None
    rank = nodes[0].ndim
    across = [place] if rank == 1 else [f"{place}_{axis}" for axis in range(rank)]
    lines = [_line(array) for array in nodes]
    coords: dict[Hashable, Entry] = {}
    if len(nodes) == rank and {axis for axis, _ in lines} == set(range(rank)) and place == "place":
        for (name, attrs), (axis, line) in zip(names, lines, strict=True):
            across[axis], coords[name] = name, ((name,), line, attrs)
    else:
        coords = {k: (tuple(across), v, attrs) for (k, attrs), v in zip(names, nodes, strict=True)}
    return FieldLabels({}, tuple(across), mask, coords)


def _line(nodes: np.ndarray) -> tuple[int, np.ndarray]:
    """The one axis along which a coordinate varies, and its values there; or -1."""
    for axis in np.argsort([size == 1 for size in nodes.shape], kind="stable").tolist():
        rows = np.moveaxis(nodes, axis, -1).reshape(-1, nodes.shape[axis])
        if (rows == rows[:1]).all() and len(np.unique(rows[0])) == rows.shape[1]:
            return axis, rows[0]
    return -1, nodes


@dataclasses.dataclass(frozen=True)
class _Namer:
    """Gives names and dimensions to the arrays of an output."""

    layout: Layout
    geometry: AbstractGeometry | None
    labels: FieldLabels
    leading: Dims

    def entries(self, output: str, tree: Any) -> Iterator[tuple[str, Entry]]:
        """The variables of one output, which may or may not be shaped like the state."""
        extra = ("member",) if output.endswith("members") else ()
        own = Layout.of(tree, len(self.leading + extra))
        leaves = map(np.asarray, jax.tree.leaves(tree))
        for leaf, (name, values) in enumerate(zip(own.names, leaves, strict=True)):
            if own == self.layout:
                dims, values, attrs = self._field(leaf, values, self.leading + extra)
                yield f"{name}_{output}".lstrip("_"), (dims, values, _described(attrs, output))
            else:
                name = f"{output}_{name}".rstrip("_")
                more = [f"{name}_{axis}" for axis in range(values.ndim - len(self.leading))]
                yield name, ((*self.leading, *more), values, {})

    def _layers(self, leaf: int) -> int:
        try:
            return Placement.of(self.geometry, self.layout).layers[leaf] if self.geometry else 0
        except ValueError:  # a geometry that the run never needed serves no leaf
            return 0

    def _field(self, leaf: int, values: np.ndarray, leading: Dims) -> Entry:
        name, shape = self.layout.names[leaf], self.layout.shapes[leaf]
        field = self.labels.fields.get(name, Field((), {}))
        across, valid = (), None
        if self.geometry is not None and self._layers(leaf):
            places = self.geometry.shape
            axes = len(places) if shape[-len(places) :] == places else 1
            values = values.reshape(values.shape[:-axes] + places)
            values, across = self.labels.on_grid(values), self.labels.across
        levels = values.ndim - len(leading) - len(across)
        if name in self.labels.fields and len(field.dims) == levels + len(across):
            dims, valid = field.dims, field.valid
        else:
            stem = f"{name}_dim" if name else "level" if across else "state"
            dims = (*(f"{stem}_{axis}" if levels > 1 else stem for axis in range(levels)), *across)
        values = values if valid is None else np.where(valid, values, np.nan)
        return (*leading, *dims), values, dict(field.attrs)


def _described(attrs: dict, output: str) -> dict:
    """A variable's attributes, as far as they hold for one output."""
    if output not in _TITLES and not output.endswith("members"):
        return {}
    title = _TITLES.get(output, output.replace("_", " "))
    described = _fresh(attrs) | {"long_name": f"{attrs.get('long_name', '')}, {title}".lstrip(", ")}
    if output.endswith("std") and "standard_name" in attrs:
        described["standard_name"] = f"{attrs['standard_name']} standard_error"
    return described


def _diagnostics(result: "Result", leading: Dims, sensor: str) -> dict[str, Entry]:
    units = {"units": result._labels.units} if result._labels.units else {}
    by_sensor = {
        "innovation": (result.innovation, units | {"long_name": "observation minus forecast"}),
        "innovation_std": (result.innovation_std, units),
        "rejected": (result.rejected, {}),
    }
    entries: dict[str, Entry] = {
        name: ((*leading, sensor), np.asarray(values), attrs)
        for name, (values, attrs) in by_sensor.items()
        if values is not None and values.size
    }
    for name, values in zip(
        Layout.of(result.info).names, jax.tree.leaves(result.info), strict=True
    ):
        if np.ndim(values) == len(leading):
            entries[f"cycle_{name}"] = (leading, np.asarray(values), {})
    entries["log_likelihood"] = (leading[:-1], np.asarray(result.log_likelihood), {})
    entries["ok"] = (leading[:-1], np.asarray(result.ok), {})
    return entries


def _sensor_coords(result: "Result", sensor: str, *, located: bool) -> dict[str, Entry]:
    names, locations = result._labels.names, result._labels.locations
    coords: dict[str, Entry] = {} if names is None else {sensor: ((sensor,), np.array(names), {})}
    if locations is not None and not located:
        array = locations.array
        dims = ("time", sensor)[3 - array.ndim :]
        for axis, (name, attrs) in enumerate(_axis_names(result.geometry, array.shape[-1])):
            coords[f"{sensor}_{name}"] = (dims, array[..., axis], attrs)
    return coords
