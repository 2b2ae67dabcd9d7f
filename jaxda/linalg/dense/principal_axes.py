"""The principal axes of a covariance Aᵀ A, to a rank that is decided at run time.

Every result keeps a fixed shape. Its derivative is exact for functions of the covariance, even
where variances repeat or vanish.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxda.linalg.dense.symmetric import eigh
from jaxda.linalg.gram import gram
from jaxda.linalg.guards import safe_divide, safe_sqrt

SLACK = 1e-6  # settles exact ties, such as 80% of 40 equal variances, whatever the rounding


def significant(variances: Float[Array, " k"], share: Float[Array, ""]) -> Int[Array, ""]:
    """How many of the descending `variances` hold this `share` of their sum. 1 means them all."""
    totals = jnp.cumsum(jax.lax.stop_gradient(variances))
    enough = totals[:-1] >= (share - SLACK) * totals[-1]  # a NaN keeps them all, and so shows
    count = len(variances) - enough.sum(dtype=jnp.int32)
    return jnp.where(share >= 1, len(variances), count)


def first_rows(rows: Float[Array, "k n"], count: Int[Array, ""] | int) -> Float[Array, "k n"]:
    """`rows`, with zeros from row `count` on."""
    return jnp.where(jnp.arange(len(rows))[:, None] < count, rows, 0)


def principal_rows(A: Float[Array, "r n"]) -> Float[Array, "min(r,n) n"]:
    """Orthogonal rows S, longest first, with Sᵀ S = Aᵀ A: the axes, scaled by their deviations."""
    if A.shape[0] < A.shape[1]:
        return gram(_axes(A @ A.T)[1], A)
    axes = _axes(gram(A))[1]
    # This covariance is diagonal, but its derivative is not where tied axes were held still. The
    # root's off-diagonal terms carry that part.
    cov = gram(A @ axes)
    std = safe_sqrt(jnp.diagonal(cov))
    return safe_divide(cov + jnp.diag(jnp.diagonal(cov)), std[:, None] + std[None, :]) @ axes.T


def project(
    A: Float[Array, "r n"], choose_rank: Callable[[Float[Array, " k"]], Int[Array, ""]]
) -> tuple[Float[Array, "r n"], Int[Array, ""]]:
    """`A` projected on its leading axes, and their number, which is `choose_rank(variances)`."""
    if A.shape[0] < A.shape[1]:
        transposed, rank = project(A.T, choose_rank)
        return transposed.T, rank
    variances, axes = _axes(gram(A))
    rank = choose_rank(variances)
    kept = first_rows(axes.T, rank)
    return A @ gram(kept), rank


def _axes(cov: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Eigenvalues, largest first, and eigenvectors as columns."""
    # Rounding widens a tie from cycle to cycle. Two axes that close would spin so fast that the
    # terms which should cancel downstream would leave nothing but their error.
    return eigh(cov, tie=float(jnp.finfo(cov.dtype).eps) ** 0.5)
