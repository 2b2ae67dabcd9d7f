"""The one conversion between a state's own structure and the flat vector that filters see."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """A state's tree structure and the shapes of its leaves, in `ravel_pytree` order."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, state: PyTree, batch_axes: int = 0) -> "Layout":
        """The layout of `state`, leaving out its first `batch_axes` axes."""
        leaves, treedef = jax.tree.flatten(state)
        return cls(treedef, tuple(jnp.shape(leaf)[batch_axes:] for leaf in leaves))

    @classmethod
    def vector(cls, size: int) -> "Layout":
        """The layout of a plain vector."""
        return cls(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def slices(self) -> tuple[slice, ...]:
        """Where each leaf lies in the flat vector."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def names(self) -> tuple[str, ...]:
        """Each leaf's path, such as `"u"` or `"ocean.u"`; empty for a bare array."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)

    def ravel(self, state: PyTree) -> Float[Array, "*batch n"]:
        """Flatten a state, keeping any leading axes."""
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(state)]
        flat = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return flat[0] if len(flat) == 1 else jnp.concatenate(flat, axis=-1)

    def unravel(self, flat: Float[Array, "*batch n"]) -> PyTree:
        """Give a flat vector the state's structure, keeping any leading axes."""
        return self.treedef.unflatten(
            flat[..., where].reshape(flat.shape[:-1] + shape)
            for where, shape in zip(self.slices, self.shapes, strict=True)
        )

    def __repr__(self) -> str:
        return repr(self.treedef.unflatten(self.shapes))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Make every floating-point array in `tree` a JAX array of `dtype`."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(convert, tree)
