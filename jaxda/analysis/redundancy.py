"""Exact observations that only repeat what the forecast and the sensors before them imply.

They are left out, as missing ones are. If one disagrees, the observations have a density of zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import Dense, Diagonal
from jaxda.linalg.control import batch_max
from jaxda.linalg.dense.cholesky import pivots
from jaxda.linalg.dense.roots import least_pivot
from jaxda.linalg.rounding import Rounding

Sensors = Float[Array, " m"]
Step = Callable[[Array, Array], tuple[Sensors, Array]]
"""Gives a sensor's covariances with all of them, and the vector that eliminates it."""


class Redundancy(NamedTuple):
    """Which sensors are redundant, and whether any of those disagrees."""

    repeats: Bool[Array, " m"]
    contradicts: Bool[Array, ""]

    @classmethod
    def in_covariance(
        cls, S: Float[Array, "m m"], noise: AbstractCovariance, d: Sensors, rounding: Callable
    ) -> "Redundancy":
        """From the covariance of the innovation d. `rounding()` is run only if it is needed."""
        return _if_any_is_exact(noise, lambda exact: _eliminate(_gauss, S, exact, d, rounding()))

    @classmethod
    def in_factor(
        cls, Y: Float[Array, "r m"], noise: AbstractCovariance, d: Sensors, rounding: Callable
    ) -> "Redundancy":
        """The same for the covariance Yᵀ Y + `noise`, which is never formed."""

        def find(exact: Bool[Array, " m"]) -> Redundancy:
            rows = jnp.concatenate([Y, noise.sqrt().T])
            return _eliminate(_gram_schmidt, rows, exact, d, rounding())

        return _if_any_is_exact(noise, find)

    @property
    def joint(self) -> Float[Array, ""]:
        """What they add to log det S + dᵀ S⁻¹ d, to take back their part of the constant."""
        counted = jnp.where(self.repeats, -math.log(2 * math.pi), 0.0).sum()
        return jnp.where(self.contradicts, jnp.inf, counted)

    def replaced(self, matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """`matrix`, with the identity's rows and columns for the redundant sensors."""
        either = self.repeats[:, None] | self.repeats[None, :]
        return jnp.where(either, jnp.eye(len(matrix), dtype=matrix.dtype), matrix)

    def harmless(self, noise: AbstractCovariance) -> AbstractCovariance:
        """`noise`, in which the redundant sensors have independent errors of 1."""
        if isinstance(noise, Diagonal):
            return Diagonal(jnp.where(self.repeats, 1, noise.diag()))
        return Dense(self.replaced(noise.dense()))


def _if_any_is_exact(noise: AbstractCovariance, find: Callable) -> Redundancy:
    """`find` of the sensors whose errors are zero, or follow from those of earlier ones."""
    noise = jax.lax.stop_gradient(noise)
    variances = noise.diag()
    least = least_pivot(variances.dtype) * variances
    is_diagonal, nothing = isinstance(noise, Diagonal), jnp.zeros_like(variances, bool)

    def search() -> Redundancy:
        if is_diagonal:
            return find(variances == 0)
        rounding = Rounding(jnp.sqrt(least), least)
        return find(_eliminate(_gauss, noise.dense(), ~nothing, least, rounding).repeats)

    regular = jnp.all((variances if is_diagonal else pivots(noise.dense())) > least)
    return jax.lax.cond(batch_max(~regular), search, lambda: Redundancy(nothing, nothing.any()))


def _gauss(S: Float[Array, "m m"], j: Array) -> tuple[Sensors, Array]:
    return S[j], S[:, j]


def _gram_schmidt(rows: Float[Array, "r m"], j: Array) -> tuple[Sensors, Array]:
    return jnp.sum(rows[:, j, None] * rows, axis=0), rows[:, j]


def _eliminate(
    step: Step, matrix: Array, exact: Bool[Array, " m"], d: Sensors, rounding: Rounding
) -> Redundancy:
    """Regress the later sensors on each in turn, but for an exact one that has no variance left."""
    sensors = jnp.arange(len(d))

    def take(state: tuple, j: Array) -> tuple[tuple, Array]:
        matrix, d, rounding = state
        covariances, vector = step(matrix, j)
        repeats = exact[j] & (covariances[j] <= rounding.std[j] ** 2)
        slopes = jnp.where((sensors > j) & ~repeats, covariances / covariances[j], 0)
        rounding = Rounding(*(jnp.maximum(part, jnp.abs(slopes) * part[j]) for part in rounding))
        return (matrix - jnp.outer(vector, slopes), d - slopes * d[j], rounding), repeats

    start = jax.lax.stop_gradient((matrix, d, rounding))
    (_, d, rounding), repeats = jax.lax.scan(take, start, sensors)
    return Redundancy(repeats, jnp.any(repeats & (jnp.abs(d) > rounding.innovation)))
