"""Adaptive steps over one cycle, with derivatives that meet the tolerances too.

A plain run is one loop. For a derivative, that loop only chooses the steps, and a second one, which
both modes can differentiate, takes those that were accepted. A state near rest allows steps that
are far too long for its perturbations, so the first loop then also controls the error of one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxda.linalg.tangent import has_reverse_rule
from jaxda.models.solvers import Adaptive, Controller, as_arrays, as_term, frozen, prepared

FIRST_STEP = 0.01  # where none is given, as in `diffrax.diffeqsolve`
Clip = diffrax.ClipStepSizeController


class _Problem(eqx.Module):
    """An equation over one cycle. Its clock starts at 0, so that late times cost no precision."""

    term: diffrax.ODETerm
    x: PyTree
    interval: Float[Array, ""]
    jumps: Float[Array, " jumps"]
    solver: diffrax.AbstractSolver
    controller: Controller
    first_step: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class _Steps(NamedTuple):
    """The accepted steps. Those beyond `taken` have no length."""

    taken: Int[Array, ""]
    starts: Float[Array, " most"]
    ends: Float[Array, " most"]
    after_jump: Bool[Array, " most"]


class _Search(NamedTuple):
    """What the loop that chooses steps carries. `probe` is a perturbation of `solution`."""

    tries: Int[Array, ""]
    ok: Bool[Array, ""]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    after_jump: Bool[Array, ""]
    solution: tuple[PyTree, PyTree]  # the state, and the solver's own
    probe: tuple[PyTree, PyTree] | None
    control: PyTree
    steps: _Steps | None


def solve_adaptively(
    field: Callable[[Float[Array, ""], PyTree], PyTree],
    x: PyTree,
    start: Float[Array, ""],
    interval: Float[Array, ""],
    solver: diffrax.AbstractSolver,
    controller: Controller,
    first_step: float | None,
    max_steps: int,
) -> tuple[PyTree, Bool[Array, ""]]:
    """The solution of dx/dt = `field(t, x)` after `interval`, and whether the solver got there."""
    controller, jumps = _from_start(controller, start)
    term = as_term(lambda elapsed, x: field(_time(start, elapsed, jumps), x), start, x)
    if first_step is None and isinstance(controller, Adaptive):
        first_step = FIRST_STEP
    return _solve(
        _Problem(term, x, interval, jumps - start, solver, controller, first_step, max_steps)
    )


def _from_start(controller: Any, start: Array) -> tuple[Controller, Float[Array, " jumps"]]:
    """The controller with its marked times counted from `start`, and its jumps as they were."""
    if not isinstance(controller, Clip):
        return controller, jnp.zeros(0, start.dtype)
    inner, jumps = _from_start(controller.controller, start)
    marks = (controller.step_ts, controller.jump_ts)
    steps, own = (None if ts is None else jnp.asarray(ts, start.dtype) for ts in marks)
    shifted = (None if ts is None else ts - start for ts in (steps, own))
    jumps = jumps if own is None else jnp.sort(jnp.concatenate([jumps, own]))
    return Clip(inner, *shifted, controller.store_rejected_steps), jumps  # type: ignore


def _time(start: Array, elapsed: Array, jumps: Float[Array, " jumps"]) -> Float[Array, ""]:
    """`start + elapsed`, never rounded onto or across a jump."""
    t = start + elapsed
    if not len(jumps):
        return t
    rounded, jumps, passed = frozen((t, jumps, jumps - start <= elapsed))
    earliest = jnp.where(passed, eqxi.nextafter(jumps), -jnp.inf).max()
    latest = jnp.where(passed, jnp.inf, eqxi.prevbefore(jumps)).min()
    return jnp.clip(rounded, earliest, latest) + (t - rounded)


@eqx.filter_custom_jvp
def _solve(problem: _Problem) -> tuple[PyTree, Bool[Array, ""]]:
    search = _search(problem, None, record=False)
    return search.solution[0], search.ok


@_solve.def_jvp
def _solve_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple[tuple, tuple]:
    problem = frozen(primals[0])
    search = _search(problem, _perturbation(problem, tangents[0].term), record=True)
    x, tangent = eqx.filter_jvp(lambda problem: _retrace(problem, search.steps), primals, tangents)
    tangent = jax.tree.map(lambda a, t: jnp.zeros_like(a) if t is None else t, x, tangent)
    return (x, search.ok), (tangent, None)


def _perturbation(problem: _Problem, varied: PyTree) -> tuple[PyTree, PyTree] | None:
    """An irregular change of the state, and of the parameters that are being `varied`.

    That of the state is so large that `atol` asks about as much of it as `rtol` does.
    """
    controller, rng = problem.controller, np.random.default_rng(0)
    if not isinstance(controller, Adaptive) or has_reverse_rule(problem.term.vector_field.jaxpr):  # type: ignore
        return None

    def irregular(size: Array) -> Array:
        factors = rng.uniform(0.5, 1.5, size.shape) * rng.choice([-1, 1], size.shape)
        return size * jnp.asarray(factors, size.dtype)

    def of_state(x: Array) -> Array:
        floor = controller.atol / jnp.maximum(controller.rtol, jnp.finfo(x.dtype).eps ** 0.5)
        return irregular((jnp.abs(x) + floor).astype(x.dtype))

    def of_parameter(a: Any, tangent: Any) -> Array | None:
        return None if tangent is None else irregular(jnp.where(a == 0, 1, a))

    return jax.tree.map(of_state, problem.x), jax.tree.map(of_parameter, problem.term, varied)


def _search(problem: _Problem, change: tuple[PyTree, PyTree] | None, *, record: bool) -> _Search:
    """Step to the end under the controller, which also sees the error in the effect of `change`."""
    term, end, controller = problem.term, problem.interval, problem.controller
    solver = prepared(problem.solver, controller, differentiable=change is not None)
    zero, order = jnp.zeros_like(end), solver.error_order(term)
    first = None if problem.first_step is None else zero + problem.first_step
    t1, control = controller.init(term, zero, end, problem.x, first, None, solver.func, order)
    t1 = jnp.minimum(t1, end).astype(end.dtype)

    def probed(function: Any, value: PyTree, probe: PyTree) -> tuple[PyTree, PyTree]:
        if change is None:
            return function(term, value), None
        result, tangent = eqx.filter_jvp(function, (term, value), (change[1], probe))
        fill = lambda a, t: jnp.zeros_like(a) if t is None and eqx.is_inexact_array(a) else t  # noqa: E731
        return result, jax.tree.map(fill, result, tangent)

    def begin(term: diffrax.ODETerm, x: PyTree) -> tuple[PyTree, PyTree]:
        return as_arrays((x, solver.init(term, zero, t1, x, None)))

    def attempt(s: _Search) -> _Search:
        def step(term: diffrax.ODETerm, solution: tuple[PyTree, PyTree]) -> tuple:
            x, memory = solution
            x, error, _, memory, result = solver.step(
                term, s.t0, s.t1, x, None, memory, s.after_jump
            )
            return as_arrays(((x, memory), error, result == diffrax.RESULTS.successful))

        (solution, error, solved), tangents = probed(step, s.solution, s.probe)
        probe, states = tangents and tangents[0], (s.solution[0], solution[0])
        error = jax.tree.map(lambda e: jnp.where(solved & ~jnp.isnan(e), e, jnp.inf), error)
        if s.probe is not None:
            error = _worse(controller, (*states, error), (s.probe[0], probe[0], tangents[1]))
        keep, t0, t1, jumped, control, result = controller.adapt_step_size(
            s.t0, s.t1, *states, None, error, order, s.control
        )
        ok = (solved | ~jnp.asarray(keep)) & (result == diffrax.RESULTS.successful)
        steps = s.steps
        if steps is not None:
            entries = zip(steps[1:], (s.t0, s.t1, s.after_jump), (end, end, False), strict=True)
            rows = (row.at[steps.taken].set(jnp.where(keep, a, b)) for row, a, b in entries)
            steps = _Steps(steps.taken + keep, *rows)
        jumped, solution, probe = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (jumped, solution, probe),
            (s.after_jump, s.solution, s.probe),
        )
        t0, t1 = (jnp.minimum(t, end).astype(end.dtype) for t in (t0, t1))
        return _Search(s.tries + 1, ok, t0, t1, jumped, solution, probe, as_arrays(control), steps)

    count, no, blank = jnp.zeros((), int), jnp.array(False), jnp.full(problem.max_steps, end)
    steps = _Steps(count, blank, blank, jnp.zeros(problem.max_steps, bool)) if record else None
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((problem.x, end))])
    solution, probe = probed(begin, problem.x, change and change[0])
    last = jax.lax.while_loop(
        lambda s: s.ok & (s.t0 < end) & (s.tries < problem.max_steps),
        attempt,
        _Search(count, finite.all(), zero, t1, no, solution, probe, as_arrays(control), steps),
    )
    return last._replace(ok=last.ok & (last.t0 == end))


def _worse(controller: Any, state: tuple, probe: tuple) -> PyTree:
    """The larger of two errors, each over its own tolerance, on the scale of the state's.

    Each comes as its value before the step, its value after it, and its error.
    """

    def tolerance(before: Array, after: Array) -> Array:
        return controller.atol + controller.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))

    def worse(x0: Array, x1: Array, x_error: Array, v0: Array, v1: Array, v_error: Array) -> Array:
        rescaled = jnp.abs(v_error) / tolerance(v0, v1) * tolerance(x0, x1)
        return jnp.fmax(jnp.abs(x_error), rescaled).astype(x_error.dtype)

    return jax.tree.map(worse, *state, *probe)


def _retrace(problem: _Problem, steps: Any) -> PyTree:
    """Take the given steps. Those that meet a jump or the cycle's end move with it."""
    term, index = problem.term, jnp.arange(problem.max_steps)
    solver = prepared(problem.solver, problem.controller, differentiable=True)
    moved_jumps, moved_end = (a - frozen(a) for a in (problem.jumps, problem.interval))
    shifts = jnp.zeros_like(steps.starts)
    if len(problem.jumps):
        passed = jnp.searchsorted(frozen(problem.jumps), steps.starts, side="right")
        shifts = jnp.where(steps.after_jump, moved_jumps[passed - 1], 0)
    starts = steps.starts + shifts
    ends = steps.ends + jnp.where(index == steps.taken - 1, moved_end, jnp.roll(shifts, -1))

    def step(carry: tuple) -> tuple:
        k, x, memory = carry
        x, _, _, memory, _ = solver.step(
            term, starts[k], ends[k], x, None, memory, steps.after_jump[k]
        )
        return as_arrays((k + 1, x, memory))

    first = as_arrays((index[0], problem.x, solver.init(term, starts[0], ends[0], problem.x, None)))
    return eqxi.while_loop(
        lambda carry: carry[0] < steps.taken, step, first, max_steps=len(index), kind="bounded"
    )[1]
