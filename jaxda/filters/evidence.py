"""From a system and its observations to the arrays and tables that the analyses take."""

from collections.abc import Iterable

from jaxtyping import Array, Float

from jaxda.analysis.evidence import Evidence
from jaxda.core.base.host import HostArray
from jaxda.core.flat import FlatSystem, geometry_of, mesh_of, placement_of
from jaxda.core.measurement import Measurement
from jaxda.core.observations import Observations, host_data
from jaxda.core.operators import Select, selected_positions
from jaxda.core.space.geometry import check_locations, metric_of
from jaxda.core.space.sites import Sites, grid_points
from jaxda.localization.neighbors import Pairing
from jaxda.localization.tables import Tables
from jaxda.localization.taper import GaspariCohn


def evidence_of(
    measurement: Measurement,
    innovation: Float[Array, " m"],
    Y: Float[Array, "r m"],
    taper: GaspariCohn | None = None,
    tables: Tables | None = None,
) -> Evidence:
    """The measurement as an analysis takes it, localized if there is a `taper`."""
    local, cycle, observed = None, measurement.cycle, measurement.observed
    if taper is not None:
        if tables is None:
            raise ValueError(
                "This state has no neighbor tables. Pass it through the filter's `init`."
            )
        local = tables.at(taper, observed, cycle.index, cycle.locations, mesh_of(measurement.model))
    return Evidence(measurement.values, innovation, Y, measurement.noise, observed, local)


def tables_for(
    model: FlatSystem, obs: Observations, taper: GaspariCohn, pairings: Iterable[Pairing]
) -> Tables:
    """The neighbor tables of a run."""
    if model.system.geometry is None:
        raise ValueError(
            "`localization` needs to know where the state's elements are. Give the system a "
            "`geometry`, such as `da.Grid(n, periodic=True)`."
        )
    placement, points = placement_of(model), grid_points(model.system.geometry)
    return Tables.build(placement, points, _sensor_sites(model, obs), taper, pairings)


def _sensor_sites(model: FlatSystem, obs: Observations) -> Sites:
    geometry, observe, locations = geometry_of(model), model.system.observe, host_data(obs)[1]
    if locations is not None:
        check_locations(geometry, locations.array)
        return Sites(metric_of(geometry), locations)
    if isinstance(observe, Select):
        points = placement_of(model).place_of(selected_positions(observe, model.size))
        if (points >= 0).all():
            return Sites(metric_of(geometry), HostArray(geometry.coordinates[points]))
    raise ValueError(
        "`localization` needs to know where the observations are. Give `Observations` their "
        "`locations`, or observe with a `da.Select` of elements that the geometry serves."
    )
