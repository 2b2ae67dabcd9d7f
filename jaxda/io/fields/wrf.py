"""What WRF's files mean, which they do not say by the CF conventions."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxda.io.cells.units import Vertical

GRAVITY, THETA, P0, KAPPA = 9.81, 300.0, 1e5, 2 / 7  # the model's own constants


class Derived(NamedTuple):
    """A quantity that follows from some variables, element by element."""

    inputs: tuple[str, ...]
    formula: Callable[..., np.ndarray]
    units: str


_QUANTITIES = {
    "air_temperature": Derived(
        ("T", "P", "PB"), lambda t, p, base: (t + THETA) * ((p + base) / P0) ** KAPPA, "K"
    ),
    "air_potential_temperature": Derived(("T",), lambda t: t + THETA, "K"),
    "air_pressure": Derived(("P", "PB"), np.add, "Pa"),
}
_LEVELS = {
    Vertical("P + PB", "Pa", "down", "air_pressure"): Derived(("P", "PB"), np.add, "Pa"),
    Vertical("(PH + PHB) / g", "m", "up", "altitude"): Derived(
        ("PH", "PHB"), lambda ph, base: (ph + base) / GRAVITY, "m"
    ),
    Vertical("(PH + PHB) / g - HGT", "m", "up", "height"): Derived(
        ("PH", "PHB", "HGT"), lambda ph, base, ground: (ph + base) / GRAVITY - ground, "m"
    ),
}


def quantities(dataset: xr.Dataset) -> dict[str, Derived]:
    """What can be observed in a WRF file beside its variables, by standard name."""
    return _available(_QUANTITIES, dataset) if "bottom_top" in dataset.dims else {}


def levels(dataset: xr.Dataset, dim: Hashable) -> dict[Vertical, Derived]:
    """The pressures and heights of WRF's levels along a dimension."""
    return _available(_LEVELS, dataset) if dim in ("bottom_top", "bottom_top_stag") else {}


def _available(table: dict, dataset: xr.Dataset) -> dict:
    return {key: own for key, own in table.items() if set(own.inputs) <= set(dataset.variables)}
