"""Which elements of a flat state lie at which grid points and levels of a geometry."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from jaxda.core.base.layout import Layout
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.space.layers import Layers, horizontal


@dataclasses.dataclass(frozen=True)
class Placement:
    """A state seen as layers over a geometry's grid points, and a remainder that has no place.

    Attributes:
        places: The number of grid points in one layer.
        layers: How many layers each leaf has: the product of its leading axes, or 0 if the
            geometry does not serve it.
        levels: For each leaf, how many of the geometry's levels it spans: all, or 0.
    """

    layout: Layout
    places: int
    layers: tuple[int, ...]
    levels: tuple[int, ...]

    @classmethod
    def of(cls, geometry: AbstractGeometry, layout: Layout) -> "Placement":
        """Match each leaf's trailing axes to the geometry or, if none does, to it flattened."""
        across = horizontal(geometry)
        count = geometry.shape[0] if isinstance(geometry, Layers) else 0
        for trailing in (across.shape, (across.size,)):
            axes = len(trailing)
            layers = [math.prod(s[:-axes]) if s[-axes:] == trailing else 0 for s in layout.shapes]
            levels = [count * (s[-axes - 1 :] == (count, *trailing)) for s in layout.shapes]
            if any(levels if count else layers):
                return cls(layout, across.size, tuple(layers), tuple(levels))
        raise ValueError(
            f"`geometry` has shape {geometry.shape}, but the state has shape {layout}. The "
            "trailing axes of at least one of its arrays must match the geometry."
        )

    def locations(
        self, geometry: AbstractGeometry, indices: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "m d"] | None:
        """Where these elements of the flat state are, or None if any has no place."""
        starts = np.array([where.start for where in self.layout.slices])
        leaf = np.searchsorted(starts, indices, side="right") - 1
        if not np.array(self.layers)[leaf].all():
            return None
        layer, place = np.divmod(indices - starts[leaf], self.places)
        across = horizontal(geometry).coordinates[place]
        if not isinstance(geometry, Layers):
            return across
        columns = geometry.levels.reshape(len(geometry.levels), -1)
        surface = np.ravel(np.nan if geometry.surface is None else geometry.surface)
        levels = columns[layer % len(columns), place % columns.shape[1]]
        is_layered = np.array(self.levels)[leaf] > 0
        return np.c_[across, np.where(is_layered, levels, surface[place % len(surface)])]
