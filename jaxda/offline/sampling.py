"""What an ensemble of fields predicts at scattered observations, on the host."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.space.labels import FieldLabels
from jaxda.core.space.stencils import stencil


class Sampling(NamedTuple):
    """Each observation's elements of one flattened variable, and their weights."""

    elements: np.ndarray
    weights: np.ndarray
    inside: np.ndarray

    def __call__(self, members: np.ndarray) -> np.ndarray:
        """(N, m) predictions, NaN outside the domain."""
        flat = np.asarray(members).reshape(len(members), -1)
        corners = zip(self.elements.T, self.weights.T, strict=True)
        return np.where(self.inside, sum(flat[:, at] * weight for at, weight in corners), np.nan)


def vertical_dimension(labels: FieldLabels, name: str) -> Hashable | None:
    """A variable's one dimension of several levels, if it has one."""
    dims = [dim for dim in labels.fields[name].dims if dim not in labels.across]
    dims = [dim for dim in dims if len(labels.coords[dim][1]) > 1]
    if len(dims) > 1:
        raise ValueError(f"{name!r} has the dimensions {dims}; an observed variable may have one.")
    return next(iter(dims), None)


def sampling(
    geometry: AbstractGeometry,
    labels: FieldLabels,
    name: str,
    positions: np.ndarray,
    levels: np.ndarray,
) -> Sampling:
    """Interpolate across as `Interpolate` does and linearly between levels, from wet cells."""
    places, across, inside = map(np.asarray, jax.jit(stencil)(geometry, positions))
    dim = vertical_dimension(labels, name)
    layers, down = _between(labels.coords[dim][1], levels) if dim else (np.zeros((1, 1), int), 1.0)
    elements = (layers[:, :, None] * geometry.size + places[:, None, :]).reshape(len(places), -1)
    weights = (np.atleast_2d(down)[:, :, None] * across[:, None, :]).reshape(len(places), -1)
    if (valid := labels.fields[name].valid) is not None:
        weights = (
            weights * (valid if labels.mask is None else valid[..., labels.mask]).ravel()[elements]
        )
    total = weights.sum(axis=1, keepdims=True)
    return Sampling(elements, weights / np.where(total > 0, total, 1), inside & (total[:, 0] > 0))


def _between(nodes: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two levels around each one, and their weights. End levels reach half a layer further."""
    order = np.argsort(nodes)
    nodes = nodes[order].astype(float)
    low = np.clip(np.searchsorted(nodes, levels) - 1, 0, len(nodes) - 2)
    share = (levels - nodes[low]) / (nodes[low + 1] - nodes[low])
    inside = np.abs(share - 0.5) <= 1
    share = np.clip(share, 0, 1)
    weights = np.where(inside[:, None], np.stack([1 - share, share], axis=1), 0)
    return order[np.stack([low, low + 1], axis=1)], weights
