"""Which observations an offline update uses, and the table that says what became of each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.options import Options
from jaxda.io.cells.text import clean
from jaxda.io.tables.binning import as_times, in_calendar, ticks
from jaxda.io.tables.gather import drop_repeats
from jaxda.io.tables.records import Records


@dataclass(frozen=True)
class Selection:
    """The window [start, end), whether to average each sensor in it, and stations to withhold."""

    start: str | None = None
    end: str | None = None
    average: bool = True
    withhold: Sequence[str] = ()


def select(records: Records, selection: Selection, options: Options) -> np.ndarray:
    """Each record's fate, as far as it can be told without the members."""
    fates = np.full(len(records.values), "assimilated", object)
    inside = _in_window(records.times, selection)
    if inside.any():
        kept = drop_repeats(records.take(inside), options.get("repeats"))
        fates[np.flatnonzero(inside)[~kept]] = "repeat"
    fates[np.isnan(records.values)] = "missing"
    fates[~inside] = "outside window"
    if selection.start is None and selection.end is None:
        _warn_of_many_times(records.take(fates == "assimilated"))
    return fates


def groups(records: Records, selection: Selection) -> np.ndarray:
    """Number the sets of records that enter the analysis as one mean."""
    positions = [] if records.positions is None else records.positions.T
    keys = [records.sensor, *positions] + ([] if selection.average else [records.times])
    return pd.Series(records.values).groupby(keys, sort=False).ngroup().to_numpy()


def withhold(records: Records, fates: np.ndarray, names: Sequence[str]) -> None:
    """Change the fate of the named stations' records."""
    wanted, stations = set(map(clean, names)), records.sensors.stations
    if unknown := sorted(wanted - set(stations)):
        known = listing(dict.fromkeys(stations))
        raise ValueError(f"`withhold` names {listing(unknown)}, but the stations are {known}.")
    is_named = np.array([station in wanted for station in stations])[records.sensor]
    fates[is_named & (fates == "assimilated")] = "withheld"


def _in_window(times: np.ndarray, selection: Selection) -> np.ndarray:
    limits = {"start": -np.inf, "end": np.inf}
    for name in limits:
        if (text := getattr(selection, name)) is not None:
            number = times.dtype.kind == "f" and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text)
            limit = as_times([float(text) if number else text], times, name)
            limits[name] = in_calendar(limit, times)[0]
    if limits["start"] >= limits["end"]:
        raise ValueError(f"`end`, {selection.end}, must come after `start`, {selection.start}.")
    return (ticks(times) >= limits["start"]) & (ticks(times) < limits["end"])


def _warn_of_many_times(records: Records) -> None:
    if len(np.unique(records.sensor)) < len(records.sensor):
        warn(
            f"Stations report at several times, from {_as_text(records.times.min())} to "
            f"{_as_text(records.times.max())}, and all were taken to hold at the members' time. "
            "Choose a window with `start=` and `end=`."
        )


def _as_text(time: object) -> str:
    if isinstance(time, np.datetime64):
        return pd.Timestamp(time).isoformat() + "Z"
    return clean(time)


def fate_table(
    records: Records,
    measured: np.ndarray,
    variances: np.ndarray,
    forecast: np.ndarray,
    analysis: np.ndarray,
    fates: np.ndarray,
) -> pd.DataFrame:
    """A row for each record. `forecast` and `analysis` hold each member's prediction of it."""
    sensors, times = records.sensors, records.times
    if times.dtype.kind != "f":
        codes, dates = pd.factorize(times)
        times = np.array([_as_text(date) for date in dates])[codes]
    axes = ["lat", "lon"] if sensors.on_sphere else ["x", "y", "z"]
    positions = [] if records.positions is None else records.positions.T
    return pd.DataFrame(
        {
            "time": times,
            "station": np.array(sensors.stations)[records.sensor],
            **dict(zip(axes, positions, strict=False)),
            **({} if records.levels is None else {"level": records.levels}),
            "variable": measured,
            "value": records.values,
            "error": np.sqrt(variances),
            "forecast": forecast.mean(axis=0),
            "forecast_std": forecast.std(axis=0, ddof=1),
            "analysis": analysis.mean(axis=0),
            "analysis_std": analysis.std(axis=0, ddof=1),
            "fate": fates,
            str(records.origin.name): records.origin.to_numpy(),
        }
    )


def summary(table: pd.DataFrame) -> list[tuple[str, str, int, float, float]]:
    """By variable and fate: the count, and the RMS misfit of the forecast and of the analysis."""

    def rms(rows: pd.DataFrame, estimate: str) -> float:
        return float(np.asarray(((rows["value"] - rows[estimate]) ** 2).mean()) ** 0.5)

    return [
        (
            rows["variable"].iloc[0],
            rows["fate"].iloc[0],
            len(rows),
            rms(rows, "forecast"),
            rms(rows, "analysis"),
        )
        for _, rows in table.groupby(["variable", "fate"])
    ]
