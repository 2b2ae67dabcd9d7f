"""The interface through which every filter takes every kind of covariance."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.base.display import by_fields
from jaxda.linalg.dense.symmetric import truncate
from jaxda.linalg.guards import full_precision
from jaxda.linalg.iterative.lowrank import leading_factor

EXACT_TRUNCATION_COLUMNS = 256  # a square root this narrow is cheap to write out


class AbstractCovariance(eqx.Module):
    """A covariance C of a flat vector. Its products take one vector, or vectors as columns."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length n of the vector."""

    @property
    def rank(self) -> int:
        """The number of columns of the square root, which bounds the rank."""
        return self.size

    @property
    def dtype(self) -> Any:
        """The floating-point type."""
        return jnp.result_type(*jax.tree.leaves(self))

    @abc.abstractmethod
    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """C x."""

    @abc.abstractmethod
    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """C⁻¹ x."""

    @abc.abstractmethod
    def sqrt_mv(self, z: Float[Array, "rank *k"]) -> Float[Array, "n *k"]:
        """L z, for a square root L with L Lᵀ = C. C may be singular."""

    @abc.abstractmethod
    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """W x, for a W with Wᵀ W = C⁻¹."""

    @abc.abstractmethod
    def diag(self) -> Float[Array, " n"]:
        """The variances."""

    @abc.abstractmethod
    def logdet(self) -> Float[Array, ""]:
        """log det C."""

    @abc.abstractmethod
    def scaled(self, factor: Float[Array, ""]) -> "AbstractCovariance":
        """C times a number."""

    @full_precision
    def sample(self, key: PRNGKeyArray, count: int | None = None) -> Float[Array, "*count n"]:
        """One draw from N(0, C), or `count` of them as rows. They are smooth in C."""
        shape = (self.rank,) if count is None else (count, self.rank)
        return self.sqrt_mv(jax.random.normal(key, shape, self.dtype).T).T

    def __repr__(self) -> str:
        return by_fields(self)

    def dense(self) -> Float[Array, "n n"]:
        """C, written out."""
        return self.mv(jnp.eye(self.size, dtype=self.dtype))

    def sqrt(self) -> Float[Array, "n rank"]:
        """The square root, written out."""
        return self.sqrt_mv(jnp.eye(self.rank, dtype=self.dtype))

    def truncated(self, rank: int) -> Float[Array, "n r"]:
        """A factor of `rank` columns that holds the leading directions of C."""
        return truncate(self.sqrt(), rank)

    def truncated_with(self, factor: Float[Array, "n c"], rank: int) -> Float[Array, "n r"]:
        """The leading `rank` directions of `factor @ factor.T` + C.

        They are exact where C's square root is narrow. Otherwise they come from subspace
        iteration, which forms no n × n array and never overstates a variance.
        """
        if self.rank <= max(EXACT_TRUNCATION_COLUMNS, 4 * rank):
            return truncate(jnp.concatenate([factor, self.sqrt()], axis=1), rank)
        start = jnp.concatenate([factor, self.truncated(rank)], axis=1)
        return leading_factor(lambda v: factor @ (factor.T @ v) + self.mv(v), start, rank)


def by_row(values: Float[Array, " n"], x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Scale each row of a vector or matrix."""
    return values.reshape((-1,) + (1,) * (x.ndim - 1)) * x
