"""The Kuramoto-Sivashinsky experiment of Bocquet and Farchi (2019), as DAPPER 1.8 lists it."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin, about_climatology
from jaxda.cases.lorenz96 import DAPPER, rotated
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.filters.ensemble.etkf import ETKF, LETKF
from jaxda.filters.kalman.oi import OI
from jaxda.models.kuramoto import KuramotoSivashinsky
from jaxda.run.simulate import simulate

SOURCE = "Bocquet and Farchi 2019"
SYSTEM = System(
    KuramotoSivashinsky(), Select(np.arange(128)), obs_error=1.0, geometry=Grid(128, periodic=True)
)


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """Every point is observed, every two steps of 0.5. Distances count grid points."""
    angles, (truth_key, key) = 2 * np.pi * np.arange(1, 129) / 128, jax.random.split(key)
    wave = Gaussian(np.cos(angles) * (1 + np.sin(angles)), 0.0)
    prior = Gaussian(simulate(SYSTEM, wave, [150.0], key=key)[0][0], 0.001)
    truth, obs = simulate(SYSTEM, prior, np.arange(1.0, cycles + 1), key=truth_key)
    return Twin(SYSTEM, prior, truth, obs, key)


METHODS = (
    Method("LETKF-4", LETKF, rotated(4, 1.11, half_width=15.0), 0.18, SOURCE, default=False),
    Method("LETKF", LETKF, rotated(6, 1.06, half_width=25.0), 0.14, SOURCE),
    Method("LETKF-16", LETKF, rotated(16, 1.02, half_width=51.0), 0.11, SOURCE, default=False),
    Method("ETKF-13", ETKF, rotated(13, 1.60), 0.5, DAPPER, default=False),
    Method("ETKF", ETKF, rotated(20, 1.03), 0.115, DAPPER),
    Method("OI", OI, {"scale": 1.0}, 0.5, DAPPER, about_climatology),
    Method("climatology", OI, {"scale": 0.0}, 1.3, DAPPER, about_climatology, default=False),
)

CASES = (
    Case(
        "kuramoto",
        "Kuramoto-Sivashinsky, 128 points, all observed (Bocquet and Farchi 2019)",
        generate,
        20001,
        2000,
        METHODS,
    ),
)
