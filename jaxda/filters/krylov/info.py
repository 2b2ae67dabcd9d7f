"""What a filter reports of its iteration, and the warning when that fell short."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.analysis.info import Info
from jaxda.core.base.errors import ConvergenceWarning, warn
from jaxda.linalg.guards import safe_divide


class IterationInfo(Info):
    """The diagnostics of a filter that iterates toward a low-rank covariance.

    Attributes:
        iterations: The steps that the iteration took.
        residual: Its relative residual at the end.
        converged: Whether that is within the tolerance.
        rank: The columns of the covariance's factor that are in use.
        variance_kept: The share of the covariance's trace that those columns hold.
    """

    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    rank: Int[Array, ""]
    variance_kept: Float[Array, ""]


def share(kept: Float[Array, ""], total: Float[Array, ""]) -> Float[Array, ""]:
    """`kept / total`, which is 1 where there was nothing to lose."""
    return jnp.where(kept >= total, 1, safe_divide(kept, total))


def warn_unless_converged(filter: Any, info: IterationInfo, cure: str) -> None:
    """Warn if the iteration missed its tolerance in any cycle of a finished run."""
    residual = np.asarray(info.residual)
    missed = ~np.asarray(info.converged) & np.isfinite(residual)
    if missed.any():
        warn(
            f"{type(filter).__name__} did not converge in {missed.sum()} of {missed.size} cycles, "
            f"first in cycle {missed.argmax()}. After up to "
            f"{np.asarray(info.iterations)[missed].max()} iterations the relative residual was "
            f"as large as {residual[missed].max():.2g}. {cure}",
            ConvergenceWarning,
        )
