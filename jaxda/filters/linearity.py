"""Telling from its trace whether a system is linear."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxda.core.blackbox import black_boxes
from jaxda.core.flat import FlatSystem
from jaxda.core.time.cycle import Cycle
from jaxda.linalg.tangent import lacks_forward_mode


def nonlinear_parts(model: FlatSystem, cycle: Cycle) -> list[str]:
    """Which of "dynamics" and "observe" may have a derivative that depends on the state."""
    x = jnp.zeros(model.size, model.dtype)
    operators = {"dynamics": model.propagate}
    if cycle.values.size:
        operators["observe"] = model.observe
    return [
        name
        for name, f in operators.items()
        if black_boxes(getattr(model.system, name)) or not _is_affine(lambda x, f=f: f(x, cycle), x)
    ]


def require_linear(filter: Any, model: FlatSystem, cycle: Cycle, alternative: str) -> None:
    """Refuse a nonlinear system, and name the filter to use in its place."""
    for name in nonlinear_parts(model, cycle):
        raise ValueError(
            f"{type(filter).__name__} is for linear systems, but `{name}` is not linear in the "
            f"state. Use `{alternative}`, which is the same filter where the system is linear."
        )


def _is_affine(function: Callable[[Array], Array], x: Array) -> bool:
    def slope(at: Array) -> Array:
        return pullback(at) if is_reverse_only else jax.jvp(function, (at,), (x,))[1]

    def pullback(at: Array) -> Array:
        value, transposed = jax.vjp(function, at)
        return transposed(jnp.ones(value.shape, value.dtype))[0]

    is_reverse_only = lacks_forward_mode(function, x)
    jax.eval_shape(slope, x)  # the function's own errors come out here
    try:  # `vmap` refuses to leave unmapped a result that depends on the mapped point
        jax.eval_shape(jax.vmap(slope, out_axes=None), x[None])
    except ValueError:
        return False
    return True
