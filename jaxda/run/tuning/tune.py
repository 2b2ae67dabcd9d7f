"""`tune`, and what it returns."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxda.core.base.aliases import TimeLike
from jaxda.core.base.checks import as_key, as_setting, as_size, require_type
from jaxda.core.base.errors import ConvergenceWarning, DivergenceError, warn
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import cast
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations, rows_of
from jaxda.core.operators import NonAdditive
from jaxda.core.priors import Prior
from jaxda.core.system import System
from jaxda.filters.base import is_kalman_when_linear
from jaxda.filters.counters import settled
from jaxda.filters.inflation import inflates
from jaxda.filters.linearity import nonlinear_parts
from jaxda.filters.start import resolve_start
from jaxda.run.progress import host_bar
from jaxda.run.result import Result
from jaxda.run.saving import SaveLike
from jaxda.run.tuning import searches
from jaxda.run.tuning.errors import standard_errors
from jaxda.run.tuning.margin import finite_start, inflating_direction, with_margin
from jaxda.run.tuning.objective import Objective, Point
from jaxda.run.tuning.parameters import as_bounds, as_parameters
from jaxda.run.tuning.space import Space

CUT = 25  # cycles: long enough to see what a setting does, too short for chaos to swamp it
KEYS = 3  # runs for each candidate of a filter that samples; twice as many check the last
LOST = 0.01  # nats an observation by which a run falls short once it has lost the truth


class History(NamedTuple):
    """The loss and the parameters at the start and after each step, on the first axis."""

    loss: Float[np.ndarray, " steps"]
    params: dict[str, PyTree]


@dataclasses.dataclass(frozen=True)
class Fit:
    """The outcome of `tune`.

    Attributes:
        params: The tuned values, ready for `build`.
        stderr: Their standard errors where the likelihood is exact, and otherwise None. One is NaN
            if its parameter is at a bound or unused, and all are if the data do not determine them.
        history: The path of the search.
        converged: Whether it ended at a minimum that held under fresh keys.
        loss: The loss at `params`.
        message: Why it stopped.
    """

    params: dict[str, PyTree]
    stderr: dict[str, PyTree] | None
    history: History = dataclasses.field(repr=False)
    converged: bool
    loss: float
    message: str


def tune(
    build: Callable[[dict[str, PyTree]], tuple],
    initial: Mapping[str, PyTree],
    obs: Observations,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    key: PRNGKeyArray | None = None,
    t0: TimeLike | None = None,
    loss: Callable[[Result], Any] | None = None,
    optimizer: Any = None,
    steps: int = 100,
    cut_gradient: int | Literal["auto"] | None = "auto",
    margin: float = 0.02,
    save: SaveLike = None,
    progress: bool | None = None,
) -> Fit:
    """Tune settings and parameters by gradient, from the observations alone.

    On a linear system it runs L-BFGS on the exact gradient. On any other, which may be chaotic, it
    takes sign-based steps on a gradient that is cut every 25 cycles, judges each candidate under
    three keys, and ends a margin away from the edge of divergence. It warns if it did not converge.

    Args:
        build: `build(params) -> (filter, system, prior)`.
        initial: The starting values by name: numbers, arrays, or modules such as `eqx.nn.MLP`.
        obs: The observations.
        bounds: A `(low, high)` pair for some of the names. Where none is given, or None, a
            variance stays positive, inflation at 1 or more, and a half-width within its reach.
        key: A random key, for the filters that sample.
        t0: When the prior holds, as in `da.assimilate`.
        loss: `loss(result) -> number`, to minimize. By default, minus the log-likelihood.
        optimizer: Any optax optimizer. It steps the logarithms of positive parameters, roughly
            those of other numbers, and other arrays as they are.
        steps: The most steps to take.
        cut_gradient: As in `da.assimilate`. None keeps the exact gradient.
        margin: On a nonlinear system, the filter must still keep the truth with this fraction
            less inflation than is returned.
        save: What `loss` needs of the result beyond the standard outputs.
        progress: Whether to show a bar. By default, long searches on a terminal do.
    """
    initial, steps = as_parameters(initial), as_size("steps", steps)
    margin = float(as_setting("margin", margin, least=0))
    require_type("obs", obs, Observations, "one `da.Observations(times, values)`")
    optimizer = None if optimizer is None else searches.as_optimizer(optimizer)
    is_linear, is_exact, epsilon = _inspect(build, initial, obs, t0)
    space = Space.of(initial, *as_bounds(bounds, build, initial))
    cut = (None if is_linear else CUT) if cut_gradient == "auto" else cut_gradient
    objective = Objective(build, space, obs, loss, t0=t0, save=save, cut_gradient=cut)
    keys, fresh = _keys(objective, key)
    evaluate = functools.partial(objective, keys=keys)
    if (start := finite_start(evaluate, space)) is None:
        raise DivergenceError(
            "The run or its gradient is non-finite at `initial` and at every point tried near it. "
            "Run `da.assimilate(*build(initial), obs)` to learn why, and start from safer values."
        )
    if optimizer is not None:
        one_loss = lambda u: sum(objective.loss(u, obs, k) for k in keys) / len(keys)  # noqa: E731
        search = searches.by_optimizer(evaluate, space, start, optimizer, one_loss)  # type: ignore
    elif is_linear and cut is None:
        search = searches.quasi_newton(evaluate, space, start, epsilon)
    else:
        search = searches.resilient(evaluate, space, start)
    path, problem = _follow(search, start, steps, progress)
    best = min(path, key=lambda point: point.loss)
    problem = problem or _idle_parameters(space, path)
    if not is_linear:
        observed = np.count_nonzero(~np.isnan(obs.values))
        slack = (LOST * observed if loss is None else abs(best.loss) / 5) + 5 * best.scatter
        inflating = inflating_direction(build, space, best.u)
        held_out = functools.partial(objective, keys=fresh)
        best, is_safe = with_margin(held_out, space, path, inflating, margin, slack)
        problem = problem if is_safe else "the filter loses the truth under some fresh keys"
    params, stderr = _plain(space.params(best.u)), None
    problem = problem or _refusal(build, params)
    if is_exact and loss is None and not inflating_direction(build, space, best.u).any():
        stderr = _plain(standard_errors(evaluate, space, best, epsilon))
    if problem:
        warn(f"`tune` did not converge: {problem}.", ConvergenceWarning)
    visited = space.layout.unravel(space.values(np.stack([point.u for point in path])))
    history = History(np.array([point.loss for point in path]), visited)
    message = problem or f"converged in {len(path) - 1} steps"
    return Fit(params, stderr, history, not problem, best.loss, message)


def _inspect(
    build: Callable, initial: dict, obs: Observations, t0: Any
) -> tuple[bool, bool, float]:
    """Whether the system is linear, whether the likelihood is exact, and the run's precision."""
    if is_traced((initial, obs)):
        raise TypeError(
            "`tune` steers its search on the host, so it cannot run under `jit` or `vmap`."
        )
    problem = build(initial)
    if not isinstance(problem, tuple) or len(problem) != 3:
        raise TypeError(f"`build` must return (filter, system, prior), not {problem!r:.80}.")
    filter, system, prior = problem
    require_type("system", system, System, "the second thing that `build` returns, a `da.System`")
    schedule, layout, dtype, _ = resolve_start(prior, obs, t0)
    if isinstance(prior, Prior):
        layout = settled(prior, system, obs, schedule).layout
    cycle = cast(rows_of(obs, schedule).first, dtype)
    has_inner_noise = any(isinstance(f, NonAdditive) for f in (system.dynamics, system.observe))
    is_linear = not has_inner_noise and not nonlinear_parts(
        FlatSystem(system, layout, dtype), cycle
    )
    is_kalman = is_kalman_when_linear(filter)
    is_exact = is_linear and is_kalman and not inflates(filter)
    return is_linear, bool(is_exact), float(jnp.finfo(dtype).eps)


def _keys(objective: Objective, key: Any) -> tuple[list, list]:
    """The keys for the search, and fresh ones to check it. One will do if they change nothing."""
    if key is None:
        return [None], [None]
    keys = list(jax.random.split(as_key(key), 3 * KEYS))
    first, second = objective(objective.space.encode(objective.space.initial), keys[:2]).losses
    return (keys[:1], keys[:1]) if first == second < np.inf else (keys[:KEYS], keys[KEYS:])


def _follow(
    search: Any, start: Point, steps: int, progress: bool | None
) -> tuple[list[Point], str]:
    """The points that `search` visits, and what went wrong, if anything."""
    path = [start]
    with host_bar(progress, "tune", steps) as bar:
        try:
            while len(path) <= steps:
                path.append(next(search))
                bar.advance(label=f"tune: loss {path[-1].loss:.7g}")
        except StopIteration as stop:
            return path, "" if stop.value else "no step lowers the loss, though its slope remains"
    return path, f"it was still moving after {steps} steps; raise `steps`, or start from `params`"


def _idle_parameters(space: Space, path: list[Point]) -> str:
    moved = space.layout.unravel(np.any([point.gradient != 0 for point in path], axis=0))  # type: ignore
    idle = [name for name, part in moved.items() if not any(map(np.any, jax.tree.leaves(part)))]
    return f"the loss does not depend on {', '.join(map(repr, idle))}" if idle else ""


def _refusal(build: Callable, params: dict[str, PyTree]) -> str:
    """Candidates are traced, so their values meet `build`'s checks only here."""
    try:
        build(jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, params))
    except ValueError as error:
        return f"it needs `bounds`, as `build` refuses what it found: {str(error).rstrip('.')}"
    return ""


def _plain(params: dict[str, PyTree]) -> dict[str, PyTree]:
    """Numbers as Python floats, and arrays as JAX's."""

    def convert(leaf: Any) -> Any:
        is_host = isinstance(leaf, np.ndarray)
        return (jnp.asarray(leaf) if leaf.ndim else float(leaf)) if is_host else leaf

    return jax.tree.map(convert, params)
