"""A run's neighbor tables."""

from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.base.errors import warn
from jaxda.core.base.host import HostArray, contents, is_traced
from jaxda.core.space.geometry import AbstractGeometry, check_locations
from jaxda.core.space.layers import Layers
from jaxda.core.space.metric import Metric
from jaxda.core.space.placement import Placement
from jaxda.core.space.sites import Sites, Stratum, grid_points, sites_at
from jaxda.localization.blocks import Partition, covers
from jaxda.localization.neighbors import Neighbors, Pairing, find_neighbors, spans_columns
from jaxda.localization.taper import GaspariCohn

Shape = tuple[bool, frozenset[str]]
"""What of a taper shapes its tables: whether it is vertical, and which leaves it weighs."""


class Tables(eqx.Module):
    """Which sites lie near which, from a search on the host.

    Attributes:
        neighbors: By pairing, and by stratum where it joins grid points and sensors.
        limits: The largest horizontal and vertical half-widths that they serve.
        locations: Those of the sensors for which they were built, if these came with any.
        kinds: Each sensor's position in `kind_names`, if the taper has `variables`.
        has_columns: Whether a vertical taper meets sensors that have no level.
    """

    neighbors: dict[tuple[Pairing, str], Neighbors]
    limits: Float[Array, "2"]
    locations: Float[Array, "*T m d"] | None
    kinds: Int[Array, " m"] | None
    kind_names: tuple[str, ...] = eqx.field(static=True)
    has_columns: bool = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    metric: Metric = eqx.field(static=True)
    partition: Partition = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        geometry: AbstractGeometry,
        placement: Placement,
        locations: Float[np.ndarray, "*T m d"],
        kinds: Sequence[str] | None,
        taper: GaspariCohn,
        pairings: Iterable[Pairing],
        *,
        given: bool = True,
    ) -> "Tables":
        """The tables for sensors at `locations`, which the user has `given` or a `Select` knows."""
        vertical = taper.vertical is not None
        if vertical and not isinstance(geometry, Layers):
            raise ValueError(
                "`vertical` needs to know the levels. Give `geometry=da.Layers(geometry, levels)`."
            )
        if is_traced(locations):
            raise TypeError(
                "`locations` is traced, but `localization` searches for neighbors on the host. "
                "Give concrete `locations`, or use a filter without `localization`."
            )
        check_locations(geometry, locations)
        sites = grid_points(geometry, vertical), sites_at(geometry, locations, vertical)
        return cls.build(placement, *sites, taper, pairings, kinds, locations if given else None)

    @classmethod
    def build(
        cls,
        placement: Placement,
        points: Mapping[Stratum, Sites],
        sensors: Sites,
        taper: GaspariCohn,
        pairings: Iterable[Pairing],
        kinds: Sequence[str] | None = None,
        locations: Float[np.ndarray, "*T m d"] | None = None,
    ) -> "Tables":
        """Search on the host, for a state that lies over the grid `points` as `placement` says."""
        shape = shape_of(taper)
        names, numbers = _numbered(kinds, taper, placement.layout.names)
        partition = Partition.of(placement, points, shape[1])
        strata = {stratum: points[stratum] for stratum in strata_of(partition)}
        is_known = taper.vertical is not None and not is_traced(taper.vertical)
        limits = taper.max_half_width, float(taper.vertical) if is_known else np.inf  # type: ignore
        neighbors = {}
        for pairing in pairings:
            sides, choices = pairing[:2], strata
            if pairing.targets == pairing.sources:
                choices = {"": _joined(list(strata.values())) if "points" in sides else sensors}
            for name, own in choices.items():
                ends = (own if side == "points" else sensors for side in sides)
                roomy = locations is not None and "sensors" in sides
                radii = (2 * limits[0], 2 * limits[1])
                neighbors[pairing, name] = find_neighbors(*ends, radii, pairing.size, roomy)
        arrays = np.array(limits), locations, numbers
        return cls(
            neighbors, *arrays, names, spans_columns(sensors), shape, sensors.metric, partition
        )  # type: ignore


def shape_of(taper: GaspariCohn) -> Shape:
    """What of the taper shapes its tables."""
    weighted = (leaf for weights in (taper.variables or {}).values() for leaf in weights)
    return taper.vertical is not None, frozenset(weighted)


def strata_of(partition: Partition) -> list[Stratum]:
    """The strata that hold any leaf, in the order in which a table among grid points has them."""
    return sorted({block.stratum for block in partition.blocks if block.stratum is not None})


def _joined(strata: list[Sites]) -> Sites:
    if len(strata) == 1:
        return strata[0]
    if any(sites.heights is None for sites in strata):
        raise ValueError(
            "This filter tapers the covariance among the state's elements. With `vertical`, that "
            "is no covariance if some belong to a whole column. Give `da.Layers` the level of its "
            "`surface`, or use `da.LETKF`."
        )
    coordinates = np.concatenate([sites.coordinates.array for sites in strata])
    heights = np.concatenate([contents(sites.heights) for sites in strata])
    return Sites(strata[0].metric, HostArray(coordinates), HostArray(heights))


def _numbered(
    kinds: Sequence[str] | None, taper: GaspariCohn, leaves: tuple[str, ...]
) -> tuple[tuple[str, ...], Int[np.ndarray, " m"] | None]:
    """The distinct kinds and each sensor's among them, if the taper tells them apart."""
    if not taper.variables:
        return (), None
    if kinds is None:
        raise ValueError(
            "`variables` weighs observations by their kind. Give the observations their `kinds`."
        )
    for named in sorted(shape_of(taper)[1]):
        if not any(covers(named, leaf) for leaf in leaves):
            raise ValueError(f"`variables` names {named!r}, but the state's leaves are {leaves}.")
    names, numbers = np.unique(kinds, return_inverse=True)
    if unused := sorted(set(taper.variables) - set(kinds)):
        warn(f"`variables` names the kinds {unused}, but the observations have {names.tolist()}.")
    return tuple(names.tolist()), numbers.astype(np.int32)
