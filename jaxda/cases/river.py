"""A contaminant in a river and its bed, in the manner of Treebushny and Madsen (2003)."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.observations import Observations
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.kalman.kf import KF
from jaxda.filters.rrsqrt.filter import RRSQRT
from jaxda.models.river import River
from jaxda.run.assimilate import assimilate
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELLS, UNIT = 100, 1e-3  # the state holds the bed's activity in a unit 1,000 times too large
SCALING = {"dissolved": 1.0, "sediment": 1 / UNIT}


def river(unit: float = UNIT) -> System:
    """Five bumps of noise in the water and five in the bed, seen by three sensors and two."""
    places = (np.arange(CELLS)[:, None] + 0.5) / CELLS - 0.2 * np.arange(5)
    water, bed = (np.exp(-(((places - first) / 0.03) ** 2) / 2) for first in (0.05, 0.15))
    noise = np.block([[water, 0 * bed], [0 * water, 0.3 * unit * bed]])
    return System(
        River(CELLS, sediment_scale=unit),
        Select([24, 49, 74, CELLS + 34, CELLS + 74]),
        model_error=LowRank(noise),
        obs_error=[1, 1, 1, unit**2, unit**2],
    )


def generate(key: PRNGKeyArray, cycles: int, unit: float = UNIT) -> Twin:
    """A cycle is one step of ten minutes, and every sixth is observed."""
    system, keys, steps = river(unit), jax.random.split(key), np.arange(1, cycles + 1)
    prior = Gaussian({name: np.zeros(CELLS) for name in SCALING}, 0.0)
    truth, obs = simulate(system, prior, 600.0 * steps, key=keys[0])
    values = np.where(steps[:, None] % 6 == 0, obs.values, np.nan)
    return Twin(system, prior, truth, Observations(obs.times, values), keys[1])


def covariance_errors(
    cov: Float[np.ndarray, "n n"], exact: Float[np.ndarray, "n n"]
) -> dict[str, float]:
    """The error of `cov` in percent: of the trace, in Frobenius' norm, and in that of the bed."""
    error, bed = np.asarray(exact) - np.asarray(cov), np.s_[CELLS:, CELLS:]
    return {
        "trace %": 100 * float(np.trace(error) / np.trace(exact)),
        "norm %": 100 * float(np.linalg.norm(error) / np.linalg.norm(exact)),
        "bed norm %": 100 * float(np.linalg.norm(error[bed]) / np.linalg.norm(exact[bed])),
    }


def _against_kalman(measure: str, twin: Twin, result: Result) -> float:
    try:
        cov = result.state.cov
    except TypeError:  # the filter keeps no covariance
        return np.nan
    exact = assimilate(KF(), twin.system, twin.prior, twin.obs, save=[]).state.cov
    return covariance_errors(cov, exact)[measure]


def figure(twin: Twin, results: dict[str, Result]) -> "Figure":
    """The last estimate along the river, and its standard deviation, in the water and the bed."""
    from matplotlib.figure import Figure

    picture = Figure(figsize=(10, 6), layout="constrained")
    for name, (left, right) in zip(SCALING, picture.subplots(2, 2, sharex=True), strict=True):
        left.plot(twin.truth[name][-1], "k:", label="truth")
        for label, result in results.items():
            left.plot(result.mean[name][-1], lw=1, label=label)
            right.plot(result.std[name][-1], lw=1)
        left.set(xlabel="km", ylabel=name)
        right.set(xlabel="km", ylabel=f"{name}: std")
    picture.axes[0].legend(fontsize="small")
    return picture


METHODS = (
    Method("KF", KF),
    Method("RRSQRT", RRSQRT, {"rank": 20, "scaling": SCALING}),
    Method("RRSQRT-lanczos", RRSQRT, {"rank": 20, "scaling": SCALING, "truncation": "lanczos"}),
    Method("RRSQRT-auto", RRSQRT, {"rank": 20, "scaling": "auto"}),
    Method("RRSQRT-unscaled", RRSQRT, {"rank": 20}),
)
MEASURES = ("trace %", "norm %", "bed norm %")

CASES = (
    Case(
        "river",
        "A contaminant in a river and its bed: RRSQRT's truncations against the Kalman filter",
        generate,
        300,
        100,
        METHODS,
        figure,
        {measure: functools.partial(_against_kalman, measure) for measure in MEASURES},
    ),
)
