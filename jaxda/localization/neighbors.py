"""Neighbor tables: which sites lie within the localization radius of which others."""

import functools
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.base.host import contents
from jaxda.core.space.sites import Sites
from jaxda.localization.search import group, within, within_cylinder

Side = Literal["points", "sensors"]


class Pairing(NamedTuple):
    """A table that an analysis needs: the `sources` near each patch of `size` of the `targets`."""

    targets: Side
    sources: Side
    size: int


class Spots(eqx.Module):
    """Sites as a compiled program holds them.

    Attributes:
        points: Their embedded horizontal coordinates.
        heights: As in `Sites`.
    """

    points: Float[Array, "*T n e"]
    heights: Float[Array, "*T n 1"] | None

    def __len__(self) -> int:
        return self.points.shape[-2]


class Neighbors(eqx.Module):
    """For each patch of nearby targets, every source within the radius of any of them.

    Where the sensors move, the arrays that depend on them have a leading time axis.

    Attributes:
        patches: The targets of each patch. The end is padded with the number of targets.
        near: The sources of each patch, padded with the number of sources.
    """

    targets: Spots
    sources: Spots
    patches: Int[Array, "*T patches P"]
    near: Int[Array, "*T patches K"]


def spans_columns(sites: Sites) -> bool:
    """Whether some of the sites have a position and no height, while others may have one."""
    if sites.heights is None:
        return False
    is_somewhere = np.isfinite(sites.coordinates.array).all(-1)
    return bool((np.isnan(sites.heights.array[..., 0]) & is_somewhere).any())


@functools.lru_cache(maxsize=16)
def find_neighbors(
    targets: Sites, sources: Sites, radii: tuple[float, float], size: int, roomy: bool = False
) -> Neighbors:
    """Search on the host, for patches of `size` targets.

    `radii` are the horizontal and the vertical one. A `roomy` table is up to a quarter wider than
    it need be, so that similar networks share a compiled program.
    """
    metric, sides = targets.metric, (targets, sources)
    chord, periods = metric.chord(radii[0]), np.array(metric.periods)
    ends = [metric.embed(sites.coordinates.array) for sites in sides]
    heights = [contents(sites.heights) for sites in sides]
    spots = [Spots(np.nan_to_num(points), z) for points, z in zip(ends, heights, strict=True)]  # type: ignore
    search = within
    has_heights = radii[1] < np.inf and all(z is not None for z in heights)
    if has_heights and not spans_columns(targets):
        scaled = (z * (chord / radii[1]) for z in heights)  # so that both radii are `chord`
        ends = [np.concatenate(pair, axis=-1) for pair in zip(ends, scaled, strict=True)]
        search = within_cylinder
    rows = max((len(points) for points in ends if points.ndim == 3), default=1)

    def patched(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(points).all(1, keepdims=True)
        points = np.where(known, points, np.nan_to_num(points[known.argmax()]))
        patches = group(points, min(size, len(points)))
        return patches, points[np.where(patches < len(points), patches, patches[:, :1])]

    groups = list(map(patched, ends[0])) if ends[0].ndim == 3 else [patched(ends[0])] * rows
    track = np.broadcast_to(ends[1], (rows, *ends[1].shape[-2:]))
    found = [search(g[1], chord, row, periods) for g, row in zip(groups, track, strict=True)]
    moves, width = max(points.ndim for points in ends) == 3, max(t.shape[1] for t in found)
    if roomy:
        width = min(width + -width % 2 ** max(0, width.bit_length() - 3), track.shape[1])
    near = np.full((rows, len(found[0]), width), track.shape[1], np.int32)
    for row, table in zip(near, found, strict=True):
        row[:, : table.shape[1]] = table
    patches = np.stack([g[0] for g in groups]) if ends[0].ndim == 3 else groups[0][0]
    return Neighbors(*spots, patches, near if moves else near[0])  # type: ignore
