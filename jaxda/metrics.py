"""Scores of a run. States may be arrays or pytrees; time is always the first axis.

Where the truth is NaN or masked, as over land, nothing is scored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PyTree

from jaxda.core.base.host import unmasked
from jaxda.core.base.layout import Layout
from jaxda.linalg.guards import safe_divide, safe_sqrt

__all__ = ["chi_square", "crps", "gaussian_crps", "rank_histogram", "rmse", "spread"]


def rmse(estimate: PyTree, truth: PyTree) -> Float[Array, " T"]:
    """The root mean square error over the state's elements, for each cycle."""
    estimate, truth = _flatten("estimate", estimate, truth)
    return safe_sqrt(_where_known(lambda truth: (estimate - truth) ** 2, truth))


def spread(std: PyTree) -> Float[Array, " T"]:
    """The root mean square of `result.std`, for each cycle. It should be close to the RMSE."""
    std, _ = _flatten("std", std, std)
    return safe_sqrt(jnp.mean(std**2, axis=1))


def crps(members: PyTree, truth: PyTree) -> Float[Array, " T"]:
    """An ensemble's continuous ranked probability score, averaged over the state's elements.

    Reference: Hersbach (2000).

    Args:
        members: Shape `(T, N, ...)`, as `save={"members": True}` keeps them.
        truth: Shape `(T, ...)`.
    """
    members, truth = _flatten("members", members, truth, extra_axes=1)
    count = members.shape[1]

    def score(truth: Array) -> Array:
        errors = jnp.sort(members - truth[:, None], axis=1)
        weights = (2 * jnp.arange(count, dtype=errors.dtype) + 1 - count) / count
        return jnp.mean(jnp.abs(errors) - weights[None, :, None] * errors, axis=1)

    return _where_known(score, truth)


def gaussian_crps(mean: PyTree, std: PyTree, truth: PyTree) -> Float[Array, " T"]:
    """The same score for Gaussian marginals. Reference: Gneiting et al. (2005)."""
    (std, _), (mean, truth) = _flatten("std", std, truth), _flatten("mean", mean, truth)

    def score(truth: Array) -> Array:
        z = safe_divide(truth - mean, std)
        scores = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - jnp.pi**-0.5)
        return jnp.where(std == 0, jnp.abs(truth - mean), scores)

    return _where_known(score, truth)


def rank_histogram(members: PyTree, truth: PyTree) -> Float[Array, " N+1"]:
    """How often the truth has each rank among the members, over all cycles and elements.

    It is flat for a calibrated ensemble, and U-shaped where the spread is too small. A truth that
    ties with members is shared among its possible ranks; one that is NaN is not counted.
    """
    members, truth = _flatten("members", members, truth, extra_axes=1)
    low: Int[Array, " k"] = jnp.sum(members < truth[:, None], axis=1).ravel()
    high = jnp.sum(members <= truth[:, None], axis=1).ravel() + 1
    known = ~(jnp.isnan(truth) | jnp.isnan(members).any(1)).ravel()
    share = jnp.where(known, 1 / (high - low), 0)
    changes = jnp.zeros(members.shape[1] + 2, share.dtype).at[low].add(share).at[high].add(-share)
    return jnp.cumsum(changes)[:-1]


def chi_square(result: Any) -> Float[Array, " T"]:
    """The mean of (innovation / its expected standard deviation)², for each cycle.

    It needs no truth. It averages 1 where the filter's errors are as it believes, and more where
    the filter is overconfident. A cycle with no observation gives NaN.
    """
    if getattr(result, "innovation_std", None) is None:
        raise TypeError("`result` must be the result of a run that saved its innovations.")
    std = jnp.where(jnp.isnan(result.innovation), 1, result.innovation_std)
    return _where_known(lambda innovation: (innovation / std) ** 2, result.innovation)


def _where_known(score: Callable[[Array], Array], data: Float[Array, "*T n"]) -> Float[Array, "*T"]:
    """The mean of `score(data)` over the entries that are not NaN, or NaN if all are."""
    known = ~jnp.isnan(data)
    scores = jnp.where(known, score(jnp.where(known, data, 0)), 0)
    count = known.sum(-1, dtype=scores.dtype)
    return jnp.where(count > 0, scores.sum(-1) / jnp.maximum(count, 1), jnp.nan)


def _flatten(name: str, value: PyTree, truth: PyTree, extra_axes: int = 0) -> tuple[Array, Array]:
    """Both as flat vectors after their leading axes, which must agree."""
    if value is None:
        raise TypeError(f"`{name}` is None. Was it left out by `save=`?")
    value, truth = jax.tree.map(
        lambda x: jnp.asarray(unmasked(x)), (value, truth), is_leaf=lambda x: isinstance(x, list)
    )
    layout = Layout.of(truth, 1)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves((value, truth))}
    if Layout.of(value, 1 + extra_axes) != layout or len(lengths) > 1 or () in lengths:
        axes = "time and then members" if extra_axes else "time"
        raise ValueError(
            f"`{name}` has shape {Layout.of(value)} and `truth` has {Layout.of(truth)}. They must "
            f"hold the same cycles and the same state, with {axes} first in `{name}`."
        )
    return layout.ravel(value), layout.ravel(truth)
