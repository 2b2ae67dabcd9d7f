"""Random orthogonal matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


def mean_preserving_rotation(key: PRNGKeyArray, size: int, dtype: Any) -> Float[Array, "N N"]:
    """A uniformly random orthogonal matrix among those that leave the vector of ones fixed."""
    Q, R = jnp.linalg.qr(jax.random.normal(key, (size - 1, size - 1), dtype))
    turn = Q * jnp.where(jnp.diagonal(R) < 0, -1, 1)[None, :]  # uniform, by Mezzadri (2007)
    rest = jnp.asarray(np.linalg.qr(np.ones((size, 1)), mode="complete")[0][:, 1:], dtype)
    return rest @ turn @ rest.T + 1 / size
