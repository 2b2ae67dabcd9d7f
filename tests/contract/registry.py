"""Every filter joins the contract suite through an `ENTRIES` list in a file under `entries/`."""

import dataclasses
import importlib
from collections.abc import Callable
from pathlib import Path

import jaxda as da

N, M = 6, 3  # the sizes of the state and of a row of observations, in every contract problem
EVERYTHING = (
    "mean", "std", "forecast_mean", "forecast_std", "innovation", "innovation_std", "log_likelihood"
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Limit:
    """Settings under which a filter equals the Kalman filter on a linear system.

    The prior is an `Ensemble` of full rank. `build(cov)` is given the covariance that the first
    analysis should start from.
    """

    build: Callable
    outputs: tuple[str, ...] = EVERYTHING
    cycles: int | None = None  # where it holds for the first few cycles only
    model_error: bool = True
    static: bool = False  # the model is the identity
    gaussian_prior: bool = False  # give the same prior as a `Gaussian`, for the filter to draw from
    tolerance: float = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """A filter at ordinary settings. `build(**settings)` must take traced real-valued settings."""

    name: str
    build: Callable
    limit: Limit
    settings: dict = dataclasses.field(default_factory=dict)
    linear: bool = False  # it refuses nonlinear systems
    keeps_forecast: bool = True  # False where an update truncates or projects, even with no data
    inverts: tuple[str, ...] = ()  # "model_error" or "prior_var", if it cannot be zero


def taper(half_width):
    return da.GaspariCohn(half_width, max_half_width=1.5)


def no_taper():
    """So wide that every weight is 1 to rounding."""
    return da.GaspariCohn(1e9)


def entries():
    files = sorted((Path(__file__).parent / "entries").glob("*.py"))
    modules = (importlib.import_module(f"tests.contract.entries.{file.stem}") for file in files)
    return [entry for module in modules for entry in module.ENTRIES]
