"""The square-root analysis that takes observations one at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.analysis.evidence import Analysis, Evidence, independent_variances
from jaxda.core.covariance.kinds import Diagonal
from jaxda.linalg.guards import safe_sqrt
from jaxda.localization.blocks import Block
from jaxda.localization.neighbors import Pairing
from jaxda.localization.weights import Neighborhood

ONTO_POINTS, ONTO_SENSORS = Pairing("sensors", "points", 1), Pairing("sensors", "sensors", 1)
SERIAL_PAIRINGS = {ONTO_POINTS, ONTO_SENSORS}


def serial_analysis(X: Float[Array, "r n"], evidence: Evidence) -> Analysis:
    """Regress each observation's adjustment onto the state and onto the other observations.

    The first pass works among the observations alone, and finds for each the vector y of its
    anomalies at its turn and a move. The second adds `(x · y) move` to every element x of the
    state, tapered. Row 0 of each block holds the mean's increment, and the rest the anomalies.
    """
    d, Y, noise, local = evidence.innovation, evidence.Y, evidence.noise, evidence.local
    constant = 0.0
    if local is None and not isinstance(noise, Diagonal):
        (Y, d), variances, constant = evidence.whitened(), jnp.ones_like(d), noise.logdet()
    else:
        variances = independent_variances(evidence, "Serial `localization`")
    hood = None if local is None else local.neighborhood(ONTO_SENSORS)

    def take_one(block: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        sensor, innovation, variance = row
        y, move, joint = _adjust(block[sensor, 0], innovation, variance)
        return _regress(block, y, move, hood, sensor), (y, move, joint)

    sensors = jnp.arange(len(d))
    _, (ys, moves, joints) = jax.lax.scan(take_one, _block(Y[:, None]), (sensors, d, variances))
    joint = constant + joints.sum()
    spent = (variances == 0) & _is_rounding_error(ys, Y, evidence.values)
    moves = jnp.where(spent[:, None], jnp.nan, moves)

    def replay(anomalies: Float[Array, "r layers k"], hood: Neighborhood | None) -> Array:
        def apply(block: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            return _regress(block, row[1], row[2], hood, row[0]), None

        return jax.lax.scan(apply, _block(anomalies), (sensors, ys, moves))[0].T

    if local is None:
        new = replay(X[:, None], None)[:, 0]
        return Analysis(new[0], new[1:], evidence.observed.any(), joint)

    def placed(x: Float[Array, "r layers sites"], block: Block) -> tuple[Array, ...]:
        hood = local.neighborhood(ONTO_POINTS, block)
        return replay(x, hood), reached_by(hood, evidence.observed)

    def placeless(x: Float[Array, "r size"], scale: Float[Array, " m"]) -> tuple[Array, ...]:
        return (_untapered(Y * scale[None], d * scale, jnp.where(scale > 0, variances, 1)) @ x,)

    new, reached = local.each_block(X, placed, placeless)
    return Analysis(new[0], new[1:], reached, joint)


def _adjust(
    seen: Float[Array, " 1+r"], innovation: Float[Array, ""], variance: Float[Array, ""]
) -> tuple[Float[Array, " r"], Float[Array, " 1+r"], Float[Array, ""]]:
    """From an observation's row of the block: its anomalies, its move, and its part of `joint`."""
    y, innovation = seen[1:], innovation - seen[0]
    total = y @ y + variance
    move = jnp.append(innovation / total, -y / (total + safe_sqrt(total * variance)))
    return y, move, jnp.log(total) + innovation**2 / total


def _is_rounding_error(
    ys: Float[Array, "m r"], Y: Float[Array, "r m"], values: Float[Array, " m"]
) -> Bool[Array, " m"]:
    """Whose anomalies were used up before its turn. An exact observation would divide by them."""
    epsilon = float(jnp.finfo(Y.dtype).eps)
    return jnp.sum(ys**2, axis=1) <= (100 * epsilon) ** 2 * (jnp.sum(Y**2, axis=0) + values**2)


def _untapered(
    Y: Float[Array, "r m"], d: Float[Array, " m"], variances: Float[Array, " m"]
) -> Float[Array, "1+r r"]:
    """The analysis with no taper, as a matrix that acts on anomalies, at a cost linear in m.

    Elements with no place need it. The tapered moves leave distant innovations whole, so each of
    those would correct such an element again.
    """

    def take_one(block: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        y, move, _ = _adjust(row[0] @ block, *row[1:])
        return block + jnp.outer(block[:, 1:] @ y, move), None

    identity = jnp.eye(len(Y), len(Y) + 1, 1, dtype=Y.dtype)
    return jax.lax.scan(take_one, identity, (Y.T, d, variances))[0].T


def _block(anomalies: Float[Array, "r layers k"]) -> Float[Array, "k layers 1+r"]:
    return jnp.pad(anomalies, ((1, 0), (0, 0), (0, 0))).T


def _regress(
    block: Float[Array, "k layers 1+r"],
    y: Float[Array, " r"],
    move: Float[Array, " 1+r"],
    hood: Neighborhood | None,
    sensor: Array,
) -> Float[Array, "k layers 1+r"]:
    if hood is None:
        return block + (block[..., 1:] @ y)[..., None] * move
    near = hood.neighbors.near[sensor]
    slopes = hood.weigh(sensor[None], near).T * (block.at[near].get(mode="clip")[..., 1:] @ y)
    return block.at[near].add(slopes[..., None] * move, mode="drop")


def reached_by(hood: Neighborhood, observed: Bool[Array, " m"]) -> Bool[Array, " sites"]:
    """Which grid points have weight from any observed sensor, in a table of `ONTO_POINTS`."""
    patches, near = hood.neighbors.patches, hood.neighbors.near
    hits = (jax.vmap(hood.weigh)(patches, near)[:, 0] != 0) & observed[:, None]
    return jnp.zeros(len(hood.active), bool).at[near].max(hits, mode="drop")
