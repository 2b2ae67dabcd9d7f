"""How much of a prediction may be rounding error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.dense.roots import least_pivot

Sensors = Float[Array, " m"]


class Rounding(NamedTuple):
    """For each sensor, the standard deviation and the innovation that rounding alone can leave."""

    std: Sensors
    innovation: Sensors

    @classmethod
    def of(cls, spread: Sensors, size: Sensors, *, squared: bool) -> "Rounding":
        """From the terms' spread and size. Covariances are `squared`, and keep half the digits."""
        epsilon = float(jnp.finfo(spread.dtype).eps)
        std = 30 * epsilon * (spread + size) + squared * least_pivot(spread.dtype) ** 0.5 * spread
        return jax.lax.stop_gradient(cls(std, 3 * std + epsilon**0.6 * size))
