"""The one conversion between a state's own structure and the flat vector that filters see."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.linalg.guards import safe_sqrt

REAL, COMPLEX, KEY = "real", "complex", "key:"


@dataclasses.dataclass(frozen=True)
class Leaf:
    """An array of a state.

    Attributes:
        kind: `REAL`, `COMPLEX` or, for a leaf that is carried unanalyzed, its dtype's name or `KEY`
            and its generator's.
    """

    shape: tuple[int, ...]
    kind: str = REAL

    @classmethod
    def of(cls, array: Any, batch_axes: int = 0) -> "Leaf":
        """What its dtype says of an array."""
        shape = jnp.shape(array)[batch_axes:]
        if is_key(array):
            return cls(shape, f"{KEY}{jax.random.key_impl(array)}")
        dtype = jnp.result_type(array)
        return cls(shape, dtype.name if dtype.kind in "biu" else [REAL, COMPLEX][dtype.kind == "c"])

    @property
    def parts(self) -> tuple[str, ...]:
        """What it puts in the flat vector: itself, its two parts, or nothing."""
        return {REAL: ("",), COMPLEX: ("real", "imag")}.get(self.kind, ())

    def zeros(self) -> Array:
        """A stand-in for a carried leaf, as it is stored."""
        if self.kind.startswith(KEY):
            words = jax.random.key_data(jax.random.key(0, impl=self.kind.removeprefix(KEY)))
            return jnp.zeros(self.shape + words.shape, words.dtype)
        return jnp.zeros(self.shape, jax.dtypes.canonicalize_dtype(self.kind))

    def restored(self, stored: Array) -> Array:
        """A carried leaf as the model has it."""
        if self.kind.startswith(KEY):
            return jax.random.wrap_key_data(stored, impl=self.kind.removeprefix(KEY))
        return stored


@dataclasses.dataclass(frozen=True)
class Layout:
    """A state's tree structure, and the real arrays that make its flat vector.

    Those are in `ravel_pytree` order. A complex leaf gives two, its real and its imaginary part.
    A mask, a counter or a key gives none: it is carried beside the vector.

    Attributes:
        shapes: Those of the real arrays.
        special: Every leaf of the tree, unless all are real.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    special: tuple[Leaf, ...] | None = None

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "Layout":
        """The layout of `tree` without its first `batch_axes` axes, whatever its dtypes."""
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(jnp.shape(leaf)[batch_axes:] for leaf in leaves))

    @classmethod
    def of_state(cls, state: PyTree, batch_axes: int = 0) -> "Layout":
        """Like `of`, but it splits complex leaves, and carries whole ones beside any others."""
        layout = cls.of_leaves(jax.tree.map(lambda array: Leaf.of(array, batch_axes), state))
        return layout if layout.shapes else cls.of(state, batch_axes)

    @classmethod
    def of_leaves(cls, skeleton: PyTree) -> "Layout":
        """The layout of a tree with a `Leaf` for each array."""
        leaves, treedef = jax.tree.flatten(skeleton)
        shapes = tuple(leaf.shape for leaf in leaves for _ in leaf.parts)
        return cls(treedef, shapes, None if all(a.kind == REAL for a in leaves) else tuple(leaves))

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
        """Where each real array lies in the flat vector."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def names(self) -> tuple[str, ...]:
        """Each one's path, such as `"u"`, `"ocean.u"` or `"u.imag"`; empty for a bare array."""
        leaves = jax.tree.leaves_with_path(self.skeleton)
        paths = ((name_of(path), part) for path, leaf in leaves for part in leaf.parts)
        return tuple(".".join(filter(None, path)) for path in paths)

    @property
    def leaves(self) -> tuple[Leaf, ...]:
        """Every leaf of the tree."""
        return self.special or tuple(map(Leaf, self.shapes))

    @property
    def skeleton(self) -> PyTree:
        """The tree, with a `Leaf` for each array."""
        return self.treedef.unflatten(self.leaves)

    @property
    def carried(self) -> tuple[Leaf, ...]:
        """The leaves that are no part of the flat vector."""
        return tuple(leaf for leaf in self.leaves if not leaf.parts)

    def fits(self, tree: PyTree, batch_axes: int = 0) -> bool:
        """Whether `tree` has the state's structure and shapes."""
        shapes = tuple(leaf.shape for leaf in self.leaves)
        return Layout.of(tree, batch_axes) == Layout(self.treedef, shapes)

    def ravel(self, state: PyTree) -> Float[Array, "*batch n"]:
        """Flatten a state, keeping any leading axes. It may lack the carried leaves."""
        arrays, leaves, flat = jax.tree.leaves(state), self.leaves, []
        if len(arrays) < len(leaves):
            leaves = [leaf for leaf in leaves if leaf.parts]
        for array, leaf in zip(arrays, leaves, strict=True):
            for part in leaf.parts:
                real = getattr(jnp, part or "asarray")(array)
                batch = real.shape[: real.ndim - len(leaf.shape)]
                flat.append(real.reshape(*batch, math.prod(leaf.shape)))
        return flat[0] if len(flat) == 1 else jnp.concatenate(flat, axis=-1)

    def unravel(
        self, flat: Float[Array, "*batch n"], carried: tuple[Array, ...] | None = None
    ) -> PyTree:
        """Give a flat vector the state's structure, keeping any leading axes.

        Without `carried`, as `carried_of` gives them, those leaves are None.
        """
        stored = iter(carried or ())

        def whole(leaf: Leaf, parts: list[Array]) -> Array | None:
            if parts:
                return jax.lax.complex(*parts) if leaf.kind == COMPLEX else parts[0]
            return None if carried is None else leaf.restored(next(stored))

        return self.treedef.unflatten(map(whole, self.leaves, self._parts(flat)))

    def deviations(self, variances: Float[Array, "*batch n"]) -> PyTree:
        """The flat vector's variances as standard deviations, in the state's structure.

        Those of a complex leaf's two parts add. A carried leaf has zeros, which are whole numbers.
        """
        batch = variances.shape[:-1]
        return self.treedef.unflatten(
            safe_sqrt(sum(parts[1:], parts[0])) if parts else jnp.zeros(batch + leaf.shape, int)
            for leaf, parts in zip(self.leaves, self._parts(variances), strict=True)
        )

    def filled(self, values: list[Any]) -> Float[Array, " n"]:
        """The flat vector from a number or array for each leaf. A complex one's serves twice."""
        pairs = zip(values, self.leaves, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(v, leaf.shape).ravel() for v, leaf in pairs for _ in leaf.parts]
        )

    def carried_of(self, state: PyTree) -> tuple[Array, ...]:
        """The state's carried leaves, with any leading axes. A key is stored as its words."""
        pairs = zip(jax.tree.leaves(state), self.leaves, strict=True)
        return tuple(
            jnp.asarray(as_words(array)).astype(jax.eval_shape(leaf.zeros).dtype)
            for array, leaf in pairs
            if not leaf.parts
        )

    def _parts(self, flat: Float[Array, "*batch n"]) -> list[list[Array]]:
        arrays = (
            flat[..., where].reshape(flat.shape[:-1] + shape)
            for where, shape in zip(self.slices, self.shapes, strict=True)
        )
        return [[next(arrays) for _ in leaf.parts] for leaf in self.leaves]

    def __repr__(self) -> str:
        return repr(self.treedef.unflatten(leaf.shape for leaf in self.leaves))


def name_of(path: tuple) -> str:
    """A path in a pytree, such as `"ocean.u"`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def is_key(array: Any) -> bool:
    """Whether it is an array of typed random keys."""
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_words(array: Any) -> Any:
    """Typed random keys as raw ones, and any other array as it is."""
    return jax.random.key_data(array) if is_key(array) else array


def precision_of(state: PyTree) -> Any:
    """The real floating-point type of a state's real and complex leaves."""
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves(state))
    return jnp.finfo(jnp.result_type(*numbers, float)).dtype


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Make every floating-point array in `tree` a JAX array of `dtype`."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(convert, tree)
