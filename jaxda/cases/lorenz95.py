"""Lorenz's 40-variable model, partly observed, with forecast skill: Bardsley et al. (2013)."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.cases.heat import krylov_methods
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.core.time.cycle import Cycle
from jaxda.filters.kalman.kf import EKF
from jaxda.models.lorenz import Lorenz96
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLIMATE_STD = 3.6414723
INTERVAL, LEAD = 0.05, 20  # a cycle stands for six hours, so the lead is five days
MODEL = Lorenz96(40, dt=0.025)
NATURE = System(
    MODEL,
    Select(np.flatnonzero(np.arange(40) % 5 >= 2)),
    obs_error=(0.15 * CLIMATE_STD) ** 2,
    geometry=Grid(40, periodic=True),
)


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """The truth has no noise, and is spun up from near rest for at least 2,920 steps."""
    keys = jax.random.split(key, 3)
    rest = Gaussian(8 + 0.008 * np.eye(40)[19], 0.0)
    spun = simulate(NATURE, rest, np.arange(1.0, 400), key=keys[0])[0][72:]
    start, times = jax.random.choice(keys[0], spun), INTERVAL * np.arange(1, cycles + 1)
    truth, obs = simulate(NATURE, Gaussian(start, 0.0), times, key=keys[1])
    system = NATURE.replace(model_error=(0.05 * CLIMATE_STD) ** 2)
    return Twin(system, Gaussian(np.ones(40), 1.0), truth, obs, keys[2])


@jax.jit
def forecast_error(mean: Float[Array, "T n"], truth: Float[Array, "T n"]) -> Float[Array, " lead"]:
    """The RMS error of free forecasts at leads of 0 to 20 cycles, relative to the climate's spread.

    They start from every fourth analysis, from the 64th on or, in a short run, the middle one. A
    run that is too short for that gives NaN.
    """
    starts = np.arange(min(63, len(mean) // 2), len(mean) - LEAD, 4)
    interval = jnp.asarray(INTERVAL)
    cycle = Cycle(0 * interval, interval, interval, jnp.zeros(0), max_dt=INTERVAL, even=True)

    def advance(states: Float[Array, "k n"], lead: Array) -> tuple[Array, Array]:
        error = jnp.sqrt(jnp.mean((states - truth[starts + lead]) ** 2))
        return jax.vmap(lambda x: MODEL(x, cycle))(states), error

    return jax.lax.scan(advance, mean[starts], jnp.arange(LEAD + 1))[1] / CLIMATE_STD


def skill(twin: Twin, result: Result) -> float:
    """The relative error of five-day forecasts. Lower is better."""
    return float(forecast_error(result.mean, twin.truth)[-1])


def figure(twin: Twin, results: dict[str, Result]) -> "Figure":
    """Every filter's analysis error over time, and its forecasts' error over their lead."""
    from matplotlib.figure import Figure

    from jaxda import plot

    picture = Figure(figsize=(9, 7), layout="constrained")
    top, bottom = picture.subplots(2)
    for label, result in results.items():
        plot.error(result, twin.truth, label=label, ax=top)
        bottom.plot(np.arange(LEAD + 1) / 4, forecast_error(result.mean, twin.truth), label=label)
    bottom.legend(fontsize="small")
    bottom.set(xlabel="lead (days)", ylabel="forecast error / climatological std")
    return picture


CASES = (
    Case(
        "lorenz95",
        "Lorenz's 40 variables, 24 observed: the Krylov filters and their forecast skill",
        generate,
        1000,
        100,
        (Method("EKF", EKF), *krylov_methods(50)),
        figure,
        {"5-day error": skill},
    ),
)
