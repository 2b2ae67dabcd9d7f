"""Keeping clear of divergence, at the start of a search and at its end."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.run.tuning.objective import Point, inflation_of
from jaxda.run.tuning.searches import Evaluate
from jaxda.run.tuning.space import Space, Vector


def finite_start(evaluate: Evaluate, space: Space) -> Point | None:
    """The initial point or, if its run diverges, the nearest one along an axis that does not."""
    u = space.encode(space.initial)
    axes = [np.arange(len(u)) == k for k in np.flatnonzero(space.is_scalar)]
    moves = (size * axis for size, axis in itertools.product([0.2, -0.2, 1, -1, 3, -3], axes))
    points = (evaluate(space.clip(u + move)) for move in itertools.chain([0.0], moves))
    return next((point for point in points if np.isfinite(point.loss)), None)


def inflating_direction(build: Callable, space: Space, u: Vector) -> Vector:
    """The move that raises the filter's log inflation by 1, or zero if no parameter does."""

    def log_inflation(u: jax.Array) -> jax.Array:
        inflation = inflation_of(build(space.params(u))[0])
        return jnp.log(1.0 if inflation is None else inflation)

    slope = np.asarray(jax.jit(jax.grad(log_inflation))(u), float)
    return slope / (slope @ slope) if slope.any() else slope


def with_margin(
    held_out: Callable[..., Point],
    space: Space,
    path: list[Point],
    inflating: Vector,
    margin: float,
    slack: float,
) -> tuple[Point, bool]:
    """A point near the best of `path` that is clear of the edge, and whether one was found.

    The likelihood peaks where the filter has only just enough spread to keep the truth. So the
    inflation is raised until the filter would keep it with `margin` less: under keys that the
    search never saw, no loss may then exceed the best by `slack`. Any other number moves away from
    a side that goes non-finite within `margin` of it. Failing that, it goes back along the path.
    """
    best = min(path, key=lambda point: point.loss)
    away = np.zeros(len(best.u))
    for k in np.flatnonzero(space.is_scalar & (inflating == 0)) if margin else ():
        for side in (1, -1):
            nearby = space.clip(best.u + side * margin * (np.arange(len(away)) == k))
            away[k] -= side * margin * np.isinf(held_out(nearby).loss)
    deflation = np.exp(-margin) if inflating.any() else 1.0
    raises = margin * np.array([0, 1 / 3, 2 / 3, 1, 1.5, 2, 3]) if deflation < 1 else [0]
    candidates = [(best.u + away + size * inflating, best.loss) for size in raises]
    earlier = {point.loss: point.u for point in path if point.loss > best.loss}
    candidates += [(earlier[loss], loss) for loss in sorted(earlier)[:10]]
    for u, loss in candidates:
        if held_out(space.clip(u), deflation=deflation).losses.max() <= loss + slack:
            point = held_out(space.clip(u))
            if point.losses.max() <= loss + slack:
                return point, True
    return best, False
