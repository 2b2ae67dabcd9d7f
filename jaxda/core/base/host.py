"""Arrays that are structure, not parameters: they stay concrete through `jit`."""

import functools
import hashlib
from typing import Any

import jax
import jax.core
import numpy as np


@jax.tree_util.register_static
class HostArray:
    """A frozen NumPy array that compares by content. It is static wherever a pytree holds it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array, order="C")
        self.array.flags.writeable = False

    @functools.cached_property
    def _identity(self) -> tuple:
        array = self.array
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return array.shape, array.dtype.str, hashlib.sha256(content).digest()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostArray) and (self is other or self._identity == other._identity)

    def __repr__(self) -> str:
        return f"{self.array.dtype}{list(self.array.shape)}"


def contents(held: HostArray | jax.Array | None) -> Any:
    """Data that is on the host unless it is being traced, as a NumPy array or a tracer."""
    if isinstance(held, HostArray):
        return held.array
    return held if held is None or is_traced(held) else np.asarray(held)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unmasked(value: Any) -> Any:
    """`value` with NaN or NaT for its masked entries, which NumPy would take at their fill."""
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, list | tuple | np.ma.MaskedArray) for item in value)
        return [unmasked(item) for item in value] if nested else value
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if not np.ma.is_masked(value):
        return value.data
    gap = np.array("NaT", value.dtype) if value.dtype.kind in "mM" else np.nan
    return np.where(value.mask, gap, value.data)


def on_host(name: str, value: Any, dtype: Any = None) -> np.ndarray:
    """`value` as a NumPy array, or an error that says why it must be concrete."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is traced, but it is structure and must be concrete. Build it with NumPy, "
            "or outside `jit`, `vmap` and `grad`."
        )
    try:
        return np.asarray(unmasked(value), dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
