"""Checks on the host that a system, its observations and its start fit together."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxda.core.base.checks import require, require_type
from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout
from jaxda.core.base.units import conversion, is_known
from jaxda.core.columns import missing
from jaxda.core.covariance.shorthand import is_singular
from jaxda.core.flat import FlatSystem, placement_of
from jaxda.core.observations import Observations, filled_locations
from jaxda.core.operators import NonAdditive, PerUnitTime
from jaxda.core.space.geometry import AbstractGeometry, check_locations
from jaxda.core.space.interpolate import Interpolate, element_stencil, reads_levels
from jaxda.core.space.labels import FieldLabels
from jaxda.core.space.layers import Layers, horizontal
from jaxda.core.space.placement import Placement
from jaxda.core.system import System
from jaxda.core.time.schedule import Schedule

FEW_PARAMETERS = 4  # a leaf no larger is never taken for a field
MANY_PARAMETERS = 32  # nor is a smaller one, unless it has about the grid's shape


def check_problem(system: System, obs: Observations, schedule: Schedule) -> None:
    """The checks that every filter needs."""
    require_type("system", system, System, "a `da.System`")
    warn_of_uneven_model_error(system, schedule)
    _require_same_units(system, obs)
    has_error = system.obs_error is not None or obs.variances is not None
    if obs.sensors and not has_error and not isinstance(system.observe, NonAdditive):
        raise ValueError(
            "The observations have no error. Give the system an `obs_error`, or the observations "
            "their `variances`. If they really are exact, give `obs_error=0.0`."
        )


def _require_same_units(system: System, obs: Observations) -> None:
    """Refuse values in another unit than the field that they are compared with, if both say."""
    labels = None if system.geometry is None else system.geometry.labels
    if not (obs.units and isinstance(labels, FieldLabels)):
        return
    if not isinstance(system.observe, Interpolate):
        return
    placed = [k for k, field in labels.fields.items() if set(labels.across) <= set(field.dims)]
    for name in np.unique(system.observe.variable or placed[: len(placed) == 1]).tolist():
        unit = str(labels.fields[name].attrs.get("units", "")) if name in labels.fields else ""
        if (
            unit
            and conversion(obs.units, unit) != (1, 0)
            and is_known(unit)
            and is_known(obs.units)
        ):
            raise ValueError(
                f"The observations are in {obs.units!r}, but {name!r} is in {unit!r}. Read them "
                f"with `to_units={unit!r}` or, if only their label is wrong, with `units={unit!r}`."
            )


def warn_of_uneven_model_error(system: System, schedule: Schedule) -> None:
    """Warn where long and short intervals would get the same model error."""
    error = system.model_error
    is_plain = error is not None and not callable(error) and not isinstance(error, PerUnitTime)
    if is_plain and schedule.is_uneven and (is_traced(error) or _is_nonzero(error)):
        warn(
            "The times are uneven, but `model_error` is added once for each forecast, however "
            "long. To scale it by the interval, use `da.PerUnitTime(cov)`; to keep it as it is, "
            "give `lambda cycle: cov`."
        )


def _is_nonzero(error: Any) -> bool:
    return any(np.any(np.asarray(leaf)) for leaf in jax.tree.leaves(error))


def check_sensors(model: FlatSystem, obs: Observations) -> None:
    """Refuse locations that cannot be, and warn of those that `Interpolate` will leave out."""
    geometry, observe, locations = model.system.geometry, model.system.observe, obs.locations
    interpolates = isinstance(observe, Interpolate)
    if interpolates:
        if locations is None or geometry is None:
            raise ValueError("`observe=da.Interpolate()` needs observations with `locations`.")
        check_locations(geometry, locations)
    if locations is None or is_traced(locations):
        return
    there = np.ones(obs.values.shape[-2:], bool) if is_traced(obs.values) else ~missing(obs.values)
    if not is_traced(obs.values):
        needs_level = not isinstance(geometry, Layers) or (
            interpolates and reads_levels(observe, placement_of(model), obs.sensors)
        )
        require_coordinates(locations, np.asarray(there) & needs_level)
    if not interpolates:
        return
    rows = filled_locations(obs).reshape(-1, *locations.shape[-2:])
    with jax.ensure_compile_time_eval():
        inside = _inside(observe, geometry, placement_of(model), rows)
    lost = ~np.asarray(inside) & np.isfinite(locations[..., 0]) & np.asarray(there)
    for row, sensor in np.argwhere(lost)[:1]:
        warn(
            f"{lost.sum()} observations lie outside the domain and are left out. The first is "
            f"sensor {obs.names[sensor] if obs.names else sensor}, at "
            f"{rows[row % len(rows), sensor].tolist()}."
        )


def require_coordinates(
    locations: Float[np.ndarray, "*T m d"], needed: Bool[np.ndarray, "T m"]
) -> None:
    """Raise at a NaN in the location of a value that `needed` marks."""
    needed = needed if locations.ndim == 3 else np.asarray(needed.any(0))
    must = (
        "be finite wherever there is a value. Only a level in `da.Layers` may be NaN, for the "
        "whole column, and not where `da.Interpolate` reads a layered leaf"
    )
    require("locations", locations, lambda a: np.isfinite(a) | ~needed[..., None], must)


@eqx.filter_jit
def _inside(operator: Any, geometry: Any, placement: Placement, rows: Any) -> Bool[Array, "T m"]:
    return jax.lax.map(lambda row: element_stencil(operator, geometry, placement, row).inside, rows)


def warn_of_placeless_fields(geometry: AbstractGeometry, layout: Layout) -> None:
    """Warn of a leaf that localization leaves global, though it is a field and no parameter.

    That is one with about the grid's shape, as on the faces of its cells, or with as many elements.
    """
    placement, grid = Placement.of(geometry, layout), horizontal(geometry).shape
    for name, shape, layers in zip(layout.names, layout.shapes, placement.layers, strict=True):
        size = math.prod(shape)
        is_staggered = size > FEW_PARAMETERS and any(
            all(abs(a - b) <= 2 for a, b in zip(shape[start:], grid, strict=False))
            for start in range(len(shape) - len(grid) + 1)
        )
        if not layers and (is_staggered or size >= max(placement.places / 2, MANY_PARAMETERS)):
            warn(
                f"`{name}` has shape {shape}, which does not end in the geometry's {grid}, so it "
                "is not localized: every observation updates all of it. If it is a field, give "
                "it the grid's shape, with any extra row of faces as a leaf of its own."
            )


def require_invertible_obs_error(filter: Any, system: System, obs: Observations) -> None:
    """Refuse exact observations, for a filter that divides by their error."""
    if isinstance(system.observe, NonAdditive) or not is_singular(system.obs_error):
        return
    if obs.variances is not None and (is_traced(obs) or _are_positive(obs)):
        return
    raise ValueError(
        f"{type(filter).__name__} divides by the observation error, but `obs_error` and the "
        "observations' `variances` leave it zero or singular. Give a small positive variance, or "
        "use `da.KF`, `da.EKF` or `da.EAKF`, which take exact observations."
    )


def _are_positive(obs: Observations) -> bool:
    return bool(((np.asarray(obs.variances) > 0) | np.isnan(np.asarray(obs.values))).all())
