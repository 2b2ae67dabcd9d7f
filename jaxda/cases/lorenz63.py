"""The Lorenz-63 experiment of Sakov, Oliver and Bertino (2012), with DAPPER 1.8's figures."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin, about_climatology, climatology
from jaxda.cases.lorenz96 import DAPPER, particles, rotated
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.ensemble.enkf import EnKF
from jaxda.filters.ensemble.etkf import ETKF
from jaxda.filters.ensemble.finite_size import EnKFN
from jaxda.filters.ensemble.iterative import IEnKS
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.kalman.oi import OI
from jaxda.filters.variational.var3d import Var3D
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
    Method("EnKFN", EnKFN, {"members": 10, "rotate": True}, 0.54, DAPPER, default=False),
    Method("EnKFN-3", EnKFN, {"members": 3}, 0.60, DAPPER, default=False),
    Method("IEnKS", IEnKS, rotated(10, 1.02, window=1), 0.31, DAPPER),
    particles("PF-100", 100, 2.4, 0.3, 0.38),
    particles("PF", 800, 0.9, 0.2, 0.28),
    particles("PF-4000", 4000, 0.7, 0.05, 0.27),
    Method("EKF", EKF, {"inflation": 1.91}, 0.92, DAPPER),
    Method("3D-Var", Var3D, {"scale": 0.1}, 1.04, DAPPER, climatology, default=False),
    Method("OI", OI, {"scale": 1.0}, 1.25, DAPPER, about_climatology),
    Method("climatology", OI, {"scale": 0.0}, 7.6, DAPPER, about_climatology, default=False),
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
