"""Neighbor search on the host, by k-d tree, in memory linear in the number of points."""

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


def enclose(
    points: Float[np.ndarray, "n e"], patches: Int[np.ndarray, "patches size"]
) -> tuple[Float[np.ndarray, "patches e"], Float[np.ndarray, " patches"]]:
    """The center and radius of a ball around each patch."""
    members = points[np.where(patches < len(points), patches, patches[:, :1])]
    centers = (members.min(1) + members.max(1)) / 2
    return centers, np.linalg.norm(members - centers[:, None], axis=2).max(1)


def within(
    centers: Float[np.ndarray, "balls e"],
    radii: Float[np.ndarray, " balls"],
    sources: Float[np.ndarray, "m e"],
    periods: Float[np.ndarray, " e"],
) -> Int[np.ndarray, "balls K"]:
    """Every source inside each ball, padded with m. A source at NaN is nowhere."""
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
