"""Laying arrays out over the devices of a run. With no mesh, nothing here does anything."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

AXIS = "devices"
_in_use: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


def as_mesh(devices: Any) -> Mesh | None:
    """The `devices=` argument, a sequence of devices or a mesh, as a mesh of one axis."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not flat.size or not all(isinstance(device, jax.Device) for device in flat):  # type: ignore
        raise TypeError(f"`devices` must be devices, such as `jax.devices()`, not {devices!r:.80}.")
    return Mesh(flat, (AXIS,))


@contextlib.contextmanager
def using(mesh: Mesh | None) -> Iterator[None]:
    """Tell a filter's `init`, which has no argument for it, where to lay out its members."""
    token = _in_use.set(mesh)
    try:
        yield
    finally:
        _in_use.reset(token)


def mesh_in_use() -> Mesh | None:
    """The mesh of the innermost `using`."""
    return _in_use.get()


def split_along(axis: int | None) -> PartitionSpec:
    """Each device holds a part of `axis`; with None, each holds everything."""
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, AXIS)


def shard(mesh: Mesh | None, array: Array, axis: int | None) -> Array:
    """`array`, split along `axis` among the devices."""
    if mesh is None:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, split_along(axis)))
