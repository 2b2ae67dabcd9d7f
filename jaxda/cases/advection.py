"""Random waves that drift around a ring. They span 50 dimensions, so that rank is exact."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.filters.ensemble.enkf import EnKF
from jaxda.filters.kalman.kf import KF
from jaxda.filters.kalman.rrkf import RRKF
from jaxda.linalg.modes import hartley_modes
from jaxda.models.advection import Advection
from jaxda.run.simulate import simulate

CELLS, STEPS, WAVENUMBERS = 1000, 5, 25


def waves(variance: float) -> LowRank:
    """The covariance of a field with equal power in the longest waves, and this variance."""
    modes = hartley_modes(CELLS, np.r_[-WAVENUMBERS:0, 1 : WAVENUMBERS + 1])
    return LowRank(modes * np.sqrt(variance * CELLS / (2 * WAVENUMBERS)))


def generate(key: PRNGKeyArray, cycles: int, *, sensors: int, damping: float, noise: float) -> Twin:
    """Evenly spaced cells are observed every five steps. A step adds waves of variance `noise`."""
    added = noise * sum(damping ** (2 * k) for k in range(STEPS))  # a drift keeps their covariance
    system = System(
        Advection(CELLS, damping=damping),
        Select(np.arange(0, CELLS, CELLS // sensors)),
        model_error=waves(added) if noise else None,
        obs_error=0.01,
        geometry=Grid(CELLS, periodic=True),
    )
    prior, (truth_key, key) = Gaussian(np.zeros(CELLS), waves(0.05)), jax.random.split(key)
    truth, obs = simulate(system, prior, STEPS * np.arange(1.0, cycles + 1), key=truth_key)
    return Twin(system, prior, truth, obs, key)


EXACT = (Method("RRKF", RRKF, {"rank": 2 * WAVENUMBERS}), Method("KF", KF, default=False))

CASES = (
    Case(
        "advection",
        "Linear advection with model error, 1,000 cells, 40 observed (Raanes et al. 2015)",
        functools.partial(generate, sensors=40, damping=0.98, noise=0.01),
        100,
        12,
        (Method("EnKF", EnKF, {"members": 30, "inflation": 3.2}, 0.3, "DAPPER"), *EXACT),
    ),
    Case(
        "advection-perfect",
        "Linear advection with a perfect model, 1,000 cells, 4 observed (Evensen 2009)",
        functools.partial(generate, sensors=4, damping=1.0, noise=0.0),
        60,
        0,
        (Method("EnKF", EnKF, {"members": 100, "inflation": 1.02}), *EXACT),
    ),
)
