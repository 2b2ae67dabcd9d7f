"""One square-root analysis for each place, from the observations that reach it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.guards import safe_sqrt
from jaxda.linalg.transform import transform


def patch_size(platform: str) -> int:
    """The number of places that should share one list of observations on `platform`."""
    return 32 if platform == "cpu" else 128


def local_transform(
    X: Float[Array, "r layers places"],
    S: Float[Array, "r m"],
    d: Float[Array, " m"],
    points: Int[Array, "patches P"],
    neighbors: Int[Array, "patches K"],
    weigh: Callable[[Array, Array], Array],
) -> tuple[Float[Array, "layers places"], Float[Array, "r layers places"], Bool[Array, " places"]]:
    """The increment, the new factor, and whether any observation reached each place."""

    @jax.checkpoint
    def analyze(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x = jnp.take(X, rows[0], axis=2, mode="fill", fill_value=0)
        s = jnp.take(S, rows[1], axis=1, mode="fill", fill_value=0)
        e = jnp.take(d, rows[1], mode="fill", fill_value=0)
        roots = safe_sqrt(weigh(*rows)).astype(X.dtype)
        new = jax.vmap(lambda x, w: transform(x, s * w, e * w), (2, 0))(x, roots)
        return new.increment, new.factor, jnp.any(roots > 0, axis=1)

    results = jax.lax.map(analyze, (points, neighbors))
    order = jnp.argsort(jnp.ravel(points))[: X.shape[2]]
    increment, factor, reached = (
        jnp.moveaxis(a.reshape(-1, *a.shape[2:])[order], 0, -1) for a in results
    )
    return increment, factor, reached
