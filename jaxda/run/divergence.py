"""Turning a run that went non-finite into an error that says where, and likely why."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxda.core.base.errors import DivergenceError
from jaxda.core.base.host import is_traced
from jaxda.localization.taper import EXCEEDED, GaspariCohn

FORECAST = (
    "The model blew up. Its time step may be too long, or the last analysis left it in a state "
    "that it cannot run from: try a shorter `dt`, less inflation, or localization."
)
ANALYSIS = (
    "The forecast mean was finite, so check that the observation operator and the error "
    "covariances are too, that no variance is negative, and that the innovations' covariance is "
    "positive definite: exact observations, a taper wider than a quarter of a periodic domain, or "
    "a spread that dwarfs `obs_error` in float32 can each break that."
)
INPUTS = (
    "That row of `inputs` is not finite. Only `values` may have gaps, so fill those of `inputs`."
)


def is_finite(*trees: PyTree) -> Bool[Array, ""]:
    """Whether every number in `trees` is finite."""
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(trees)))


def raise_if_diverged(
    result: PyTree,
    finite: Bool[Array, "T 2"],
    times: np.ndarray,
    filter: Any = None,
    inputs: PyTree = None,
) -> PyTree:
    """`result`, unless a cycle's forecast (column 0 of `finite`) or analysis (column 1) was not."""
    nodes = jax.tree.leaves(filter, is_leaf=lambda node: isinstance(node, GaspariCohn))
    exceeded = [node._exceeds(node.half_width) for node in nodes if isinstance(node, GaspariCohn)]
    if is_traced((finite, exceeded)):
        for too_wide in exceeded:
            finite = eqx.error_if(finite, too_wide, EXCEEDED)
        message = (
            "DivergenceError: the run went non-finite. Run it outside `jit` and `vmap` to learn "
            "the cycle and the cause, or pass `throw=False` and read `result.ok`."
        )
        numbers, rest = eqx.partition(result, eqx.is_inexact_array)
        return eqx.combine(eqx.error_if(numbers, ~finite.all(), message), rest)
    if any(exceeded):
        raise ValueError(EXCEEDED)
    for cycle, stage in np.argwhere(~np.asarray(finite))[:1].tolist():
        cause = (FORECAST, ANALYSIS)[stage]
        leaves = (np.asarray(leaf) for leaf in jax.tree.leaves(inputs) if not is_traced(leaf))
        if not all(np.isfinite(leaf[cycle]).all() for leaf in leaves):
            cause = INPUTS
        raise DivergenceError(
            f"The {('forecast', 'analysis')[stage]} went non-finite at cycle {cycle} (time "
            f"{times[cycle]}). {cause}",
            cycle,
        )
    return result
