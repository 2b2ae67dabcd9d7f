"""What every basis builder returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Basis(eqx.Module):
    """The leading eigenpairs of a covariance. A subspace filter takes it as `basis=`.

    Attributes:
        vectors: Orthonormal columns, over the flat state.
        variances: The variance along each, largest first.
        mean: The flat state that the snapshots were centered on, ready to be an `offset=`.
        explained: The share of the snapshots' variance about `mean` that the vectors keep.
        parameters: The parameters of the covariance, by name.
    """

    vectors: Float[Array, "n r"]
    variances: Float[Array, " r"]
    mean: Float[Array, " n"]
    explained: Float[Array, ""]
    parameters: dict[str, Array]

    @property
    def factor(self) -> Float[Array, "n r"]:
        """The vectors, scaled by their standard deviations: a factor for `LowRank`."""
        return self.vectors * jnp.sqrt(self.variances)[None, :]
