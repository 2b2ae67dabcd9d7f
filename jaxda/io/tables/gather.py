"""From a list of records to arrays of times by sensors."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.core.observations import Observations
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.options import MAX_CELLS, Options
from jaxda.io.cells.units import Vertical
from jaxda.io.tables.binning import assign, ticks
from jaxda.io.tables.records import Records


def gather(records: Records, options: Options) -> Observations:
    """Arrange records by time and sensor, averaging those that share a bin."""
    for note in records.notes:
        logging.getLogger("jaxda.io").info(note)
    vertical = _only_vertical(records)
    bins = assign(records.times, options.get("bin"), options.get("window"))
    records = records if bins.offsets is None else _apart(records, bins.index)
    shape = (bins.size, len(records.sensors.names))
    _check_size(shape, len(records.values), options)
    _report_unbinned(records, bins.index < 0)
    kept = drop_repeats(records, options.get("repeats")) & (bins.index >= 0)
    kept &= ~np.isnan(records.values)
    cells, group = np.unique(
        bins.index[kept] * shape[1] + records.sensor[kept], return_inverse=True
    )
    means = average(records.take(kept), group)

    def spread(items: np.ndarray) -> np.ndarray:
        grid = np.full((shape[0] * shape[1], *items.shape[1:]), np.nan)
        grid[cells] = items
        return grid.reshape(*shape, *items.shape[1:])

    locations = _homes(records)
    if locations is not None and means.positions is not None:
        moved = _offsets(means.positions, locations[means.sensor], records.sensors.on_sphere)
        if (np.abs(moved) > 1e-9).any():
            locations = spread(means.positions)
    levels, offsets = records.sensors.levels, None
    if levels is not None and means.levels is not None:
        fixed = np.allclose(means.levels, levels[means.sensor], 1e-12, 0, equal_nan=True)
        levels = levels if fixed else spread(means.levels)
    if bins.offsets is not None:
        offsets = spread(np.bincount(group, bins.offsets[kept]) / np.bincount(group))
        if records.times.dtype.kind != "f":
            offsets = np.nan_to_num(offsets).round().astype("timedelta64[us]")
    return Observations(
        bins.times(),
        spread(means.values),
        variances=None if means.variances is None else spread(means.variances),
        locations=locations,
        time_unit=options.get("time_unit", "day"),
        names=records.sensors.names,
        units=records.units,
        kinds=records.sensors.variables,
        offsets=offsets,
        levels=None if vertical is None else levels,
        level_units=(vertical and vertical.units) or None,
        positive=vertical and vertical.positive,
    )


def _only_vertical(records: Records) -> Vertical | None:
    used = np.unique(records.sensor[~np.isnan(records.values)])
    verticals = dict.fromkeys(filter(None, (records.sensors.verticals[k] for k in used)))
    if len(names := [vertical.name for vertical in verticals]) > 1:
        raise ValueError(
            f"The levels are in several vertical coordinates, {listing(names)}. Choose one, as in "
            f"`where={{'vertical': {[names[0], 'surface', 'none']}}}`, or set `level=False`."
        )
    return next(iter(verticals), None)


def _apart(records: Records, rows: np.ndarray) -> Records:
    """Give a sensor another column for each further time at which it reports within one row."""
    there, turn = ~np.isnan(records.values), np.zeros(len(rows), int)
    times = pd.Series(ticks(records.times)[there]).groupby([rows[there], records.sensor[there]])
    turn[there] = times.rank(method="dense").to_numpy() - 1
    keys, sensor = np.unique(records.sensor * (turn.max() + 1) + turn, return_inverse=True)
    return replace(records, sensor=sensor, sensors=records.sensors.take(keys // (turn.max() + 1)))


def _check_size(shape: tuple[int, int], records: int, options: Options) -> None:
    limit, cells = options.get("max_cells") or MAX_CELLS, shape[0] * shape[1]
    if cells > limit:
        raise ValueError(
            f"{counted(records, 'record')} at {counted(shape[0], 'time')} from "
            f"{counted(shape[1], 'sensor')} would expand to {cells:,} cells ({8e-9 * cells:,.1f} "
            f"GB), more than `max_cells={limit:_}`. Gather them at fewer times with `bin=` (such "
            "as '1D') or `window=`, name moving platforms with `station=`, choose rows with "
            "`where=`, or raise `max_cells`."
        )


def _report_unbinned(records: Records, outside: np.ndarray) -> None:
    if outside.all():
        raise ValueError(
            f"No observation is near a time in `bin`: they run from {records.times.min()} to "
            f"{records.times.max()}. Check the times, or widen `window`."
        )
    if count := (outside & ~np.isnan(records.values)).sum():
        warn(f"Left out {counted(count, 'value')} too far from any time in `bin`; see `window=`.")


def drop_repeats(records: Records, repeats: str | None) -> np.ndarray:
    """Which records to keep, where a sensor reports more than once at one time.

    Exact copies count once, and a blank yields to a value. Other repeats need `repeats`.
    """
    rows = pd.DataFrame({"time": ticks(records.times), "sensor": records.sensor})
    keep = np.ones(len(rows), bool)
    rows = rows.loc[rows.duplicated(keep=False)]
    if len(rows) == 0:
        return keep
    keep[rows.index] = False
    rows["value"] = records.values[rows.index]
    blank = rows["value"].isna()
    rows = rows.loc[~blank | blank.groupby([rows["time"], rows["sensor"]]).transform("all")]
    for name in ("variances", "positions"):
        if (extra := getattr(records, name)) is not None:
            for axis, column in enumerate(extra[rows.index].reshape(len(rows), -1).T):
                rows[f"{name}{axis}"] = np.where(rows["value"].isna(), 0, column)
    if repeats in ("first", "last"):
        rows = rows.drop_duplicates(["time", "sensor"], keep=repeats)
    rows = rows.drop_duplicates()
    clashes = rows.loc[rows.duplicated(["time", "sensor"], keep=False)]
    if len(clashes) and repeats is None:
        _refuse_repeats(records, clashes.sort_values(["time", "sensor"], kind="stable").index[:2])
    keep[rows.index] = True
    return keep


def _refuse_repeats(records: Records, pair: pd.Index) -> None:
    one, other = pair
    raise ValueError(
        f"{records.sensors.names[records.sensor[one]]!r} has records that differ at "
        f"{records.times[one]}: {records.values[one]:.10g} on {records.origin.name} "
        f"{records.origin[one]} and {records.values[other]:.10g} on {records.origin.name} "
        f"{records.origin[other]}. If a column tells them apart, name it with `station=`, "
        "`variable=`, `level=` or `coordinates=`. Otherwise set `repeats=` to 'mean', 'first' or "
        "'last'."
    )


def average(records: Records, group: np.ndarray) -> Records:
    """One record for each group 0, 1, ...: the mean, with independent errors.

    Directions are averaged as unit vectors, so that 350° and 10° give 0°.
    """
    first = records.take(np.unique(group, return_index=True)[1])
    if len(first.values) == len(group):
        return first
    counts = np.bincount(group)

    def mean(items: np.ndarray) -> np.ndarray:
        return np.bincount(group, items) / counts

    positions = first.positions
    if positions is not None and records.positions is not None:
        offsets = _offsets(records.positions, positions[group], records.sensors.on_sphere)
        positions = positions + np.stack([mean(axis) for axis in offsets.T], axis=1)
    variances = None if records.variances is None else mean(records.variances) / counts
    levels = None if records.levels is None else mean(records.levels)
    values, turns = mean(records.values), first.sensors.periods[first.sensor]
    if (circular := (turns > 0) & (counts > 1)).any():
        angles = 2 * np.pi * records.values / np.where(circular, turns, 1)[group]
        resultant = (mean(np.cos(angles)) + 1j * mean(np.sin(angles)))[circular]
        signed = np.isin(first.sensor, records.sensor[records.values < 0])[circular]
        values[circular] = turns[circular] * _share_of_a_turn(resultant, signed)
    return replace(first, values=values, variances=variances, positions=positions, levels=levels)


def _share_of_a_turn(resultant: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """The direction of mean unit vectors, from 0 to 1 or, for `signed` sensors, from -0.5."""
    share = np.round(np.angle(resultant) / (2 * np.pi), 14)
    if (canceled := np.abs(resultant) < 1e-9).any():
        warn(
            f"Left out {counted(canceled.sum(), 'mean')} of directions that cancel. Set "
            "`angles=False` if they are no directions."
        )
    return np.where(canceled, np.nan, np.where(signed, share, share % 1))


def _offsets(positions: np.ndarray, origins: np.ndarray, on_sphere: bool) -> np.ndarray:
    """Differences of position, with longitudes taken the short way round."""
    offsets = positions - origins
    if on_sphere:
        offsets[:, 1] -= 360 * np.round(offsets[:, 1] / 360)
    return offsets


def _homes(records: Records) -> np.ndarray | None:
    """Each sensor's earliest known position."""
    if records.positions is None:
        return None
    known = np.flatnonzero(~np.isnan(records.positions).any(axis=1))
    known = known[np.argsort(ticks(records.times)[known], kind="stable")]
    placed, first = np.unique(records.sensor[known], return_index=True)
    homes = np.full((len(records.sensors.names), records.positions.shape[1]), np.nan)
    homes[placed] = records.positions[known[first]]
    return homes
