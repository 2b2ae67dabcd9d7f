"""Which diffrax solvers can step an `ODE`, and how they are made differentiable in both modes."""

import typing
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.checks import require_type

Controller = diffrax.AbstractStepSizeController
Adaptive = diffrax.AbstractAdaptiveStepSizeController
_UNSET = diffrax.ImplicitEuler().root_finder.rtol  # diffrax's mark for "as in the controller"


def check_solver(solver: diffrax.AbstractSolver, controller: Controller | None) -> None:
    """Refuse a solver that cannot step one vector field under this controller."""
    require_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, like `Tsit5()`")
    name, terms = type(solver).__name__, solver.term_structure
    terms = typing.get_origin(terms) or terms
    if not (isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)):
        raise ValueError(
            f"`solver` is {name}, which needs an equation split into several terms, but `ODE` has "
            "one vector field. Use `Tsit5()`, or `Kvaerno5()` if the equation is stiff."
        )
    if isinstance(controller, Adaptive):
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                f"`solver` is {name}, which has no error estimate for `stepsize_controller`. Use "
                "`Tsit5()`, wrap it in `diffrax.HalfSolver`, or take fixed steps."
            )
    elif any(leaf is _UNSET for leaf in jax.tree.leaves(solver)):
        raise ValueError(
            f"`solver` is {name}, which is implicit and has no tolerances. Give a "
            "`stepsize_controller`, or build it with `root_finder=optimistix.Newton(rtol, atol)`."
        )


def prepared(solver: Any, controller: Controller | None, *, differentiable: bool) -> Any:
    """`solver` with the controller's tolerances, and with or without derivatives of any order."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = prepared(solver.solver, controller, differentiable=differentiable)
        return eqx.tree_at(lambda s: s.solver, solver, inner)
    is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    for name in ("rtol", "atol", "norm") if is_implicit else ():
        if getattr(solver.root_finder, name) is _UNSET:
            where = lambda s, name=name: getattr(s.root_finder, name)  # noqa: E731
            solver = eqx.tree_at(where, solver, getattr(controller, name))
    if isinstance(solver, diffrax.AbstractRungeKutta):  # its default loop has reverse mode only
        kind = "bounded" if differentiable and not is_implicit else "lax"
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda a: a is None)
    has_stages = isinstance(solver, diffrax.AbstractRungeKutta | diffrax.ImplicitEuler)
    return _ImplicitStages(solver) if differentiable and is_implicit and has_stages else solver


class _ImplicitStages(diffrax.AbstractWrappedSolver):
    """An implicit solver's stages, with the derivatives of their exact roots.

    The solver's own derivative checks each linear solve on the host, and raises from there.
    """

    solver: Any
    term_structure: typing.ClassVar = diffrax.ODETerm
    interpolation_cls: typing.ClassVar[Callable] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree, solver_state: None,
        made_jump: Any,
    ) -> tuple:  # fmt: skip
        start, unravel = ravel_pytree(y0)

        def increment(c: float, y: Array) -> Array:
            t = t1 if c == 1 else t0 + c * (t1 - t0)
            return (t1 - t0) * ravel_pytree(terms.vf(t, unravel(y), args))[0]

        solver, *problem = frozen((self.solver, terms, t0, t1, y0, args))
        y1, _, dense, _, result = solver.step(*problem, solver.init(*problem), False)
        if isinstance(solver, diffrax.ImplicitEuler):
            k = _stage(lambda y: increment(1, y), start, 1, ravel_pytree(y1)[0] - start)
            y1, error = start + k, (k - increment(0, start)) / 2
        else:
            table, ks = solver.tableau, []
            found = jax.vmap(lambda k: ravel_pytree(k)[0])(dense["k"])
            times = map(float, [table.c1 or 0, *table.c])
            rows = zip(times, [np.zeros(0), *table.a_lower], table.a_diagonal, found, strict=True)
            for c, row, diagonal, k in rows:
                known = start + _combination(row, ks)
                ks.append(_stage(lambda y, c=c: increment(c, y), known, float(diagonal), k))
            y1, error = start + _combination(table.b_sol, ks), _combination(table.b_error, ks)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return unravel(y1), unravel(error), {"y0": y0, "y1": unravel(y1)}, None, result


def as_term(field: Callable[[Array, PyTree], PyTree], t: Array, x: PyTree) -> diffrax.ODETerm:
    """`field(t, x)`, traced once, with whatever it closes over as leaves that can be `frozen`."""
    traced = jax.make_jaxpr(field)(t, x)
    return diffrax.ODETerm(TracedField(as_arrays(traced.consts), traced.jaxpr))  # type: ignore


class TracedField(eqx.Module):
    """A vector field as a program and its constants."""

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)

    def __call__(self, t: Array, x: PyTree, args: None) -> PyTree:
        leaves, structure = jax.tree.flatten(x)
        t = jnp.asarray(t, leaves[0].dtype)
        return structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, t, *leaves))


def as_arrays(tree: PyTree) -> PyTree:
    """`tree` with its Python numbers as arrays, so that a loop can carry it."""
    return jax.tree.map(jnp.asarray, tree)


def frozen(tree: PyTree) -> PyTree:
    """`tree`, with no derivative passing through its arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def _combination(weights: Float[np.ndarray, " s"], stages: list[Array]) -> Array | int:
    return sum(float(weight) * k for weight, k in zip(weights, stages, strict=True))


def _stage(
    increment: Callable[[Array], Array],
    known: Float[Array, " n"],
    diagonal: float,
    found: Float[Array, " n"],
) -> Float[Array, " n"]:
    """The root `found` of k = increment(known + diagonal k), with its first three derivatives.

    Each chord iteration from the root makes one more of them exact. `jax.lax.custom_root` would
    give them all, but a loop that is linearized drops its rule, and the next derivative is wrong.
    """
    if diagonal == 0:
        return increment(known)

    def residual(k: Array) -> Array:
        return k - increment(known + diagonal * k)

    found = frozen(found)
    factors = lu_factor(frozen(jax.jacrev(residual)(found)))
    root = jax.lax.fori_loop(0, 3, lambda _, k: k - lu_solve(factors, residual(k)), found)
    return found + (root - frozen(root))
