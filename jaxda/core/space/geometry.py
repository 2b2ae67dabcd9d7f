"""Where the elements of a state are, and how far apart."""

import abc
import math
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxda.core.base.checks import as_size, require
from jaxda.core.base.host import HostArray, on_host
from jaxda.linalg.guards import safe_sqrt

EARTH_RADIUS = 6371.0  # km


class AbstractGeometry(eqx.Module):
    """A set of places. It holds host data only, so it stays concrete through `jit`.

    Distances are measured between *embedded* points, in a space where the straight line (across
    any periodic edge) grows with the true distance. A k-d tree can then search any geometry.
    """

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
    def _periods(self) -> Float[np.ndarray, " e"]:
        """The period of each embedded axis, or 0."""
        return np.zeros(self.dimension)

    @property
    def _cells(self) -> tuple[Float[np.ndarray, "*grid d"], Bool[np.ndarray, "*grid"] | None]:
        """The locations as they were arranged, and which are places if not all are."""
        return self.coordinates.reshape(*self.shape, -1), None

    def _embed(self, locations: Any) -> Any:
        return locations

    def _arc(self, chord: Array) -> Array:
        """The distance between points whose embeddings are `chord` apart."""
        return chord

    def _chord(self, distance: float) -> float:
        return distance

    def _separation(self, a: Float[Array, "*#b e"], b: Float[Array, "*#b e"]) -> Float[Array, "*b"]:
        """The distance between embedded points."""
        gaps = []
        for axis, period in enumerate(self._periods.tolist()):
            gap = a[..., axis] - b[..., axis]
            gaps.append(gap - period * jnp.round(gap / period) if period else gap)
        if len(gaps) == 1:
            return self._arc(jnp.abs(gaps[0]))
        return self._arc(safe_sqrt(sum(gap**2 for gap in gaps)))

    def distance(self, a: Float[Any, "*#b d"], b: Float[Any, "*#b d"]) -> Float[Array, "*b"]:
        """The distance between locations, with coordinates on the last axis."""
        a, b = (jnp.atleast_1d(jnp.asarray(point)) * 1.0 for point in (a, b))
        if not a.shape[-1] == b.shape[-1] == self.dimension:
            raise ValueError(
                f"`a` and `b` need {self.dimension} coordinates on their last axis, but have "
                f"shapes {a.shape} and {b.shape}."
            )
        return self._separation(self._embed(a), self._embed(b))

    def _check_locations(self, locations: Float[np.ndarray, "... d"]) -> None:
        if locations.shape[-1] != self.dimension:
            raise ValueError(
                f"`locations` has shape {locations.shape}, but a location in this `geometry` has "
                f"{self.dimension} coordinates. Put them on the last axis."
            )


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
        self, shape: Any, spacing: Any = 1, periodic: Any = False, *, labels: Hashable = None
    ) -> None:
        self.shape = tuple(as_size("shape", n) for n in (shape if np.ndim(shape) else [shape]))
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
    def _periods(self) -> Float[np.ndarray, " e"]:
        return np.array(self.shape) * self.spacing * self.periodic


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

    def __init__(self, coordinates: Any, mask: Any = None, *, labels: Hashable = None) -> None:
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

    def __init__(self, lat: Any, lon: Any, mask: Any = None, *, labels: Hashable = None) -> None:
        lat, lon = (np.atleast_1d(on_host(*pair, float)) for pair in [("lat", lat), ("lon", lon)])
        _require_latitudes("lat", lat)
        require("lon", lon, np.isfinite, "be finite")
        try:
            shape = np.broadcast_shapes(lat.shape, lon.shape)
        except ValueError:
            raise ValueError(
                f"`lat` and `lon` have shapes {lat.shape} and {lon.shape}, which do not "
                "broadcast. For a grid, give a column and a row: `LatLon(lat[:, None], lon)`."
            ) from None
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
    def _periods(self) -> Float[np.ndarray, " e"]:
        return np.zeros(3)

    def _embed(self, locations: Any) -> Any:
        xp = np if isinstance(locations, np.ndarray) else jnp
        lat, lon = xp.deg2rad(locations[..., 0]), xp.deg2rad(locations[..., 1])
        return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], -1)

    def _arc(self, chord: Array) -> Array:
        return 2 * EARTH_RADIUS * jnp.arctan2(chord, safe_sqrt(4 - chord**2))

    def _chord(self, distance: float) -> float:
        return 2 * math.sin(min(distance / EARTH_RADIUS, math.pi) / 2)

    def _check_locations(self, locations: Float[np.ndarray, "... d"]) -> None:
        super()._check_locations(locations)
        _require_latitudes("locations", np.nan_to_num(locations[..., 0]))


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


def _require_latitudes(name: str, lat: np.ndarray) -> None:
    must = "have latitudes from -90 to 90 degrees. Latitude comes before longitude"
    require(name, lat, lambda a: np.abs(a) <= 90, must)
