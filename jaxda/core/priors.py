"""What is believed about the state before the first observation."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxda.core.base.display import by_fields
from jaxda.core.base.layout import Layout, precision_of
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.covariance.shorthand import (
    Checked,
    CovarianceLike,
    check_covariance,
    fit_covariance,
)
from jaxda.core.leaves import as_arrays, as_state, is_integer, spreads_among, spreads_of
from jaxda.linalg.products import mean_of_rows


class Gaussian(eqx.Module):
    """A Gaussian prior.

    Args:
        mean: An array of any shape, or a pytree of them. It sets the run's dtype. Leaves may be
            complex. Masks, keys and counters are carried through the model, unanalyzed.
        cov: A variance, a vector of them, a matrix, a spelled-out covariance such as
            `da.LowRank`, or one of those for each leaf, in a dict or in the state's own class.
    """

    mean: PyTree
    cov: Checked
    _integers: tuple[int, ...] | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, mean: PyTree, cov: CovarianceLike) -> None:
        arrays, self.cov = as_arrays("mean", mean), check_covariance("cov", cov)
        self._integers = _integers(arrays)
        self.mean = as_state("mean", mean, spreads_of(self.cov, arrays) if self._integers else None)

    @property
    def layout(self) -> Layout:
        """The state's structure."""
        return Layout.of_state(self.mean)

    @property
    def dtype(self) -> Any:
        """The run's floating-point type."""
        return precision_of(self.mean)

    def moments(self) -> tuple[Float[Array, " n"], AbstractCovariance]:
        """The mean and covariance of the flat state."""
        mean = self.layout.ravel(self.mean)
        return mean, fit_covariance("prior.cov", self.cov, self.layout, mean.dtype)

    def __repr__(self) -> str:
        return by_fields(self)

    def sample(self, key: PRNGKeyArray, count: int | None = None) -> PyTree:
        """One draw, or `count` of them on a new first axis."""
        mean, cov = self.moments()
        carried = self.layout.carried_of(self.mean)
        if count is not None:
            carried = tuple(jnp.broadcast_to(leaf, (count, *leaf.shape)) for leaf in carried)
        return self.layout.unravel(mean + cov.sample(key, count), carried)


class Ensemble(eqx.Module):
    """A prior given by its members.

    Args:
        members: An array or pytree with the members on the first axis. It sets the run's dtype.
            Each member carries its own masks, keys and counters.
    """

    members: PyTree
    _integers: tuple[int, ...] | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, members: PyTree) -> None:
        arrays = as_arrays("members", members)
        self._integers = _integers(arrays)
        self.members = as_state(
            "members", members, spreads_among(arrays) if self._integers else None
        )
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

    def __repr__(self) -> str:
        return by_fields(self)

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    @property
    def layout(self) -> Layout:
        """The structure of one member."""
        return Layout.of_state(self.members, batch_axes=1)

    @property
    def dtype(self) -> Any:
        """The run's floating-point type."""
        return precision_of(self.members)

    def moments(self) -> tuple[Float[Array, " n"], AbstractCovariance]:
        """The sample mean and covariance of the flat state."""
        mean, anomalies = split_members(self.layout.ravel(self.members))
        return mean, LowRank(anomalies.T)


Prior = Gaussian | Ensemble


def _integers(arrays: PyTree) -> tuple[int, ...] | None:
    leaves = jax.tree.leaves(arrays)
    return tuple(k for k, leaf in enumerate(leaves) if is_integer(leaf) and len(leaves) > 1) or None


def integer_leaves(prior: Prior) -> set[int]:
    """Which leaves were given as integers beside others, whatever they are now."""
    return set(prior._integers or ())


def arrays_of(prior: Prior) -> PyTree:
    """The mean, or the members."""
    return prior.mean if isinstance(prior, Gaussian) else prior.members


def with_whole(prior: Prior, whole: set[int]) -> Prior:
    """The prior with these of its `integer_leaves` as integers, and the others as reals."""
    leaves, treedef = jax.tree.flatten(arrays_of(prior))
    for k in integer_leaves(prior):
        if (k in whole) != is_integer(leaves[k]):
            leaves[k] = leaves[k].astype(jnp.result_type(int) if k in whole else prior.dtype)
    changed, field = copy.copy(prior), "mean" if isinstance(prior, Gaussian) else "members"
    object.__setattr__(changed, field, treedef.unflatten(leaves))
    return changed


def split_members(members: Float[Array, "N n"]) -> tuple[Float[Array, " n"], Float[Array, "N n"]]:
    """The mean, and anomalies X scaled so that Xᵀ X is the sample covariance."""
    mean = mean_of_rows(members)
    return mean, (members - mean[None]) * (len(members) - 1) ** -0.5


def join_members(mean: Float[Array, " n"], anomalies: Float[Array, "N n"]) -> Float[Array, "N n"]:
    """The inverse of `split_members`."""
    return mean[None] + anomalies * (len(anomalies) - 1) ** 0.5
