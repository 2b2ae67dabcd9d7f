"""What a filter of your own is built from.

A subclass of `AbstractEnsembleFilter` gives only its analysis. A subclass of `AbstractFlatFilter`
also gives its own estimate and forecast.
"""

from jaxda.analysis.domain import transform_analysis
from jaxda.analysis.evidence import Analysis, Evidence
from jaxda.analysis.gain import gain_analysis, tapered_sqrt_analysis
from jaxda.analysis.info import Info
from jaxda.analysis.serial import serial_analysis
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.flat import FlatSystem
from jaxda.core.measurement import Measurement
from jaxda.filters.base import AbstractFlatFilter
from jaxda.filters.ensemble.base import AbstractEnsembleFilter
from jaxda.filters.ensemble.inflation import AbstractInflation
from jaxda.filters.state import AbstractEstimate, Factored, Members, Moments, State

__all__ = [
    "AbstractCovariance",
    "AbstractEnsembleFilter",
    "AbstractEstimate",
    "AbstractFlatFilter",
    "AbstractInflation",
    "Analysis",
    "Evidence",
    "Factored",
    "FlatSystem",
    "Info",
    "Measurement",
    "Members",
    "Moments",
    "State",
    "gain_analysis",
    "serial_analysis",
    "tapered_sqrt_analysis",
    "transform_analysis",
]
