"""The rank histogram filter's serial analysis, which regresses in probits (Anderson 2022, 2023)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.evidence import Analysis, Evidence
from jaxda.analysis.ranks import RankHistogram
from jaxda.analysis.serial import among_sensors, onto_state, untapered
from jaxda.core.covariance.kinds import Diagonal
from jaxda.core.priors import join_members, split_members
from jaxda.linalg.guards import safe_divide


def to_probits(
    members: Float[Array, "N n"], bounds: Float[Array, "n 2"]
) -> tuple[RankHistogram, Float[Array, "N n"]]:
    """Each column's distribution, and the members' probits under it."""

    def one(x: Array, bounds: Array) -> tuple[RankHistogram, Array]:
        fit = RankHistogram.of(x, bounds)
        return fit, fit.probit(fit.rank(x))

    return jax.vmap(one, (1, 0), (0, 1))(members, bounds)


def from_probits(fits: RankHistogram, Z: Float[Array, "N n"]) -> Float[Array, "N n"]:
    """The inverse of `to_probits`."""
    return jax.vmap(RankHistogram.values, (0, 1), 1)(fits, Z)


def predicted_bounds(evidence: Evidence) -> Float[Array, "m 2"]:
    """The bounds of the predicted values, infinite if they have none."""
    if evidence.bounds is not None:
        return evidence.bounds
    return jnp.tile(jnp.array([-jnp.inf, jnp.inf], evidence.Y.dtype), (len(evidence.values), 1))


def probit_analysis(X: Float[Array, "N n"], evidence: Evidence) -> Analysis:
    """The analysis of the anomalies X of the state's probits. It needs `evidence.predicted`."""
    if not isinstance(evidence.noise, Diagonal):
        raise ValueError(
            "RHF needs independent observation errors, but `obs_error` is a correlated or traced "
            "matrix, or `observe` is `NonAdditive`. Give a variance or a vector of them."
        )
    assert evidence.predicted is not None
    fits, Z = to_probits(evidence.predicted, predicted_bounds(evidence))
    centers, Y = split_members(Z)
    precisions = jnp.where(evidence.observed, 1 / evidence.noise.diag(), 0)
    rows = fits, centers, evidence.values
    ys, moves, used = among_sensors(_adjust, Y, (*rows, precisions), evidence.local)

    def placeless(scale: Float[Array, " m"]) -> Float[Array, "1+N N"]:
        return untapered(_adjust, Y, (*rows, precisions * scale**2))

    return onto_state(X, ys, moves, used, evidence.local, placeless)


def _adjust(
    seen: Float[Array, " 1+N"],
    first: RankHistogram,
    center: Float[Array, ""],
    value: Float[Array, ""],
    precision: Float[Array, ""],
) -> tuple[Float[Array, " N"], Float[Array, " 1+N"], Array]:
    """From an observation's row of the block: what to regress on, its move, and whether it counts.

    `first` is the distribution that it had before any observation, and `center` its mean probit.
    """
    predicted = first.values(join_members((center + seen[0])[None], seen[1:, None])[:, 0])
    fit = RankHistogram.of(predicted, first.edges[:: first.parts])
    ranks = fit.rank(predicted)
    new = fit.reweighted(ranks, -precision * (value - fit.edges[1:-1]) ** 2 / 2)
    z = fit.probit(ranks)
    (_, shift), anomalies = split_members(jnp.stack([z, fit.probit(new) - z], axis=1))
    y, move = anomalies[:, 0], jnp.append(shift, anomalies[:, 1])
    used = fit.has_spread & (precision != 0)
    return jnp.where(used, safe_divide(y, y @ y), 0), jnp.where(used, move, 0), used
