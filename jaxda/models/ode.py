"""Dynamics given by an ordinary differential equation, integrated by diffrax."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.checks import as_size, require_type
from jaxda.core.base.layout import Layout, cast
from jaxda.core.operators import as_pytree_function, call_user
from jaxda.core.time.cycle import Cycle
from jaxda.models.rk4 import RK4
from jaxda.models.stepping import as_time_step, integrate


class ODE(eqx.Module):
    """The dynamics dx/dt = `vector_field(t, x, args)`, differentiable in both modes.

    Args:
        vector_field: A function or module, as in diffrax. `x` has the state's structure.
        dt: The longest step. Each interval is cut into the fewest equal steps that are no longer.
            With a `stepsize_controller` it is the first step, and may be left out.
        solver: Any diffrax solver. The default is classical RK4 or, with a
            `stepsize_controller`, `diffrax.Tsit5()`.
        args: The vector field's third argument, such as parameters to differentiate. If it is left
            out, the vector field gets the cycle's `inputs`.
        stepsize_controller: For adaptive steps, such as `diffrax.PIDController(rtol, atol)`.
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
        if dt is None and stepsize_controller is None:
            raise TypeError("`ODE` needs a time step `dt`, or a `stepsize_controller`.")
        if solver is None:
            solver = RK4() if stepsize_controller is None else diffrax.Tsit5()
        require_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, like `Tsit5()`")
        self.vector_field = as_pytree_function("vector_field", vector_field)
        self.solver, self.stepsize_controller = solver, stepsize_controller
        self.args = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, args)
        self.dt = None if dt is None else as_time_step(dt)
        self.max_steps = as_size("max_steps", max_steps)

    def __call__(self, x: PyTree, cycle: Cycle) -> PyTree:
        dtype = jnp.result_type(*jax.tree.leaves(x), float)
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
        if self.stepsize_controller is not None:
            return self._advance(x, cycle.start, cycle.dt, cycle)
        assert self.dt is not None
        return integrate(lambda x, t, h: self._advance(x, t, h, cycle), x, cycle, self.dt)

    def _advance(self, x: PyTree, t: Float[Array, ""], h: Float[Array, ""], cycle: Cycle) -> PyTree:
        """One fixed step, or an adaptive solve, of length `h`."""
        dtype = jnp.result_type(*jax.tree.leaves(x))
        args = cast(cycle.inputs if self.args is None else self.args, dtype)

        # The solver's clock starts at 0, so that late times cost the step no precision.
        def field(elapsed: Any, x: PyTree, args: PyTree) -> PyTree:
            slope = call_user("vector_field", self.vector_field, t=t + elapsed, x=x, args=args)
            if Layout.of(slope) != Layout.of(x):
                raise ValueError(
                    f"`vector_field` was given a state of shape {Layout.of(x)} and returned "
                    f"{Layout.of(slope)}. It must return the same structure and shapes."
                )
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), slope)

        term, zero, h = diffrax.ODETerm(field), jnp.zeros((), dtype), jnp.asarray(h, dtype)
        controller = self.stepsize_controller
        if isinstance(self.solver, RK4) and controller is None:
            return self.solver.step(term, zero, h, x, args, None, False)[0]
        solution = diffrax.diffeqsolve(
            term,
            self.solver,
            zero,
            h,
            h if controller is None else self.dt,
            x,
            args,
            stepsize_controller=controller or diffrax.ConstantStepSize(),
            adjoint=diffrax.DirectAdjoint(),  # the one that serves both modes
            max_steps=1 if controller is None else self.max_steps,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda ys: jnp.where(solved, ys[-1], jnp.nan), solution.ys)
