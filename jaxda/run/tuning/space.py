"""The coordinates in which parameters are tuned: bounded, and in proportion to their sizes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.checks import as_finite
from jaxda.core.layout import Layout

Vector = Float[np.ndarray, " p"]
Bounds = Mapping[str, tuple[Any, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A flat vector u for the parameters.

    A positive parameter is exp(u). Any other number is `scale * sinh(u)`, which steps in proportion
    but can cross zero. The entries of other arrays, such as a network's weights, are u itself.
    """

    layout: Layout
    fixed: PyTree
    initial: Vector
    low: Vector
    high: Vector
    is_scalar: Bool[np.ndarray, " p"]

    @classmethod
    def of(cls, initial: dict[str, PyTree], bounds: Bounds) -> "Space":
        """The space of the real numbers in `initial`, which must lie within `bounds`."""
        free, fixed = eqx.partition(initial, eqx.is_inexact_array)

        def flat(entry: Callable[[str, Any], Any]) -> Vector:
            tree = {k: jax.tree.map(lambda a, k=k: entry(k, a), part) for k, part in free.items()}
            pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(free), strict=True)
            return np.concatenate(
                [np.broadcast_to(np.asarray(v, float), a.shape).ravel() for v, a in pairs]
            )

        def bound(side: int, default: float) -> Callable[[str, Any], Any]:
            return lambda k, _: default if (b := bounds.get(k, (None, None))[side]) is None else b

        for name, part in free.items():
            low, high = bound(0, -math.inf)(name, None), bound(1, math.inf)(name, None)
            if not all(np.all((low <= a) & (a <= high)) for a in jax.tree.leaves(part)):
                raise ValueError(
                    f"`initial[{name!r}]` is {part}, outside its `bounds` of {bounds[name]}."
                )
        values = flat(lambda _, a: a), flat(bound(0, -math.inf)), flat(bound(1, math.inf))
        return cls(Layout.of(free), fixed, *values, flat(lambda _, a: a.size == 1) > 0)

    @property
    def _is_positive(self) -> Bool[np.ndarray, " p"]:
        return (self.low >= 0) & (self.initial > 0)

    @property
    def _scale(self) -> Vector:
        return np.where(self.initial == 0, 1, np.abs(self.initial) / 4)

    def encode(self, values: Vector) -> Vector:
        """The coordinates of flat parameter values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            signed = np.where(self.is_scalar, np.arcsinh(values / self._scale), values)
            return np.where(self._is_positive, np.log(values), signed)

    def values(self, u: Any) -> Any:
        """The flat parameter values at `u`, in NumPy or in JAX as `u` is."""
        xp = np if isinstance(u, np.ndarray) else jnp
        bent = xp.where(self._is_positive | self.is_scalar, u, 0)
        signed = xp.where(self.is_scalar, self._scale * xp.sinh(bent), u)
        values = xp.where(self._is_positive, xp.exp(bent), signed)
        inside = xp.clip(values, self.low, self.high)  # rounding must not cross a bound
        if xp is np:
            return inside
        return jax.lax.stop_gradient(inside) + (values - jax.lax.stop_gradient(values))

    def params(self, u: Float[Array | np.ndarray, " p"]) -> dict[str, PyTree]:
        """What `build` takes."""
        return eqx.combine(self.layout.unravel(self.values(u)), self.fixed)

    def clip(self, u: Any) -> Any:
        """The nearest point within the bounds."""
        return u.clip(self.encode(self.low), self.encode(self.high))

    def is_free(self, u: Vector, gradient: Vector) -> Bool[np.ndarray, " p"]:
        """Which coordinates can move downhill."""
        at_low, at_high = u <= self.encode(self.low), u >= self.encode(self.high)
        return ~(at_low & (gradient >= 0) | at_high & (gradient <= 0))


def as_parameters(initial: Any) -> dict[str, PyTree]:
    """`initial` with its numbers as real arrays."""
    if not isinstance(initial, Mapping):
        raise TypeError(
            f'`initial` must be a dict, such as {{"inflation": 1.1}}, not {initial!r:.80}.'
        )

    def convert(name: str, value: Any) -> PyTree:
        if isinstance(value, list) or eqx.is_array_like(value):
            return as_finite(f"initial[{name!r}]", value)
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, value)

    params = {name: convert(name, value) for name, value in initial.items()}
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(params))):
        raise ValueError("`initial` holds no number to tune.")
    return params


def as_bounds(bounds: Any, build: Callable, initial: dict[str, PyTree]) -> Bounds:
    """The given bounds, and for other parameters those that their use implies."""
    for name, pair in (bounds := dict(bounds or {})).items():
        if name not in initial:
            raise ValueError(f"`bounds` names {name!r}, but the parameters are {list(initial)}.")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"`bounds[{name!r}]` must be (low, high), with None for no bound, not {pair!r}."
            )
    for name in filter(lambda name: eqx.is_array(initial[name]), initial):
        low, high = bounds.get(name, (None, None))
        own_low, own_high = _implied_bounds(build, initial, name)
        bounds[name] = (own_low if low is None else low, own_high if high is None else high)
    return bounds


def _implied_bounds(build: Callable, initial: dict[str, PyTree], name: str) -> tuple[Any, Any]:
    """A variance is positive, and a half-width within its reach. Inflation is 1 or more: below
    that lies a false optimum, where the filter ignores the data."""
    value = np.asarray(initial[name])

    def filter_at(value: Any) -> Any:
        try:
            return build(initial | {name: value})[0]
        except ValueError:
            return None

    def follows(setting: Any) -> bool:
        return eqx.is_array(setting) and np.allclose(setting, nudged, rtol=1e-6, atol=0)

    nudged = value * 0.9973
    filter = filter_at(nudged)
    taper = getattr(filter, "localization", None)
    if value.size == 1 and follows(getattr(filter, "inflation", None)):
        return (1.0 if value >= 1 else 0.0), None
    if value.size == 1 and taper is not None and follows(getattr(taper, "half_width", None)):
        return 0.0, taper.max_half_width
    is_positive = (value >= 0).all() and filter_at(np.where(value > 0, -value, -1.0)) is None
    return 0.0 if is_positive else None, None
