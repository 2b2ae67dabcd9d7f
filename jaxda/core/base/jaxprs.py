"""Questions about a traced program."""

from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def lacks_forward_mode(jaxpr: Jaxpr) -> bool:
    """Whether it holds a `jax.custom_vjp`, as `diffrax.diffeqsolve` does by default."""
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations(jaxpr))
