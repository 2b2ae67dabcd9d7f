"""Reprs that show numbers, and never more than a few lines of them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxda.core.base.host import HostArray, is_traced
from jaxda.core.base.layout import is_key

WIDTH = 88
FEW = 8  # an array of up to this many elements is written out


def shown(value: Any) -> str:
    """`value`, with small arrays written out and large ones as their shape and range."""
    if isinstance(value, HostArray):
        return _array(value.array)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value) if is_traced(value) or is_key(value) else _array(np.asarray(value))
    if isinstance(value, dict):
        return _bracketed("{", [f"{key!r}: {shown(item)}" for key, item in value.items()], "}")
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return described(value, **dict(zip(value._fields, value, strict=True)))  # type: ignore
    if isinstance(value, tuple | list) and len(value) <= FEW:
        return _bracketed("(", list(map(shown, value)), ",)" if len(value) == 1 else ")")
    if isinstance(value, tuple | list):
        return f"({shown(value[0])}, ..., {shown(value[-1])})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return by_fields(value)
    return getattr(value, "__name__", None) or repr(value)


def by_fields(instance: Any) -> str:
    """A dataclass, with those of its fields that are set."""
    names = (field.name for field in dataclasses.fields(instance) if field.repr)
    fields = {name.lstrip("_"): getattr(instance, name, None) for name in names}
    if list(fields) == ["function"]:  # a wrapper
        return shown(fields["function"])
    return described(instance, **fields)


def described(instance: Any, /, **fields: Any) -> str:
    """The instance's class, with these values. Those that are None are left out."""
    items = [f"{name}={shown(value)}" for name, value in fields.items() if value is not None]
    return _bracketed(f"{type(instance).__name__}(", items, ")")


def _bracketed(opening: str, items: list[str], closing: str) -> str:
    line = opening + ", ".join(items) + closing
    if len(line) <= WIDTH and "\n" not in line:
        return line
    body = "".join(f"\n{item}," for item in items).replace("\n", "\n  ")
    return f"{opening}{body}\n{closing[-1]}"


def _array(array: np.ndarray) -> str:
    if array.ndim == 0:
        return f"{array.item():.10g}" if array.dtype == np.float64 else str(array[()])
    if array.size <= FEW:
        rows = (array[k, ...] for k in range(len(array)))
        return f"[{', '.join(map(_array if array.ndim > 1 else _brief, rows))}]"
    kind = f"{array.dtype}{list(array.shape)}"
    if array.dtype.kind not in "iuf":
        return f"<{kind}>"
    known = array[~np.isnan(array)]
    span = f" from {_brief(known.min())} to {_brief(known.max())}" if known.size else ""
    gaps = f", {array.size - known.size} NaN" if known.size < array.size else ""
    return f"<{kind}{span}{gaps}>"


def _brief(number: Any) -> str:
    return f"{number.item():.5g}" if number.dtype.kind in "fc" else str(number)
