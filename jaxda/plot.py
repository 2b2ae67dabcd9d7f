"""Pictures of a run. Each function draws on the axes `ax`, or on new ones, and returns them."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxda import metrics
from jaxda.core.base.aliases import Numbers, TimesLike
from jaxda.core.base.host import unmasked
from jaxda.core.base.layout import Layout, as_words
from jaxda.core.space.geometry import AbstractGeometry, Grid, LatLon
from jaxda.core.space.layers import horizontal
from jaxda.run.result import Result
from jaxda.run.tuning.tune import Fit

__all__ = ["error", "estimate", "field", "history", "rank_histogram", "space_time"]


def estimate(
    result: Result, index: int = 0, *, truth: PyTree = None, ax: Axes | None = None
) -> Axes:
    """One element of the flat state over time, with a band of two standard deviations."""
    ax, times = _axes(ax), _times(result.times)
    mean, std = (_flat(name, getattr(result, name))[:, index] for name in ("mean", "std"))
    (line,) = ax.plot(times, mean, label="estimate")
    ax.fill_between(
        times, mean - 2 * std, mean + 2 * std, color=line.get_color(), alpha=0.25, label="± 2 std"
    )
    if truth is not None:
        ax.plot(
            times,
            metrics.flatten("mean", result.mean, truth)[1][:, index],
            "k--",
            linewidth=1,
            label="truth",
        )
    ax.set(xlabel="time", ylabel=f"state[{index}]")
    ax.legend()
    return ax


def error(result: Result, truth: PyTree, *, label: str = "", ax: Axes | None = None) -> Axes:
    """The RMSE (solid) and the spread (dotted) over time. Call it again to add another run."""
    ax, times = _axes(ax), _times(result.times)
    name = _literal(label)
    (line,) = ax.plot(times, metrics.rmse(result.mean, truth), lw=1, label=name or "RMSE")
    spread = metrics.spread(result.std)
    ax.plot(times, spread, ":", color=line.get_color(), label=None if name else "spread")
    ax.set(xlabel="time", ylabel="RMSE (solid) and spread (dotted)")
    log_scale(ax)
    ax.legend(ncols=2, fontsize="small")
    return ax


def space_time(
    values: PyTree,
    times: TimesLike | None = None,
    *,
    label: str = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """States of shape `(T, ...)` as an image: time across, the flat state up.

    `label` names the color bar, and `style` goes to `pcolormesh`.
    """
    ax, flat = _axes(ax), _flat("values", values)
    across = np.arange(len(flat)) if times is None else _times(times)
    image = ax.pcolormesh(across, np.arange(flat.shape[1]), flat.T, **_colors(flat, style))
    ax.set(xlabel="cycle" if times is None else "time", ylabel="state element")
    ax.figure.colorbar(image, ax=ax, label=_literal(label))
    return ax


def field(
    values: Numbers,
    geometry: AbstractGeometry,
    *,
    label: str = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A map of one value for each place of a two-dimensional geometry.

    `label` names the color bar, and `style` goes to `pcolormesh` or, for points, to `scatter`.
    """
    values, geometry = np.asarray(unmasked(values)), horizontal(geometry)
    if geometry.dimension != 2 or values.shape not in (geometry.shape, (geometry.size,)):
        raise ValueError(
            f"A map needs a two-dimensional `geometry` and `values` of its shape {geometry.shape}, "
            f"but got {geometry.dimension} dimensions and {values.shape}. Take one time and level."
        )
    ax, style = _axes(ax), _colors(values, style)
    y, x = geometry.coordinates.T.reshape(2, *geometry.shape)
    values = values.reshape(geometry.shape)
    if isinstance(geometry, LatLon) and geometry.mask is not None:
        y, x = np.broadcast_arrays(geometry.lat, geometry.lon)
        values, places = np.full(y.shape, np.nan), values
        values[geometry.mask] = places
    if values.ndim == 2:
        x = np.unwrap(x, period=360) if isinstance(geometry, LatLon) else x
        image = ax.pcolormesh(x, y, values, shading="nearest", **style)
    else:
        image = ax.scatter(x, y, c=values, **style)
    if isinstance(geometry, LatLon):
        ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    else:
        kind = "axis" if isinstance(geometry, Grid) else "coordinate"
        ax.set(xlabel=f"{kind} 1", ylabel=f"{kind} 0")
    ax.figure.colorbar(image, ax=ax, label=_literal(label))
    return ax


def rank_histogram(members: PyTree, truth: PyTree, *, ax: Axes | None = None) -> Axes:
    """`da.metrics.rank_histogram` as shares, beside the flat line of a calibrated ensemble."""
    ax, counts = _axes(ax), np.asarray(metrics.rank_histogram(members, truth))
    ax.bar(np.arange(len(counts)), counts / counts.sum())
    ax.axhline(1 / len(counts), color="k", linestyle="--", label="calibrated")
    ax.set(xlabel="rank of the truth among the members", ylabel="share")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def history(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of `da.tune` or, given its `name`, one parameter."""
    ax, params = _axes(ax), fit.history.params
    if name is not None and name not in params:
        raise ValueError(f"`name` must be one of {list(params)}, but got {name!r}.")
    ax.plot(fit.history.loss if name is None else _flat(name, params[name]), ".-")
    ax.set(xlabel="step", ylabel="loss" if name is None else _literal(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1] if ax is None else ax


def log_scale(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")

    def minor(y: float, _: Any) -> str:
        low, high = ax.get_ylim()
        return f"{y:g}" if f"{y:e}"[0] in "235" and high < 1000 * low else ""

    ax.yaxis.set_minor_formatter(minor)


def _flat(name: str, states: PyTree) -> np.ndarray:
    if not jax.tree.leaves(states):
        raise ValueError(f"There is no `{name}` to plot. Was it left out by `save=`?")
    states = jax.tree.map(
        lambda leaf: np.asarray(unmasked(as_words(leaf))),
        states,
        is_leaf=lambda node: isinstance(node, list),
    )
    return np.asarray(Layout.of_state(states, 1).ravel(states))


def _times(times: Any) -> np.ndarray:
    """Times that matplotlib can place: the dates of a model calendar become years."""
    times = np.asarray(times)
    if times.dtype != object:
        return times
    days = np.array([(time - times[0]).total_seconds() / 86400 for time in times])
    year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(times[0].calendar, 365.25)
    return times[0].year + (times[0].dayofyr - 1 + days) / year


def _colors(values: np.ndarray, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, by default with a scale about zero where values have both signs."""
    finite = values[np.isfinite(values)]
    if "norm" in style or finite.size == 0 or not finite.min() < 0 < finite.max():
        return {"cmap": "viridis"} | style
    limit = np.abs(finite).max()
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | style


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
