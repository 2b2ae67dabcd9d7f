"""The Lorenz-63 experiment of Sakov, Oliver and Bertino (2012), with DAPPER 1.8's figures."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin, about_climatology
from jaxda.cases.lorenz96 import DAPPER, rotated
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.ensemble.enkf import EnKF
from jaxda.filters.ensemble.etkf import ETKF
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.kalman.oi import OI
from jaxda.models.lorenz import Lorenz63
from jaxda.run.simulate import simulate


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """All three variables are observed, every 25 steps of 0.01."""
    system = System(Lorenz63(), Select(np.arange(3)), obs_error=2.0)
    prior, (truth_key, key) = Gaussian([1.509, -1.531, 25.46], 2.0), jax.random.split(key)
    truth, obs = simulate(system, prior, 0.25 * np.arange(1, cycles + 1), key=truth_key)
    return Twin(system, prior, truth, obs, key)


METHODS = (
    Method("ETKF", ETKF, rotated(10, 1.02), 0.60, DAPPER),
    Method("ETKF-3", ETKF, {"members": 3, "inflation": 1.30}, 0.80, DAPPER, default=False),
    Method("EnKF", EnKF, {"members": 10, "inflation": 1.04}, 0.65, DAPPER),
    Method("EnKF-100", EnKF, {"members": 100, "inflation": 1.01}, 0.56, DAPPER, default=False),
    Method("EKF", EKF, {"inflation": 1.91}, 0.92, DAPPER),
    Method("OI", OI, {"scale": 1.0}, 1.25, DAPPER, about_climatology),
)

CASES = (
    Case(
        "lorenz63",
        "Lorenz-63, observed every 0.25 (Sakov, Oliver and Bertino 2012)",
        generate,
        1001,
        64,
        METHODS,
    ),
)
