"""The taper weights of one cycle."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout
from jaxda.core.space.metric import Metric
from jaxda.linalg.guards import safe_divide, safe_sqrt
from jaxda.localization.blocks import Block, Partition, covers
from jaxda.localization.neighbors import Neighbors, Pairing
from jaxda.localization.tables import Tables, shape_of
from jaxda.localization.taper import GaspariCohn, gaspari_cohn

STALE = (
    "The state's neighbor tables were built for other `locations`, or a narrower `localization`. "
    "Pass it through the filter's `init` with these observations."
)


class Neighborhood(eqx.Module):
    """One cycle's neighbors with the taper.

    Attributes:
        active: Which sources count. The others get no weight.
        couplings: Vectors for the targets and the sources, whose inner products are the weights by
            variable. A single row serves all.
    """

    neighbors: Neighbors
    metric: Metric = eqx.field(static=True)
    taper: GaspariCohn
    active: Bool[Array, " sources"]
    couplings: tuple[Float[Array, "#targets c"], Float[Array, "#sources c"]] | None = None

    def weigh(self, patch: Int[Array, " P"], near: Int[Array, " K"]) -> Float[Array, "P K"]:
        """The weights between these targets and sources, zero for padding. All come from here."""

        def pair(of_targets: Array, of_sources: Array) -> tuple[Array, Array]:
            a = jnp.take(of_targets, patch, axis=0, mode="clip")
            return a[:, None], jnp.take(of_sources, near, axis=0, mode="clip")[None, :]

        targets, sources = self.neighbors.targets, self.neighbors.sources
        weights = self.taper(self.metric.separation(*pair(targets.points, sources.points)))
        if targets.heights is not None and sources.heights is not None:
            gap = jnp.subtract(*pair(targets.heights[:, 0], sources.heights[:, 0]))
            weights *= gaspari_cohn(jnp.where(jnp.isnan(gap), 0, gap), self.taper.vertical)  # type: ignore
        if self.couplings is not None:
            weights *= jnp.multiply(*pair(*self.couplings)).sum(-1)
        active = jnp.take(self.active, near, mode="fill", fill_value=False)
        return jnp.where((patch < len(targets))[:, None] & active[None, :], weights, 0)


class Local(eqx.Module):
    """All that a localized analysis needs beside its arrays: one cycle's tables, and the taper."""

    tables: Tables
    taper: GaspariCohn
    observed: Bool[Array, " m"]
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def at(
        cls,
        tables: Tables,
        taper: GaspariCohn,
        observed: Bool[Array, " m"],
        row: Int[Array, ""] | int = 0,
        locations: Float[Array, "m d"] | None = None,
        mesh: Mesh | None = None,
    ) -> "Local":
        """The localization of one row of the observations, which claims to be at `locations`.

        Tables that do not serve it are an error or, where that is traced, make every weight NaN.
        """
        if tables.locations is not None and tables.locations.ndim == 3:
            tables = jax.tree.map(lambda a: a[row] if a.ndim == 3 else a, tables)
        built, limits = tables.locations, tables.limits * (1 + 1e-6)  # allows for float32
        is_other = built is not None and locations is not None and built.shape != locations.shape
        if is_other or shape_of(taper) != tables.shape:
            raise ValueError(STALE)
        stale = taper.half_width > limits[0]
        if taper.vertical is not None:
            stale |= taper.vertical > limits[1]
        if built is not None and locations is not None:
            stale |= jnp.any((built != locations) & jnp.isfinite(built))
        if not is_traced(stale) and stale:
            raise ValueError(STALE)
        for weight in jax.tree.leaves(taper.variables):
            stale |= weight < 0
        width = jnp.where(stale, jnp.nan, taper.half_width)
        return cls(tables, eqx.tree_at(lambda t: t.half_width, taper, width), observed, mesh)

    @property
    def partition(self) -> Partition:
        """The state's blocks."""
        return self.tables.partition

    def neighborhood(self, pairing: Pairing, block: Block | None = None) -> Neighborhood:
        """The tapered neighbors of a pairing. One of grid points and sensors is that of a block."""
        table = self.tables.neighbors[pairing, "" if block is None else str(block.stratum)]
        return self._tapered(pairing, table, block)

    def between_sensors(self) -> Float[Array, "m m"]:
        """The weights among the sensors, written out."""
        table = next(t for (p, _), t in self.tables.neighbors.items() if p.sources == "sensors")
        everyone = jnp.arange(len(table.sources))
        table = dataclasses.replace(table, targets=table.sources)
        return self._tapered(Pairing("sensors", "sensors", 1), table).weigh(everyone, everyone)

    def require_definite(self) -> None:
        """Refuse weights among the sensors that would be no correlation matrix."""
        if self.tables.has_columns:
            raise ValueError(
                "This filter tapers the covariances in its gain, and with `vertical` that fails "
                "for observations with no level: NaN in `locations`, or a `Select` of a leaf that "
                "is not layered where `surface` is None. Give them a level, or use `da.LETKF`."
            )

    def strength(self, block: Block) -> Float[Array, " m"] | None:
        """Each sensor's weight by variable on a block, if the taper gives it one."""
        return self._by_leaf()[:, block.leaves[0]] if block.weighted else None

    def each_block(
        self,
        X: Float[Array, "r n"],
        placed: Callable[[Float[Array, "r layers sites"], Block], tuple[Array, ...]],
        placeless: Callable[[Float[Array, "r size"], Float[Array, " m"]], tuple[Array, ...]],
    ) -> tuple[Array, ...]:
        """Work on each block of X, and join the results. The last is which elements were reached.

        `placed` gives them all. `placeless` gives the others, for leaves that have no place, and
        is handed the square root of each sensor's weight.
        """
        results = []
        for block in self.partition.blocks:
            part, strength = self.partition.take(block, X), self.strength(block)
            if block.stratum is not None:
                results.append(placed(part, block))
                continue
            scale = (
                jnp.ones_like(self.observed, X.dtype) if strength is None else safe_sqrt(strength)
            )
            results.append((*placeless(part, scale), jnp.any(self.observed & (scale > 0))))
        return tuple(map(self.partition.join, zip(*results, strict=True)))

    def _by_leaf(self) -> Float[Array, "m leaves"]:
        variables, one = self.taper.variables or {}, jnp.ones_like(self.taper.half_width)

        def weight(listed: dict[str, Array], leaf: str) -> Array:
            names = [named for named in listed if covers(named, leaf)]
            return listed[max(names, key=len)] if names else one

        rows = [
            [weight(variables.get(kind, {}), leaf) for leaf in self.tables.partition.layout.names]
            for kind in self.tables.kind_names
        ]
        return jnp.array(rows, one.dtype)[self.tables.kinds]

    def _tapered(
        self, pairing: Pairing, table: Neighbors, block: Block | None = None
    ) -> Neighborhood:
        couplings, from_sensors = None, pairing.sources == "sensors"
        if block is not None and (strength := self.strength(block)) is not None:
            couplings = jnp.ones((1, 1), strength.dtype), strength[:, None]
            couplings = couplings if from_sensors else couplings[::-1]
        elif block is None and from_sensors and self.tables.kinds is not None:
            vectors = self._by_leaf()  # the cosines between them are a valid correlation
            couplings = (
                safe_divide(vectors, safe_sqrt(jnp.sum(vectors**2, 1, keepdims=True))),
            ) * 2
        active = self.observed if from_sensors else jnp.ones(len(table.sources), bool)
        return Neighborhood(table, self.tables.metric, self.taper, active, couplings)  # type: ignore


def at_sensors(pairing: Pairing) -> Pairing:
    """The table that stands in for `pairing` where the elements are the predicted values."""
    return Pairing("sensors", "sensors", pairing.size)


class AtSensors(Local):
    """The localization of a state whose elements are the predicted values, each at its sensor.

    Attributes:
        elements: For each, an element of the true state whose weights by variable it takes.
            Without them it takes those between two sensors.
    """

    elements: Int[Array, " m"] | None

    @property
    def partition(self) -> Partition:
        m = len(self.observed)
        return Partition(Layout.vector(m), (Block((0,), "columns", False, (1, m)),))

    def neighborhood(self, pairing: Pairing, block: Block | None = None) -> Neighborhood:
        hood = super().neighborhood(at_sensors(pairing))
        if block is None or hood.couplings is None or self.elements is None:
            return hood
        ends = jnp.array([where.stop for where in self.tables.partition.layout.slices])
        weights = self._by_leaf()
        own = jnp.eye(len(ends), dtype=weights.dtype)[
            jnp.searchsorted(ends, self.elements, "right")
        ]
        couplings = (own, weights) if pairing.sources == "sensors" else (weights, own)
        return dataclasses.replace(hood, couplings=couplings)
