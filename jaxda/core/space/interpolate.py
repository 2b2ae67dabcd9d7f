"""The observation operator that reads the state at the observations' locations."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.host import on_host
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.space.layers import Layers, height, horizontal
from jaxda.core.space.placement import Placement
from jaxda.core.space.stencils import Stencil, between_levels, stencil
from jaxda.linalg.guards import safe_divide


class Interpolate(eqx.Module):
    """Observe the state at the observations' `locations`.

    On a grid it interpolates linearly along each axis, across periodic edges and the longitude
    seam, and from the unmasked corners alone beside a coast. Among scattered places it weights the
    nearest few by inverse squared distance. An observation outside the domain is left out, with a
    warning.

    In `da.Layers` it first interpolates within each neighboring column, to the location's level.
    The end levels reach half a layer further, and a column that ends short of that counts as
    masked. A leaf that is not layered ignores the level.

    Args:
        variable: The key of the observed leaf, or one for each sensor. It may be left out where
            the geometry serves only one leaf.
        level: The position along that leaf's leading axes (flattened), or one for each sensor.
            In `da.Layers` the axis of the levels is not among them.
    """

    variable: str | tuple[str, ...] | None = eqx.field(static=True)
    level: int | tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, variable: str | Sequence[str] | None = None, level: Numbers | None = None
    ) -> None:
        if level is not None and on_host("level", level).dtype.kind not in "iu":
            raise TypeError(f"`level` is a position, so a whole number, but got {level!r:.80}.")
        arrays = np.asarray(variable), np.asarray(level)
        self.variable, self.level = (tuple(a.tolist()) if a.ndim else a.item() for a in arrays)

    def _fields(
        self, placement: Placement, sensors: int
    ) -> tuple[Int[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
        """Where each sensor's field starts in the flat state, and whether it is layered."""
        names, depths = placement.layout.names, np.maximum(placement.levels, 1)
        layers = np.array(placement.layers) // depths
        served = {name: leaf for leaf, name in enumerate(names) if layers[leaf]}
        for name, value in [("variable", self.variable), ("level", self.level)]:
            if isinstance(value, tuple) and len(value) != sensors:
                raise ValueError(f"`{name}` has {len(value)} entries for {sensors} sensors.")
        variable = (
            next(iter(served)) if self.variable is None and len(served) == 1 else self.variable
        )
        unique, inverse = np.unique(np.array(variable, str, ndmin=1), return_inverse=True)
        for name in set(unique.tolist()) - set(served):
            raise ValueError(
                f"`variable` is {name}, but must name the observed leaf, one of {list(served)}: "
                f"for example `da.Interpolate({next(iter(served))!r})`."
            )
        leaves = np.array([served[name] for name in unique])[inverse]
        level = np.asarray(0 if self.level is None else self.level)
        is_ambiguous = self.level is None and (layers[leaves] > 1).any()
        if is_ambiguous or ((level < 0) | (level >= layers[leaves])).any():
            raise ValueError(
                f"`level` is {self.level!r:.60}, but must say which of the leaf's "
                f"{layers[leaves].max()} levels is observed, counting from 0."
                + " In `Layers`, the level comes from `locations`."
                * any(placement.levels)
            )
        starts = np.array([where.start for where in placement.layout.slices])
        starts = starts[leaves] + level * depths[leaves] * placement.places
        is_layered = np.array(placement.levels)[leaves] > 0
        return np.broadcast_to(starts, sensors), np.broadcast_to(is_layered, sensors)


def reads_levels(
    operator: Interpolate, placement: Placement, sensors: int
) -> Bool[np.ndarray, " m"]:
    """Which sensors read a layered leaf."""
    return operator._fields(placement, sensors)[1]


def element_stencil(
    operator: Interpolate,
    geometry: AbstractGeometry,
    placement: Placement,
    locations: Float[Array, "m d"],
) -> Stencil:
    """The elements of the flat state that each sensor reads. One at NaN is outside the domain."""
    starts, is_layered = operator._fields(placement, len(locations))
    is_known, across = jnp.isfinite(locations), horizontal(geometry)
    locations = jnp.where(is_known, locations, 1)
    places, weights, inside = stencil(across, locations[:, : across.dimension])
    inside &= is_known[:, : across.dimension].all(1)
    if isinstance(geometry, Layers) and is_layered.any():
        columns = height(geometry, geometry.levels).reshape(len(geometry.levels), -1)
        z = height(geometry, jnp.where(is_layered, locations[:, -1], 1))
        levels, down = between_levels(columns, places, z)
        levels = jnp.where(is_layered[:, None, None], levels, 0)
        down = jnp.where(is_layered[:, None, None], down, 0.5)
        places = (levels * placement.places + places[..., None]).reshape(len(z), -1)
        weights = (down * weights[..., None]).reshape(len(z), -1)
        total = weights.sum(1, keepdims=True)
        weights = safe_divide(weights, total)
        inside &= (total[:, 0] > 0) & (is_known[:, -1] | ~is_layered)
    return Stencil(starts[:, None] + places, weights, inside)  # type: ignore
