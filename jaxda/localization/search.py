"""Neighbor search on the host, by k-d tree, in memory linear in the number of points."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree


def group(points: Float[np.ndarray, "n e"], size: int) -> Int[np.ndarray, "patches size"]:
    """Group points into compact patches, by halving along the longest side. The end pads with n."""
    if size == 1:
        return np.arange(len(points), dtype=np.int32)[:, None]
    order = np.argsort(points[:, 0], kind="stable")
    pending = [(0, len(points))] if points.shape[1] > 1 else []
    while pending:
        low, high = pending.pop()
        if high - low > size:
            part = points[order[low:high]]
            cut = size * (-(-(high - low) // size) // 2)
            along = part[:, np.ptp(part, axis=0).argmax()]
            order[low:high] = order[low:high][np.argpartition(along, cut)]
            pending += [(low, low + cut), (low + cut, high)]
    padded = np.pad(order, (0, -len(order) % size), constant_values=len(order))
    return padded.reshape(-1, size).astype(np.int32)


def within(
    patches: Float[np.ndarray, "patches P e"],
    radius: float,
    sources: Float[np.ndarray, "m e"],
    periods: Float[np.ndarray, " e"],
) -> Int[np.ndarray, "patches K"]:
    """The sources that may be within `radius` of each patch's points, padded with m.

    A source at NaN is nowhere.
    """
    centers, radii = _enclose(patches)
    table = _in_balls(centers, radii + radius, sources, periods)
    for part, gaps in _gaps_to_boxes(patches, table, sources, periods):
        table[part][np.linalg.norm(gaps, axis=2) > radius * (1 + 1e-9)] = len(sources)
    return _trimmed(table, len(sources))


def within_cylinder(
    patches: Float[np.ndarray, "patches P e+1"],
    radius: float,
    sources: Float[np.ndarray, "m e+1"],
    periods: Float[np.ndarray, " e"],
) -> Int[np.ndarray, "patches K"]:
    """`within`, where the last coordinate is a height that must be within `radius` on its own.

    A source whose height is NaN is at every height.
    """
    (centers, radii), (middles, spans) = _enclose(patches[..., :-1]), _enclose(patches[..., -1:])
    radii, spans = (radii + radius) * (1 + 1e-9), (spans + radius) * (1 + 1e-9)
    balls = np.c_[centers, middles], np.hypot(radii, spans)
    table = _in_balls(*balls, sources, np.append(periods, 0))
    for part, gaps in _gaps_to_boxes(patches, table, sources, np.append(periods, 0)):
        reach = np.maximum(np.linalg.norm(gaps[..., :-1], axis=2), gaps[..., -1])
        table[part][reach > radius * (1 + 1e-9)] = len(sources)
    if np.isnan(sources[:, -1]).any():
        columns = np.where(np.isnan(sources[:, -1:]), sources[:, :-1], np.nan)
        table = np.hstack([table, within(patches[..., :-1], radius, columns, periods)])
    return _trimmed(table, len(sources))


def _gaps_to_boxes(
    patches: Float[np.ndarray, "patches P e"],
    table: Int[np.ndarray, "patches K"],
    sources: Float[np.ndarray, "m e"],
    periods: Float[np.ndarray, " e"],
) -> Iterator[tuple[slice, Float[np.ndarray, "rows K e"]]]:
    """Some rows at a time: how far each source lies outside its patch's box, along each axis."""
    rows = max(1, 2**20 // table.shape[1])
    for part in (slice(start, start + rows) for start in range(0, len(table), rows)):
        low, high = patches[part].min(1)[:, None], patches[part].max(1)[:, None]
        gaps = sources.take(table[part], axis=0, mode="clip") - (low + high) / 2
        gaps -= periods * np.round(gaps / np.where(periods > 0, periods, 1))
        yield part, np.maximum(np.abs(gaps) - (high - low) / 2, 0)


def _trimmed(table: Int[np.ndarray, "patches K"], padding: int) -> Int[np.ndarray, "patches k"]:
    table.sort(axis=1)
    return table[:, : max(1, (table < padding).sum(1).max())]


def _enclose(
    patches: Float[np.ndarray, "patches P e"],
) -> tuple[Float[np.ndarray, "patches e"], Float[np.ndarray, " patches"]]:
    """The center and radius of a ball around each patch."""
    centers = (patches.min(1) + patches.max(1)) / 2
    return centers, np.linalg.norm(patches - centers[:, None], axis=2).max(1)


def _in_balls(
    centers: Float[np.ndarray, "balls e"],
    radii: Float[np.ndarray, " balls"],
    sources: Float[np.ndarray, "m e"],
    periods: Float[np.ndarray, " e"],
) -> Int[np.ndarray, "balls K"]:
    known = np.flatnonzero(np.isfinite(sources).all(1))
    wraps = periods > 0
    points = sources[known]
    points[:, wraps] = points[:, wraps] % periods[wraps] % periods[wraps]  # -1e-20 % p is p
    tree = KDTree(points, boxsize=periods if wraps.any() else None)
    radii = radii * (1 + 1e-9)
    most = int(np.max(tree.query_ball_point(centers, radii, return_length=True), initial=1))
    index = np.append(known, len(sources)).astype(np.int32)
    table = np.empty((len(centers), most), np.int32)
    rows = max(1, 2**22 // most)
    for start in range(0, len(centers), rows):
        part = slice(start, start + rows)
        distances, found = tree.query(centers[part], most, distance_upper_bound=radii[part].max())
        found = np.where(np.reshape(distances, (-1, most)) <= radii[part, None],
                         np.reshape(found, (-1, most)), len(known))  # fmt: skip
        table[part] = np.sort(index[found], axis=1)
    return table
