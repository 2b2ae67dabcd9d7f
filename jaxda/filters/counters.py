"""Telling from the system whether a prior's integers are counters, or reals typed with no point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import cast
from jaxda.core.carried import Carried, carrying
from jaxda.core.flat import FlatSystem, moved_state
from jaxda.core.leaves import Spread, is_integer, spreads_of
from jaxda.core.observations import Observations, rows_of
from jaxda.core.operators import PerUnitTime
from jaxda.core.priors import Gaussian, Prior, arrays_of, integer_leaves, with_whole
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle
from jaxda.core.time.schedule import Schedule

_COUNTING = ("add", "sub", "rem", "select_n", "min", "max")


def settled(prior: Prior, system: System, obs: Observations, schedule: Schedule) -> Prior:
    """The prior, with each leaf that was given as integers in the type that the system implies."""
    integers, leaves = integer_leaves(prior), jax.tree.leaves(arrays_of(prior))
    if not integers:
        return prior
    cycle = cast(rows_of(obs, schedule).first, prior.dtype)
    uncertain = integers & _uncertain(prior, system)
    whole = {k for k in integers if is_integer(leaves[k])} - uncertain

    def trace(whole: set[int]) -> Any:
        return _trace(FlatSystem(system, with_whole(prior, whole).layout, prior.dtype), cycle)

    if trace(whole) is None:  # such as a matrix that spans them, or an index that must be one
        if trace(set()) is not None:
            return with_whole(prior, set())
        others = integers - whole
        if len(integers) == len(leaves):
            others -= uncertain
        if trace(whole | others) is None:
            return prior  # the run will say what is wrong
        whole |= {k for k in others if trace(whole | others - {k}) is None}
    shapes = [leaf.shape for leaf in prior.layout.leaves]
    for k in sorted(integers - whole - uncertain) if len(integers) < len(leaves) else ():
        jaxpr = None if shapes[k] else trace(whole | {k})
        if jaxpr and jaxpr.outvars and _counts(jaxpr, jaxpr.outvars[k]):
            whole |= {k}
    while whole and (jaxpr := trace(whole)) and jaxpr.outvars:
        if not (real := {k for k in whole if not is_integer(jaxpr.outvars[k].aval)}):
            break
        whole -= real
    for k in whole & uncertain if not is_traced((prior, system)) else ():
        name = jax.tree_util.keystr(jax.tree.leaves_with_path(arrays_of(prior))[k][0])
        raise ValueError(
            f"`state{name}` has a variance or a model error, but the system needs an integer, "
            "so it can only be carried through unanalyzed. Give it 0, or round it where it is used."
        )
    return with_whole(prior, whole)


def _uncertain(prior: Prior, system: System) -> set[int]:
    """The leaves that have a variance or a model error of their own."""
    error = system.model_error
    error = error.cov if isinstance(error, PerUnitTime) else error
    covs = [None if callable(error) else error, prior.cov if isinstance(prior, Gaussian) else None]
    state = prior.layout.skeleton
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, prior.dtype), state)
    spreads = (enumerate(spreads_of(cov, state)) for cov in covs)
    return {k for pairs in spreads for k, spread in pairs if spread is Spread.OWN}


def _trace(model: FlatSystem, cycle: Cycle) -> Any:
    """The program that gives the leaves of a forecast, or None if the system refuses the layout."""

    def run(x: jax.Array, carried: Any) -> Any:
        own = carrying(cycle, carried)
        if cycle.values.size:
            model.observe(x, own)
        if not eqx.is_array(model.system.dynamics):
            return moved_state(model, x, own)
        model.propagate(x, own)
        return None

    carried = Carried.at_rest(tuple(leaf.zeros() for leaf in model.layout.carried))
    try:
        return jax.make_jaxpr(run)(jnp.zeros(model.size, model.dtype), carried).jaxpr
    except (TypeError, ValueError, IndexError):
        return None


def _counts(jaxpr: Any, result: Any) -> bool:
    """Whether a result is whole and worked out, and not just handed on."""
    for equation in jaxpr.eqns:
        for position in (k for k, out in enumerate(equation.outvars) if out is result):
            if (inner := equation.params.get("jaxpr")) is not None:
                inner = getattr(inner, "jaxpr", inner)
                return _counts(inner, inner.outvars[position])
            return equation.primitive.name in _COUNTING and is_integer(result.aval)
    return False
