"""What is believed about the state before the first observation."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxda.core.base.checks import as_finite
from jaxda.core.base.layout import Layout
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.covariance.shorthand import (
    Checked,
    CovarianceLike,
    check_covariance,
    fit_covariance,
)
from jaxda.linalg.products import mean_of_rows


def as_state(name: str, tree: Any) -> PyTree:
    """A pytree of finite arrays in one floating-point type. A list is an array, not a tree."""

    def is_array(node: Any) -> bool:
        if isinstance(node, tuple) and not hasattr(node, "_fields"):
            return all(np.isscalar(item) for item in node)
        return isinstance(node, list) and len({np.shape(item) for item in node}) <= 1

    leaves, treedef = jax.tree.flatten(tree, is_leaf=is_array)
    arrays = [as_finite(name, leaf) for leaf in leaves]
    if sum(array.size for array in arrays) == 0:
        raise ValueError(f"`{name}` is empty. Give an array, or a dict of arrays.")
    typed = (hasattr(leaf, "dtype") and leaf.dtype.kind in "fV" for leaf in leaves)
    dtype = jnp.result_type(*itertools.compress(arrays, typed), float)
    if dtype.itemsize < 4:
        raise TypeError(f"`{name}` is {dtype}, too coarse for a filter. Use float32 or float64.")
    return treedef.unflatten(array.astype(dtype) for array in arrays)


class Gaussian(eqx.Module):
    """A Gaussian prior.

    Args:
        mean: An array of any shape, or a pytree of them. It sets the run's dtype.
        cov: A variance, a vector of them, a matrix, a spelled-out covariance such as
            `da.LowRank`, or a dict of those with the state's keys.
    """

    mean: PyTree
    cov: Checked

    def __init__(self, mean: PyTree, cov: CovarianceLike) -> None:
        self.mean = as_state("mean", mean)
        self.cov = check_covariance("cov", cov)

    @property
    def layout(self) -> Layout:
        """The state's structure."""
        return Layout.of(self.mean)

    @property
    def dtype(self) -> Any:
        """The run's floating-point type."""
        return jnp.result_type(*jax.tree.leaves(self.mean))

    def moments(self) -> tuple[Float[Array, " n"], AbstractCovariance]:
        """The mean and covariance of the flat state."""
        mean = self.layout.ravel(self.mean)
        return mean, fit_covariance("prior.cov", self.cov, self.layout, mean.dtype)

    def sample(self, key: PRNGKeyArray, count: int | None = None) -> PyTree:
        """One draw, or `count` of them on a new first axis."""
        mean, cov = self.moments()
        return self.layout.unravel(mean + cov.sample(key, count))


class Ensemble(eqx.Module):
    """A prior given by its members.

    Args:
        members: An array or pytree with the members on the first axis. It sets the run's dtype.
    """

    members: PyTree

    def __init__(self, members: PyTree) -> None:
        self.members = as_state("members", members)
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(self.members)}
        if len(counts) > 1 or () in counts:
            raise ValueError(
                f"`members` has shape {Layout.of(self.members)}, but every array needs the same "
                "first axis, which counts the members."
            )
        if len(self) < 2:
            raise ValueError(
                f"`members` has shape {Layout.of(self.members)}, but at least 2 members are "
                "needed, on the first axis."
            )

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    @property
    def layout(self) -> Layout:
        """The structure of one member."""
        return Layout.of(self.members, batch_axes=1)

    @property
    def dtype(self) -> Any:
        """The run's floating-point type."""
        return jnp.result_type(*jax.tree.leaves(self.members))

    def moments(self) -> tuple[Float[Array, " n"], AbstractCovariance]:
        """The sample mean and covariance of the flat state."""
        mean, anomalies = split_members(self.layout.ravel(self.members))
        return mean, LowRank(anomalies.T)


Prior = Gaussian | Ensemble


def split_members(members: Float[Array, "N n"]) -> tuple[Float[Array, " n"], Float[Array, "N n"]]:
    """The mean, and anomalies X scaled so that Xᵀ X is the sample covariance."""
    mean = mean_of_rows(members)
    return mean, (members - mean[None]) * (len(members) - 1) ** -0.5


def join_members(mean: Float[Array, " n"], anomalies: Float[Array, "N n"]) -> Float[Array, "N n"]:
    """The inverse of `split_members`."""
    return mean[None] + anomalies * (len(anomalies) - 1) ** 0.5
