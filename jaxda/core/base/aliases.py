"""What the arguments of public functions may be."""

import datetime
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray


@runtime_checkable
class HasArray(Protocol):
    """An array of JAX or NumPy, a pandas column, an xarray variable, and the like."""

    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class CalendarDate(Protocol):
    """A date of `cftime`."""

    @property
    def calendar(self) -> str: ...


Setting: TypeAlias = float | np.number | np.ndarray | jax.Array
"""One real number. It may be traced, so it can be mapped and differentiated."""

Numbers: TypeAlias = float | jax.Array | HasArray | Sequence[Any]
"""A number, or a rectangular array of them in any container."""

TimeLike: TypeAlias = (
    Setting
    | str
    | datetime.date
    | datetime.timedelta
    | np.datetime64
    | np.timedelta64
    | CalendarDate
)
"""A time, a date, or a duration."""

TimesLike: TypeAlias = jax.Array | HasArray | Sequence[TimeLike]

Devices: TypeAlias = Sequence[jax.Device] | Mesh  # type: ignore

Key: TypeAlias = PRNGKeyArray | None
"""A random key, if the run has one."""
