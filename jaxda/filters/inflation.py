"""A filter's `inflation`: one factor, or one for each leaf of the state."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.aliases import Setting
from jaxda.core.base.checks import as_finite, as_setting, require
from jaxda.core.base.errors import warn
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout, name_of
from jaxda.core.base.parts import has_parts, map_parts, matched, parts_of

Inflation: TypeAlias = Setting | Mapping[str, Any] | tuple | eqx.Module
"""One value, or one for each leaf, in a dict or in the state's own class."""

RUNAWAY = 2.5  # the growth of a spread, by inflation alone, that gets a warning


def as_factors(inflation: Any, is_rule: Callable[[Any], bool] = lambda _: False) -> PyTree:
    """The `inflation` argument. A leaf's own factor may be an array of that leaf's shape."""

    def check(name: str, value: Any) -> Any:
        if is_rule(value):
            return value
        if name == "inflation":
            return as_setting(name, value, above=0)
        factors = as_finite(name, value)
        require(name, factors, lambda a: a > 0, "be greater than 0. To leave a leaf out, give 1")
        return factors

    if type(inflation) is tuple:  # here it is a tuple state's, as a vector would mean nothing
        return tuple(map_parts(check, f"inflation[{k}]", v) for k, v in enumerate(inflation))
    return map_parts(check, "inflation", inflation)


def by_leaf(inflation: PyTree, layout: Layout, name: str = "inflation") -> list[tuple[int, Any]]:
    """The flat state in stretches: the length of each, and its factors or its rule."""
    if type(inflation) is tuple or has_parts(inflation):
        advice = "Give a factor for each key of the state, 1 where there is to be none."
        parts = (match for match in matched(name, inflation, layout, advice) if match[2].shapes)
        return [pair for key, value, part in parts for pair in by_leaf(value, part, name + key)]
    if not eqx.is_array(inflation) or inflation.ndim == 0:
        return [(layout.size, inflation)]
    if not layout.fits(inflation):
        raise ValueError(
            f"`{name}` has shape {inflation.shape}, but that part of the state has shape {layout}. "
            "Give one factor, or one for each element."
        )
    return [(layout.size, layout.filled([inflation]))]


def flat_factors(inflation: PyTree, layout: Layout) -> Float[Array, " #n"]:
    """Checked factors, for each element of the flat state or as one for all."""
    if eqx.is_array(inflation):
        return jnp.reshape(inflation, 1)
    return jnp.concatenate([jnp.broadcast_to(f, size) for size, f in by_leaf(inflation, layout)])


def plain_factors(filter: Any) -> list[Array]:
    """The numbers in a filter's `inflation`, without the settings of any rule."""

    def within(node: Any) -> list[Array]:
        if type(node) is tuple or has_parts(node):
            return [factor for part in parts_of(node).values() for factor in within(part)]
        return [node] if eqx.is_array(node) and node.ndim == 0 else []

    return within(getattr(filter, "inflation", None))


def inflates(filter: Any) -> bool:
    """Whether the filter has an `inflation` that may be other than 1."""
    values = jax.tree.leaves(getattr(filter, "inflation", None))
    return is_traced(values) or any(np.any(np.asarray(value) != 1) for value in values)


def warn_of_runaway_spread(filter: Any, forecast_std: PyTree, std: PyTree) -> None:
    """Warn of an element that the analyses widen without end, and the model does not narrow."""
    if std is None or forecast_std is None or is_traced(std) or not inflates(filter):
        return
    pairs = zip(jax.tree.leaves_with_path(forecast_std), jax.tree.leaves(std), strict=True)
    for (path, before), after in pairs:
        before, after = (np.asarray(a).reshape(len(a), a.size // len(a)) for a in (before, after))
        grown = (after[-1] > RUNAWAY * before[0]) & (before[0] > 0)
        with np.errstate(all="ignore"):
            before, after = np.log(before[:, grown]), np.log(after[:, grown])
            total, by_analyses = after[-1] - before[0], (after - before).sum(0)
            lately = after[-1] - before[3 * len(before) // 4]
            runs_away = (np.abs(by_analyses - total) < total / 2) & (lately > total / 8)
        if runs_away.any():
            element = np.flatnonzero(grown)[runs_away][0]
            name = f"`{name_of(path)}`" if path else "the state"
            warn(
                f"`inflation` has widened the spread of {name} "
                f"{np.exp(total[runs_away][0]):.3g} times (element {element}), and it is still "
                "growing: the observations say too little about it. Leave it out, with a factor "
                "for each leaf such as `inflation={'u': 1.05, 'p': 1.0}`, or use `da.RTPS`."
            )
            return
