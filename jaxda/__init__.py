"""Differentiable data assimilation on JAX. The names listed here are the public interface."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxda import bases, metrics, models
from jaxda.core.blackbox import BlackBox
from jaxda.core.covariance.kinds import Dense, Diagonal, LowRank
from jaxda.core.covariance.spectral import Spectral
from jaxda.core.cycle import Cycle
from jaxda.core.errors import ConvergenceWarning, DivergenceError
from jaxda.core.geometry import Grid, LatLon, Points
from jaxda.core.interpolate import Interpolate
from jaxda.core.observations import Observations
from jaxda.core.operators import NonAdditive, PerUnitTime, Select
from jaxda.core.priors import Ensemble, Gaussian
from jaxda.core.system import System
from jaxda.filters.ensemble.eakf import EAKF
from jaxda.filters.ensemble.enkf import DEnKF, EnKF
from jaxda.filters.ensemble.etkf import ETKF, LETKF
from jaxda.filters.kalman.kf import EKF, KF
from jaxda.filters.kalman.oi import OI
from jaxda.filters.kalman.rrkf import RRKF
from jaxda.filters.kalman.sekf import SEKF
from jaxda.filters.protocol import AbstractFilter
from jaxda.localization.taper import GaspariCohn
from jaxda.models.ode import ODE
from jaxda.run.assimilate import assimilate, forecast
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

if TYPE_CHECKING:
    from jaxda import cases, io, plot

__version__ = "0.1.0"
__all__ = [
    "EAKF",
    "EKF",
    "ETKF",
    "KF",
    "LETKF",
    "ODE",
    "OI",
    "RRKF",
    "SEKF",
    "AbstractFilter",
    "BlackBox",
    "ConvergenceWarning",
    "Cycle",
    "DEnKF",
    "Dense",
    "Diagonal",
    "DivergenceError",
    "EnKF",
    "Ensemble",
    "GaspariCohn",
    "Gaussian",
    "Grid",
    "Interpolate",
    "LatLon",
    "LowRank",
    "NonAdditive",
    "Observations",
    "PerUnitTime",
    "Points",
    "Result",
    "Select",
    "Spectral",
    "System",
    "assimilate",
    "bases",
    "cases",
    "forecast",
    "io",
    "metrics",
    "models",
    "plot",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("cases", "io", "plot"):  # on first use, as some of them load pandas or matplotlib
        return importlib.import_module(f"jaxda.{name}")
    raise AttributeError(f"module 'jaxda' has no attribute {name!r}")
