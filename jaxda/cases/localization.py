"""On Lorenz-96, a Kalman filter of rank 10 fails without localization and works with it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.cases.lorenz96 import SYSTEM
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.priors import Gaussian
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.kalman.rrkf import RRKF
from jaxda.filters.kalman.sekf import SEKF
from jaxda.run.simulate import simulate


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """The truth is spun up for 1,000 steps, and the prior is a unit error away from it."""
    keys = jax.random.split(key, 4)
    start = simulate(SYSTEM, Gaussian(np.full(40, 8.0), 1.0), [50.0], key=keys[0])[0][0]
    truth, obs = simulate(
        SYSTEM, Gaussian(start, 0.0), 0.05 * np.arange(1, cycles + 1), key=keys[1]
    )
    return Twin(SYSTEM, Gaussian(Gaussian(start, 1.0).sample(keys[2]), 1.0), truth, obs, keys[3])


def random_factor(twin: Twin, settings: dict[str, Any]) -> tuple[Twin, dict[str, Any]]:
    """Start from a random factor whose expected covariance is the prior's."""
    rank = settings["rank"]
    factor = LowRank(jax.random.normal(twin.key, (40, rank)) / rank**0.5)
    return dataclasses.replace(twin, prior=Gaussian(twin.prior.mean, factor)), settings


def _reduced(label: str, rank: int, **more: Any) -> Method:
    return Method(label, RRKF, {"rank": rank, "inflation": 1.05, **more}, prepare=random_factor)


METHODS = (
    Method("EKF", EKF, {"inflation": 1.05}),
    Method("SEKF", SEKF, {"background": 0.3}),
    _reduced("RRKF-20", 20),
    _reduced("RRKF-10", 10),
    _reduced("RRKF-domain", 10, half_width=5.0, localize="domain"),
    _reduced("RRKF-covariance", 10, half_width=5.0, localize="covariance"),
)

CASES = (
    Case(
        "localization",
        "Lorenz-96: a small rank fails without localization and works with it",
        generate,
        1000,
        200,
        METHODS,
    ),
)
