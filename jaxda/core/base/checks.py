"""Argument checks. Shapes are always checked, and values wherever they are concrete."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.base.host import is_traced, unmasked


def as_real(name: str, value: Any) -> Float[Array, "..."]:
    """`value` as a floating-point array. Masked entries become NaN.

    What came from the host stays a NumPy array, so it can be checked even inside a `jit`.
    """
    if isinstance(value, jax.Array) or is_traced(value):
        array: Any = jnp.asarray(value)
    else:
        array = _host_numbers(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real, but it is complex. Split it into its two parts.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _host_numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(unmasked(value))
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable columns
            array = value.astype("Float64").to_numpy(float, na_value=np.nan)
        elif array.dtype == object and array.ndim:
            array = array.astype(float)
        if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(array.dtype.newbyteorder("="), copy=False)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"`{name}` must be a number or a rectangular array of numbers, but got {value!r:.80}."
    )


def require(name: str, value: Any, test: Callable[[np.ndarray], Any], must: str) -> None:
    """Raise, naming the first entry of a concrete `value` that fails `test`."""
    if is_traced(value):
        return
    array = np.asarray(value)
    bad = ~np.asarray(test(array))
    if bad.any():
        where = np.unravel_index(bad.argmax(), bad.shape)
        entry = f"{name}[{', '.join(map(str, where))}]" if where else name
        found = np.broadcast_to(array, bad.shape)[where]
        raise ValueError(f"`{entry}` is {found}, but `{name}` must {must}.")


def as_finite(name: str, value: Any) -> Float[Array, "..."]:
    """`value` as a floating-point array with no NaN or infinity."""
    array = as_real(name, value)
    require(name, array, np.isfinite, "be finite. Replace or remove such entries")
    return array


def as_variances(name: str, value: Any) -> Float[Array, "..."]:
    """`value` as an array of finite variances."""
    array = as_finite(name, value)
    must = "hold variances, which are zero or positive. Give the squares of standard deviations"
    require(name, array, lambda a: a >= 0, must)
    return array


def as_setting(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> Float[Array, ""]:
    """A real-valued setting as a scalar array leaf, within its limits."""
    array = as_finite(name, value)
    if array.shape != ():
        raise ValueError(
            f"`{name}` must be one number, but has shape {array.shape}. To try several, use "
            "`jax.vmap` over a function that takes one."
        )
    if above is not None:
        require(name, array, lambda a: a > above, f"be greater than {above}")
    if least is not None:
        require(name, array, lambda a: a >= least, f"be at least {least}")
    if most is not None:
        require(name, array, lambda a: a <= most, f"be at most {most}")
    return array


def as_size(name: str, value: Any, *, least: int = 1) -> int:
    """A size, which must be a concrete whole number."""
    if is_traced(value):
        raise TypeError(f"`{name}` is a size, so it cannot be traced. Loop over it in Python.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if operator.index(value) < least:
        raise ValueError(f"`{name}` is {value}, but at least {least} is needed.")
    return operator.index(value)


def as_choice(name: str, value: Any, choices: tuple) -> Any:
    """`value`, which must be one of `choices`."""
    if is_traced(value) or value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, but got {value!r}.")
    return choices[choices.index(value)]


def as_key(key: Any) -> PRNGKeyArray:
    """A typed random key, from a typed or a raw one."""
    if eqx.is_array(key):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise TypeError(f"`key` must be one random key, such as `jax.random.key(0)`, but got {key!r}.")


def require_type(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    """Raise unless `value` is a `kind`, which `example` describes."""
    if not isinstance(value, kind):
        came = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` must be {example}, but got {came}.")
