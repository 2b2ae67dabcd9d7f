"""Checking what `Observations` is given for each row or each value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.base.checks import as_real, require
from jaxda.core.base.host import HostArray, is_traced, on_host
from jaxda.core.time import times as timing


def as_values(values: Any, rows: int) -> Float[Array, "T m"]:
    """A row for each time, and a column for each sensor."""
    array = as_real("values", values)
    if array.ndim not in (1, 2) or len(array) != rows:
        hint = " Transpose it." if array.ndim == 2 and array.shape[1] == rows else ""
        raise ValueError(
            f"`values` has shape {array.shape}, but {rows} `times` need ({rows}, m), with a column "
            f"for each sensor, or ({rows},) for one sensor.{hint}"
        )
    require("values", array, lambda a: ~np.isinf(a), "not be infinite. Mark missing ones with NaN")
    return array[:, None] if array.ndim == 1 else array


def missing(values: Float[Array, "T m"]) -> Bool[np.ndarray, "T m"]:
    """Where values are NaN or, being traced, may be."""
    return np.ones(values.shape, bool) if is_traced(values) else np.isnan(np.asarray(values))


def as_variances(variances: Any, values: Float[Array, "T m"]) -> Float[Array, "T m"]:
    """An error variance for each value."""
    array, (rows, sensors) = as_real("variances", variances), values.shape
    if array.shape == (rows,) and sensors == 1:
        array = array[:, None]
    if array.shape not in ((), (sensors,), (rows, 1), (rows, sensors)):
        raise ValueError(
            f"`variances` has shape {array.shape}, but `values` has {values.shape}. Give one "
            "variance, one for each sensor, or one for each value."
        )
    array = (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, values.shape)
    must = "be finite, and zero or positive, wherever there is a value"
    excused = missing(values) & (np.isnan(array) if is_traced(values) > is_traced(array) else True)
    require("variances", array, lambda a: excused | (np.isfinite(a) & (a >= 0)), must)
    return array  # type: ignore


def as_locations(locations: Any, values: Float[Array, "T m"]) -> HostArray | Array:
    """Shape `(m, d)` or `(T, m, d)`. The last of several coordinates may be a level, and so NaN."""
    rows, sensors = values.shape
    convert = as_real if is_traced(locations) else lambda name, value: on_host(name, value, float)
    array: Any = convert("locations", locations)
    if array.shape == (sensors,) or (array.shape == (rows, sensors) and rows != sensors):
        array = array[..., None]
    if array.shape[:-1] not in ((sensors,), (rows, sensors)):
        raise ValueError(
            f"`locations` has shape {array.shape}, but `values` of shape {values.shape} need "
            f"({sensors}, d), or ({rows}, {sensors}, d) for sensors that move."
        )
    if is_traced(array):
        return array
    unused = np.asarray(missing(values) if array.ndim == 3 else missing(values).all(0))
    must = "be finite wherever there is a value"
    excused = np.isnan(array) & (np.arange(array.shape[-1]) == max(1, array.shape[-1] - 1))
    require("locations", array, lambda a: np.isfinite(a) | excused | unused[..., None], must)
    return HostArray(array)


def as_levels(levels: Any, values: Float[Array, "T m"]) -> HostArray:
    """A level for each sensor or for each value, and NaN for none."""
    array = on_host("levels", levels, float)
    if array.shape not in (values.shape, values.shape[1:]):
        raise ValueError(
            f"`levels` has shape {array.shape}, but `values` has {values.shape}. Give one for each "
            "sensor, or one for each value."
        )
    require("levels", array, lambda a: ~np.isinf(a), "not be infinite")
    return HostArray(array)


def as_inputs(inputs: PyTree, rows: int) -> PyTree:
    """A pytree of numeric arrays with a row for each time."""

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else on_host("inputs", leaf).copy()
        if array.dtype == object and array.ndim:  # such as a frame of mixed or nullable columns
            array = as_real("inputs", leaf)
        if array.shape[:1] != (rows,) or array.dtype.kind in "OUSMm":
            raise ValueError(
                f"`inputs` holds a {array.dtype} array of shape {array.shape}, but each must be "
                f"numeric, with a row for each of the {rows} times."
            )
        if array.dtype.kind in "iu":
            fits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
            must = f"fit JAX's {fits.dtype}. Give them as floats, or turn on `jax_enable_x64`"
            require("inputs", array, lambda a: (fits.min <= a) & (a <= fits.max), must)
        return array

    return jax.tree.map(convert, inputs, is_leaf=lambda node: isinstance(node, list))


def as_kinds(kinds: Any, sensors: int) -> tuple[str, ...]:
    """A name for each column. One name serves them all."""
    names = [kinds] * sensors if isinstance(kinds, str) else list(np.ravel(np.array(kinds, object)))
    for name in [name for name in names if not isinstance(name, str)][:1]:
        raise TypeError(f"`kinds` must hold a string for each column, but it holds {name!r}.")
    if len(names) != sensors:
        raise ValueError(f"`kinds` has {len(names)} entries for {sensors} sensors.")
    return tuple(map(str, names))


def as_offsets(offsets: Any, values: Float[Array, "T m"], unit: str) -> HostArray:
    """Each value's offset in the time unit, and 0 where the value is known to be missing."""
    array = on_host("offsets", offsets)
    array = array if array.dtype.kind in "iuf" else timing.as_times("offsets", array)
    if timing.are_dates(array):
        raise TypeError("`offsets` are durations, not dates. Subtract each row's time from them.")
    if array.shape == values.shape[:1] and values.shape[1] == 1:
        array = array[:, None]
    if array.shape not in (values.shape, values.shape[1:]):
        raise ValueError(
            f"`offsets` has shape {array.shape}, but `values` has {values.shape}. Give one for "
            "each sensor, or one for each value."
        )
    array = np.broadcast_to(timing.count(array, None, unit), values.shape)
    if not is_traced(values):
        array = np.where(missing(values), 0, array)
        require("offsets", array, np.isfinite, "be finite wherever there is a value")
    return HostArray(array)
