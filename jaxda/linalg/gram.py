"""Products over the rows of tall matrices."""

import jax
from jaxtyping import Array, Float


def gram(A: Float[Array, "N n"], B: Float[Array, "N m"] | None = None) -> Float[Array, "n m"]:
    """Aᵀ B, or Aᵀ A. The transpose is written out: XLA's fast CPU kernels take none on the left."""
    return jax.lax.optimization_barrier(A.T) @ (A if B is None else B)
