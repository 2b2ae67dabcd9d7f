"""The local analysis with its places, not its members, split among devices."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxda.core.base.sharding import in_scope, shard, split_along
from jaxda.linalg.local.transform import in_order, in_patches, transform_patches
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
        return transform_patches(X, S, d, patches, near, hood.weigh)

    # Reordering happens while each device still has whole rows, so only the exchange is shared.
    increment, factor, reached = jax.shard_map(
        analyze_own,
        mesh=in_scope(mesh),
        in_specs=tuple(split_along(mesh, axis) for axis in (0, 0, 0, None)),
        out_specs=split_along(mesh, 0),
        check_vma=False,
    )(shard(mesh, in_patches(X, patches), 1), patches, near, (S, d, hood))
    parts = shard(mesh, increment, None), shard(mesh, factor, 1), shard(mesh, reached, None)
    return jax.tree.map(lambda part: in_order(part, patches, places), parts)
