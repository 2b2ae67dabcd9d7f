"""The records of one or more observation files, as one list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import look_up
from jaxda.io.observations import in_file, read_records
from jaxda.io.tables.records import Records
from jaxda.io.tables.sensors import Sensors
from jaxda.offline.fates import select, withhold
from jaxda.offline.settings import Settings


@dataclass(frozen=True)
class Observed:
    """Records, and for each of them:

    Attributes:
        added: The variance that `error_std` adds to its own. Averaging does not reduce it.
        fates: What has become of it so far.
        files: Where it came from.
    """

    records: Records
    added: np.ndarray
    fates: np.ndarray
    files: np.ndarray

    @property
    def kinds(self) -> np.ndarray:
        """Each record's kind."""
        return np.array(self.records.sensors.variables, object)[self.records.sensor]

    @property
    def variances(self) -> np.ndarray:
        """Of each record's whole error."""
        return self.added + self.records.variances

    def in_units(self, units: Mapping[str, str]) -> Self:
        """With each kind in its unit, or as it is for ""."""
        targets = [units[kind] for kind in self.records.sensors.variables]
        added = replace(self.records, variances=self.added).in_units(targets).variances
        return replace(self, records=self.records.in_units(targets), added=added)


def read_observed(paths: Sequence[Path], settings: Settings) -> Observed:
    """Read the files, and choose among their records."""
    parts, fates = [], []
    for path in paths:
        try:
            parts.append(read_records(path, settings.reading, need_time=False, **settings.text))
            fates.append(select(parts[-1], settings.selection, settings.reading))
        except ValueError as error:
            raise in_file(path, error) from None
    stds = _error_stds(settings.error_std, [k for part in parts for k in part.sensors.variables])
    added = [_added(*pair, stds) for pair in zip(paths, parts, strict=True)]
    files = np.repeat(np.array(list(map(str, paths)), object), [len(own) for own in fates])
    observed = Observed(_joined(paths, parts), np.concatenate(added), np.concatenate(fates), files)
    withhold(observed.records, observed.fates, settings.selection.withhold)
    return observed


def _error_stds(given: float | Mapping[str, float] | None, kinds: list[str]) -> dict[str, float]:
    """The added error of each kind. In a mapping, "" stands for the kinds that are not named."""
    given = {} if given is None else given if isinstance(given, Mapping) else {"": given}
    for std in given.values():
        if not 0 < std < np.inf:
            raise ValueError(f"`error_std` must be a positive number, but is {std}.")
    named = {look_up(kind, kinds, "error_std"): std for kind, std in given.items() if kind}
    return dict.fromkeys(kinds, given.get("", 0.0)) | named


def _added(path: Path, records: Records, stds: dict[str, float]) -> np.ndarray:
    added = np.array([stds[kind] for kind in records.sensors.variables])[records.sensor] ** 2
    own = 0 if records.variances is None else records.variances
    if (exact := (added + own == 0) & ~np.isnan(records.values)).any():
        if records.variances is None:
            kinds = listing(kind for kind in set(records.sensors.variables) if not stds[kind])
            raise ValueError(
                f"{path}: The observations of {kinds} have no errors. Give their standard "
                "deviation with `error_std=`, or name its column with `error=`."
            )
        where = f"{records.origin.name} {records.origin[exact][0]}"
        raise ValueError(
            f"{path}: The error on {where} is zero. Correct it, or add one with `error_std=`."
        )
    return added


def _joined(paths: Sequence[Path], parts: list[Records]) -> Records:
    """All the records, with zeros for the variances that a file does not give."""
    first, sizes = parts[0].sensors, [len(part.values) for part in parts]
    counts = [len(part.sensors.names) for part in parts]
    for path, part in zip(paths, parts, strict=True):
        if part.positions is None:
            raise ValueError(
                f"{path}: The observations need positions like the members'. Name them with `lat=` "
                "and `lon=`, or with `coordinates=`, or give one for all with `position=`."
            )
        if (part.sensors.on_sphere, len(part.sensors.position_units)) != (
            first.on_sphere,
            len(first.position_units),
        ):
            raise ValueError(f"{path} and {paths[0]} give positions in different coordinates.")

    def join(owners: Sequence, name: str, sizes: list[int], fill: object) -> np.ndarray | None:
        arrays = [getattr(owner, name) for owner in owners]
        if fill != 0 and all(array is None for array in arrays):
            return None
        pairs = zip(arrays, sizes, strict=True)
        return np.concatenate([np.full(n, fill) if array is None else array for array, n in pairs])

    sensors = [part.sensors for part in parts]
    lists = ("names", "stations", "variables", "verticals", "units", "standard_names")
    units = [
        next(filter(None, own), "")
        for own in zip(*(s.position_units for s in sensors), strict=True)
    ]
    times = [part.times for part in parts]
    if len({own.dtype.kind for own in times}) > 1:
        times = [np.array(list(own), object) for own in times]
    origin = " or ".join(dict.fromkeys(str(part.origin.name) for part in parts))
    starts, prefixes = np.cumsum([0, *counts]), [f"{path}: " * (len(paths) > 1) for path in paths]
    return Records(
        times=np.concatenate(times),
        sensor=np.concatenate([part.sensor + k for part, k in zip(parts, starts, strict=False)]),
        values=np.concatenate([part.values for part in parts]),
        variances=join(parts, "variances", sizes, 0.0),
        positions=np.concatenate([np.asarray(part.positions_in(units)) for part in parts]),
        origin=pd.Index(np.concatenate([part.origin for part in parts]), name=origin),
        sensors=Sensors(
            **{name: [item for own in sensors for item in getattr(own, name)] for name in lists},
            levels=join(sensors, "levels", counts, np.nan),
            on_sphere=first.on_sphere,
            periods=np.concatenate([own.periods for own in sensors]),
            position_units=units,
        ),
        units=None,
        levels=join(parts, "levels", sizes, np.nan),
        flags=join(parts, "flags", sizes, ""),
        notes=tuple(
            k + note for k, part in zip(prefixes, parts, strict=True) for note in part.notes
        ),
    )


def mark_repeats(observed: Observed, measured: np.ndarray) -> None:
    """Of a record that several files hold, keep the first file's.

    The records are in the members' units, and `measured` says of what. Numbers count as equal to
    five digits, since one file may hold them in single precision or in another unit.
    """
    records, rows = observed.records, np.flatnonzero(observed.fates == "assimilated")
    positions = np.array(records.positions)
    if records.sensors.on_sphere:
        positions[:, 1] %= 360
    keys = [measured, records.times, *np.round(positions, 4).T]
    for numbers in [records.values] + ([] if records.levels is None else [records.levels]):
        keys.append(np.char.mod("%.5g", numbers))
    files = pd.Series(observed.files[rows])
    firsts = files.groupby([key[rows] for key in keys], sort=False, dropna=False).transform("first")
    observed.fates[rows[np.asarray(files != firsts)]] = "repeat"
