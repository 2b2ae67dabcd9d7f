"""The principal components of snapshots."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxda.bases.basis import Basis
from jaxda.bases.snapshots import as_rank, as_snapshots, require_placed
from jaxda.core.base.checks import as_choice
from jaxda.core.base.host import is_traced
from jaxda.core.priors import split_members
from jaxda.core.space.geometry import AbstractGeometry, LatLon
from jaxda.linalg.guards import full_precision

MANY = 1000  # with more snapshots than this, and more elements, an exact SVD takes seconds
OVERSAMPLING = 20
POWER_ITERATIONS = 6


def pca(
    snapshots: PyTree,
    rank: int,
    geometry: AbstractGeometry | None = None,
    *,
    randomized: bool | None = None,
) -> Basis:
    """The leading principal components (EOFs) of snapshots, whose covariance is never formed.

    Args:
        snapshots: States, stacked on a first axis: an array or a pytree.
        rank: The number of vectors, at most one less than the number of snapshots.
        geometry: On a latitude-longitude grid, cells count by their area, in the choice of the
            vectors and in `explained`. On any other geometry all places count alike.
        randomized: Whether to use the randomized SVD of Halko et al. (2011), which is linear in
            both sizes. By default it is used where both exceed 1,000. Its draw is fixed.
    """
    snapshots, layout = as_snapshots(snapshots)
    flat = layout.ravel(snapshots)
    why = f"that is all that {len(flat)} snapshots of {layout.size} elements span about their mean"
    rank = as_rank(rank, min(len(flat) - 1, layout.size), why)
    if as_choice("randomized", randomized, (None, True, False)) is None:
        randomized = min(flat.shape) > max(MANY, 4 * (rank + OVERSAMPLING))
    if not is_traced(flat) and not np.ptp(np.asarray(flat), axis=0).any():
        raise ValueError("`snapshots` are all alike, so they have no principal components.")
    weights = None
    if geometry is not None:
        require_placed(geometry, layout)
        weights = _area_weights(geometry, layout.size)
    return _components(flat, weights, rank, bool(randomized))


def _area_weights(geometry: AbstractGeometry, size: int) -> Float[np.ndarray, " n"] | None:
    """The root of each cell's relative area, on a grid of latitudes and longitudes."""
    if not isinstance(geometry, LatLon) or np.broadcast(geometry.lat, geometry.lon).ndim < 2:
        return None
    return np.resize(np.sqrt(np.cos(np.deg2rad(geometry.coordinates[:, 0]))), size)


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def _components(
    snapshots: Float[Array, "s n"], weights: Float[Array, " n"] | None, rank: int, randomized: bool
) -> Basis:
    mean, anomalies = split_members(snapshots)
    weighted = anomalies if weights is None else anomalies * weights.astype(mean.dtype)[None]
    mixtures = _leading_mixtures(weighted, rank, randomized)
    vectors, deviations, _ = jnp.linalg.svd(anomalies.T @ mixtures, full_matrices=False)
    explained = jnp.sum((mixtures.T @ weighted) ** 2) / jnp.sum(weighted**2)
    return Basis(vectors, deviations**2, mean, explained, {})


def _leading_mixtures(
    anomalies: Float[Array, "s n"], rank: int, randomized: bool
) -> Float[Array, "s r"]:
    """The leading left singular vectors: which mixtures of snapshots hold the most variance."""
    if randomized:
        width = min(rank + OVERSAMPLING, *anomalies.shape)
        sketch = jax.random.normal(jax.random.key(0), (anomalies.shape[1], width), anomalies.dtype)

        def sharpen(_: Array, sketch: Array) -> Array:
            return jnp.linalg.qr(anomalies.T @ jnp.linalg.qr(anomalies @ sketch)[0])[0]

        anomalies = anomalies @ jax.lax.fori_loop(0, POWER_ITERATIONS, sharpen, sketch)
    return jnp.linalg.svd(anomalies, full_matrices=False)[0][:, :rank]
