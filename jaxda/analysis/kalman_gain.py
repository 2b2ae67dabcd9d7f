"""The Kalman gain, written out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.dense.cholesky import inverse_cholesky
from jaxda.linalg.products import product


class Gain(NamedTuple):
    """The Kalman gain K = Pxy S⁻¹, with a whitener W for which Wᵀ W = S⁻¹."""

    matrix: Float[Array, "n m"]
    whitener: Float[Array, "m m"]

    @classmethod
    def of(cls, cross: Float[Array, "n m"], S: Float[Array, "m m"]) -> "Gain":
        """The gain from the state's covariance with the innovation, and the innovation's own."""
        whitener = inverse_cholesky(S)
        return cls(product(cross, whitener.T, whitener), whitener)

    def joint(self, innovation: Float[Array, " m"]) -> Float[Array, ""]:
        """log det S + dᵀ S⁻¹ d."""
        white = product(self.whitener, innovation)
        return jnp.sum(white**2 - 2 * jnp.log(jnp.diagonal(self.whitener)))
