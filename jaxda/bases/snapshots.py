"""Snapshots as the basis builders see them: flat, or as fields on a geometry."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxda.bases.basis import Basis
from jaxda.core.base.checks import as_size, require_type
from jaxda.core.base.host import on_host
from jaxda.core.base.layout import Layout, cast
from jaxda.core.leaves import as_state
from jaxda.core.space.geometry import AbstractGeometry, Grid, LatLon, Points
from jaxda.core.space.placement import Placement


def as_snapshots(snapshots: Any) -> tuple[PyTree, Layout]:
    """Checked snapshots, and the layout of one."""
    snapshots = as_state("snapshots", snapshots)
    leaves = jax.tree.leaves(snapshots)
    if len({leaf.shape[:1] for leaf in leaves}) > 1 or all(leaf.ndim < 2 for leaf in leaves):
        raise ValueError(
            f"`snapshots` has shape {Layout.of(snapshots)}, but needs a first axis that counts "
            "the snapshots, followed by the state's axes."
        )
    return snapshots, Layout.of_state(snapshots, batch_axes=1)


def as_rank(rank: Any, most: int, why: str) -> int:
    """A basis size of at most `most`, a limit that `why` explains."""
    if as_size("rank", rank) > most:
        raise ValueError(f"`rank` is {rank}, but can be at most {most}: {why}.")
    return int(rank)


def require_geometry(geometry: Any) -> None:
    """Raise unless `geometry` is a horizontal one."""
    require_type("geometry", geometry, (Grid, Points, LatLon), "a `Grid`, `Points` or `LatLon`")


def require_placed(geometry: AbstractGeometry, layout: Layout) -> None:
    """Raise unless every element of the state lies at a place of `geometry`."""
    require_geometry(geometry)
    if not all(Placement.of(geometry, layout).layers):
        raise ValueError(
            f"A snapshot has shape {layout}, but every array in it must end in the shape of "
            f"`geometry`, {geometry.shape}. For a state with other parts, use `pca` without one."
        )


def distances(geometry: AbstractGeometry, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`geometry.distance` on the host, in double precision whatever JAX's default is."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(geometry.distance(a, b))


@dataclasses.dataclass(frozen=True)
class Fields:
    """Snapshots on the host, as independent layers that differ only in mean and scale.

    Attributes:
        anomalies: Departures from each layer's one mean.
        means: Those means.
        dtype: The precision that the snapshots came in.
    """

    anomalies: Float[np.ndarray, "snapshot layer place"]
    means: Float[np.ndarray, " layer"]
    dtype: Any

    @classmethod
    def of(cls, snapshots: Any, geometry: AbstractGeometry) -> "Fields":
        """The checked snapshots of a state that lies on `geometry`."""
        snapshots, layout = as_snapshots(snapshots)
        require_placed(geometry, layout)
        leaves = [on_host("snapshots", leaf) for leaf in jax.tree.leaves(snapshots)]
        layers = [leaf.reshape(len(leaf), -1, geometry.size) for leaf in leaves]
        values = np.concatenate(layers, axis=1, dtype=float)
        varies = np.ptp(values, axis=(0, 2)) > 0
        if not varies.any():
            raise ValueError("`snapshots` are constant, so they have no covariance to fit.")
        means = values.mean((0, 2))
        return cls((values - means[:, None]) * varies[:, None], means, leaves[0].dtype)

    @property
    def variances(self) -> Float[np.ndarray, " layer"]:
        """Each layer's variance."""
        return np.mean(self.anomalies**2, axis=(0, 2))

    @property
    def standardized(self) -> Float[np.ndarray, "sample place"]:
        """Every layer that varies, at unit variance, as samples of one field."""
        varies = self.variances > 0
        scaled = self.anomalies[:, varies] / np.sqrt(self.variances[varies, None])
        return scaled.reshape(-1, scaled.shape[-1])

    def basis(
        self,
        values: Float[np.ndarray, " k"],
        vectors: Float[np.ndarray, "place k"],
        rank: int,
        parameters: dict[str, Any],
    ) -> Basis:
        """The basis of all layers, from the leading eigenpairs of the standardized field."""
        variances = np.outer(values, self.variances)
        mode, layer = np.unravel_index(largest(variances.ravel(), rank), variances.shape)
        stacked = np.zeros((len(self.means), len(vectors), rank))
        stacked[layer, :, np.arange(rank)] = vectors[:, mode].T
        stacked = stacked.reshape(-1, rank)
        flat = self.anomalies.reshape(len(self.anomalies), -1)
        explained = np.sum((flat @ stacked) ** 2) / np.sum(flat**2)
        mean = np.repeat(self.means, len(vectors))
        return as_basis(self.dtype, stacked, variances[mode, layer], mean, explained, parameters)


def largest(values: Float[np.ndarray, " n"], count: int) -> Int[np.ndarray, " count"]:
    """Where the largest values are, largest first. Of equal ones the earlier comes first."""
    return np.argsort(-values, kind="stable")[:count]


def as_basis(dtype: Any, *parts: Any) -> Basis:
    """A `Basis` of JAX arrays, from its parts on the host."""
    return cast(jax.tree.map(np.asarray, Basis(*parts)), jnp.result_type(dtype))
