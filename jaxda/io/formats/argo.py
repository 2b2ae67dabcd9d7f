"""Argo's profile files: core, biogeochemical and synthetic, of one cycle or of many."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.names import look_up
from jaxda.io.cells.options import Options, as_list, check_cells, with_defaults
from jaxda.io.cells.text import clean
from jaxda.io.disk.netcdf import decoded
from jaxda.io.formats.flatten import attributes, column_of
from jaxda.io.tables.flags import MARINE
from jaxda.io.tables.table import Table

_DIMS = ("N_PROF", "N_LEVELS")
_NEEDED = ("JULD", "LATITUDE", "LONGITUDE", "PLATFORM_NUMBER", "PRES")
_ENDINGS = ("_QC", "_ADJUSTED", "_ERROR", "_dPRES", "_STD", "_MED")


def describes(dataset: xr.Dataset) -> bool:
    """Whether a dataset holds Argo profiles."""
    return set(_DIMS) <= set(dataset.dims) and "JULD" in dataset.variables


def table(dataset: xr.Dataset, options: Options) -> tuple[Table, Options]:
    """A row for each level of each profile, and options that name the columns.

    A parameter such as TEMP is adjusted where its data mode is A or D, and raw where it is R.
    TEMP_RAW and TEMP_ADJUSTED are the one or the other throughout.
    """
    if lacking := [name for name in _NEEDED if name not in dataset.variables]:
        raise ValueError(f"This Argo profile file lacks {listing(lacking)}. Copy it again.")
    sizes: dict[Any, int] = {dim: dataset.sizes[dim] for dim in _DIMS}
    check_cells("The Argo file", sizes["N_PROF"] * sizes["N_LEVELS"], options)
    dataset = decoded(dataset.drop_dims(["N_HISTORY", "N_CALIB"], errors="ignore"))
    values, level = _chosen(dataset, options)
    arrays = {str(k): dataset[k] for k, v in dataset.variables.items() if v.dims == _DIMS[:1]}
    arrays = {name: array for name, array in arrays.items() if not name.startswith("PROFILE_")}
    columns = {name: column_of(array, sizes) for name, array in arrays.items()}
    attrs = {name: attributes(array) for name, array in arrays.items()}
    notes = []
    for name in dict.fromkeys([*values, *as_list(level)]):
        notes.append(_add_parameter(dataset, name, sizes, columns, attrs))
    frame = pd.DataFrame(columns).rename_axis("element")
    frame = _without_padding(frame, values, level)
    attrs |= {name: dict(MARINE) for name in frame if name.endswith("_QC")}
    units = {name: str(items.get("units", "")) for name, items in attrs.items()}
    roles = Options(time="JULD", station="PLATFORM_NUMBER", lat="LATITUDE", lon="LONGITUDE")
    roles["variable"] = False
    if not _has_errors(frame, values) and not options.get("variance"):
        roles["error"] = False
        notes.append("Read no errors: Argo gives them only for some adjusted values.")
    options = with_defaults(options, roles) | Options(value=values, level=level or False)
    return Table(frame, units, attrs=attrs, reports=True, notes=tuple(notes)), options


def _chosen(dataset: xr.Dataset, options: Options) -> tuple[list[str], str | None]:
    """The names of the observed parameters, and that of the level."""
    measured = [str(k) for k, v in dataset.variables.items() if set(v.dims) == set(_DIMS)]
    parameters = [name for name in measured if not name.endswith(_ENDINGS)]
    names = parameters + [name + "_RAW" for name in parameters]
    names += [name for name in measured if name.endswith("_ADJUSTED")]
    values = [look_up(name, names, "value") for name in as_list(options.get("value") or None)]
    others = [name for name in parameters if name != "PRES"]
    if not values and len(others) != 1:
        raise ValueError(f"This Argo file has {listing(others, 30)}. Choose with `value=`.")
    level = options.get("level")
    return values or others, None if level is False else look_up(level or "PRES", names, "level")


def _add_parameter(
    dataset: xr.Dataset, name: str, sizes: dict[Any, int], columns: dict[str, Any], attrs: Any
) -> str:
    """Add a parameter's values, flags and errors to `columns`, and say which ones they are."""
    raw = name.removesuffix("_RAW").removesuffix("_ADJUSTED")
    adjusted = np.full(sizes["N_PROF"], name.endswith("_ADJUSTED"))
    if name == raw and f"{raw}_ADJUSTED" in dataset.variables:
        adjusted = np.isin(_modes(dataset, raw), ["A", "D"])
    rows = np.repeat(adjusted, sizes["N_LEVELS"])
    for ending, blank in [("", np.nan), ("_QC", ""), ("_ERROR", np.nan)]:
        sources = {f"{raw}{ending}": ~rows, f"{raw}_ADJUSTED{ending}": rows}
        for source, chosen in sources.items():
            if chosen.any() and source in dataset.variables:
                cells = np.asarray(column_of(dataset[source], sizes))
                columns[name + ending] = np.where(chosen, cells, columns.get(name + ending, blank))
                attrs[name + ending] = attributes(dataset[source]) | {"screened": True}
    if name not in columns:
        raise ValueError("This Argo file holds no profile.")
    attrs[name] = {"standard_name": "sea_water_pressure" * (raw == "PRES")} | attrs[name]
    return f"{name!r} is adjusted in {adjusted.sum():,} of {counted(len(adjusted), 'profile')}."


def _modes(dataset: xr.Dataset, parameter: str) -> np.ndarray:
    """Each profile's data mode for a parameter: its own if it has one, or else the profile's."""

    def words(name: str) -> np.ndarray:
        array = dataset[name].transpose("N_PROF", ...).values
        return np.array([clean(item) for item in array.ravel()], str).reshape(array.shape)

    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(dataset.variables):
        own, modes = words("STATION_PARAMETERS") == parameter, words("PARAMETER_DATA_MODE")
        modes = np.where(own.any(axis=1), modes[np.arange(len(own)), own.argmax(axis=1)], "")
    elif "DATA_MODE" in dataset.variables:
        modes = words("DATA_MODE")
    else:
        raise ValueError(
            f"This Argo file has no DATA_MODE. Ask for {parameter + '_RAW'!r} or "
            f"{parameter + '_ADJUSTED'!r}, in `value=` or `level=`."
        )
    if unknown := sorted(set(modes.tolist()) - {"R", "A", "D", ""}):
        raise ValueError(f"This Argo file has the data mode {listing(unknown)}, not R, A or D.")
    return modes


def _without_padding(frame: pd.DataFrame, values: list[str], level: str | None) -> pd.DataFrame:
    """Drop the rows that fill up short profiles and, with a warning, values at no pressure."""
    counts = np.sum([frame[name].notna() for name in values], axis=0)
    placed = frame[level].notna().to_numpy() if level else np.ones(len(frame), bool)
    if lost := counts[~placed].sum():
        warn(f"Left out {counted(lost, 'value')} with no {level!r}.")
    if not counts[placed].any():
        raise ValueError(f"This Argo file has no value of {listing(values)} at a known pressure.")
    return frame.loc[placed & (counts > 0)]


def _has_errors(frame: pd.DataFrame, values: list[str]) -> bool:
    """Whether every value that is not flagged as bad has an error."""

    def complete(name: str) -> bool:
        bad = frame[f"{name}_QC"].map(clean).isin(["3", "4"]) if f"{name}_QC" in frame else False
        return bool((frame[f"{name}_ERROR"].notna() | frame[name].isna() | bad).all())

    return all(f"{name}_ERROR" in frame and complete(name) for name in values)
