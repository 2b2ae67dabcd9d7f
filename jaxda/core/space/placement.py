"""Which elements of a flat state lie at which places of a geometry."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.base.layout import Layout
from jaxda.core.space.geometry import AbstractGeometry


@dataclasses.dataclass(frozen=True)
class Placement:
    """A state seen as layers over a geometry's places, and a remainder that has no place.

    Attributes:
        layers: How many layers each leaf has: the product of its leading axes, or 0 if the
            geometry does not serve it.
    """

    layout: Layout
    places: int
    layers: tuple[int, ...]

    @classmethod
    def of(cls, geometry: AbstractGeometry, layout: Layout) -> "Placement":
        """Match each leaf's trailing axes to the geometry or, if none does, to it flattened."""
        for trailing in (geometry.shape, (geometry.size,)):
            axes = len(trailing)
            layers = [math.prod(s[:-axes]) if s[-axes:] == trailing else 0 for s in layout.shapes]
            if any(layers):
                return cls(layout, geometry.size, tuple(layers))
        raise ValueError(
            f"`geometry` has shape {geometry.shape}, but the state has shape {layout}. The "
            "trailing axes of at least one of its arrays must match the geometry."
        )

    def split(
        self, flat: Float[Array, "*batch n"]
    ) -> tuple[Float[Array, "*batch layers places"], Float[Array, "*batch rest"]]:
        """The layers, and the elements that have no place."""
        placed, rest = [], [flat[..., :0]]
        for where, layers in zip(self.layout.slices, self.layers, strict=True):
            if layers:
                placed.append(flat[..., where].reshape(*flat.shape[:-1], layers, self.places))
            else:
                rest.append(flat[..., where])
        return jnp.concatenate(placed, axis=-2), jnp.concatenate(rest, axis=-1)

    def join(
        self, placed: Float[Array, "*batch layers places"], rest: Float[Array, "*batch rest"]
    ) -> Float[Array, "*batch n"]:
        """The inverse of `split`."""
        placed = placed.reshape(*placed.shape[:-2], -1)
        parts = []
        for where, layers in zip(self.layout.slices, self.layers, strict=True):
            size = where.stop - where.start
            parts.append((placed if layers else rest)[..., :size])
            placed, rest = (placed[..., size:], rest) if layers else (placed, rest[..., size:])
        return jnp.concatenate(parts, axis=-1)

    def place_of(self, indices: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
        """The place of each element of the flat state, or -1 where it has none."""
        starts = np.array([where.start for where in self.layout.slices])
        leaf = np.searchsorted(starts, indices, side="right") - 1
        return np.where(np.array(self.layers)[leaf] > 0, (indices - starts[leaf]) % self.places, -1)
