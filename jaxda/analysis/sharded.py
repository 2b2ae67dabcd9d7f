"""The local analysis with its places, not its members, split among devices."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxda.core.base.sharding import shard, split_along
from jaxda.linalg.local.transform import local_transform
from jaxda.localization.weights import Neighborhood


def sharded_local_transform(
    mesh: Mesh,
    X: Float[Array, "r layers places"],
    S: Float[Array, "r m"],
    d: Float[Array, " m"],
    hood: Neighborhood,
) -> tuple[Float[Array, "layers places"], Float[Array, "r layers places"], Bool[Array, " places"]]:
    """`local_transform` of an X split by rows. Each device gets whole patches, and all of S."""
    places, rows = X.shape[2], ((0, -len(hood.neighbors.patches) % mesh.size), (0, 0))
    patches = jnp.pad(hood.neighbors.patches, rows, constant_values=places)
    near = jnp.pad(hood.neighbors.near, rows, constant_values=len(d))

    def analyze_own(X: Array, patches: Array, near: Array, shared: tuple) -> tuple:
        S, d, hood = shared
        slots = jnp.arange(patches.size, dtype=patches.dtype).reshape(patches.shape)
        return local_transform(
            X, S, d, slots, near, lambda row, near: hood.weigh(patches.ravel()[row], near)
        )

    # Reordering happens while each device still has whole rows, so only the exchange is shared.
    by_patch = shard(mesh, jnp.take(X, patches.ravel(), axis=2, mode="clip"), 0)
    increment, factor, reached = jax.shard_map(
        analyze_own,
        mesh=mesh,
        in_specs=tuple(map(split_along, (2, 0, 0, None))),
        out_specs=tuple(map(split_along, (1, 2, 0))),
        check_vma=False,
    )(by_patch, patches, near, (S, d, hood))
    slots = jnp.zeros(places, int).at[patches.ravel()[:places]].set(jnp.arange(places))
    parts = shard(mesh, increment, None), shard(mesh, factor, 0), shard(mesh, reached, None)
    return parts[0][..., slots], parts[1][..., slots], parts[2][slots]
