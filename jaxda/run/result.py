"""The outcome of a run."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.base.host import HostArray
from jaxda.core.observations import Observations
from jaxda.core.space.geometry import AbstractGeometry

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Labels:
    """The host data that a result keeps of its observations."""

    times: HostArray
    locations: HostArray | None
    names: tuple[str, ...] | None
    units: str | None

    @classmethod
    def of(cls, obs: Observations) -> "Labels":
        """The labels of `obs`."""
        return cls(obs._times, obs._locations, obs.names, obs.units)


class Result(eqx.Module):
    """A run's outputs, with time first and then the state's structure. What was not saved is None.

    Attributes:
        mean: The analysis.
        std: Its marginal standard deviations, inflation included. An ensemble divides by N - 1.
        forecast_mean: The forecast that each analysis started from.
        forecast_std: Its marginal standard deviations.
        log_likelihood: The Gaussian log density of all observed innovations, under the filter's own
            forecasts. Each filter says what stands in where the joint density is out of reach.
        rejected: With `reject=`, which observations quality control left out.
        saved: Whatever else `save=` asked for, by name.
        info: The filter's diagnostics for each cycle.
        state: The final state. As a prior, it continues the run.
        ok: Whether the run stayed finite.
        geometry: The system's.
    """

    mean: PyTree
    std: PyTree
    forecast_mean: PyTree
    forecast_std: PyTree
    log_likelihood: Float[Array, ""]
    rejected: Bool[Array, "T m"] | None
    saved: dict[str, PyTree]
    info: Any
    state: Any
    ok: Bool[Array, ""]
    geometry: AbstractGeometry | None
    _labels: Labels = eqx.field(static=True)

    @property
    def times(self) -> np.ndarray:
        """The times or dates of the cycles, as they were given."""
        return self._labels.times.array

    @property
    def innovation(self) -> Float[Array, "T m"]:
        """The observations minus their forecasts, NaN where missing or rejected."""
        return self.info.innovation

    @property
    def innovation_std(self) -> Float[Array, "T m"]:
        """The standard deviation that the filter expected of each innovation."""
        return getattr(self.info, "innovation_std", None)  # type: ignore

    def to_xarray(self) -> "xarray.Dataset":
        """The outputs as a labeled `Dataset`, ready for `.to_netcdf()` and `.plot()`."""
        from jaxda.run.labeled import to_xarray

        return to_xarray(self)
