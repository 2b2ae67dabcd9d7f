"""Tangent-linear maps, also of functions that JAX can differentiate in reverse mode only."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

LARGEST = 2**24  # entries of a Jacobian that is formed for want of forward mode
_REVERSE_ONLY = (
    "`dynamics` or `observe` has a derivative in reverse mode only, from a `jax.custom_vjp` such "
    "as `diffrax.diffeqsolve` has by default, so {}. Use `da.ODE`, pass "
    "`adjoint=diffrax.DirectAdjoint()`, write a `jax.custom_jvp`, or use an ensemble filter."
)


def linearize(function: Callable[[PyTree], PyTree], x: PyTree) -> tuple[PyTree, Callable]:
    """`jax.linearize`, which also takes a function with a `jax.custom_vjp` in it."""
    return jax.linearize(with_forward_mode(function, x), x)


def with_forward_mode(function: Callable[[PyTree], PyTree], x: PyTree) -> Callable:
    """`function` or, if it has no forward mode, the affine map that touches it at `x`."""
    if not lacks_forward_mode(function, x):
        return function
    (at, as_input), (value, as_output) = ravel_pytree(x), ravel_pytree(function(x))
    if value.size * at.size > LARGEST:
        cause = f"this filter would need a dense Jacobian of {value.size} × {at.size}"
        raise ValueError(_REVERSE_ONLY.format(cause))
    reverse = jax.jacrev(lambda v: ravel_pytree(function(as_input(v)))[0])
    jacobian = reverse(at)
    if "while" in primitives(jax.make_jaxpr(reverse)(at).jaxpr):
        jacobian = _last_derivative(jacobian)
    return lambda x: as_output(
        value + jnp.matmul(jacobian, ravel_pytree(x)[0] - at, precision="highest")
    )


def lacks_forward_mode(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether a change of `x` passes through a `jax.custom_vjp`."""
    if not has_reverse_rule(jax.make_jaxpr(lambda x: function(x))(x).jaxpr):
        return False
    tangent = jax.make_jaxpr(lambda x, v: jax.linearize(function, x)[1](v))(x, x)
    return "custom_lin" in primitives(tangent.jaxpr)


def has_reverse_rule(jaxpr: Jaxpr) -> bool:
    """Whether a program holds a `jax.custom_vjp`."""
    return "custom_vjp_call" in primitives(jaxpr)


def primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of every operation, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


@jax.custom_jvp
def _last_derivative(jacobian: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """A Jacobian from a loop of unknown length, which reverse mode cannot pass again."""
    return jacobian


@_last_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(_REVERSE_ONLY.format("a filter that linearizes it has no gradient"))
