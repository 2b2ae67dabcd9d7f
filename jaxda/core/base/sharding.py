"""Laying arrays out over the devices of a run. With no mesh, nothing here does anything."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

AXIS = "devices"
_in_use: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


def as_mesh(devices: Any) -> Mesh | None:
    """The `devices=` argument, a sequence of devices or a mesh, as a mesh with automatic axes.

    Under the user's own `jax.set_mesh` it has that mesh's axes, as their arrays' types name them.
    """
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not flat.size or not all(isinstance(device, jax.Device) for device in flat):  # type: ignore
        raise TypeError(f"`devices` must be devices, such as `jax.devices()`, not {devices!r:.80}.")
    if not (outer := jax.sharding.get_abstract_mesh()).empty:
        if outer.size != flat.size:
            raise ValueError(
                f"`devices` has {flat.size} devices, but the mesh of `jax.set_mesh` has "
                f"{outer.size}. Pass that mesh as `devices`."
            )
        return Mesh(flat.reshape(outer.axis_sizes), outer.axis_names)
    return Mesh(flat, (AXIS,))


@contextlib.contextmanager
def using(mesh: Mesh | None) -> Iterator[None]:
    """Work on this mesh, in place of any of the user's.

    That also tells a filter's `init`, which has no argument for it, where to lay out its members.
    """
    token, scope = _in_use.set(mesh), contextlib.nullcontext()
    if mesh is not None and not jax.sharding.get_abstract_mesh().empty:
        scope = jax.sharding.use_abstract_mesh(mesh.abstract_mesh)
    try:
        with scope:
            yield
    finally:
        _in_use.reset(token)


def mesh_in_use() -> Mesh | None:
    """The mesh of the innermost `using`."""
    return _in_use.get()


def in_scope(mesh: Mesh) -> Mesh | AbstractMesh:
    """The mesh to name in a program. Under the user's own, only theirs may name devices."""
    return mesh if jax.sharding.get_abstract_mesh().empty else mesh.abstract_mesh


def split_along(mesh: Mesh, axis: int | None) -> PartitionSpec:
    """Each device holds a part of `axis`; with None, each holds everything."""
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, mesh.axis_names)


def shard(mesh: Mesh | None, array: Array, axis: int | None) -> Array:
    """`array`, split along `axis` among the devices."""
    if mesh is None:
        return array
    return jax.lax.with_sharding_constraint(
        array, NamedSharding(in_scope(mesh), split_along(mesh, axis))
    )


def call_on(
    mesh: Mesh | None, function: Callable, arguments: tuple, split: Callable | None = None
) -> PyTree:
    """`function(*arguments)`, `using(mesh)`.

    If the user's own mesh has explicit axes, the arrays' types must change on the way in and out.
    The array `split(result)` then stays split by rows, and each device gets the others whole.
    With no `split`, the result is for another such call, and keeps its types.
    """

    def retyped(tree: PyTree, by_rows: Array | None = None) -> PyTree:
        def one(leaf: Any) -> Any:
            spec = PartitionSpec(explicit) if leaf is by_rows else PartitionSpec()
            return jax.sharding.reshard(leaf, spec) if isinstance(leaf, jax.Array) else leaf

        return jax.tree.map(one, tree) if mesh is not None and explicit else tree

    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    with using(mesh):
        result = function(*retyped(arguments))
    return result if mesh is None or split is None else retyped(result, split(result))
