"""Neighbor tables: built once on the host, and turned into taper weights as a run needs them."""

import functools
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.base.host import HostArray
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations
from jaxda.core.operators import Select
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.time.cycle import Cycle
from jaxda.localization.search import enclose, group, within
from jaxda.localization.taper import GaspariCohn

Side = Literal["places", "sensors"]


class Neighbors(eqx.Module):
    """For each patch of nearby targets, every source within reach of any of them.

    Where the sensors move, the arrays that depend on them have a leading time axis.

    Attributes:
        targets: Their embedded coordinates.
        sources: Likewise.
        patches: The targets of each patch. The end is padded with the number of targets.
        near: The sources of each patch, padded with the number of sources.
    """

    targets: Float[Array, "*T targets e"]
    sources: Float[Array, "*T sources e"]
    patches: Int[Array, "*T patches P"]
    near: Int[Array, "*T patches K"]


class Reach(eqx.Module):
    """One cycle's neighbors with the taper: all that a localized analysis needs.

    Attributes:
        active: Which sources count. The others get no weight.
    """

    neighbors: Neighbors
    geometry: AbstractGeometry
    taper: GaspariCohn
    active: Bool[Array, " sources"]

    def weigh(self, patch: Int[Array, " P"], near: Int[Array, " K"]) -> Float[Array, "P K"]:
        """The weights between a patch's targets and sources, zero for padding."""
        targets, sources = self.neighbors.targets, self.neighbors.sources
        a = jnp.take(targets, patch, axis=0, mode="clip")
        b = jnp.take(sources, near, axis=0, mode="clip")
        active = jnp.take(self.active, near, mode="fill", fill_value=False)
        weights = self.taper(self.geometry._separation(a[:, None], b[None, :]))
        return jnp.where((patch < len(targets))[:, None] & active[None, :], weights, 0)


class Tables(eqx.Module):
    """The neighbor tables of a run.

    Attributes:
        track: Where the sensors move, the locations for which the tables were built.
    """

    neighbors: dict[str, Neighbors]
    track: Float[Array, "T m d"] | None

    @classmethod
    def build(
        cls, model: FlatSystem, obs: Observations, taper: GaspariCohn,
        pairs: dict[tuple[Side, Side], int],
    ) -> "Tables":  # fmt: skip
        """Tables for each pair of (targets, sources), in patches of the size that it maps to."""
        if model.system.geometry is None:
            raise ValueError(
                "`localization` needs to know where the state's elements are. Give the system a "
                "`geometry`, such as `da.Grid(n, periodic=True)`."
            )
        sensors = _sensor_locations(model, obs)
        reach = 2 * taper.max_half_width
        neighbors = {
            f"{targets}:{sources}": _search(model.geometry, sensors, reach, targets, sources, size)
            for (targets, sources), size in pairs.items()
        }
        return cls(neighbors, obs._filled_locations() if sensors.array.ndim == 3 else None)

    def reach(
        self, targets: Side, sources: Side, geometry: AbstractGeometry, taper: GaspariCohn,
        cycle: Cycle, observed: Bool[Array, " m"],
    ) -> Reach:  # fmt: skip
        """The neighbors of `targets` among `sources` in this cycle."""
        table = self.neighbors[f"{targets}:{sources}"]
        if self.track is not None:
            table = jax.tree.map(lambda a: a[cycle.index] if a.ndim == 3 else a, table)
            # Tables that were built for other observations must not pass as a result.
            is_stale = jnp.any(self.track[cycle.index] != cycle.locations)
            width = jnp.where(is_stale, jnp.nan, taper.half_width)
            taper = eqx.tree_at(lambda taper: taper.half_width, taper, width)
        active = observed if sources == "sensors" else jnp.ones(len(table.sources), bool)
        return Reach(table, geometry, taper, active)


def _sensor_locations(model: FlatSystem, obs: Observations) -> HostArray:
    placement, observe = model.placement, model.system.observe
    if obs._locations is not None:
        model.geometry._check_locations(obs._locations.array)
        return obs._locations
    if isinstance(observe, Select):
        places = placement.place_of(observe._positions(model.size))
        if (places >= 0).all():
            return HostArray(model.geometry.coordinates[places])
    raise ValueError(
        "`localization` needs to know where the observations are. Give `Observations` their "
        "`locations`, or observe with a `da.Select` of elements that the geometry serves."
    )


@functools.lru_cache(maxsize=4)
def _search(
    geometry: AbstractGeometry, sensors: HostArray, reach: float, targets: Side, sources: Side,
    size: int,
) -> Neighbors:  # fmt: skip
    places, chord = geometry._embed(geometry.coordinates), geometry._chord(reach)
    track = geometry._embed(sensors.array)
    rows = track if track.ndim == 3 else track[None]

    def patched(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = np.isfinite(points).all(1, keepdims=True)
        points = np.where(known, points, np.nan_to_num(points[known.argmax()]))
        patches = group(points, min(size, len(points)))
        return patches, *enclose(points, patches)

    groups = [patched(places)] * len(rows) if targets == "places" else [patched(r) for r in rows]
    found = [
        within(centers, radii + chord, places if sources == "places" else row, geometry._periods)
        for (_, centers, radii), row in zip(groups, rows, strict=True)
    ]
    padding = len(places) if sources == "places" else rows.shape[1]
    moves, width = track.ndim == 3, max(table.shape[1] for table in found)
    if moves:  # up to an eighth wider, so that the next part of a run seldom compiles anew
        width += -width % 2 ** max(0, width.bit_length() - 4)
    near = np.full((len(rows), len(found[0]), width), padding, np.int32)
    for row, table in zip(near, found, strict=True):
        row[:, : table.shape[1]] = table
    points = {"places": places, "sensors": np.nan_to_num(track)}
    patches = np.stack([g[0] for g in groups]) if moves and targets == "sensors" else groups[0][0]
    return Neighbors(points[targets], points[sources], patches, near if moves else near[0])  # type: ignore
