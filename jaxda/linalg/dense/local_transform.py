"""One square-root analysis for each place, from the observations that reach it.

Neighboring places see nearly the same observations, with different weights. So places are taken
in patches that share one block of S, and one matrix product gives every S diag(w) Sᵀ of a patch.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.dense.chebyshev import choose_level, root_and_inverse
from jaxda.linalg.dense.transform import transform_by_svd
from jaxda.linalg.guards import full_precision, safe_sqrt

_LARGEST_RANK_FOR_SERIES = 256  # beyond it, a patch's r × r matrices take too much memory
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

    def analyze(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, weights = _take(X, rows[0]), weigh(*rows).astype(X.dtype).T
        increment, factor = _analyze_patch(x, _take(S, rows[1]), _take(d, rows[1]), weights)
        reached = jnp.ones_like(weights[:, 0]) @ weights != 0
        return increment, jnp.where(reached[None, None], factor, x), reached

    batch = _patches_at_a_time(rank, layers, points.shape[1], neighbors.shape[1])
    analyze = jax.checkpoint(analyze, prevent_cse=False)
    increment, factor, reached = jax.lax.map(analyze, (points, neighbors), batch_size=batch)

    slots = jnp.arange(places, dtype=jnp.int32)
    slots = slots.at[jnp.ravel(points)[:places]].set(slots, unique_indices=True)

    def unpatch(values: Array) -> Array:
        return _take(jax.lax.collapse(jnp.moveaxis(values, 0, -2), -2), slots)

    return unpatch(increment), unpatch(factor), unpatch(reached)


def _take(values: Array, indices: Array) -> Array:
    """Gather along the last axis. Padding reads the last entry, which its zero weight cancels."""
    return jnp.take(values, indices, axis=-1, mode="clip")


def _patches_at_a_time(rank: int, layers: int, P: int, K: int) -> int | None:
    """One on a CPU, so that it stays in cache; on an accelerator, as many as fill it."""
    if jax.default_backend() == "cpu":
        return None
    elements = rank * (rank * (P + K) + P * (K + layers))
    return max(1, _ACCELERATOR_BATCH_ELEMENTS // elements)


def _analyze_patch(
    x: Float[Array, "r layers P"],
    S: Float[Array, "r K"],
    d: Float[Array, " K"],
    weights: Float[Array, "K P"],
) -> tuple[Float[Array, "layers P"], Float[Array, "r layers P"]]:
    """The increment and the factor: by a series where one converges soon enough, or else SVDs."""

    def by_svd() -> tuple[Array, Array]:
        def analyze(x: Array, taper: Array) -> tuple[Array, Array]:
            return transform_by_svd(x, S * taper[None], d * taper)[:2]

        return jax.vmap(analyze, in_axes=-1, out_axes=-1)(x, safe_sqrt(weights))

    if len(S) > _LARGEST_RANK_FOR_SERIES:
        return by_svd()

    # `products[pair[i, j]]` is each place's weighted inner product of rows i and j of [S; d].
    rows = jnp.concatenate([S, d[None]])
    first, second = np.triu_indices(len(rows))
    pair = np.zeros((len(rows), len(rows)), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    products = (rows[first] * rows[second]) @ weights
    gram, pull = pair[:-1, :-1], pair[-1, :-1]

    copies = np.bincount(gram.ravel(), minlength=len(first)).astype(x.dtype)
    level, covered = choose_level(jnp.sqrt(copies @ jax.lax.stop_gradient(products) ** 2))

    def by_series() -> tuple[Array, Array]:
        factor, solved = root_and_inverse(products[gram], x, level)
        return jnp.sum(solved * products[pull][:, None], axis=0), factor

    return jax.lax.cond(covered, by_series, jax.checkpoint(by_svd))
