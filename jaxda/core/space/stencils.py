"""Interpolation weights from a geometry's places to any locations."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxda.core.space.geometry import (
    AbstractGeometry,
    Grid,
    LatLon,
    cells_of,
    embedded_points,
    metric_of,
)
from jaxda.core.space.nearest import nearest
from jaxda.linalg.guards import safe_divide

GAP = 1.5  # a cell this many times wider than any other is the outside of a regional grid
ASHORE = 4  # a location this many times nearer to a masked cell than to any place is on land


class Stencil(NamedTuple):
    """For each location, the places that it is read from, and whether it is in the domain."""

    places: Int[Array, "m k"]
    weights: Float[Array, "m k"]
    inside: Bool[Array, " m"]


def stencil(geometry: AbstractGeometry, locations: Float[Array, "m d"]) -> Stencil:
    """Multilinear weights on a grid or a line; inverse-distance weights among scattered places."""
    if isinstance(geometry, Grid):
        nodes = [h * np.arange(n) for n, h in zip(geometry.shape, geometry.spacing, strict=True)]
        axes = map(_along_axis, nodes, metric_of(geometry).periods, locations.T)
        return _product(list(axes), geometry.shape)
    return _on_lattice(geometry, locations) or _scattered(geometry, locations)


def host_stencil(geometry: AbstractGeometry, locations: Float[np.ndarray, "m d"]) -> Stencil:
    """`stencil` in NumPy, for locations that are known."""
    found = jax.jit(stencil if isinstance(geometry, Grid) else _on_lattice)(geometry, locations)
    return Stencil(*map(np.asarray, found or _scattered(geometry, locations)))  # type: ignore


def _along_axis(nodes: Float[np.ndarray, " n"], period: float, at: Float[Array, " m"]) -> Stencil:
    """Linear weights between `nodes`, which may come in any order."""
    nodes, order = np.unique(nodes % period if period else nodes, return_index=True)
    slack = 4 * max(np.abs(nodes).max(), period, 1e-30) * float(jnp.finfo(at.dtype).eps)
    if period:
        widths = np.diff(nodes, append=nodes[0] + period)
        first = (widths.argmax() + 1) % len(nodes)  # begin after the widest cell
        is_closed = len(nodes) == 1 or widths.max() <= GAP * np.sort(widths)[-2]
        order = np.roll(order, -first)
        nodes = np.concatenate([nodes[first:], nodes[:first] + period])
        if is_closed:
            nodes, order = np.append(nodes, nodes[0] + period), np.append(order, order[0])
        at = float(nodes[0]) - slack + (at - float(nodes[0]) + slack) % period
    knots = jnp.asarray(nodes, at.dtype)
    low = jnp.clip(jnp.searchsorted(knots, at, side="right") - 1, 0, max(len(nodes) - 2, 0))
    high = jnp.minimum(low + 1, len(nodes) - 1)
    share = jnp.clip(safe_divide(at - knots[low], knots[high] - knots[low]), 0, 1)
    places = jnp.asarray(order)[jnp.stack([low, high], axis=1)]
    inside = (at >= knots[0] - 2 * slack) & (at <= knots[-1] + 2 * slack)
    return Stencil(places, jnp.stack([1 - share, share], axis=1), inside)


def _product(axes: list[Stencil], shape: tuple[int, ...]) -> Stencil:
    places, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(axes)):
        sides = list(zip(axes, corner, strict=True))
        index = tuple(axis.places[:, side] for axis, side in sides)
        places.append(jnp.ravel_multi_index(index, shape, mode="clip"))
        weights.append(math.prod(axis.weights[:, side] for axis, side in sides))
    inside = jnp.stack([axis.inside for axis in axes]).all(0)
    return Stencil(jnp.stack(places, axis=1), jnp.stack(weights, axis=1), inside)


def _on_lattice(geometry: AbstractGeometry, locations: Float[Array, "m d"]) -> Stencil | None:
    """Multilinear weights, if each coordinate changes along an axis of its own."""
    grid, mask = cells_of(geometry)
    dimension = geometry.dimension
    grid = grid.reshape(-1, 1) if dimension == 1 else grid
    if grid.ndim != dimension + 1:
        return None
    for order in itertools.permutations(range(dimension)):  # which coordinate each axis carries
        lines = [np.moveaxis(grid[..., k], axis, 0) for axis, k in enumerate(order)]
        lines = [line.reshape(len(line), -1) for line in lines]
        if all((line == line[:, :1]).all() for line in lines):
            break
    else:
        return None
    periods = (0.0, 360.0) if isinstance(geometry, LatLon) else (0.0,) * dimension
    along = [
        _along_axis(line[:, 0], periods[k], locations[:, k])
        for line, k in zip(lines, order, strict=True)
    ]
    cells, weights, inside = _product(along, grid.shape[:-1])
    if mask is None:
        return Stencil(cells, weights, inside)
    mask = mask.ravel()
    weights = jnp.where(jnp.asarray(mask)[cells], weights, 0)
    total = weights.sum(1, keepdims=True)
    places = jnp.asarray(np.maximum(np.cumsum(mask) - 1, 0))[cells]
    return Stencil(places, safe_divide(weights, total), inside & (total[:, 0] > 0))


def _scattered(geometry: AbstractGeometry, locations: Float[Any, "m d"]) -> Stencil:
    """Shepard's (1968) weights, in NumPy or in JAX as `locations` are.

    The domain ends as far from a place as any is from its neighbor, masked or not, and it leaves
    out what lies much nearer to a masked cell than to any place.
    """
    embed, (grid, mask) = metric_of(geometry).embed, cells_of(geometry)
    tree, targets = KDTree(embedded_points(geometry)), embed(locations)
    places, squares = nearest(tree, targets, min(geometry.size, 2**geometry.dimension))
    spacing, inside = np.asarray(tree.query(tree.data, 2)[0])[:, 1], True
    masked = grid[:0] if mask is None else grid[~mask & grid.any(-1)]  # all zeros is a blank
    if len(masked):
        land, wide = KDTree(embed(masked)), spacing >= np.median(spacing)
        to_land = land.query(tree.data[wide], distance_upper_bound=spacing.max())[0]
        spacing[wide] = np.minimum(spacing[wide], to_land)
        inside = squares[:, 0] <= ASHORE**2 * nearest(land, targets, 1)[1][:, 0]
    xp = np if isinstance(locations, np.ndarray) else jnp
    weights = xp.where(squares == 0, 1, squares[:, :1] / xp.where(squares == 0, 1, squares))
    inside &= squares[:, 0] <= spacing.max() ** 2
    return Stencil(places, weights / weights.sum(1, keepdims=True), inside)  # type: ignore


def between_levels(
    columns: Float[np.ndarray, "L #places"], places: Int[Array, "m k"], z: Float[Array, " m"]
) -> tuple[Int[Array, "m k 2"], Float[Array, "m k 2"]]:
    """In each of the columns at `places`, the two levels around `z` and their linear weights.

    The end levels reach half a layer further. Beyond that both weights are zero.
    """
    count, table = len(columns), jnp.asarray(columns, z.dtype)
    if count == 1:
        return jnp.zeros((*places.shape, 2), places.dtype), jnp.full(
            (*places.shape, 2), 0.5, z.dtype
        )
    places, z = places % columns.shape[1], z[:, None]
    sign, low = jnp.sign(table[1, places] - table[0, places]), jnp.zeros_like(places)
    for power in reversed(range((count - 2).bit_length())):  # by bisection
        trial = jnp.minimum(low + 2**power, count - 2)
        low = jnp.where(sign * (z - table[trial, places]) >= 0, trial, low)
    share = (z - table[low, places]) / (table[low + 1, places] - table[low, places])
    inside, share = jnp.abs(share - 0.5) <= 1, jnp.clip(share, 0, 1)
    weights = jnp.where(inside[..., None], jnp.stack([1 - share, share], axis=-1), 0)
    return jnp.stack([low, low + 1], axis=-1), weights
