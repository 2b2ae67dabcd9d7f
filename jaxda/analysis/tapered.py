"""Products with a tapered covariance ρ ∘ (Xᵀ Y), in memory linear in the numbers of points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.linalg.gram import gram
from jaxda.linalg.iterative.solve import Operator
from jaxda.localization.neighbors import Pairing
from jaxda.localization.weights import Local, Neighborhood

PATCH = 32
DENSE_SENSORS = 512  # up to here the innovations' covariance is always written out and factored
CROSS, AMONG = Pairing("points", "sensors", PATCH), Pairing("sensors", "sensors", PATCH)


def tapered_pairings(sensors: int) -> set[Pairing]:
    """The neighbor tables that covariance localization needs."""
    return {CROSS, AMONG} if sensors > DENSE_SENSORS else {CROSS}


def _rows(array: Array, index: Int[Array, "..."]) -> Array:
    """Padding reads the last row, which its zero weight cancels."""
    return jnp.take(array, index, axis=0, mode="clip")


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
        tile = weights[:, None] * (_rows(X.T, patch) @ _rows(Y.T, near).T)
        return tile @ _rows(B, near), weights @ jnp.ones_like(weights[0]) != 0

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
    if (m := Y.shape[1]) <= DENSE_SENSORS:
        return local.between_sensors() * gram(Y)
    hood, tiles = _sensor_tiles(Y, local)
    rows, columns = hood.neighbors.patches[:, :, None], hood.neighbors.near[:, None]
    return jnp.zeros((m, m), tiles.dtype).at[rows, columns].add(tiles, mode="drop")


def sensor_operator(Y: Float[Array, "r m"], local: Local) -> tuple[Operator, Array]:
    """ρ ∘ (Yᵀ Y) between the sensors as a sparse operator, and a bound on its norm."""
    local.require_definite()
    hood, tiles = _sensor_tiles(Y, local)
    near = hood.neighbors.near
    return lambda V: _in_order(hood, tiles @ _rows(V, near)), jnp.abs(tiles).sum(2).max()


def _sensor_tiles(
    Y: Float[Array, "r m"], local: Local
) -> tuple[Neighborhood, Float[Array, "patches P K"]]:
    hood = local.neighborhood(AMONG)
    patches, near = hood.neighbors.patches, hood.neighbors.near
    products = _rows(Y.T, patches) @ _rows(Y.T, near).mT
    return hood, jax.vmap(hood.weigh)(patches, near) * products
