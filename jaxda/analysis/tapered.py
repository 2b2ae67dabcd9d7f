"""Products with a tapered covariance ρ ∘ (Xᵀ Y), in memory linear in the numbers of points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.analysis.evidence import Evidence
from jaxda.linalg.iterative.solve import Operator
from jaxda.localization.neighbors import Reach, Side

PATCH = 32
DENSE_SENSORS = 512  # up to here the innovations' covariance is written out and factored


def taper_tables(sensors: int) -> dict[tuple[Side, Side], int]:
    """The neighbor tables that covariance localization needs."""
    tables: dict[tuple[Side, Side], int] = {("places", "sensors"): PATCH}
    if sensors > DENSE_SENSORS:
        tables["sensors", "sensors"] = PATCH
    return tables


def _take(array: Array, index: Int[Array, "..."], axis: int) -> Array:
    return jnp.take(array, index, axis=axis, mode="fill", fill_value=0)


def _in_order(reach: Reach, patched: Float[Array, "patches P *k"]) -> Float[Array, "targets *k"]:
    """Results for each patch's targets, in the targets' own order."""
    rows = patched.reshape(-1, *patched.shape[2:])
    ordered = jnp.zeros((len(reach.neighbors.targets), *rows.shape[1:]), rows.dtype)
    return ordered.at[reach.neighbors.patches.ravel()].set(rows, mode="drop")


def tapered_product(
    reach: Reach,
    X: Float[Array, "r layers targets"],
    Y: Float[Array, "r sources"],
    B: Float[Array, "sources c"],
) -> tuple[Float[Array, "c layers targets"], Bool[Array, " targets"]]:
    """(ρ ∘ (Xᵀ Y)) B with its columns first, and which targets any source reached."""

    @jax.checkpoint
    def multiply(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        patch, near = rows
        weights = reach.weigh(patch, near)
        tile = weights[:, None] * jnp.einsum("rlp,rk->plk", _take(X, patch, 2), _take(Y, near, 1))
        return tile @ _take(B, near, 0), (weights != 0).any(1)

    products, reached = jax.lax.map(multiply, (reach.neighbors.patches, reach.neighbors.near))
    return _in_order(reach, products).T, _in_order(reach, reached)


def cross_product(
    X: Float[Array, "r n"], Y: Float[Array, "r m"], evidence: Evidence, B: Float[Array, "m c"]
) -> tuple[Float[Array, "c n"], Bool[Array, " n"]]:
    """The state's tapered covariance with the observations times B, and what they reached."""
    placement = evidence.measurement.model.placement
    placed, rest = placement.split(X)
    products, reached = tapered_product(evidence.reach("places", "sensors"), placed, Y, B)
    return placement.join(products, (Y @ B).T @ rest), evidence.everywhere(reached)


def sensor_matrix(Y: Float[Array, "r m"], evidence: Evidence) -> Float[Array, "m m"]:
    """ρ ∘ (Yᵀ Y) between the sensors, written out."""
    reach = evidence.reach("places", "sensors")
    sensors = reach.neighbors.sources
    return reach.taper(reach.geometry._separation(sensors[:, None], sensors[None, :])) * (Y.T @ Y)


def sensor_operator(Y: Float[Array, "r m"], evidence: Evidence) -> tuple[Operator, Array]:
    """ρ ∘ (Yᵀ Y) between the sensors as a sparse operator, and a bound on its norm."""
    reach = evidence.reach("sensors", "sensors")
    patches, near = reach.neighbors.patches, reach.neighbors.near
    products = jnp.einsum("rbp,rbk->bpk", _take(Y, patches, 1), _take(Y, near, 1))
    tiles = jax.vmap(reach.weigh)(patches, near) * products
    return lambda V: _in_order(reach, tiles @ _take(V, near, 0)), jnp.abs(tiles).sum(2).max()
