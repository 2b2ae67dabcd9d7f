"""Where a state's grid points, or the observations, are: all that localization knows of them."""

import dataclasses
import functools

from jaxda.core.base.host import HostArray
from jaxda.core.space.geometry import AbstractGeometry, metric_of
from jaxda.core.space.metric import Metric


@dataclasses.dataclass(frozen=True)
class Sites:
    """Locations on the host. It compares by content, so a search among them can be cached.

    Attributes:
        metric: How to measure the distance between them.
        coordinates: Shape `(n, d)`, or `(T, n, d)` if they move. A site at NaN is nowhere.
    """

    metric: Metric
    coordinates: HostArray


@functools.lru_cache(maxsize=4)
def grid_points(geometry: AbstractGeometry) -> Sites:
    """The geometry's own sites."""
    return Sites(metric_of(geometry), HostArray(geometry.coordinates))
