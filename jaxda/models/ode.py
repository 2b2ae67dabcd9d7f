"""Dynamics given by an ordinary differential equation, integrated by diffrax."""

import dataclasses
from collections.abc import Callable
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.base.checks import as_size, require_type
from jaxda.core.base.layout import Layout, cast
from jaxda.core.operators import as_pytree_function, call_user
from jaxda.core.time.cycle import Cycle
from jaxda.models.adaptive import solve_adaptively
from jaxda.models.rk4 import RK4
from jaxda.models.solvers import Controller, as_arrays, as_term, check_solver, prepared
from jaxda.models.stepping import as_time_step, integrate, is_number, real_dtype


class ODE(eqx.Module):
    """The dynamics dx/dt = `vector_field(t, x, args)`, differentiable in both modes.

    Args:
        vector_field: A function or module, as in diffrax. `x` has the state's structure. Leaves
            may be complex. Masks, counters and keys stay as they are, whatever slope they get.
        dt: The longest step. Each interval is cut into the fewest equal steps that are no longer.
            With a `stepsize_controller` it is the first step, and may be left out.
        solver: A diffrax solver for one term. The default is classical RK4 or, with a
            `stepsize_controller`, `diffrax.Tsit5()`. A multistep solver starts anew in each cycle.
        args: The vector field's third argument, such as parameters to differentiate. If it is left
            out, the vector field gets the cycle's `inputs`.
        stepsize_controller: For adaptive steps, such as `diffrax.PIDController(rtol, atol)`.
            Its `jump_ts` and `step_ts` are times of the run.
        max_steps: The most adaptive steps in one cycle. Beyond it the forecast is NaN.
    """

    vector_field: Callable
    solver: diffrax.AbstractSolver
    args: PyTree
    stepsize_controller: diffrax.AbstractStepSizeController | None
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        vector_field: Callable,
        dt: float | None = None,
        *,
        solver: diffrax.AbstractSolver | None = None,
        args: PyTree = None,
        stepsize_controller: diffrax.AbstractStepSizeController | None = None,
        max_steps: int = 4096,
    ) -> None:
        if stepsize_controller is not None:
            wanted = "a diffrax controller, like `PIDController(rtol, atol)`"
            require_type("stepsize_controller", stepsize_controller, Controller, wanted)
        if isinstance(stepsize_controller, diffrax.ConstantStepSize):
            solver, stepsize_controller = solver or diffrax.Tsit5(), None
        if dt is None and stepsize_controller is None:
            raise TypeError("`ODE` needs a time step `dt`, or a `stepsize_controller`.")
        if solver is None:
            solver = RK4() if stepsize_controller is None else diffrax.Tsit5()
        check_solver(solver, stepsize_controller)
        self.vector_field = as_pytree_function("vector_field", vector_field)
        self.solver, self.stepsize_controller = solver, stepsize_controller
        self.args = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, args)
        self.dt = None if dt is None else as_time_step(dt)
        self.max_steps = as_size("max_steps", max_steps)

    def __call__(self, x: PyTree, cycle: Cycle) -> PyTree:
        x, fixed = _moving_and_fixed(x)
        dtype = real_dtype(x)
        args = cast(cycle.inputs if self.args is None else self.args, dtype)

        def field(t: Float[Array, ""], x: PyTree) -> PyTree:
            whole = eqx.combine(x, fixed)
            slope = call_user("vector_field", self.vector_field, t=t, x=whole, args=args)
            return _as_slope(slope, x, whole)

        if isinstance(self.solver, RK4) and self.stepsize_controller is None:
            assert self.dt is not None
            return eqx.combine(integrate(partial(_rk4_step, field), x, cycle, self.dt), fixed)

        # diffrax gets real numbers only: its implicit solvers take a complex field as holomorphic.
        def real_field(t: Float[Array, ""], parts: PyTree) -> PyTree:
            return _split(field(t, _join(parts, x)))

        start, interval = jnp.asarray(cycle.start, dtype), jnp.asarray(cycle.dt, dtype)
        if self.stepsize_controller is None:
            parts, solved = self._fixed_steps(real_field, _split(x), start, cycle)
        else:
            parts, solved = solve_adaptively(
                real_field, _split(x), start, interval,
                self.solver, self.stepsize_controller, self.dt, self.max_steps,
            )  # fmt: skip
        parts = jax.tree.map(lambda part: jnp.where(solved, part, jnp.nan), parts)
        return eqx.combine(_join(parts, x), fixed)

    def _fixed_steps(
        self, field: Callable, x: PyTree, start: Float[Array, ""], cycle: Cycle
    ) -> tuple[PyTree, Bool[Array, ""]]:
        """Equal steps, through which the solver keeps its memory, and whether all succeeded."""
        assert self.dt is not None
        solver, zero = prepared(self.solver, None, differentiable=True), jnp.zeros_like(start)
        term = as_term(lambda elapsed, x: field(start + elapsed, x), zero, x)

        def step(carry: tuple, t: Float[Array, ""], h: Float[Array, ""]) -> tuple:
            x, memory, solved = carry
            x, _, _, memory, result = solver.step(term, t, t + h, x, None, memory, False)
            return as_arrays((x, memory, solved & (result == diffrax.RESULTS.successful)))

        first = as_arrays((x, solver.init(term, zero, zero + self.dt, x, None), True))
        x, _, solved = integrate(step, first, dataclasses.replace(cycle, start=zero), self.dt)
        return x, solved


def _rk4_step(field: Callable, x: PyTree, t: Float[Array, ""], h: Float[Array, ""]) -> PyTree:
    """One step, on a clock that starts at 0, so that late times cost it no precision."""
    term = diffrax.ODETerm(lambda elapsed, x, _: field(t + elapsed, x))
    return RK4().step(term, jnp.zeros_like(h), h, x, None, None, False)[0]


def _moving_and_fixed(x: PyTree) -> tuple[PyTree, PyTree]:
    """The real and complex leaves at one precision, and the masks, counters and keys."""
    moving, fixed = eqx.partition(x, is_number)
    if not jax.tree.leaves(moving):  # whole numbers alone are a state, not counters
        moving, fixed = fixed, moving
    dtype = real_dtype(moving)
    like = lambda a: jnp.result_type(dtype, 1j) if jnp.iscomplexobj(a) else dtype  # noqa: E731
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, like(leaf)), moving), fixed


def _as_slope(slope: PyTree, x: PyTree, whole: PyTree) -> PyTree:
    """What the vector field gave for the moving leaves `x`, in their dtypes."""
    leaves, structure = jax.tree.flatten(x, is_leaf=lambda leaf: leaf is None)
    try:
        pairs = list(zip(leaves, structure.flatten_up_to(slope), strict=True))
    except ValueError:
        pairs = None
    if pairs is None or any(a is not None and Layout.of(a) != Layout.of(b) for a, b in pairs):
        raise ValueError(
            f"`vector_field` was given a state of shape {Layout.of(whole)} and returned "
            f"{Layout.of(slope)}. It must return the same structure and shapes."
        )
    if any(a is not None and jnp.iscomplexobj(b) and not jnp.iscomplexobj(a) for a, b in pairs):
        raise TypeError(
            "`vector_field` returned a complex slope for a real state. Take its real part, or "
            "make the state complex."
        )
    return structure.unflatten(None if a is None else jnp.asarray(b, a.dtype) for a, b in pairs)


def _split(x: PyTree) -> PyTree:
    """Each complex leaf as its real and imaginary parts, on a new first axis."""
    return jax.tree.map(lambda a: jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a, x)


def _join(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda p, a: jax.lax.complex(*p) if jnp.iscomplexobj(a) else p, parts, like)
