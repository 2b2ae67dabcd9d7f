"""The Lorenz-96 experiment of Sakov and Oke (2008), with figures as DAPPER 1.8 lists them."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin, about_climatology
from jaxda.core.geometry import Grid
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.ensemble.eakf import EAKF
from jaxda.filters.ensemble.enkf import DEnKF, EnKF
from jaxda.filters.ensemble.etkf import ETKF, LETKF
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.kalman.oi import OI
from jaxda.models.lorenz import Lorenz96
from jaxda.run.simulate import simulate

SAKOV, BOCQUET, DAPPER = "Sakov and Oke 2008", "Bocquet et al. 2015", "DAPPER"
SYSTEM = System(Lorenz96(), Select(np.arange(40)), obs_error=1.0, geometry=Grid(40, periodic=True))


def generate(key: PRNGKeyArray, cycles: int, steps: int = 1) -> Twin:
    """Every variable is observed, every `steps` steps of 0.05."""
    prior, (truth_key, key) = Gaussian(np.eye(40)[0], 0.001), jax.random.split(key)
    truth, obs = simulate(SYSTEM, prior, 0.05 * steps * np.arange(1, cycles + 1), key=truth_key)
    return Twin(SYSTEM, prior, truth, obs, key)


def rotated(members: int, inflation: float, **more: float) -> dict:
    """The settings of a square-root filter with random rotations."""
    return {"members": members, "inflation": inflation, "rotate": True, **more}


METHODS = (
    Method("EnKF", EnKF, {"members": 40, "inflation": 1.06}, 0.22, SAKOV),
    Method("EnKF-28", EnKF, {"members": 28, "inflation": 1.08}, 0.24, SAKOV, default=False),
    Method("DEnKF", DEnKF, {"members": 40, "inflation": 1.01}, 0.18, SAKOV),
    Method("ETKF", ETKF, rotated(24, 1.013), 0.18, SAKOV),
    Method("ETKF-20", ETKF, rotated(20, 1.04), 0.20, BOCQUET, default=False),
    Method("EAKF", EAKF, rotated(28, 1.02), 0.18, DAPPER, default=False),
    Method("EAKF-local", EAKF, rotated(7, 1.07, half_width=10.92), 0.23, DAPPER),
    Method("LETKF", LETKF, rotated(7, 1.04, half_width=7.28), 0.22, DAPPER),
    Method("EKF", EKF, {"inflation": 1.059}, 0.24, DAPPER),
    Method("OI", OI, {"scale": 1.0}, 0.95, DAPPER, about_climatology),
)

CASES = (
    Case(
        "lorenz96",
        "Lorenz-96, 40 variables, all observed (Sakov and Oke 2008)",
        generate,
        1001,
        400,
        METHODS,
    ),
)
