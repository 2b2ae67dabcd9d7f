"""Where a state's grid points, or the observations, are: all that localization knows of them."""

import dataclasses
import functools
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxda.core.base.host import HostArray
from jaxda.core.space.geometry import AbstractGeometry, metric_of
from jaxda.core.space.layers import Layers, height, horizontal
from jaxda.core.space.metric import Metric

Stratum = Literal["columns", "levels", "surface"]
"""Where a leaf's elements are: over whole columns, at a geometry's levels, or at its surface."""


@dataclasses.dataclass(frozen=True)
class Sites:
    """Locations on the host. It compares by content, so a search among them can be cached.

    Attributes:
        metric: How to measure the horizontal distance between them.
        coordinates: Shape `(n, d)`, or `(T, n, d)` if they move. A site at NaN is nowhere.
        heights: Their vertical coordinate z, on a last axis of 1. NaN or None is the whole column.
    """

    metric: Metric
    coordinates: HostArray
    heights: HostArray | None = None


def sites_at(
    geometry: AbstractGeometry, locations: Float[np.ndarray, "*T m d"], vertical: bool
) -> Sites:
    """The sites of locations in a geometry, with their heights if `vertical`."""
    if not isinstance(geometry, Layers):
        return Sites(metric_of(geometry), HostArray(locations))
    heights = HostArray(height(geometry, locations[..., -1:])) if vertical else None
    return Sites(metric_of(geometry), HostArray(locations[..., :-1]), heights)


@functools.lru_cache(maxsize=4)
def grid_points(geometry: AbstractGeometry, vertical: bool) -> dict[Stratum, Sites]:
    """The geometry's own sites. Without `vertical` there are only the columns."""
    across = horizontal(geometry).coordinates
    strata: dict[Stratum, Sites] = {"columns": Sites(metric_of(geometry), HostArray(across))}
    if vertical and isinstance(geometry, Layers):
        strata["levels"] = sites_at(geometry, geometry.coordinates, True)
        if geometry.surface is not None:
            surface = np.broadcast_to(geometry.surface.ravel(), len(across))
            strata["surface"] = sites_at(geometry, np.c_[across, surface], True)
    return strata
