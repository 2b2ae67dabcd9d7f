"""One square-root analysis for each place, from the observations that reach it.

Neighboring places see nearly the same observations, with different weights. So places are taken
in patches that share one block of S, and one matrix product gives every S diag(w) Sᵀ of a patch.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.transform import transform_by_svd
from jaxda.linalg.guards import full_precision, safe_sqrt
from jaxda.linalg.local.chebyshev import ladder, root_and_inverse
from jaxda.linalg.local.gram_routes import analyze_by
from jaxda.linalg.local.routes import Route, routes_by_level

_ACCELERATOR_BATCH_ELEMENTS = 2**26


def patch_size(platform: str) -> int:
    """How many places should share a list of observations on a "cpu", "gpu" or "tpu"."""
    return 128 if platform == "tpu" else 32


@full_precision
def local_transform(
    X: Float[Array, "r layers places"],
    S: Float[Array, "r m"],
    d: Float[Array, " m"],
    points: Int[Array, "patches P"],
    neighbors: Int[Array, "patches K"],
    weigh: Callable[[Int[Array, " P"], Int[Array, " K"]], Float[Array, "P K"]],
) -> tuple[Float[Array, "layers places"], Float[Array, "r layers places"], Bool[Array, " places"]]:
    """Analyze each place as `transform` would, with each observation's precision tapered.

    Args:
        X: A factor of the prior covariance. The layers of a place share its analysis.
        S: The observed factor, whitened.
        d: The whitened innovation.
        points: The places of each patch. Each appears once, and padding comes last of all.
        neighbors: Every observation that reaches each patch, then padding.
        weigh: Gives a patch's weights from its rows of the two tables; zero for any padding.

    Returns:
        The increment, the new factor, and whether any weight at a place was positive. A place with
        none is left as it was.
    """
    rank, layers, places = X.shape
    if d.size == 0 or neighbors.size == 0:
        return jnp.zeros_like(X[0]), X, jnp.zeros(places, bool)

    # With the members last, each gather copies whole rows.
    states, sensors = jax.lax.optimization_barrier((X.T, jnp.concatenate([S, d[None]]).T))

    def analyze(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, weights = _take(states, rows[0]), weigh(*rows).astype(X.dtype)
        increment, factor = _analyze_patch(x, _take(sensors, rows[1]).T, weights.T)
        reached = weights @ jnp.ones_like(weights[0]) != 0
        return increment, jnp.where(reached[:, None, None], factor, x), reached

    batch = _patches_at_a_time(rank, layers, points.shape[1], neighbors.shape[1])
    analyze = jax.checkpoint(analyze, prevent_cse=False)
    increment, factor, reached = jax.lax.map(analyze, (points, neighbors), batch_size=batch)

    slots = jnp.arange(places, dtype=jnp.int32)
    slots = slots.at[jnp.ravel(points)[:places]].set(slots, unique_indices=True)

    def unpatch(values: Array) -> Array:
        return _take(jax.lax.collapse(values, 0, 2), slots)

    barrier = jax.lax.optimization_barrier
    return unpatch(increment).T, barrier(barrier(unpatch(factor)).T), unpatch(reached)


def _take(values: Array, indices: Array) -> Array:
    """Gather rows. Padding reads the last, which its zero weight cancels."""
    return jnp.take(values, indices, axis=0, mode="clip")


def _patches_at_a_time(rank: int, layers: int, P: int, K: int) -> int | None:
    """One on a CPU, so that it stays in cache; on an accelerator, as many as fill it."""
    if jax.default_backend() == "cpu":
        return None
    elements = rank * (rank * (P + K) + P * (K + layers))
    return max(1, _ACCELERATOR_BATCH_ELEMENTS // elements)


def _analyze_patch(
    x: Float[Array, "P layers r"], rows: Float[Array, "r+1 K"], weights: Float[Array, "K P"]
) -> tuple[Float[Array, "P layers"], Float[Array, "P layers r"]]:
    """The increment and the factor, by the route that costs least. `rows` is S above d."""
    (_, layers, rank), dtype = x.shape, x.dtype
    best = routes_by_level(rank, layers, len(weights), dtype, jax.default_backend())

    def by_svd() -> tuple[Array, Array]:
        def analyze(x: Array, taper: Array) -> tuple[Array, Array]:
            tapered = rows * taper[None]
            increment, factor = transform_by_svd(x.T, tapered[:-1], tapered[-1])[:2]
            return increment, factor.T

        return jax.vmap(analyze)(x, safe_sqrt(weights).T)

    if set(best) == {Route.SVD}:
        return by_svd()

    # `products[pair[i, j]]` is each place's weighted inner product of rows i and j.
    first, second = np.triu_indices(len(rows))
    pair = np.zeros((len(rows), len(rows)), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    products = (rows[first] * rows[second]) @ weights
    gram, pull = pair[:-1, :-1], pair[-1, :-1]

    # A NaN needs no level, since any route passes it on. Under `vmap` the batch shares one.
    copies = np.bincount(gram.ravel(), minlength=len(first)).astype(dtype)
    squares = copies @ jax.lax.stop_gradient(products) ** 2
    norm = jnp.sqrt(jnp.max(jnp.where(squares > 0, squares, 0)))
    level = batch_max(jnp.sum(norm > ladder(dtype), dtype=jnp.int32))

    def by_series() -> tuple[Array, Array]:
        factor, solved = root_and_inverse(products[gram], x.T, level)
        return jnp.sum(solved * products[pull][:, None], axis=0).T, factor.T

    def by_gram(route: Route) -> tuple[Array, Array]:
        each = jax.lax.optimization_barrier(products.T)
        return analyze_by(route, each[:, gram], each[:, pull], x, norm)

    def branch(route: Route) -> Callable[[], tuple[Array, Array]]:
        if route is Route.SERIES:
            return by_series
        return jax.checkpoint(by_svd if route is Route.SVD else functools.partial(by_gram, route))

    routes = list(dict.fromkeys(best))
    chosen = jnp.asarray([routes.index(route) for route in best], jnp.int32)[level]
    return jax.lax.switch(chosen, [branch(route) for route in routes])
