"""Lorenz-96 with noise in its tendency, seen as (x + v)² by sensors that move at random.

The experiment is that of Padilla and Rowley (2010). They give no α, β or κ; α = 0.7 was chosen
because it gives the ranks that they describe.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.core.operators import NonAdditive
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.unscented.adaptive import AdaptiveUKF
from jaxda.filters.unscented.analysis import UnscentedInfo
from jaxda.filters.unscented.ukf import UKF
from jaxda.models.lorenz import Lorenz96
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE, SENSORS, STEP = 40, 20, 0.05
FULL_RUNS = 1 + 2 * (SIZE + SIZE)  # a pair for each element of the state and of the model's noise


class NoisyLorenz96(eqx.Module):
    """Lorenz-96 with a noise added to its forcing, and held over the cycle."""

    dt: float = eqx.field(static=True, default=STEP)

    def __call__(self, x: Float[Array, " n"], w: Float[Array, " n"], cycle: Cycle) -> Array:
        return Lorenz96(SIZE, 8.0 + w, self.dt)(x, cycle)


def squares(x: Float[Array, " n"], v: Float[Array, " m"], cycle: Cycle) -> Float[Array, " m"]:
    """What the sensors read at this cycle's sites."""
    assert cycle.locations is not None
    return (x[cycle.locations[:, 0].astype(int)] + v) ** 2


def system(model_std: float, obs_std: float, dt: float = STEP) -> System:
    """The system with noises of these standard deviations. A shorter `dt` makes it costlier."""
    return System(
        NonAdditive(NoisyLorenz96(dt), np.full(SIZE, model_std**2)),
        NonAdditive(squares, np.full(SENSORS, obs_std**2)),
        geometry=Grid(SIZE, periodic=True),
    )


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """A cycle is two steps. The truth draws its noise at each, and the filters assume twice it."""
    keys, steps = jax.random.split(key, 5), 2 * cycles
    spin_up = System(Lorenz96(), np.eye(1, SIZE))
    start = simulate(spin_up, Gaussian(np.full(SIZE, 8.0), 1.0), [1000 * STEP], key=keys[0])[0][0]
    sites = np.argsort(jax.random.uniform(keys[1], (steps, SIZE)))[:, :SENSORS, None]
    times = STEP * np.arange(1, steps + 1)
    truth, obs = simulate(
        system(0.01, 0.1), Gaussian(start, 0.0), times, key=keys[2], locations=sites
    )
    prior = Gaussian(Gaussian(start, 4e-4).sample(keys[3]), 4e-4)
    return Twin(system(0.02, 0.2), prior, truth[1::2], obs[1::2], keys[4])


def figure(twin: Twin, results: dict[str, Result]) -> "Figure":
    """The errors over time, above the adaptive filters' ranks."""
    from matplotlib.figure import Figure

    from jaxda import plot

    picture = Figure(figsize=(9, 7), layout="constrained")
    top, bottom = picture.subplots(2, sharex=True)
    for label, result in results.items():
        plot.error(result, twin.truth, label=label, ax=top)
        if hasattr(result.info, "rank"):
            color = top.lines[-1].get_color()
            bottom.step(result.times, result.info.rank, color=color, lw=1, label=label)
    top.set_xlabel("")
    bottom.axhline(SIZE, color="k", linestyle="--", lw=1, label="full rank")
    top.set_title(CASES[0].summary, fontsize="medium")
    bottom.set(xlabel="time", ylabel="rank of the state's covariance", ylim=(0, SIZE + 2))
    bottom.legend(fontsize="small")
    return picture


def _mean_of(name: str, full: float = np.nan) -> Any:
    """A score: a diagnostic's mean, which is `full` in the UKF if that does not report it."""

    def score(twin: Twin, result: Result) -> float:
        default = full if isinstance(result.info, UnscentedInfo) else np.nan
        series = getattr(result.info, name, np.full(len(twin.obs), default))
        return float(np.asarray(series)[CASES[0].scored(len(twin.obs))].mean())

    return score


ADAPTIVE = {"threshold": 0.999, "model_threshold": 0.8, "obs_threshold": 0.999, "min_rank": 16}

METHODS = (
    Method("UKF", UKF, {"alpha": 0.7}),
    Method("AdaptiveUKF", AdaptiveUKF, {"alpha": 0.7, **ADAPTIVE}),
    Method("EKF", EKF, default=False),
)

CASES = (
    Case(
        "squared",
        "Lorenz-96 seen as (x + v)² by moving sensors (Padilla and Rowley 2010)",
        generate,
        1000,
        100,
        METHODS,
        figure,
        {
            "NIS": _mean_of("nis"),
            "rank": _mean_of("rank", SIZE),
            "runs": _mean_of("model_runs", FULL_RUNS),
        },
    ),
)
