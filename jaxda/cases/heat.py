"""The heat equation under a sparse grid of sensors, after Bardsley et al. (2013)."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle
from jaxda.filters.kalman.kf import KF
from jaxda.filters.krylov.kalman import CGKF, LBFGSKF
from jaxda.filters.krylov.variational import CGVKF, LBFGSVKF
from jaxda.models.heat import Heat
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNAL_TO_NOISE = 50


def sensors(x: Float[Any, "n n"], cycle: Cycle | None = None) -> Float[Array, " m"]:
    """A weighted mean of 3 × 3 nodes in each block of 8 × 8."""
    blocks = x.reshape(len(x) // 8, 8, -1, 8)
    rows = blocks[:, 2] + 2 * blocks[:, 3] + blocks[:, 4]
    return (rows[..., 2] + 2 * rows[..., 3] + rows[..., 4]).ravel() / 16


def generate(n: int, key: PRNGKeyArray, cycles: int) -> Twin:
    """The filters start cold and sure of it, miss the source, and overstate both errors."""
    model, keys = Heat(n), jax.random.split(key)
    u, v = np.meshgrid(*[model.spacing * np.arange(1, n + 1)] * 2, indexing="ij")
    start = np.exp(-((u - 0.5) ** 2) - (v - 0.5) ** 2)
    source = 0.75 * np.exp(-((u - 2 / 9) ** 2 + (v - 2 / 9) ** 2) / 0.1**2)
    q, r = (np.mean(field**2) / SIGNAL_TO_NOISE for field in (start, sensors(start)))
    nature = System(Heat(n, source=source), sensors, model_error=0.25 * q, obs_error=0.64 * r)
    times = model.dt * np.arange(1, cycles + 1)
    truth, obs = simulate(nature, Gaussian(start, 0.0), times, key=keys[0])
    grid = Grid((n, n), spacing=model.spacing)
    system = System(model, sensors, model_error=q, obs_error=r, geometry=grid)
    return Twin(system, Gaussian(np.zeros((n, n)), 0.0), truth, obs, keys[1])


def figure(twin: Twin, results: dict[str, Result]) -> "Figure":
    """Every filter's error, over the last truth and the first filter's estimate of it."""
    from matplotlib.figure import Figure

    from jaxda import plot

    picture = Figure(figsize=(9, 7), layout="constrained")
    axes = picture.subplot_mosaic([["error", "error"], ["truth", "estimate"]])
    for label, result in results.items():
        plot.error(result, twin.truth, label=label, ax=axes["error"])
    label, result = next(iter(results.items()))
    truth, grid = np.asarray(twin.truth[-1]), twin.system.geometry
    assert grid is not None
    style = {"cmap": "inferno", "vmin": truth.min(), "vmax": truth.max()}
    plot.field(truth, grid, label="truth", ax=axes["truth"], **style)
    plot.field(result.mean[-1], grid, label=label, ax=axes["estimate"], **style)
    return picture


def krylov_methods(iterations: int) -> tuple[Method, ...]:
    """The four Krylov filters as they were published: stopping early, at an absolute tolerance."""
    settings = {"iterations": iterations, "rtol": 0.0, "atol": 1e-6, "fill": False}
    return tuple(Method(kind.__name__, kind, settings) for kind in (CGKF, CGVKF, LBFGSKF, LBFGSVKF))


def _case(n: int, *more: Method) -> Case:
    summary = f"The heat equation on {n} × {n} nodes, for the Krylov filters"
    methods = (*krylov_methods(40), *more)
    return Case(f"heat{n}", summary, functools.partial(generate, n), 100, 50, methods, figure)


CASES = (_case(32, Method("KF", KF)), _case(128))
