"""Neighbor tables: which sites lie within the localization radius of which others."""

import functools
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.space.sites import Sites
from jaxda.localization.search import enclose, group, within

Side = Literal["points", "sensors"]


class Pairing(NamedTuple):
    """A table that an analysis needs: the `sources` near each patch of `size` of the `targets`."""

    targets: Side
    sources: Side
    size: int


class Neighbors(eqx.Module):
    """For each patch of nearby targets, every source within the radius of any of them.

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


@functools.lru_cache(maxsize=8)
def find_neighbors(targets: Sites, sources: Sites, radius: float, size: int) -> Neighbors:
    """Search on the host, for patches of `size` targets."""
    metric = targets.metric
    ends = [metric.embed(sites.coordinates.array) for sites in (targets, sources)]
    rows = max((len(points) for points in ends if points.ndim == 3), default=1)

    def patched(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = np.isfinite(points).all(1, keepdims=True)
        points = np.where(known, points, np.nan_to_num(points[known.argmax()]))
        patches = group(points, min(size, len(points)))
        return patches, *enclose(points, patches)

    groups = list(map(patched, ends[0])) if ends[0].ndim == 3 else [patched(ends[0])] * rows
    track = np.broadcast_to(ends[1], (rows, *ends[1].shape[-2:]))
    found = [
        within(centers, radii + metric.chord(radius), row, np.array(metric.periods))
        for (_, centers, radii), row in zip(groups, track, strict=True)
    ]
    moves, width = max(points.ndim for points in ends) == 3, max(t.shape[1] for t in found)
    if moves:  # up to an eighth wider, so that the next part of a run seldom compiles anew
        width += -width % 2 ** max(0, width.bit_length() - 4)
    near = np.full((rows, len(found[0]), width), track.shape[1], np.int32)
    for row, table in zip(near, found, strict=True):
        row[:, : table.shape[1]] = table
    patches = np.stack([g[0] for g in groups]) if ends[0].ndim == 3 else groups[0][0]
    return Neighbors(*map(np.nan_to_num, ends), patches, near if moves else near[0])  # type: ignore
