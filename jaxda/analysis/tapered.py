"""Products with a tapered covariance ρ ∘ (Xᵀ Y), in memory linear in the numbers of points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.iterative.solve import Operator
from jaxda.localization.neighbors import Pairing
from jaxda.localization.weights import Local, Neighborhood

PATCH = 32
DENSE_SENSORS = 512  # up to here the innovations' covariance is written out and factored
CROSS, AMONG = Pairing("points", "sensors", PATCH), Pairing("sensors", "sensors", PATCH)


def tapered_pairings(sensors: int) -> set[Pairing]:
    """The neighbor tables that covariance localization needs."""
    return {CROSS, AMONG} if sensors > DENSE_SENSORS else {CROSS}


def _take(array: Array, index: Int[Array, "..."], axis: int) -> Array:
    return jnp.take(array, index, axis=axis, mode="fill", fill_value=0)


def _in_order(
    hood: Neighborhood, patched: Float[Array, "patches P *k"]
) -> Float[Array, "targets *k"]:
    """Results for each patch's targets, in the targets' own order."""
    rows = patched.reshape(-1, *patched.shape[2:])
    ordered = jnp.zeros((len(hood.neighbors.targets), *rows.shape[1:]), rows.dtype)
    return ordered.at[hood.neighbors.patches.ravel()].set(rows, mode="drop")


def tapered_product(
    hood: Neighborhood,
    X: Float[Array, "r layers targets"],
    Y: Float[Array, "r sources"],
    B: Float[Array, "sources c"],
) -> tuple[Float[Array, "c layers targets"], Bool[Array, " targets"]]:
    """(ρ ∘ (Xᵀ Y)) B with its columns first, and which targets any source reached."""

    @jax.checkpoint
    def multiply(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        patch, near = rows
        weights = hood.weigh(patch, near)
        tile = weights[:, None] * jnp.einsum("rlp,rk->plk", _take(X, patch, 2), _take(Y, near, 1))
        return tile @ _take(B, near, 0), (weights != 0).any(1)

    products, reached = jax.lax.map(multiply, (hood.neighbors.patches, hood.neighbors.near))
    return _in_order(hood, products).T, _in_order(hood, reached)


def cross_product(
    X: Float[Array, "r n"],
    Y: Float[Array, "r m"],
    local: Local,
    B: Float[Array, "m c"],
    placeless: Callable[[Float[Array, "r size"], Float[Array, " m"]], Float[Array, "c size"]],
) -> tuple[Float[Array, "c n"], Bool[Array, " n"]]:
    """The state's tapered covariance with the observations times B, and what they reached.

    Elements with no place get `placeless` instead, as in `Local.each_block`. A tapered S takes
    distant observations for independent, so each would correct them in full.
    """
    products, reached = local.each_block(
        X,
        lambda x, block: tapered_product(local.neighborhood(CROSS, block), x, Y, B),
        lambda x, scale: (placeless(x, scale),),
    )
    return products, reached


def sensor_matrix(Y: Float[Array, "r m"], local: Local) -> Float[Array, "m m"]:
    """ρ ∘ (Yᵀ Y) between the sensors, written out."""
    local.require_definite()
    return local.between_sensors() * (Y.T @ Y)


def sensor_operator(Y: Float[Array, "r m"], local: Local) -> tuple[Operator, Array]:
    """ρ ∘ (Yᵀ Y) between the sensors as a sparse operator, and a bound on its norm."""
    local.require_definite()
    hood = local.neighborhood(AMONG)
    patches, near = hood.neighbors.patches, hood.neighbors.near
    products = jnp.einsum("rbp,rbk->bpk", _take(Y, patches, 1), _take(Y, near, 1))
    tiles = jax.vmap(hood.weigh)(patches, near) * products
    return lambda V: _in_order(hood, tiles @ _take(V, near, 0)), jnp.abs(tiles).sum(2).max()
