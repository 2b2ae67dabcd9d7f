"""The Lorenz-96 experiment of Sakov and Oke (2008), with figures as DAPPER 1.8 lists them."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin, about_climatology, climatology
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.space.geometry import Grid
from jaxda.core.system import System
from jaxda.filters.ensemble.eakf import EAKF
from jaxda.filters.ensemble.enkf import DEnKF, EnKF
from jaxda.filters.ensemble.etkf import ETKF, LETKF
from jaxda.filters.ensemble.finite_size import EnKFN
from jaxda.filters.ensemble.inflation import RTPP, RTPS, AdaptiveInflation
from jaxda.filters.ensemble.iterative import IEnKS
from jaxda.filters.ensemble.particle import ParticleFilter
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.kalman.oi import OI
from jaxda.filters.variational.var3d import Var3D
from jaxda.filters.variational.var4d import Var4D
from jaxda.models.lorenz import Lorenz96
from jaxda.run.simulate import simulate

SAKOV, BOCQUET, DAPPER = "Sakov and Oke 2008", "Bocquet et al. 2015", "DAPPER"
ITERATIVE, WINDOWED = "Sakov et al. 2012", "Bocquet and Sakov 2013"
SYSTEM = System(Lorenz96(), Select(np.arange(40)), obs_error=1.0, geometry=Grid(40, periodic=True))


def generate(key: PRNGKeyArray, cycles: int, steps: int = 1) -> Twin:
    """Every variable is observed, every `steps` steps of 0.05."""
    prior, (truth_key, key) = Gaussian(np.eye(40)[0], 0.001), jax.random.split(key)
    truth, obs = simulate(SYSTEM, prior, 0.05 * steps * np.arange(1, cycles + 1), key=truth_key)
    return Twin(SYSTEM, prior, truth, obs, key)


def generate_biased(key: PRNGKeyArray, cycles: int) -> Twin:
    """The filters' model has a forcing of 7, where the truth's has 8."""
    system = SYSTEM.replace(dynamics=Lorenz96(forcing=7.0))
    return dataclasses.replace(generate(key, cycles), system=system)


def rotated(members: int, inflation: float, **more: float) -> dict:
    """The settings of a square-root filter with random rotations."""
    return {"members": members, "inflation": inflation, "rotate": True, **more}


def particles(label: str, members: int, jitter: float, threshold: float, rmse: float) -> Method:
    """A particle filter with DAPPER's figure."""
    settings = {"members": members, "jitter": jitter, "threshold": threshold}
    return Method(label, ParticleFilter, settings, rmse, DAPPER, default=False)


def _finite_size(label: str, published: float, source: str, **settings: Any) -> Method:
    return Method(label, EnKFN, settings, published, source, default=label == "EnKFN")


def _var4d(label: str, window: int, variance: float, published: float) -> Method:
    """These figures reproduce with a multiple of the identity, and not of the climatology."""
    settings = {"background": variance, "window": window, "shift": 1}
    return Method(label, Var4D, settings, published, WINDOWED, default=label == "4D-Var")


def _inflated(label: str, rule: Any = None, **own: float) -> Method:
    """The LETKF with an inflation of its own, or with `rule(**own)`."""

    def prepare(twin: Twin, settings: dict[str, Any]) -> tuple[Twin, dict[str, Any]]:
        inflation = rule(**{name: settings.pop(name) for name in own})
        return twin, {"inflation": inflation} | settings

    settings = {"members": 10, "half_width": 5.0, **own}
    return Method(label, LETKF, settings, prepare=None if rule is None else prepare)


METHODS = (
    Method("EnKF", EnKF, {"members": 40, "inflation": 1.06}, 0.22, SAKOV),
    Method("EnKF-28", EnKF, {"members": 28, "inflation": 1.08}, 0.24, SAKOV, default=False),
    Method("DEnKF", DEnKF, {"members": 40, "inflation": 1.01}, 0.18, SAKOV),
    Method("ETKF", ETKF, rotated(24, 1.013), 0.18, SAKOV),
    Method("ETKF-20", ETKF, rotated(20, 1.04), 0.20, BOCQUET, default=False),
    Method("EAKF", EAKF, rotated(28, 1.02), 0.18, DAPPER, default=False),
    Method("EAKF-local", EAKF, rotated(7, 1.07, half_width=10.92), 0.23, DAPPER),
    Method("LETKF", LETKF, rotated(7, 1.04, half_width=7.28), 0.22, DAPPER),
    _finite_size("EnKFN", 0.21, DAPPER, members=24, certainty=1.0, rotate=True),
    _finite_size("EnKFN-certain", 0.18, DAPPER, members=24, certainty=2.0, rotate=True),
    _finite_size("EnKFN-20", 0.24, BOCQUET, members=20, certainty=1.0),
    _finite_size("EnKFN-20-certain", 0.19, BOCQUET, members=20, certainty=2.0),
    Method("EKF", EKF, {"inflation": 1.059}, 0.24, DAPPER),
    Method("3D-Var", Var3D, {"scale": 0.02}, 0.41, DAPPER, climatology, default=False),
    Method("OI", OI, {"scale": 1.0}, 0.95, DAPPER, about_climatology),
    Method("climatology", OI, {"scale": 0.0}, 3.6, DAPPER, about_climatology, default=False),
    particles("PF", 3000, 0.7, 0.5, 0.26),
)
EVERY_4 = (
    Method("IEnKS", IEnKS, {"members": 20, "window": 4, "certainty": 2.0}, 0.31, WINDOWED),
    _var4d("4D-Var", 4, 0.02, 0.37),
    _var4d("4D-Var-6", 6, 0.015, 0.33),
    _var4d("4D-Var-2", 2, 0.1, 0.39),
    _var4d("4D-Var-1", 1, 0.2, 0.46),
)
EVERY_12 = (
    Method("IEnKS", IEnKS, rotated(25, 1.2, window=1), 0.46, ITERATIVE),
    Method("EnKFN", EnKFN, {"members": 25, "rotate": True}),
)
BIASED = (
    _inflated("adaptive", AdaptiveInflation),
    _inflated("fixed", inflation=1.14),
    _inflated("RTPS", RTPS, weight=0.9),
    _inflated("RTPP", RTPP, weight=0.85),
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
    Case(
        "lorenz96-every4",
        "Lorenz-96, observed every 4 steps (Bocquet and Sakov 2013)",
        partial(generate, steps=4),
        1001,
        100,
        EVERY_4,
    ),
    Case(
        "lorenz96-every12",
        "Lorenz-96, observed every 12 steps (Sakov, Oliver and Bertino 2012)",
        partial(generate, steps=12),
        1001,
        34,
        EVERY_12,
    ),
    Case(
        "lorenz96-biased",
        "Lorenz-96 with a forcing of 7 for 8: the LETKF with each kind of inflation",
        generate_biased,
        1001,
        400,
        BIASED,
    ),
)
