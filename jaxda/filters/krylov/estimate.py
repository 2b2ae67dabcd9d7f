"""What the Krylov filters carry from cycle to cycle."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import Dense, LowRank
from jaxda.filters.state import AbstractEstimate
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.iterative.lbfgs import LimitedMemory


class KrylovEstimate(AbstractEstimate):
    """A mean, a covariance of O(n p) numbers, and the makings of the last forecast's.

    An update works with the forecast covariance M P Mᵀ + Q in full, which it rebuilds from the
    last four fields. A forecast also compresses that matrix into `cov`, in case another forecast
    comes next; where an update does, the compiler drops that work.

    Attributes:
        marginals: The variances; after a forecast, those of M P Mᵀ + Q before compression.
        cov: The covariance that the next forecast starts from.
        count: The updates and forecasts so far, which number the probe vectors.
        moved: Whether a forecast came last.
        start: The time at which it started.
        origin: The mean that it started from.
        source: P, with its factor already carried forward by M.
    """

    mean: Float[Array, " n"]
    marginals: Float[Array, " n"]
    cov: LimitedMemory
    count: Int[Array, ""]
    moved: Bool[Array, ""]
    start: Float[Array, ""]
    origin: Float[Array, " n"]
    source: LimitedMemory

    @classmethod
    def at_rest(
        cls, mean: Float[Array, " n"], cov: LimitedMemory, count: Int[Array, ""]
    ) -> "KrylovEstimate":
        """An estimate with no forecast behind it."""
        moved, start = jnp.zeros((), bool), jnp.zeros((), mean.dtype)
        return cls(mean, cov.diagonal(), cov, count, moved, start, mean, cov)

    @property
    def variance(self) -> Float[Array, " n"]:
        return self.marginals

    def covariance(self) -> AbstractCovariance:
        if self.cov.left.size == 0:
            return LowRank(self.cov.factor)
        identity = jnp.eye(len(self.mean), dtype=self.mean.dtype)
        return Dense(symmetrize(jax.vmap(self.cov.multiply)(identity)))

    def probe(self, size: int) -> Float[Array, " size"]:
        """Standard normal numbers, new at each count and the same in every run and dtype."""
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), self.count)
        return jax.random.normal(key, (size,), jnp.float32).astype(self.mean.dtype)
