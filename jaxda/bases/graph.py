"""The graph that joins neighboring places of a geometry, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from jaxda.bases.snapshots import distances
from jaxda.core.space.geometry import AbstractGeometry, Grid, cells_of, embedded_points

NEIGHBORS_PER_DIMENSION = 4


class Graph(NamedTuple):
    """Edges, each with its two ends and its length."""

    ends: Int[np.ndarray, "2 edge"]
    lengths: Float[np.ndarray, " edge"]
    places: int

    def laplacian(self, weights: Float[np.ndarray, " edge"], shift: float) -> sparse.csr_array:
        """Dᵀ diag(weights) D + shift I, where D takes the difference along each edge."""
        (a, b), nodes = self.ends, np.arange(self.places)
        entries = np.concatenate([-weights, -weights, shift + self.gather(weights)])
        return sparse.csr_array((entries, (np.r_[a, b, nodes], np.r_[b, a, nodes])))

    def gather(self, values: Float[np.ndarray, " edge"]) -> Float[np.ndarray, " place"]:
        """The sum, at each place, of the values of its edges."""
        return np.bincount(self.ends.ravel(), np.tile(values, 2), self.places)


def neighbor_graph(geometry: AbstractGeometry) -> Graph:
    """Join a grid's nodes along its axes and, unless it is a `Grid`, places to their nearest few.

    The nearest alone would part the rows of a grid with narrow cells, as near a pole.
    """
    if isinstance(geometry, Grid):
        pairs = _grid_pairs(np.arange(geometry.size).reshape(geometry.shape), geometry.periodic)
    else:
        pairs, (cells, mask) = _nearest_pairs(geometry), cells_of(geometry)
        if cells.ndim > 2:
            mask = np.ones(cells.shape[:-1], bool) if mask is None else mask
            nodes = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
            along = _grid_pairs(nodes, (False,) * mask.ndim)
            pairs = np.hstack([pairs, along[:, along.min(0) >= 0]])
    ends = np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)
    lengths = distances(geometry, *geometry.coordinates[ends])
    if not lengths.any():
        raise ValueError("`geometry` has no two distinct places that are neighbors.")
    if not isinstance(geometry, Grid):  # places that coincide are tied firmly, not infinitely
        lengths = np.maximum(lengths, np.median(lengths[lengths > 0]) / 100)
    return Graph(ends, lengths, geometry.size)


def _grid_pairs(
    nodes: Int[np.ndarray, "*grid"], wraps: tuple[bool, ...]
) -> Int[np.ndarray, "2 pair"]:
    pairs = []
    for axis, periodic in enumerate(wraps):
        lines = np.moveaxis(nodes, axis, 0)
        both = np.stack([lines, np.roll(lines, -1, axis=0)])
        pairs.append((both if periodic else both[:, :-1]).reshape(2, -1))
    return np.concatenate(pairs, axis=1)


def _nearest_pairs(geometry: AbstractGeometry) -> Int[np.ndarray, "2 pair"]:
    points = embedded_points(geometry)
    count = min(NEIGHBORS_PER_DIMENSION * geometry.dimension + 1, geometry.size)
    nearest = np.ravel(KDTree(points).query(points, count)[1])
    return np.stack([np.arange(geometry.size).repeat(count), nearest])
