"""The places that are nearest to some locations, without comparing every pair."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree


def nearest(
    tree: KDTree, targets: Float[Any, "m e"], count: int
) -> tuple[Int[Any, "m count"], Float[Any, "m count"]]:
    """The `count` nearest points and their squared distances, in NumPy or JAX as `targets` are."""
    if isinstance(targets, np.ndarray):
        distances, found = tree.query(targets, list(range(1, count + 1)))  # type: ignore
        return np.asarray(found), np.square(distances)
    found = _search(tree, jax.lax.stop_gradient(targets), count)
    gaps = jnp.asarray(tree.data, targets.dtype)[found] - targets[:, None]
    return found, jnp.sum(gaps**2, axis=2)


def _search(tree: KDTree, targets: Float[Array, "m e"], count: int) -> Int[Array, "m count"]:
    """Look through about √n boxes of points, nearest first, until no other can hold a nearer."""
    size = max(math.isqrt(tree.n), min(tree.n, 64))
    order = np.pad(tree.indices, (0, -tree.n % size), mode="edge").reshape(-1, size)
    boxes = tree.data[order]
    low, high = (jnp.asarray(corner, targets.dtype) for corner in (boxes.min(1), boxes.max(1)))
    boxes.reshape(order.size, -1)[tree.n :] = np.inf
    boxes, order = jnp.asarray(boxes, targets.dtype), jnp.asarray(order, jnp.int32)

    def search(target: Float[Array, " e"]) -> Array:
        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bounds, squares, found = state
            box = jnp.argmin(bounds)
            squares = jnp.append(squares, jnp.sum((boxes[box] - target[None]) ** 2, axis=1))
            negated, best = jax.lax.top_k(-squares, count)
            return bounds.at[box].set(jnp.inf), -negated, jnp.append(found, order[box])[best]

        bounds = jnp.sum((jnp.clip(target[None], low, high) - target[None]) ** 2, axis=1)
        start = bounds, jnp.full(count, jnp.inf, target.dtype), jnp.zeros(count, jnp.int32)
        return jax.lax.while_loop(lambda state: state[0].min() < state[1][-1], visit, start)[2]

    return jax.lax.map(search, targets, batch_size=None if jax.default_backend() == "cpu" else 1024)
