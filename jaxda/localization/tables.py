"""A run's neighbor tables, and the taper weights that one cycle takes from them."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.space.metric import Metric
from jaxda.core.space.placement import Placement
from jaxda.core.space.sites import Sites
from jaxda.localization.neighbors import Neighbors, Pairing, find_neighbors
from jaxda.localization.taper import GaspariCohn


class Neighborhood(eqx.Module):
    """One cycle's neighbors with the taper.

    Attributes:
        active: Which sources count. The others get no weight.
    """

    neighbors: Neighbors
    metric: Metric = eqx.field(static=True)
    taper: GaspariCohn
    active: Bool[Array, " sources"]

    def weigh(self, patch: Int[Array, " P"], near: Int[Array, " K"]) -> Float[Array, "P K"]:
        """The weights between these targets and sources, zero for padding. All come from here."""
        targets, sources = self.neighbors.targets, self.neighbors.sources
        a = jnp.take(targets, patch, axis=0, mode="clip")
        b = jnp.take(sources, near, axis=0, mode="clip")
        active = jnp.take(self.active, near, mode="fill", fill_value=False)
        weights = self.taper(self.metric.separation(a[:, None], b[None, :]))
        return jnp.where((patch < len(targets))[:, None] & active[None, :], weights, 0)


class Tables(eqx.Module):
    """The neighbor tables of a run.

    Attributes:
        track: Where the sensors move, the locations for which the tables were built.
    """

    neighbors: dict[Pairing, Neighbors]
    track: Float[Array, "T m d"] | None
    metric: Metric = eqx.field(static=True)
    placement: Placement = eqx.field(static=True)

    @classmethod
    def build(
        cls, placement: Placement, points: Sites, sensors: Sites, taper: GaspariCohn,
        pairings: Iterable[Pairing],
    ) -> "Tables":  # fmt: skip
        """Search on the host, for a state that lies over the grid `points` as `placement` says."""
        sites, radius = {"points": points, "sensors": sensors}, 2 * taper.max_half_width
        neighbors = {
            pairing: find_neighbors(
                sites[pairing.targets], sites[pairing.sources], radius, pairing.size
            )
            for pairing in pairings
        }
        track = sensors.coordinates.array
        return cls(neighbors, track if track.ndim == 3 else None, points.metric, placement)  # type: ignore

    def at(
        self,
        taper: GaspariCohn,
        observed: Bool[Array, " m"],
        row: Int[Array, ""] | int = 0,
        locations: Float[Array, "m d"] | None = None,
        mesh: Mesh | None = None,
    ) -> "Local":
        """The localization of one row of the observations, which claims to be at `locations`."""
        tables = self
        if self.track is not None:
            tables = jax.tree.map(lambda a: a[row] if a.ndim == 3 else a, self)
            # Tables that were built for other observations must not pass as a result.
            is_stale = jnp.any((tables.track != locations) & jnp.isfinite(tables.track))
            width = jnp.where(is_stale, jnp.nan, taper.half_width)
            taper = eqx.tree_at(lambda taper: taper.half_width, taper, width)
        return Local(tables, taper, observed, mesh)


class Local(eqx.Module):
    """All that a localized analysis needs beside its arrays: one cycle's tables, and the taper."""

    tables: Tables
    taper: GaspariCohn
    observed: Bool[Array, " m"]
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def placement(self) -> Placement:
        """Which elements lie at which grid points."""
        return self.tables.placement

    def neighborhood(self, pairing: Pairing) -> Neighborhood:
        """The tapered neighbors of one of the pairings that the tables were built for."""
        table = self.tables.neighbors[pairing]
        is_sensor = pairing.sources == "sensors"
        active = self.observed if is_sensor else jnp.ones(len(table.sources), bool)
        return Neighborhood(table, self.tables.metric, self.taper, active)

    def between_sensors(self) -> Float[Array, "m m"]:
        """The weights among the sensors, written out."""
        table = next(t for p, t in self.tables.neighbors.items() if p.sources == "sensors")
        everyone = jnp.arange(len(table.sources))
        among = Neighbors(table.sources, table.sources, everyone[None], everyone[None])
        weigh = Neighborhood(among, self.tables.metric, self.taper, self.observed).weigh
        return weigh(everyone, everyone)

    def everywhere(self, reached: Bool[Array, " points"]) -> Bool[Array, " n"]:
        """Which elements were reached, given which grid points were. Those at none always are."""
        layers = sum(self.placement.layers)
        rest = jnp.full(self.placement.layout.size - layers * len(reached), self.observed.any())
        return self.placement.join(jnp.broadcast_to(reached, (layers, len(reached))), rest)
