"""A horizontal geometry with levels above or below each of its grid points."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_choice, require, require_type
from jaxda.core.base.host import HostArray, contents, on_host
from jaxda.core.space.geometry import AbstractGeometry, metric_of
from jaxda.core.space.metric import Metric


class Layers(AbstractGeometry):
    """A geometry in three dimensions, for vertical interpolation and localization.

    A leaf of the state whose shape ends in `(L, *geometry.shape)` is layered. Any other that
    `geometry` serves lies at the `surface`. A location has its level as its last coordinate.
    `distance` is the horizontal one.

    Args:
        geometry: The horizontal `da.Grid`, `da.Points` or `da.LatLon`.
        levels: Depths, heights or pressures, of shape `(L,)`, or `(L, *geometry.shape)` where they
            follow the terrain. Each column must strictly rise or fall.
        log: Interpolate, and measure vertical distance, in the logarithm of the level.
        surface: The level of the leaves that are not layered: a number, or a horizontal field.
            With None they belong to the whole column.
    """

    geometry: AbstractGeometry
    _levels: HostArray = eqx.field(static=True)
    _surface: HostArray | None = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: Hashable = eqx.field(static=True)

    def __init__(
        self,
        geometry: AbstractGeometry,
        levels: Numbers,
        *,
        log: bool = False,
        surface: Numbers | None = None,
    ) -> None:
        require_type("geometry", geometry, AbstractGeometry, "a `Grid`, `Points` or `LatLon`")
        if isinstance(geometry, Layers):
            raise TypeError("`geometry` must be horizontal, but it is `Layers` already.")
        self.geometry, self.labels = geometry, geometry.labels
        self.log = as_choice("log", log, (False, True))
        array = self._checked("levels", levels, leading=1)
        steps = np.diff(array, axis=0)
        must = "strictly rise, or strictly fall, along its first axis"
        require("levels", array[:-1], lambda _: steps * np.sign(steps[:1]) > 0, must)
        self._levels, self.shape = HostArray(array), (len(array), *geometry.shape)
        self._surface = None if surface is None else HostArray(self._checked("surface", surface, 0))

    def _checked(self, name: str, value: Numbers, leading: int) -> np.ndarray:
        array, grid = on_host(name, value, float), self.geometry.shape
        if array.ndim < leading or array.shape[leading:] not in ((), grid) or array.size == 0:
            wanted = f"(L,) or {('L', *grid)}".replace("'", "") if leading else f"() or {grid}"
            raise ValueError(f"`{name}` has shape {array.shape}, but must have {wanted}.")
        require(name, array, np.isfinite, "be finite")
        if self.log:
            require(name, array, lambda a: a > 0, "be positive with `log=True`")
        return array

    @property
    def levels(self) -> Float[np.ndarray, "L *grid"]:
        """The levels, as given."""
        return self._levels.array

    @property
    def surface(self) -> Float[np.ndarray, "*grid"] | None:
        """The surface's level, as given."""
        return contents(self._surface)

    @property
    def dimension(self) -> int:
        return self.geometry.dimension + 1

    @property
    def coordinates(self) -> Float[np.ndarray, "places d"]:
        count = len(self.levels)
        levels = np.broadcast_to(self.levels.reshape(count, -1), (count, self.geometry.size))
        return np.c_[np.tile(self.geometry.coordinates, (count, 1)), levels.ravel()]

    @property
    def _metric(self) -> Metric:
        return metric_of(self.geometry)

    def _check_locations(self, locations: Float[np.ndarray, "... d"]) -> None:
        if locations.shape[-1] != self.dimension:
            raise ValueError(
                f"`locations` has shape {locations.shape}, but a location in these `Layers` has "
                f"{self.dimension} coordinates, of which the last is the level."
            )
        super()._check_locations(locations)
        if self.log and isinstance(locations, np.ndarray):
            is_across = np.arange(self.dimension) < self.dimension - 1
            must = "have positive levels with `log=True`"
            require("locations", locations, lambda a: is_across | ~(a <= 0), must)


def horizontal(geometry: AbstractGeometry) -> AbstractGeometry:
    """The geometry without its levels."""
    return geometry.geometry if isinstance(geometry, Layers) else geometry


def height(layers: Layers, levels: Any) -> Any:
    """The vertical coordinate z of these levels, in NumPy or in JAX as they are."""
    return (jnp if isinstance(levels, jax.Array) else np).log(levels) if layers.log else levels
