"""Running a user's function so that a NaN in one result stays out of the others' derivatives.

Reverse mode multiplies the zero cotangent of an unused result by each slope on its way back, and
0 × NaN is NaN. So every operation is taken as constant at the elements where it has no slope.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxda.linalg.guards import with_slope_of

T = TypeVar("T")

_CUSPS: dict[str, Callable] = {
    "sqrt": lambda x: x == 0,
    "cbrt": lambda x: x == 0,
    "pow": lambda x, y: (x == 0) & (y < 2) & (y != 1),
    "atan2": lambda y, x: (x == 0) & (y == 0),
    "asin": lambda x: jnp.abs(x) == 1,
    "acos": lambda x: jnp.abs(x) == 1,
    "acosh": lambda x: x == 1,
}
"""Where an elementwise operation has a finite value, but no finite derivatives."""

_ELEMENTWISE = {
    *_CUSPS, "add", "sub", "mul", "div", "rem", "square", "integer_pow", "rsqrt", "exp", "exp2",
    "expm1", "log", "log1p", "logistic", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh",
    "asinh", "atanh", "erf", "erfc", "erf_inv", "lgamma",
}  # fmt: skip


def confined(function: Callable[[], T]) -> T:
    """`function()`, a pytree of arrays, with a derivative of zero in place of an undefined one.

    The bodies of loops, branches and custom derivative rules are left as they are.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(program, ()))


def _evaluate(program: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return [jnp.asarray(result) for result in read(jaxpr.outvars)]


def _apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    primitive, name = equation.primitive, equation.primitive.name
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)

    def bind(*operands: Any) -> Any:
        with equation.ctx.manager:
            return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    if primitive.multiple_results:
        return bind(*operands)
    is_guarded = name in _ELEMENTWISE or name == "dot_general"
    if not (is_guarded and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)):  # type: ignore
        return [bind(*operands)]
    fixed = jax.lax.stop_gradient(operands)
    value = bind(*fixed)
    if name == "dot_general":
        return [with_slope_of(bind(*(jnp.where(jnp.isfinite(a), a, 0) for a in operands)), value)]
    flat = ~jnp.isfinite(value) | (_CUSPS[name](*fixed) if name in _CUSPS else False)
    shielded = (jnp.where(flat, b, a) for a, b in zip(operands, fixed, strict=True))
    return [jnp.where(flat, value, bind(*shielded))]
