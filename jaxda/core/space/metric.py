"""Distances between locations.

They are measured between *embedded* points, in a space where the straight line (across any periodic
edge) grows with the true distance. A k-d tree can then search any geometry.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.checks import require
from jaxda.linalg.guards import safe_sqrt

EARTH_RADIUS = 6371.0  # km


@dataclasses.dataclass(frozen=True)
class Metric:
    """Euclidean distance.

    Attributes:
        periods: The period of each embedded axis, or 0.
    """

    periods: tuple[float, ...]

    def embed(self, locations: Any) -> Any:
        """The embedded points, in NumPy or in JAX as `locations` are."""
        return locations

    def arc(self, chord: Array) -> Array:
        """The distance between points whose embeddings are `chord` apart."""
        return chord

    def chord(self, distance: float) -> float:
        """The inverse of `arc`."""
        return distance

    def separation(self, a: Float[Array, "*#b e"], b: Float[Array, "*#b e"]) -> Float[Array, "*b"]:
        """The distance between embedded points."""
        gaps = []
        for axis, period in enumerate(self.periods):
            gap = a[..., axis] - b[..., axis]
            gaps.append(gap - period * jnp.round(gap / period) if period else gap)
        if len(gaps) == 1:
            return self.arc(jnp.abs(gaps[0]))
        return self.arc(safe_sqrt(sum(gap**2 for gap in gaps)))

    def check(self, locations: Float[np.ndarray, "... d"]) -> None:
        """Raise if any location cannot exist."""


@dataclasses.dataclass(frozen=True)
class GreatCircle(Metric):
    """Kilometers over the Earth, between latitudes and longitudes in degrees."""

    periods: tuple[float, ...] = (0.0, 0.0, 0.0)

    def embed(self, locations: Any) -> Any:
        xp = np if isinstance(locations, np.ndarray) else jnp
        lat, lon = xp.deg2rad(locations[..., 0]), xp.deg2rad(locations[..., 1])
        return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], -1)

    def arc(self, chord: Array) -> Array:
        return 2 * EARTH_RADIUS * jnp.arctan2(chord, safe_sqrt(4 - chord**2))

    def chord(self, distance: float) -> float:
        return 2 * math.sin(min(distance / EARTH_RADIUS, math.pi) / 2)

    def check(self, locations: Float[np.ndarray, "... d"]) -> None:
        require_latitudes("locations", np.nan_to_num(locations[..., 0]))


def require_latitudes(name: str, lat: np.ndarray) -> None:
    """Raise unless `lat` is in degrees north."""
    must = "have latitudes from -90 to 90 degrees. Latitude comes before longitude"
    require(name, lat, lambda a: np.abs(a) <= 90, must)
