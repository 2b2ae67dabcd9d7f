"""Where the elements of a state are, and how far apart."""

import abc
import math
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_size, require
from jaxda.core.base.errors import warn
from jaxda.core.base.host import HostArray, is_traced, on_host
from jaxda.core.space.metric import GreatCircle, Metric, require_latitudes


class AbstractGeometry(eqx.Module):
    """A set of places. It holds host data only, so it stays concrete through `jit`."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    labels: eqx.AbstractVar[Hashable]

    @property
    def size(self) -> int:
        """The number of places."""
        return math.prod(self.shape)

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many coordinates a location has."""

    @property
    @abc.abstractmethod
    def coordinates(self) -> Float[np.ndarray, "places d"]:
        """The location of each place, in C order."""

    @property
    def _metric(self) -> Metric:
        return Metric((0.0,) * self.dimension)

    @property
    def _cells(self) -> tuple[Float[np.ndarray, "*grid d"], Bool[np.ndarray, "*grid"] | None]:
        return self.coordinates.reshape(*self.shape, -1), None

    def _check_locations(self, locations: Float[np.ndarray, "... d"]) -> None:
        if locations.shape[-1] != self.dimension:
            raise ValueError(
                f"`locations` has shape {locations.shape}, but a location in this `geometry` has "
                f"{self.dimension} coordinates. Put them on the last axis."
            )
        if not is_traced(locations):
            self._metric.check(locations)

    def distance(self, a: Float[Any, "*#b d"], b: Float[Any, "*#b d"]) -> Float[Array, "*b"]:
        """The distance between locations, with coordinates on the last axis."""
        a, b = (jnp.atleast_1d(jnp.asarray(point)) * 1.0 for point in (a, b))
        if not a.shape[-1] == b.shape[-1] == self.dimension:
            raise ValueError(
                f"`a` and `b` need {self.dimension} coordinates on their last axis, but have "
                f"shapes {a.shape} and {b.shape}."
            )
        return self._metric.separation(self._metric.embed(a), self._metric.embed(b))


def metric_of(geometry: AbstractGeometry) -> Metric:
    """How the geometry measures distance."""
    return geometry._metric


def cells_of(
    geometry: AbstractGeometry,
) -> tuple[Float[np.ndarray, "*grid d"], Bool[np.ndarray, "*grid"] | None]:
    """The locations as they were arranged, and which are grid points if not all are."""
    return geometry._cells


def embedded_points(geometry: AbstractGeometry) -> Float[np.ndarray, "points e"]:
    """The grid points, as a k-d tree can search them."""
    return geometry._metric.embed(geometry.coordinates)


def check_locations(geometry: AbstractGeometry, locations: Float[np.ndarray, "... d"]) -> None:
    """Raise unless these can be locations in the geometry."""
    geometry._check_locations(locations)


class Grid(AbstractGeometry):
    """A regular grid whose first node is at 0.

    Args:
        shape: The number of nodes, along one axis or several.
        spacing: The distance between nodes, for all axes or for each.
        periodic: Whether the grid wraps around, for all axes or for each.
        labels: Names and coordinates for `Result.to_xarray`; `jaxda.io` sets them.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    labels: Hashable = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: Numbers = 1,
        periodic: Numbers = False,
        *,
        labels: Hashable = None,
    ) -> None:
        sizes: Any = shape if np.ndim(shape) else [shape]
        self.shape = tuple(as_size("shape", n) for n in sizes)
        self.spacing = self._per_axis("spacing", on_host("spacing", spacing, float))
        require("spacing", self.spacing, lambda a: np.isfinite(a) & (a > 0), "be positive")
        self.periodic = self._per_axis("periodic", on_host("periodic", periodic, bool))
        self.labels = labels

    def _per_axis(self, name: str, value: np.ndarray) -> tuple:
        if value.shape not in ((), (len(self.shape),)):
            raise ValueError(
                f"`{name}` has shape {value.shape}. Give one value, or one for each of the "
                f"grid's {len(self.shape)} axes."
            )
        return tuple(np.broadcast_to(value, len(self.shape)).tolist())

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def coordinates(self) -> Float[np.ndarray, "places d"]:
        return np.indices(self.shape).reshape(self.dimension, -1).T * np.array(self.spacing)

    @property
    def _metric(self) -> Metric:
        return Metric(tuple((np.array(self.shape) * self.spacing * self.periodic).tolist()))


class Points(AbstractGeometry):
    """Places anywhere, with Euclidean distance.

    Args:
        coordinates: Shape `(places, d)`, `(places,)` along a line, or `(*grid, d)` for a grid.
        mask: Which of them are places. The state then holds those alone, in C order.
        labels: Names and coordinates for `Result.to_xarray`; `jaxda.io` sets them.
    """

    _coordinates: HostArray = eqx.field(static=True)
    _mask: HostArray | None = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: Hashable = eqx.field(static=True)

    def __init__(
        self, coordinates: Numbers, mask: Numbers | None = None, *, labels: Hashable = None
    ) -> None:
        array = on_host("coordinates", coordinates, float)
        if array.ndim == 0 or array.size == 0:
            raise ValueError(f"`coordinates` must have shape (places, d), but has {array.shape}.")
        require("coordinates", array, np.isfinite, "be finite")
        shape = array.shape[:-1] or array.shape
        self._coordinates = HostArray(array.reshape(*shape, -1))
        self._mask, self.shape = _as_mask(mask, shape)
        self.labels = labels

    @property
    def dimension(self) -> int:
        return self._coordinates.array.shape[-1]

    @property
    def coordinates(self) -> Float[np.ndarray, "places d"]:
        return _places(*self._cells)

    @property
    def _cells(self) -> tuple[Float[np.ndarray, "*grid d"], Bool[np.ndarray, "*grid"] | None]:
        return self._coordinates.array, None if self._mask is None else self._mask.array


class LatLon(AbstractGeometry):
    """Places on the Earth, with great-circle distance in km.

    Args:
        lat: Degrees north. It broadcasts with `lon`: a column and a row make a grid, and two
            vectors make scattered points.
        lon: Degrees east, in either convention.
        mask: Which cells of the grid are places, such as the ocean's. The state then holds those
            cells alone, in C order.
        labels: Names and coordinates for `Result.to_xarray`; `jaxda.io` sets them.
    """

    _lat: HostArray = eqx.field(static=True)
    _lon: HostArray = eqx.field(static=True)
    _mask: HostArray | None = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: Hashable = eqx.field(static=True)

    def __init__(
        self, lat: Numbers, lon: Numbers, mask: Numbers | None = None, *, labels: Hashable = None
    ) -> None:
        lat, lon = (np.atleast_1d(on_host(*pair, float)) for pair in [("lat", lat), ("lon", lon)])
        require_latitudes("lat", lat)
        require("lon", lon, np.isfinite, "be finite")
        try:
            shape = np.broadcast_shapes(lat.shape, lon.shape)
        except ValueError:
            raise ValueError(
                f"`lat` and `lon` have shapes {lat.shape} and {lon.shape}, which do not "
                "broadcast. For a grid, give a column and a row: `LatLon(lat[:, None], lon)`."
            ) from None
        _warn_of_radians(lat, lon)
        self._lat, self._lon = HostArray(lat), HostArray(lon)
        self._mask, self.shape = _as_mask(mask, shape)
        self.labels = labels

    @property
    def lat(self) -> Float[np.ndarray, "..."]:
        """The latitudes, as given."""
        return self._lat.array

    @property
    def lon(self) -> Float[np.ndarray, "..."]:
        """The longitudes, as given."""
        return self._lon.array

    @property
    def mask(self) -> Bool[np.ndarray, "..."] | None:
        """Which cells are places, if not all are."""
        return None if self._mask is None else self._mask.array

    @property
    def dimension(self) -> int:
        return 2

    @property
    def coordinates(self) -> Float[np.ndarray, "places 2"]:
        return _places(*self._cells)

    @property
    def _cells(self) -> tuple[Float[np.ndarray, "*grid 2"], Bool[np.ndarray, "*grid"] | None]:
        return np.stack(np.broadcast_arrays(self.lat, self.lon), axis=-1), self.mask

    @property
    def _metric(self) -> Metric:
        return GreatCircle()


def _warn_of_radians(lat: np.ndarray, lon: np.ndarray) -> None:
    """In degrees, the same numbers are one patch of the Gulf of Guinea."""
    edge = np.pi * (1 + 1e-6)
    is_within = lat.size and lon.size and np.abs(lat).max() <= edge / 2 and lon.max() <= 2 * edge
    is_within = is_within and lon.min() >= (0 if lon.max() > edge else -edge)
    if is_within and np.ptp(lat) >= np.pi / 2 and np.ptp(lon) >= 1.49 * np.pi:
        warn(
            f"`lat` runs from {lat.min():.3g} to {lat.max():.3g} and `lon` from {lon.min():.3g} to "
            f"{lon.max():.3g}, which looks like the whole globe in radians. `LatLon` takes "
            "degrees: convert both with `np.degrees`."
        )


def _as_mask(mask: Any, shape: tuple[int, ...]) -> tuple[HostArray | None, tuple[int, ...]]:
    """The mask of a grid of `shape`, and the shape of the places that it leaves."""
    if mask is None:
        return None, shape
    mask = on_host("mask", mask)
    if mask.dtype != bool or mask.shape != shape or not mask.any():
        raise ValueError(
            f"`mask` must be a boolean array of shape {shape}, True at each place, but is "
            f"{mask.dtype} of shape {mask.shape} with {np.count_nonzero(mask)} set."
        )
    return HostArray(mask), (int(mask.sum()),)


def _places(
    cells: Float[np.ndarray, "*grid d"], mask: Bool[np.ndarray, "*grid"] | None
) -> Float[np.ndarray, "places d"]:
    return cells.reshape(-1, cells.shape[-1]) if mask is None else cells[mask]
