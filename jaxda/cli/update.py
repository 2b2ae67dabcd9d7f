"""The `jaxda update` command."""

import contextlib
import dataclasses
import itertools
import math
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import jaxda as da
from jaxda.cli.text import print_table
from jaxda.run.diagnostics import statistics
from jaxda.run.progress import QUIET, Bar, is_terminal

Words = Annotated[list[str] | None, Parameter(consume_multiple=True, negative=())]
Switch = Annotated[bool, Parameter(negative=())]

LOG_EVERY = 10.0  # seconds between lines of progress, where there is no terminal for a bar
_FILTERS = {"letkf": da.LETKF, "eakf": da.EAKF, "denkf": da.DEnKF, "enkf": da.EnKF, "rhf": da.RHF}
_SPELLED = {"dayfirst=False": "--no-dayfirst", "missing=[]": "--empty-missing"}


@Parameter(name="*", group="Reading the observations")
@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read the observation file, where that cannot be told. An empty name means no column.

    Attributes:
        time: The time column, or the columns of its parts.
        value: The column or columns of observed values.
        station: The column of station names.
        lat: The column of latitudes.
        lon: The column of longitudes.
        position: The latitude and longitude of a file that has none.
        coordinates: The columns of x, y and z, for members that have no latitudes.
        level: The column of depths, heights, pressures or levels.
        variable: The column that says what each row measures.
        error: The column of error standard deviations.
        variance: The column of error variances.
        flag: The columns of quality flags.
        accept: The flags to keep, such as 1 2, or TEMP_QC=1, or all. Default: all but bad ones.
        where: Rows to keep, as COLUMN=VALUE.
        missing: Codes that mark a gap.
        decimal: The decimal mark.
        dayfirst: Whether 03/04/2017 is in April.
        time_format: A strptime layout, excel, unix, number, or "days since DATE".
        timezone: Of times that name none, such as Europe/Paris.
        repeats: What to do with differing records of one sensor at one time.
        units: The unit of the values, in place of the file's; or pairs such as depth=ft.
        positive: The way in which the observations' levels grow.
        angles: The variables that are directions.
        encoding: Of a text file, such as cp1251.
        sep: The character between cells.
        header: The number of the line that names the columns.
        comment: What a line to skip starts with.
        max_cells: The most values to read from one file.
        max_bytes: The longest text to read.
    """

    time: Words = None
    value: Words = None
    station: str | None = None
    lat: str | None = None
    lon: str | None = None
    position: tuple[float, float] | None = None
    coordinates: Words = None
    level: str | None = None
    variable: str | None = None
    error: str | None = None
    variance: str | None = None
    flag: Words = None
    accept: Words = None
    where: Words = None
    missing: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    repeats: Literal["mean", "first", "last"] | None = None
    units: Words = None
    positive: Literal["up", "down"] | None = None
    angles: Words = None
    encoding: str | None = None
    sep: str | None = None
    header: int | None = None
    comment: str | None = None
    max_cells: int | None = None
    max_bytes: int | None = None


def update(
    members: Annotated[list[Path], Parameter(negative=())],
    /,
    *,
    obs: Annotated[list[Path], Parameter(negative=())],
    out: Path,
    error_std: Annotated[list[str] | None, Parameter(negative=())] = None,
    half_width: float | None = None,
    vertical: float | None = None,
    surface: float | None = None,
    log_levels: Switch = False,
    weights: Words = None,
    filter: Literal["letkf", "eakf", "denkf", "enkf", "rhf"] = "letkf",
    bounds: Words = None,
    inflation: float = 1.0,
    reject: float | None = None,
    seed: int = 0,
    member: str | None = None,
    variables: Words = None,
    mask: Words = None,
    land: float | None = None,
    observes: Words = None,
    predicted: Path | None = None,
    at_level: float | None = None,
    start: str | None = None,
    end: str | None = None,
    average: bool = True,
    withhold: Words = None,
    dtype: Literal["float32", "float64"] = "float64",
    block_size: float = 0.7,
    feedback: Annotated[
        list[Literal["dart", "ioda"]] | None, Parameter(consume_multiple=True, negative=())
    ] = None,
    figure: Switch = False,
    progress: bool | None = None,
    overwrite: Switch = False,
    reading: Reading | None = None,
) -> None:
    """Assimilate observation files into an ensemble of NetCDF files.

    Args:
        members: A NetCDF file for each member, or one file with a member dimension.
        obs: The observations, as a text table or NetCDF. Repeat it for several files.
        out: The folder for the new members and for fates.csv.
        error_std: The standard deviation of the observations' errors, besides any in the file.
            Repeat it as KIND=STD for single kinds.
        half_width: Of the Gaspari-Cohn taper: in km, or in the unit of x. Default: no taper.
        vertical: The half-width of a second taper, in the unit of the members' levels.
        surface: For that taper, the level of whatever has none. Default: the whole column.
        log_levels: Interpolate, and measure vertical distance, in the logarithm of the level.
        weights: From 0 to 1, of a kind of observation on a variable, such as sst:salt=0.
        filter: The analysis.
        bounds: Of variables, such as ice=0:1 rain=0:. rhf keeps within them, and the others clip.
        inflation: Multiplies the analysis spread wherever an observation reached.
        reject: Leave out observations whose innovation exceeds this many standard deviations.
        seed: For the perturbed observations of enkf.
        member: The dimension that counts the members, if one file holds them all.
        variables: Those to update. Default: all gridded ones in which the members differ.
        mask: Variables that are positive where the fields have values. An empty name means none.
        land: A value that marks land wherever every member has it.
        observes: The variable that is observed, or pairs such as T_25=sst.
        predicted: Your own H(x), as .npy or text: a row for each member, a column for each record.
        at_level: The depth or level of observations that have no column for it.
        start: Use only observations from this UTC time on.
        end: Use only observations before this UTC time.
        average: Assimilate the mean of a sensor's records at one position, not each one.
        withhold: Stations to predict but not to assimilate.
        dtype: The precision of the analysis. The files keep their own.
        block_size: How many million values to analyze at once, over all members.
        feedback: Also write obs_seq.final for DART's tools, or feedback.nc4 for JEDI's.
        figure: Also write diagnostics.png.
        progress: Show it. Default: once the work has lasted a while.
        overwrite: Replace files that exist.
    """
    from jaxda.io.disk.journal import JOURNAL
    from jaxda.offline.fates import Selection, summary
    from jaxda.offline.report import TABLE
    from jaxda.offline.settings import Settings
    from jaxda.offline.update import update_files

    with warnings.catch_warnings(), contextlib.ExitStack() as bars:
        show = warnings.showwarning
        warnings.showwarning = lambda message, *more, **named: show(
            _with_options(message), *more, **named
        )
        try:
            taper = _taper(half_width, vertical, surface, weights)
            limits = _bounds(bounds or [])
            own = {"bounds": limits} if filter == "rhf" and limits else {}
            settings = Settings(
                _FILTERS[filter](inflation=inflation, localization=taper, **own),
                Selection(start, end, average, withhold or ()),
                *_keywords(reading or Reading()),
                member=member,
                variables=variables,
                mask=None if mask is None else [name for name in mask if name],
                land=land,
                observes=_observes(observes),
                predicted=predicted,
                surface=surface,
                log_levels=log_levels,
                at_level=at_level,
                error_std=_error_stds(error_std or []),
                bounds=limits,
                reject=reject,
                seed=seed,
                dtype=dtype,
                block_size=block_size,
                feedback=tuple(dict.fromkeys(feedback or ())),
                figure=figure,
                overwrite=overwrite,
            )
            outcome = update_files(members, obs, out, settings, _progress(progress, bars))
        except (ValueError, FileExistsError, NotADirectoryError) as error:
            raise ValueError(_with_options(error)) from error
    if outcome is None:
        print(
            f"An earlier run analyzed these members, and its update of {out} is complete. To "
            f"analyze them once more, delete {out / JOURNAL}."
        )
        return
    print(*dict.fromkeys(map(_with_options, outcome.notes)), sep="\n")
    rows = [
        [variable, fate, str(count), *("" if math.isnan(e) else f"{e:.4g}" for e in errors)]
        for variable, fate, count, *errors in summary(outcome.table)
    ]
    title = f"Updated {', '.join(outcome.updated)} in {out}. Each observation is in {out / TABLE}."
    print_table(title, ["variable", "fate", "count", "forecast RMSE", "analysis RMSE"], rows)
    if outcome.statistics:
        print("Departures b = O - B and a = O - A of what was assimilated:")
        print(statistics.table(outcome.statistics))


def _progress(wanted: bool | None, bars: contextlib.ExitStack) -> Callable:
    """A bar for each stage on a terminal, and otherwise a line now and then, for a job's log."""
    due = time.monotonic() + LOG_EVERY

    def begin(stage: str, steps: int) -> Callable[[], None]:
        bars.close()
        if wanted is False:
            return lambda: None
        if is_terminal():
            bar = Bar(stage, steps, 0 if wanted else QUIET)
            bars.callback(bar.close)
            return bar.advance
        counter = itertools.count(1)

        def advance() -> None:
            nonlocal due
            done = next(counter)
            if time.monotonic() >= due or (wanted and done == steps):
                print(f"{stage}: {done} of {steps}", flush=True)
                due = time.monotonic() + LOG_EVERY

        return advance

    return begin


def _taper(
    half_width: float | None,
    vertical: float | None,
    surface: float | None,
    weights: list[str] | None,
) -> da.GaspariCohn | None:
    if surface is not None and vertical is None:
        raise ValueError("`surface` is a level for the vertical taper. Give that with `vertical`.")
    if half_width is None:
        if vertical is not None or weights:
            raise ValueError("`vertical` and `weights` multiply the taper. Give its `half_width`.")
        return None
    variables: dict[str, dict[str, float]] = {}
    for names, text in _pairs("--weights", weights or []):
        kind, _, variable = names.rpartition(":")
        if not kind or not 0 <= (weight := _number("--weights", text)) <= 1:
            raise ValueError(f"--weights takes KIND:VARIABLE=0 to 1, but got '{names}={text}'.")
        variables.setdefault(kind, {})[variable] = weight
    return da.GaspariCohn(half_width, vertical=vertical, variables=variables or None)


def _bounds(words: list[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, text in _pairs("--bounds", words):
        low, colon, high = text.partition(":")
        pair = _number("--bounds", low or "-inf"), _number("--bounds", high or "inf")
        if not (colon and pair[0] < pair[1]):
            raise ValueError(f"--bounds takes VARIABLE=LOW:HIGH, but got '{name}={text}'.")
        bounds[name] = pair
    return bounds


def _error_stds(words: list[str]) -> dict[str, float]:
    pairs = (word.rpartition("=") for word in words)
    return {kind: _number("--error-std", text) for kind, _, text in pairs}


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{option} needs a number, but got {text!r}.") from None


def _pairs(option: str, words: list[str]) -> list[tuple[str, str]]:
    if unpaired := [word for word in words if "=" not in word]:
        raise ValueError(f"{option} takes pairs such as NAME=VALUE, but got {unpaired[0]!r}.")
    return [(name, value) for name, _, value in (word.partition("=") for word in words)]


def _observes(words: list[str] | None) -> str | dict[str, str] | None:
    if words and len(words) == 1 and "=" not in words[0]:
        return words[0]
    return dict(_pairs("--observes", words or []))


def _keywords(reading: Reading) -> tuple[Any, dict[str, Any]]:
    """The keywords of `observations_from`, and those for text files alone."""
    given = dataclasses.asdict(reading)
    text = {name: given.pop(name) for name in ("encoding", "sep", "header", "comment", "max_bytes")}
    for option in ("where", "accept", "units"):
        words = given[option] or []
        if option == "where" or any("=" in word for word in words):
            pairs = _pairs(f"--{option}", words)
            lists = {name: [value for key, value in pairs if key == name] for name, _ in pairs}
            given[option] = dict(pairs) if option == "units" else lists
    if isinstance(given["units"], list):
        given["units"] = " ".join(given["units"])
    return {name: False if value in ("", [""]) else value for name, value in given.items()}, text


def _with_options(message: object) -> str:
    """A message of the library's, with its keywords spelled as this command's options."""
    known = {*update.__annotations__, *Reading.__annotations__} - {"members"}

    def option(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").replace("False", "''").replace("True", "")
        if name not in known:
            return match[0]
        value = "" if value.startswith("{") else value.replace("', '", "' '").strip("[]")
        value = value.replace(", ", " ") if name == "accept" else value
        return _SPELLED.get(match[0], f"--{name.replace('_', '-')} {value}".strip())

    def span(match: re.Match[str]) -> str:
        pattern = r"(?:^|(?<=, ))(\w+)(?:=(.*?))?(?=, \w+=|$)"
        return "`" + re.sub(pattern, option, match[1]).replace(", --", " --") + "`"

    return re.sub("`([^`]*)`", span, str(message))
