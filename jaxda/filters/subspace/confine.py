"""Two ways to confine a Gaussian to `offset` + span(`basis`): conditioning and projection."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import BlockDiagonal, Dense, LowRank
from jaxda.filters.state import Factored
from jaxda.linalg.dense.least_squares import least_squares, positive_qr


def conditioned(
    known: Factored,
    error: AbstractCovariance,
    basis: Float[Array, "n r"],
    offset: Float[Array, " n"] | None,
) -> Factored:
    """N(mean, B Bᵀ + Q), given that it lies in the subspace. B is `known.factor`, Q is `error`.

    A point offset + P a has the density of the least ‖Q^(-1/2) (offset + P a + B w - mean)‖² + ‖w‖²
    over w. One QR eliminates w, without the cancellation of Woodbury's identity.
    """
    B = known.factor
    if B.shape[1] > 2 * len(B):  # the QR is cubic in the columns, of which n will do
        B = Dense(B @ B.T).sqrt()
    columns, rank = B.shape[1], basis.shape[1]
    whitened = error.whiten(jnp.concatenate([B, basis], axis=1))
    design = jnp.concatenate([whitened, jnp.eye(columns, columns + rank, dtype=basis.dtype)])
    if offset is None:
        return Factored(known.mean, basis @ least_squares(design, nuisance=columns).factor)
    target = jnp.pad(error.whiten(known.mean - offset), (0, columns))
    solution = least_squares(design, target, nuisance=columns)
    return Factored(offset + basis @ solution.mean, basis @ solution.factor)


def projected(
    known: Factored,
    error: AbstractCovariance | None,
    basis: Float[Array, "n r"],
    offset: Float[Array, " n"] | None,
) -> Factored:
    """The orthogonal projection of N(mean, B Bᵀ + Q) on the subspace. Q may be singular."""
    axes = positive_qr(basis)[0]
    inside = axes.T @ known.factor
    if error is not None or known.factor.shape != basis.shape:
        added = 0 if error is None else axes.T @ error.mv(axes)
        inside = Dense(inside @ inside.T + added).sqrt()
    mean = known.mean if offset is None else offset + axes @ ((known.mean - offset) @ axes)
    return Factored(mean, axes @ inside)


def conditioned_if_invertible(
    known: Factored,
    error: AbstractCovariance,
    basis: Float[Array, "n r"],
    offset: Float[Array, " n"] | None,
) -> Factored:
    """`conditioned`, or `projected` for a singular Q, of which conditioning may leave nothing."""
    invertible = _is_invertible(jax.lax.stop_gradient(error))
    if invertible is False:
        return projected(known, error, basis, offset)
    return jax.lax.cond(invertible, conditioned, projected, known, error, basis, offset)


def _is_invertible(cov: AbstractCovariance) -> Bool[Array, ""] | bool:
    """Whether `cov` has an inverse beyond rounding; plain False where its shape rules one out."""
    if isinstance(cov, BlockDiagonal):
        parts = [_is_invertible(block) for block in cov.blocks]
        return all(part is not False for part in parts) and jnp.array(parts).all()
    if cov.rank < cov.size:
        return False
    if isinstance(cov, Dense) or (isinstance(cov, LowRank) and cov.diagonal is None):
        cov = Dense(cov.dense() - jnp.diag(4 * cov.size * jnp.finfo(cov.dtype).eps * cov.diag()))
    return jnp.isfinite(cov.logdet())
