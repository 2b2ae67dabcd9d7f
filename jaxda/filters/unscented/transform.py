"""The scaled unscented transform, written so that no weight is negative.

Points lie in pairs, `spread` standard deviations to either side of a center. With d the deviations
of their images from the center's, the mean is the center's image plus δ = Σ d / (2 spread²), and
the covariance is Aᵀ A, where the anomalies A have the rows √(β − α²) δ and d / (√2 spread). That
equals the usual weighted sums, and a pair that is not in use is two rows of zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.kalman_gain import rows_of
from jaxda.core.covariance.kinds import Dense
from jaxda.filters.kalman.rooted import Matrix, Rooted
from jaxda.filters.state import Moments
from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.least_squares import positive_qr
from jaxda.linalg.dense.roots import as_cholesky
from jaxda.linalg.dense.svd import thin_svd
from jaxda.linalg.guards import with_slope_of


class Transform(NamedTuple):
    """The points' distance from the center in standard deviations, and √(β − α²)."""

    spread: Float[Array, ""]
    bias_weight: Float[Array, ""]

    def steps(self, directions: Float[Array, "k n"]) -> Float[Array, "1+2*k n"]:
        """From the center to itself, and to a pair of points along each direction."""
        return 2**0.5 * self.spread * paired(directions)

    def moments(
        self, center: Float[Array, " n"], deviations: Float[Array, "N n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "N n"]]:
        """The mean and the anomalies. The first of the `deviations` is the center's own, zero."""
        bias = deviations.sum(0) / (2 * self.spread**2)
        is_center = jnp.arange(len(deviations))[:, None] == 0
        scaled = deviations / (2**0.5 * self.spread)
        return center + bias, jnp.where(is_center, self.bias_weight * bias[None], scaled)

    def deviations(self, anomalies: Float[Array, "N n"]) -> Float[Array, "N n"]:
        """The deviations from which `moments` made these anomalies."""
        return (2**0.5 * self.spread * anomalies).at[0].set(0)


def paired(directions: Float[Array, "k n"]) -> Float[Array, "1+2*k n"]:
    """The anomalies of points that are drawn along `directions`, which hold for any spread."""
    pairs = jnp.stack([directions, -directions], axis=1).reshape(-1, directions.shape[1])
    return jnp.pad(pairs / 2**0.5, ((1, 0), (0, 0)))


def directions_of(cov: Matrix) -> Matrix:
    """Rows S with Sᵀ S = `cov`: the columns of its Cholesky factor, unless it is singular."""
    return rows_of(Dense(cov))


def turned_directions(estimate: Moments) -> tuple[Matrix, Matrix]:
    """`directions_of` the estimate, and the rotation that makes them of its root's columns.

    With no root, the directions themselves are taken for it.
    """
    identity = jnp.eye(len(estimate.mean), dtype=estimate.mean.dtype)
    if not isinstance(estimate, Rooted):
        return directions_of(estimate.cov), identity
    rows = jax.lax.stop_gradient(estimate.root.T)
    (Q, U), std = positive_qr(rows), jnp.linalg.norm(rows, axis=0)
    regular = jnp.all(jnp.diagonal(U) > 30 * jnp.finfo(U.dtype).eps * std)
    triangular = as_cholesky(estimate.cov, jnp.where(regular, U.T, identity)).T, Q.T

    def mended(cov: Matrix) -> tuple[Matrix, Matrix]:
        left, _, right = thin_svd(jnp.nan_to_num(rows / std[None]))
        turn = (left @ right).T
        symmetric = with_slope_of(Dense(cov).sqrt().T, turn @ rows)
        return jnp.where(regular, triangular[0], symmetric), jnp.where(regular, Q.T, turn)

    return jax.lax.cond(batch_max(~regular), mended, lambda _: triangular, estimate.cov)


def pad_rows(rows: Float[Array, "k n"], count: int) -> Float[Array, "count n"]:
    """`rows`, followed by zeros."""
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)))
