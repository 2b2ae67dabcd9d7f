"""The arrays of a state as a user gives them, and which whole numbers among them mean reals."""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxda.core.base.checks import as_finite
from jaxda.core.base.host import is_traced, unmasked
from jaxda.core.base.layout import Layout, is_key
from jaxda.core.base.parts import has_parts, parts_of
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.shorthand import Checked, by_part


class Spread(enum.Enum):
    """What uncertainty a leaf was given."""

    NONE = enum.auto()
    SHARED = enum.auto()  # that of the whole state, which may not have been meant for it
    OWN = enum.auto()


def as_arrays(name: str, tree: Any) -> PyTree:
    """A pytree of finite arrays, each of its own type. A list is an array, not a tree."""
    return jax.tree.map(lambda leaf: _as_array(name, leaf), tree, is_leaf=_is_array)


def as_state(name: str, tree: Any, spreads: list[Spread] | None = None) -> PyTree:
    """`as_arrays`, with all but the masks, keys and counters at one floating-point precision."""
    given, treedef = jax.tree.flatten(tree, is_leaf=_is_array)
    arrays = [_as_array(name, leaf) for leaf in given]
    has_fractions = any(jnp.issubdtype(array.dtype, jnp.inexact) for array in arrays)
    is_carried = [
        has_fractions and _looks_whole(leaf, spread) if is_integer(array) else not _is_number(array)
        for leaf, array, spread in zip(given, arrays, spreads or [Spread.SHARED] * len(given))  # noqa: B905
    ]
    if all(is_carried):
        is_carried = list(map(is_key, arrays))
    if not any(
        array.size for array, carried in zip(arrays, is_carried, strict=True) if not carried
    ):
        raise ValueError(f"`{name}` is empty. Give an array, or a dict of arrays.")
    typed = (a for a, leaf in zip(arrays, given, strict=True) if hasattr(leaf, "dtype"))
    dtype = jnp.finfo(jnp.result_type(*filter(_is_number, typed), float)).dtype
    if dtype.itemsize < 4:
        raise TypeError(f"`{name}` is {dtype}, too coarse for a filter. Use float32 or float64.")
    return treedef.unflatten(
        a if carried else a.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(a) else dtype)
        for a, carried in zip(arrays, is_carried, strict=True)
    )


def is_integer(array: Any) -> bool:
    """Whether it holds whole numbers that are no raw random keys."""
    is_raw_key = array.dtype == np.uint32 and array.shape[-1:] in ((2,), (4,))
    return jnp.issubdtype(array.dtype, jnp.integer) and not is_raw_key


def spreads_of(cov: Checked, state: PyTree) -> list[Spread]:
    """What a checked covariance gives each leaf of a state. One that does not fit gives nothing."""
    layout = Layout.of(state)
    count = len(layout.shapes)
    if has_parts(cov := by_part(cov, layout)) and (parts := parts_of(state)):
        given = parts_of(cov)
        return [s for key, part in parts.items() for s in spreads_of(given.get(key), part)]
    if cov is None or not (is_traced(cov) or any(map(np.any, jax.tree.leaves(cov)))):
        return [Spread.NONE] * count
    size = cov.size if isinstance(cov, AbstractCovariance) else math.prod(np.shape(cov)[:1])
    if count == 1 or size == layout.size:
        return [Spread.OWN] * count
    return [Spread.SHARED if size == 1 else Spread.NONE] * count


def spreads_among(members: PyTree) -> list[Spread]:
    """What an ensemble gives each of its leaves that `is_integer`."""

    def is_constant(leaf: Any) -> bool:
        if not is_integer(leaf) or is_traced(leaf) or leaf.ndim == 0:
            return False
        return bool((np.asarray(leaf) == np.asarray(leaf)[:1]).all())

    return [Spread.NONE if is_constant(a) else Spread.SHARED for a in jax.tree.leaves(members)]


def _looks_whole(given: Any, spread: Spread) -> bool:
    """Whether integers are a counter or a label, for all that can be told without the model."""
    if spread is Spread.OWN or not hasattr(given, "dtype") or getattr(given, "weak_type", False):
        return False
    if isinstance(given, jax.Array):
        is_default = given.dtype == jnp.result_type(int) and given.ndim > 0
    else:
        is_default = given.dtype == np.int64
    return spread is Spread.NONE or not is_default


def _is_number(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _is_array(node: Any) -> bool:
    if isinstance(node, tuple) and not hasattr(node, "_fields"):
        return all(np.isscalar(item) for item in node)
    return isinstance(node, list) and len({np.shape(item) for item in node}) <= 1


def _as_array(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and is_key(leaf):
        return leaf
    try:
        is_device = isinstance(leaf, jax.Array) or is_traced(leaf)
        array = jnp.asarray(leaf) if is_device else np.array(unmasked(leaf))
    except (TypeError, ValueError):
        return as_finite(name, leaf)  # which says what is wrong
    if array.dtype.kind not in "biuc":
        return as_finite(name, leaf)
    for part in (array.real, array.imag) if array.dtype.kind == "c" else ():  # type: ignore
        as_finite(name, part)
    return array.astype(array.dtype.newbyteorder("="))
