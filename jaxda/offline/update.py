"""The work of `jaxda update`: from member files and observation files to new ones."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile

import jax
import numpy as np
import pandas as pd

from jaxda.core.base.checks import as_setting
from jaxda.io.cells.messages import listing
from jaxda.io.disk.journal import checksum, journal
from jaxda.io.disk.netcdf import is_netcdf
from jaxda.io.fields.members import open_members
from jaxda.offline.observed import read_observed
from jaxda.offline.report import check_reports, report_names, write_reports
from jaxda.offline.settings import Settings
from jaxda.offline.stages import Progress, Stages
from jaxda.offline.state import State
from jaxda.run.diagnostics.statistics import Statistics


@dataclass(frozen=True)
class Outcome:
    """What an update did.

    Attributes:
        table: A row for each record, as in `fates.csv`.
        updated: The variables that were analyzed.
        notes: What was taken for what.
        statistics: Of each kind's departures.
    """

    table: pd.DataFrame
    updated: list[str]
    notes: list[str]
    statistics: dict[str, Statistics]


def update_files(
    members: Sequence[Path],
    observations: Sequence[Path],
    out: Path,
    settings: Settings,
    progress: Progress = lambda stage, steps: lambda: None,
) -> Outcome | None:
    """Write the analyzed members and the reports to the folder `out`.

    Returns:
        What was done, or None if an earlier run had already analyzed these members in place.
    """
    as_setting("block_size", settings.block_size, above=0)
    if settings.reject is not None:
        as_setting("reject", settings.reject, above=0)
    inputs = [*observations, *filter(None, [settings.predicted])]
    targets = _targets(members, inputs, out, report_names(settings))
    sources = {path.resolve() for path in members}
    in_place = [path for path in targets if path.resolve() in sources]
    with ExitStack() as stack:
        marks = _marks(observations, [path.relative_to(out) for path in targets], settings)
        book = stack.enter_context(journal(out, targets, in_place, marks))
        if book.resume(settings.overwrite):
            return None
        observed = read_observed(observations, settings)
        check_reports(observed.records, settings)
        with open_members(members, settings.member) as ensemble, jax.enable_x64(True):
            scratch = [stack.enter_context(TemporaryFile(dir=book.folder)) for _ in range(2)]
            run = Stages(State(ensemble, settings), observed, settings, *scratch)
            table = run.analyze(progress)
            run.write(book.drafts, progress)
        write_reports(book.drafts[len(members) :], run.observed.records, table, settings)
        book.commit()
    return Outcome(table, [*run.state.updated, *run.state.placeless], run.notes, run.statistics)


def _targets(
    members: Sequence[Path], inputs: Sequence[Path], out: Path, reports: list[str]
) -> list[Path]:
    """Each member's path under `out`, with folders to tell namesakes apart; then the reports'."""
    if not members:
        raise ValueError("Give the members: a file for each, or one file with a member dimension.")
    for paths in (members, inputs):
        if repeated := [path for path, n in Counter(p.resolve() for p in paths).items() if n > 1]:
            raise ValueError(f"{repeated[0]} is given twice. List each file once.")
    if strays := [path for path in members if not is_netcdf(path)]:
        raise ValueError(
            f"{strays[0]} is not a NetCDF file. For observations, put `obs` before it."
        )
    names = [Path(path.name) for path in members]
    if len(set(names)) < len(names):
        whole = [Path(os.path.abspath(path)) for path in members]
        names = [path.relative_to(os.path.commonpath(whole)) for path in whole]
    if taken := set(map(str, names)) & set(reports):
        raise ValueError(f"A report would replace the member {listing(taken)}. Rename that.")
    targets = [out / name for name in [*names, *reports]]
    resolved = {target.resolve() for target in targets}
    if lost := [path for path in inputs if path.resolve() in resolved]:
        raise ValueError(f"The output would replace {lost[0]}. Choose another `out`.")
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"`out` must be a folder, but {out} is a file.")
    return targets


def _marks(
    observations: Sequence[Path], names: Sequence[Path], settings: Settings
) -> dict[str, str]:
    """Checksums of what is taken from each observation file, and of all that shapes the output."""

    def digest(parts: list) -> str:
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    choice = settings.selection, settings.reading, settings.variables
    chosen = sorted(digest([checksum(path), choice]) for path in observations)
    leaves = [
        (str(k), np.asarray(v).tolist()) for k, v in jax.tree.leaves_with_path(settings.filter)
    ]
    predicted = settings.predicted and checksum(settings.predicted)
    rest = replace(settings, filter=None, predicted=predicted, block_size=0, overwrite=True)
    command = [chosen, rest, type(settings.filter).__name__, leaves, names]
    return {"observations": " ".join(chosen), "command": digest(command)}
