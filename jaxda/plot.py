"""Pictures of a run. Each function draws on the axes `ax`, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxda import metrics
from jaxda.core.base.aliases import Numbers, TimesLike
from jaxda.core.base.checks import as_choice
from jaxda.core.base.host import unmasked
from jaxda.core.base.layout import Layout, as_words
from jaxda.core.space.geometry import AbstractGeometry, Grid, LatLon
from jaxda.core.space.layers import Layers, horizontal
from jaxda.run.diagnostics.diagnose import Diagnostics, sample_of
from jaxda.run.diagnostics.statistics import Sample
from jaxda.run.result import Result
from jaxda.run.tuning.tune import Fit

__all__ = [
    "departures",
    "error",
    "estimate",
    "field",
    "history",
    "impact_map",
    "impact_ranking",
    "rank_histogram",
    "space_time",
]

IMPACT = "impact on the score"
LEVELS = 20  # more distinct levels than this are pooled in half as many bins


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
    _name_map_axes(ax, geometry)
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


def departures(
    diagnostics: Diagnostics,
    by: Literal["time", "kind", "level"] = "time",
    *,
    kind: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The RMS of O − B and O − A, beside the spread that the filter expected of each.

    `kind` takes one kind of observation. Where several are drawn, each is divided by its own
    `total_spread`, as their units differ.
    """
    by = as_choice("by", by, ("time", "kind", "level"))
    sample, is_scaled = _comparable(diagnostics, kind)
    size = "RMS / expected RMS of O − B" if is_scaled else "RMS"
    size = size if kind is None else f"{size} of {_literal(kind)}"
    if by == "time":
        at, groups = _times(diagnostics.result.times), np.arange(len(diagnostics.dfs))[:, None]
    elif by == "level":
        at, groups = _level_groups(diagnostics, ~np.isnan(sample.o_minus_b))
    elif diagnostics.kinds is None:
        raise ValueError('`by="kind"` needs observations with `kinds`.')
    else:
        at, groups = np.unique(diagnostics.kinds, return_inverse=True)
    left = np.sqrt(np.maximum(np.asarray(sample.variances) * (1 - np.asarray(sample.dfs)), 0))
    pairs = [(sample.o_minus_b, sample.innovation_std), (sample.o_minus_a, left)]
    ax = _axes(ax)
    for k, (name, pair) in enumerate(zip(("O − B", "O − A"), pairs, strict=True)):
        found, expected = (_rms_by(groups, len(at), np.asarray(values)) for values in pair)
        there = ~np.isnan(found)
        if by == "kind":
            x = np.arange(len(at)) + 0.4 * k - 0.2
            ax.bar(x, found, 0.4, color=f"C{k}", label=name)
            ax.hlines(expected, x - 0.2, x + 0.2, "k", ":", label="expected" if k else "")
            continue
        solid = ".-" if there.sum() < 50 else "-"
        for values, style, label in [(found, solid, name), (expected, ":", f"expected {name}")]:
            points = (values[there], at[there]) if by == "level" else (at[there], values[there])
            ax.plot(*points, style, color=f"C{k}", lw=1.2, label=label)
    if by == "level":
        ax.set(xlabel=size, ylabel="level", xlim=(0, None))
        if diagnostics.result.geometry.log:  # type: ignore
            log_scale(ax)
            ax.yaxis.set_inverted(True)  # as pressure is drawn
    else:
        ax.set(xlabel=by, ylabel=size, ylim=(0, 1.2 * ax.get_ylim()[1]))
    if by == "kind":
        ax.set_xticks(range(len(at)), map(_literal, at))
    ax.legend(ncols=1 if by == "level" else 2, fontsize="small")
    return ax


def impact_map(
    impacts: Numbers,
    locations: Numbers,
    geometry: AbstractGeometry,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The impacts `(T, m)` at each horizontal position, summed over times and levels.

    `locations` are those of the observations or the diagnostics, and `style` goes to `scatter`.
    """
    impacts, across = _as_impacts(impacts), horizontal(geometry)
    where = np.asarray(unmasked(locations), float)
    where = where[:, None] if where.ndim == 1 else where
    if across.dimension > 2 or where.shape[:-1] not in (impacts.shape, impacts.shape[1:]):
        raise ValueError(
            f"A map needs one or two horizontal dimensions, and `locations` of shape (m, d) or "
            f"(T, m, d) for `impacts` of shape {impacts.shape}, but got {across.dimension} and "
            f"{where.shape}."
        )
    where = np.broadcast_to(where[..., : across.dimension], (*impacts.shape, across.dimension))
    places, which = np.unique(where[impacts != 0], axis=0, return_inverse=True)
    totals, ax = np.bincount(which.ravel(), impacts[impacts != 0], len(places)), _axes(ax)
    limit = np.abs(totals).max(initial=0) or 1
    scale = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
    style = {"cmap": "RdBu_r", "edgecolors": "0.5", "linewidths": 0.5} | scale | style
    if across.dimension == 1:
        ax.axhline(0, color="0.5", lw=0.5)
        ax.scatter(places[:, 0], totals, c=totals, **style)
        ax.set(xlabel="position", ylabel=IMPACT)
    else:
        image = ax.scatter(places[:, 1], places[:, 0], c=totals, **style)
        _name_map_axes(ax, across)
        ax.figure.colorbar(image, ax=ax, label=IMPACT)
    return ax


def impact_ranking(
    impacts: Numbers, labels: Sequence[str] | None = None, *, top: int = 12, ax: Axes | None = None
) -> Axes:
    """The `top` sensors with the largest impacts of either sign, summed over time.

    `labels` has a string for each sensor, such as `obs.names`. Those that share one are summed, so
    `obs.kinds` ranks the kinds.
    """
    totals = _as_impacts(impacts).sum(0)
    if labels is not None and len(labels) != len(totals):
        raise ValueError(f"`labels` has {len(labels)} entries for {len(totals)} sensors.")
    given = np.arange(len(totals)) if labels is None else np.asarray(labels)
    names, which = np.unique(given, return_inverse=True)
    totals, ax = np.bincount(which, totals), _axes(ax)
    shown = np.argsort(-np.abs(totals))[:top]
    shown = shown[np.argsort(totals[shown])]
    ax.barh(range(len(shown)), totals[shown], color=np.where(totals[shown] > 0, "C3", "C0"))
    ax.axvline(0, color="k", lw=0.8)
    ax.set_yticks(range(len(shown)), map(_literal, names[shown]))
    ax.set(xlabel=IMPACT, ylabel="sensor" if len(names) == len(given) else "sensors")
    return ax


def _as_impacts(impacts: Numbers) -> np.ndarray:
    array = np.asarray(unmasked(impacts), float)
    if array.ndim != 2:
        raise ValueError(f"`impacts` must have shape (T, m), but has {array.shape}.")
    return array


def _comparable(diagnostics: Diagnostics, kind: str | None) -> tuple[Sample, bool]:
    """The observations of one kind, or of all in one unit; and whether that meant scaling them."""
    if diagnostics.dfs.ndim != 2:
        raise ValueError("`diagnostics` holds a batch of runs. Take one of them.")
    kinds, scale = diagnostics.kinds or (), 1.0
    is_scaled = kind is None and len(set(kinds)) > 1
    if kind is not None and kind not in kinds:
        raise ValueError(f"`kind` is {kind!r}, but the observations have {sorted(set(kinds))}.")
    if kind is not None:
        scale = np.where(np.array(kinds) == kind, 1, np.nan)
    elif is_scaled:
        spreads = {name: float(row.total_spread) for name, row in diagnostics.by_kind.items()}
        scale = 1 / np.array([spreads[name] for name in kinds])
    b, a, std, variances, dfs = map(np.asarray, sample_of(diagnostics))
    return Sample(b * scale, a * scale, std * scale, variances * scale**2, dfs), is_scaled


def _level_groups(diagnostics: Diagnostics, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels to draw, and which of them each observation belongs to, or -1."""
    if diagnostics.locations is None or not isinstance(diagnostics.result.geometry, Layers):
        raise ValueError('`by="level"` needs a `da.Layers` geometry, and sensors with locations.')
    levels = np.broadcast_to(diagnostics.locations[..., -1], used.shape)
    used, groups = used & ~np.isnan(levels), np.full(used.shape, -1)
    at, which = np.unique(levels[used], return_inverse=True)
    if len(at) > LEVELS:
        which = which * (LEVELS // 2) // len(at)
        at = np.bincount(which, levels[used]) / np.bincount(which)
    groups[used] = which
    return at, groups


def _rms_by(groups: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    groups = np.broadcast_to(groups, values.shape)
    known = ~np.isnan(values) & (groups >= 0)
    sums, counts = (np.bincount(groups[known], w, count) for w in (values[known] ** 2, None))
    return np.sqrt(sums / np.where(counts > 0, counts, np.nan))


def _name_map_axes(ax: Axes, geometry: AbstractGeometry) -> None:
    if isinstance(geometry, LatLon):
        ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    else:
        kind = "axis" if isinstance(geometry, Grid) else "coordinate"
        ax.set(xlabel=f"{kind} 1", ylabel=f"{kind} 0")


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
