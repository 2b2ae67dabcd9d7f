"""The square-root analysis that takes observations one at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.analysis.evidence import Analysis, Evidence, independent_variances
from jaxda.analysis.redundancy import Redundancy
from jaxda.core.covariance.kinds import Diagonal
from jaxda.linalg.guards import safe_sqrt
from jaxda.linalg.rounding import Rounding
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
        sensor, *reading = row
        y, move, joint = _adjust(block[sensor, 0], *reading)
        return _regress(block, y, move, hood, sensor), (y, move, joint)

    sensors, size = jnp.arange(len(d)), jnp.abs(evidence.values) + jnp.abs(d)
    rounding = Rounding.of(safe_sqrt(jnp.sum(Y**2, axis=0)), size, squared=False)
    rows = (sensors, d, variances, rounding)
    _, (ys, moves, joints) = jax.lax.scan(take_one, _block(Y[:, None]), rows)
    joint = constant + joints.sum()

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
        scaled = Rounding(*(part * scale for part in rounding))
        errors = jnp.where(scale > 0, variances, 1)
        return (_untapered(Y * scale[None], d * scale, errors, scaled) @ x,)

    new, reached = local.each_block(X, placed, placeless)
    return Analysis(new[0], new[1:], reached, joint)


def _adjust(
    seen: Float[Array, " 1+r"],
    innovation: Float[Array, ""],
    variance: Float[Array, ""],
    rounding: Rounding,
) -> tuple[Float[Array, " r"], Float[Array, " 1+r"], Float[Array, ""]]:
    """From an observation's row of the block: its anomalies, its move, and its part of `joint`."""
    y, innovation = seen[1:], innovation - seen[0]
    repeats = (variance == 0) & (y @ y <= rounding.std**2)
    redundancy = Redundancy(repeats[None], repeats & (jnp.abs(innovation) > rounding.innovation))
    y, innovation = jnp.where(repeats, 0, y), jnp.where(repeats, 0, innovation)
    total = jnp.where(repeats, 1, y @ y + variance)
    move = jnp.append(innovation / total, -y / (total + safe_sqrt(total * variance)))
    return y, move, jnp.log(total) + innovation**2 / total + redundancy.joint.astype(y.dtype)


def _untapered(
    Y: Float[Array, "r m"], d: Float[Array, " m"], variances: Float[Array, " m"], rounding: Rounding
) -> Float[Array, "1+r r"]:
    """The analysis with no taper, as a matrix that acts on anomalies, at a cost linear in m.

    Elements with no place need it. The tapered moves leave distant innovations whole, so each of
    those would correct such an element again.
    """

    def take_one(block: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        y, move, _ = _adjust(row[0] @ block, *row[1:])
        return block + jnp.outer(block[:, 1:] @ y, move), None

    identity = jnp.eye(len(Y), len(Y) + 1, 1, dtype=Y.dtype)
    return jax.lax.scan(take_one, identity, (Y.T, d, variances, rounding))[0].T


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
