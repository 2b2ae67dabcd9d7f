"""The work of `jaxda update`: from member files and an observation file to new ones."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxda.core.base.errors import warn
from jaxda.core.observations import Observations
from jaxda.filters.protocol import AbstractFilter
from jaxda.io.cells.messages import counted
from jaxda.io.cells.options import Options
from jaxda.io.disk.atomic import refuse_to_overwrite, staged
from jaxda.io.fields.members import FILES, read_members, write_member
from jaxda.io.observations import in_file, read_records
from jaxda.io.tables.gather import average
from jaxda.io.tables.records import Records
from jaxda.offline.analysis import Operator, analyze, blocks_of, observed_variables
from jaxda.offline.fates import Selection, fate_table, groups, select
from jaxda.offline.report import write_table

TABLE = "fates.csv"


@dataclass(frozen=True)
class Settings:
    """The choices for one update. `jaxda update --help` describes them.

    Attributes:
        reading: The keywords of `observations_from`.
        text: Those that only `read_observations` has.
    """

    filter: AbstractFilter
    selection: Selection = field(default_factory=Selection)
    reading: Options = field(default_factory=Options)
    text: Mapping[str, Any] = field(default_factory=dict)
    member: str | None = None
    variables: list[str] | None = None
    observes: str | Mapping[str, str] | None = None
    at_level: float | None = None
    error_std: float | None = None
    reject: float | None = None
    seed: int = 0
    overwrite: bool = False


def update_files(
    members: Sequence[Path], observations: Path, out: Path, settings: Settings
) -> tuple[pd.DataFrame, list[str]]:
    """Write the analyzed members and the table of fates to the folder `out`.

    Returns:
        That table, and the variables that were analyzed.
    """
    targets = _targets(members, observations, out, settings.overwrite)
    try:
        records = read_records(observations, settings.reading, need_time=False, **settings.text)
        fates = select(records, settings.selection, settings.reading)
        variances = _variances(records, settings.error_std)
    except ValueError as error:
        raise in_file(observations, error) from None
    dataset, member = read_members(members, settings.member)
    with jax.enable_x64(True):
        before = after = blocks_of(dataset, member, settings.variables)
        measured = observed_variables(records, before, settings.observes)
        operator = Operator(records, measured, before, settings.at_level)
        forecast = operator(before)
        used = _place(fates, forecast)
        if len(used):
            group = groups(records.take(used), settings.selection)
            means = average(records.take(used), group)
            errors = _variances(means, settings.error_std)[None]
            obs = Observations([0], means.values[None], variances=errors, locations=means.positions)
            predicted = forecast[:, used[np.unique(group, return_index=True)[1]]]
            choices = {"seed": settings.seed, "reject": settings.reject}
            after, rejected = analyze(settings.filter, before, predicted, obs, **choices)
            fates[used[rejected[group]]] = "rejected"
    table = fate_table(records, measured, variances, forecast, operator(after), fates)
    pairs = zip(after, before, strict=True)
    changes = {k: v for new, old in pairs for k, v in new.changes(old, member).items()}
    _write(members, targets, changes, member, table, settings.overwrite)
    return table, list(changes)


def _targets(members: Sequence[Path], observations: Path, out: Path, overwrite: bool) -> list[Path]:
    """Each member's path under `out`, with folders to tell namesakes apart; then the table's."""
    if not members:
        raise ValueError("Give the members: a file for each, or one file with a member dimension.")
    if repeated := [path for path, n in Counter(p.resolve() for p in members).items() if n > 1]:
        raise ValueError(f"{repeated[0]} is given twice. List each member once.")
    names = [Path(path.name) for path in members]
    if len(set(names)) < len(names):
        whole = [Path(os.path.abspath(path)) for path in members]
        names = [path.relative_to(os.path.commonpath(whole)) for path in whole]
    targets = [out / name for name in [*names, TABLE]]
    if observations.resolve() in {target.resolve() for target in targets}:
        raise ValueError(f"The output would replace {observations}. Choose another `out`.")
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"`out` must be a folder, but {out} is a file.")
    if not overwrite:
        refuse_to_overwrite(targets)
    return targets


def _variances(records: Records, error_std: float | None) -> np.ndarray:
    if error_std is not None and not 0 < error_std < np.inf:
        raise ValueError(f"`error_std` must be a positive number, but is {error_std}.")
    if error_std is None and records.variances is None:
        raise ValueError(
            "The observations have no errors. Give their standard deviation with `error_std=`, or "
            "name its column with `error=`."
        )
    own = np.zeros(len(records.values)) if records.variances is None else records.variances
    variances = own + (error_std or 0) ** 2
    if (exact := (variances == 0) & ~np.isnan(records.values)).any():
        where = f"{records.origin.name} {records.origin[exact][0]}"
        raise ValueError(f"The error on {where} is zero. Correct it, or add one with `error_std=`.")
    return variances


def _place(fates: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """Mark the records that the members cannot predict, and return those left to assimilate."""
    outside = np.isin(fates, ["assimilated", "withheld"]) & np.isnan(forecast[0])
    fates[outside] = "outside domain"
    if outside.any():
        warn(f"Left out {counted(outside.sum(), 'observation')} outside the domain; see {TABLE}.")
    used = np.flatnonzero(fates == "assimilated")
    if len(used) == 0:
        warn(f"No observation is left to assimilate, so the members are unchanged; see {TABLE}.")
    return used


def _write(
    sources: Sequence[Path],
    targets: list[Path],
    changes: dict[str, xr.Variable],
    member: Hashable,
    table: pd.DataFrame,
    overwrite: bool,
) -> None:
    """Publish the table last, so that it marks a finished update."""
    clipped: Counter[str] = Counter()
    targets[-1].parent.mkdir(parents=True, exist_ok=True)
    with staged(targets, overwrite=overwrite) as drafts:
        for index, (source, draft) in enumerate(zip(sources, drafts, strict=False)):
            own = {FILES: index} if member == FILES else {}
            clipped.update(
                write_member(source, draft, {k: v.isel(own) for k, v in changes.items()})
            )
        write_table(table, drafts[-1])
        if overwrite:
            targets[-1].unlink(missing_ok=True)
    for name, count in (+clipped).items():
        warn(f"Clipped {counted(count, 'value')} of {name!r} to its valid or packed range.")
