"""One square-root analysis for each place, from the observations that reach it.

Neighboring places see nearly the same observations, with different weights. So places are taken
in patches that share one block of S, and one matrix product gives every S diag(w) Sᵀ of a patch.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.transform import transform_by_svd
from jaxda.linalg.guards import full_precision, safe_sqrt
from jaxda.linalg.local.chebyshev import level_of, root_and_inverse
from jaxda.linalg.local.gram_routes import analyze_by
from jaxda.linalg.local.routes import Route, routes_by_level

_ACCELERATOR_BATCH_ELEMENTS = 2**26
_CACHED_ELEMENTS = 2**15  # an array of this size stays in a core's own cache


def patch_size(platform: str) -> int:
    """How many places should share a list of observations on a "cpu", "gpu" or "tpu"."""
    return 128 if platform == "tpu" else 32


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
    if d.size == 0 or neighbors.size == 0:
        return jnp.zeros_like(X[0]), X, jnp.zeros(X.shape[2], bool)
    results = transform_patches(in_patches(X, points), S, d, points, neighbors, weigh)
    return jax.tree.map(lambda values: in_order(values, points, X.shape[2]), results)


def in_patches(
    values: Float[Array, "*shape places"], points: Int[Array, "patches P"]
) -> Float[Array, "patches *shape P"]:
    """Each patch's own values."""
    return jnp.moveaxis(_take(values, points), -2, 0)


def in_order(
    values: Shaped[Array, "patches *shape P"], points: Int[Array, "patches P"], places: int
) -> Shaped[Array, "*shape places"]:
    """The inverse of `in_patches`."""
    slots = jnp.arange(places, dtype=jnp.int32)
    slots = slots.at[jnp.ravel(points)[:places]].set(slots, unique_indices=True)
    return _take(_joined(values), slots)


@full_precision
def transform_patches(
    X: Float[Array, "patches r layers P"],
    S: Float[Array, "r m"],
    d: Float[Array, " m"],
    points: Int[Array, "patches P"],
    neighbors: Int[Array, "patches K"],
    weigh: Callable[[Int[Array, " P"], Int[Array, " K"]], Float[Array, "P K"]],
) -> tuple[Array, Array, Array]:
    """`local_transform`, with X and the results `in_patches`."""
    sensors, (_, rank, layers, P), K = jnp.concatenate([S, d[None]]), X.shape, neighbors.shape[1]
    best = routes_by_level(rank, layers, K, points.size, X.dtype, jax.default_backend())

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def analyze(patch: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, own, near = patch
        weights = weigh(own, near).astype(X.dtype).T
        increment, factor = _analyze_patch(best, x, _take(sensors, near), weights)
        reached = np.ones(K, X.dtype) @ weights != 0
        return increment, jnp.where(reached[None, None], factor, x), reached

    batch = _patches_at_a_time(rank, layers, P, K)
    return jax.lax.map(analyze, (X, points, neighbors), batch_size=batch)


def _joined(parts: Shaped[Array, "parts *shape P"]) -> Shaped[Array, "*shape parts*P"]:
    return jax.lax.collapse(jnp.moveaxis(parts, 0, -2), -2)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _take(values: Array, indices: Array) -> Array:
    """Gather along the last axis. Padding reads the last entry, which its zero weight cancels."""
    return jnp.take(values, indices, axis=-1, mode="clip")


def _patches_at_a_time(rank: int, layers: int, P: int, K: int) -> int | None:
    """One on a CPU, so that it stays in cache; on an accelerator, as many as fill it."""
    if _on_cpu():
        return None
    elements = rank * (rank * (P + K) + P * (K + layers))
    return max(1, _ACCELERATOR_BATCH_ELEMENTS // elements)


def _analyze_patch(
    best: tuple[Route, ...],
    x: Float[Array, "r layers P"],
    rows: Float[Array, "r+1 K"],
    weights: Float[Array, "K P"],
) -> tuple[Float[Array, "layers P"], Float[Array, "r layers P"]]:
    """The increment and the factor, by the `best` route for the norm. `rows` is S above d."""

    def by_svd() -> tuple[Array, Array]:
        def analyze(x: Array, taper: Array) -> tuple[Array, Array]:
            tapered = rows * taper[None]
            return transform_by_svd(x, tapered[:-1], tapered[-1])[:2]

        return jax.vmap(analyze, in_axes=-1, out_axes=-1)(x, safe_sqrt(weights))

    if set(best) == {Route.SVD}:
        return by_svd()

    products, pair = _inner_products(rows, weights)
    gram, pull = pair[:-1, :-1], pair[-1, :-1]

    # A NaN needs no level, since any route passes it on. Under `vmap` the batch shares one.
    copies = np.bincount(gram.ravel(), minlength=len(products)).astype(x.dtype)
    squares = copies @ jax.lax.stop_gradient(products) ** 2
    norm = jnp.sqrt(jnp.max(jnp.where(squares > 0, squares, 0)))
    level = batch_max(level_of(norm))

    def by_series() -> tuple[Array, Array]:
        factor, solved = root_and_inverse(products[gram], x, level)
        return jnp.sum(solved * products[pull][:, None], axis=0), factor

    def by_gram(route: Route) -> tuple[Array, Array]:
        def analyze(products: Array, x: Array) -> tuple[Array, Array]:
            return analyze_by(route, products[gram], products[pull], x, norm)

        if _on_cpu() and gram.size * x.shape[2] > 2 * _CACHED_ELEMENTS and x.shape[2] % 8 == 0:
            eights = (jnp.moveaxis(a.reshape(*a.shape[:-1], -1, 8), -2, 0) for a in (products, x))
            return jax.tree.map(_joined, jax.lax.map(lambda a: analyze(*a), tuple(eights)))
        return analyze(products, x)

    def branch(route: Route) -> Callable[[], tuple[Array, Array]]:
        if route is Route.SERIES:
            return by_series
        return jax.checkpoint(by_svd if route is Route.SVD else functools.partial(by_gram, route))

    routes = list(dict.fromkeys(best))
    chosen = jnp.asarray([routes.index(route) for route in best], jnp.int32)[level]
    return jax.lax.switch(chosen, [branch(route) for route in routes])


def _inner_products(
    rows: Float[Array, "n K"], weights: Float[Array, "K P"]
) -> tuple[Float[Array, "pairs P"], Int[np.ndarray, "n n"]]:
    """`products` and `pair`: `products[pair[i, j]]` is each place's product of rows i and j."""
    pairs = np.array(np.triu_indices(len(rows)), np.int32)
    pair, count = np.zeros((len(rows), len(rows)), np.int32), pairs.shape[1]
    pair[pairs[0], pairs[1]] = pair[pairs[1], pairs[0]] = np.arange(count)

    def multiply(pairs: Int[Array, "2 some"] | np.ndarray) -> Array:
        first, second = (jnp.take(rows, index, axis=0, mode="clip") for index in pairs)
        return first * second @ weights

    chunks = min(count * len(weights) // _CACHED_ELEMENTS, count // 64)
    if chunks < 2 or not _on_cpu():
        return multiply(pairs), pair
    chunked = np.pad(pairs, ((0, 0), (0, -count % chunks))).reshape(2, chunks, -1).swapaxes(0, 1)
    return jax.lax.collapse(jax.lax.map(multiply, chunked), 0, 2), pair
