"""JEDI's IODA files, in the layouts of versions 2 and 3."""

import re
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from jaxda.core.base.units import conversion
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import look_up
from jaxda.io.cells.options import Options, as_list, check_cells, with_defaults
from jaxda.io.cells.text import clean
from jaxda.io.tables.feedback import Feedback
from jaxda.io.tables.table import Table

_LOCATIONS = ("Location", "nlocs")
_FLOAT_FILL, _INTEGER_FILL = -3.3687953e38, -2147483643
_LEVELS = {  # the conventions' units and directions, in the order in which one is chosen
    "pressure": ("Pa", "down"),
    "air_pressure": ("Pa", "down"),
    "depth": ("m", "down"),
    "depthBelowWaterSurface": ("m", "down"),
    "height": ("m", "up"),
    "level": ("1", ""),
}
_CHANNELS = ("sensorChannelNumber", "sensor_channel")
_STATIONS = ("stationIdentification", "station_id")
_FATES = {"assimilated": 0, "withheld": 1, "outside domain": 4, "rejected": 10}


def holds(file: netCDF4.Dataset) -> bool:
    """Whether a NetCDF file is laid out as IODA's are."""
    located = any(dim in file.dimensions for dim in _LOCATIONS)
    return "ObsValue" in file.groups or (located and "MetaData" in file.groups)


def table(file: netCDF4.Dataset, options: Options) -> tuple[Table, Options]:
    """A row for each value of each variable and channel, and options that name the columns."""
    if lacking := [name for name in ("MetaData", "ObsValue") if name not in file.groups]:
        raise ValueError(f"This IODA file lacks the group {listing(lacking)}.")
    observed = file["ObsValue"].variables
    numeric = [name for name, v in observed.items() if np.dtype(v.dtype).kind in "iuf"]
    names = [look_up(name, numeric, "value") for name in as_list(options.get("value") or None)]
    names = list(dict.fromkeys(names or numeric))
    check_cells("The IODA file", sum(observed[name].size for name in names), options)
    if not names or not all(observed[name].size for name in names):
        raise ValueError("This IODA file holds no observations.")
    dim = observed[names[0]].get_dims()[0] if observed[names[0]].ndim else None
    if dim is None or dim.name not in _LOCATIONS:
        raise ValueError(f"In this IODA file, {names[0]!r} does not lie along 'Location'.")
    loops = [name for name in file.groups if re.fullmatch(r"EffectiveQC\d*", name)]
    flags = ["PreQC"] * ("PreQC" in file.groups) + sorted(loops, key=lambda k: (len(k), k))[-1:]
    frame = pd.concat([_rows(file, observed[name], dim.name, flags) for name in names])
    frame = frame.dropna(subset="ObsValue")
    if len(frame) == 0:
        raise ValueError(f"In this IODA file, every value of {listing(names)} is missing.")
    metadata, units, attrs, roles = _metadata(file["MetaData"], dim.name, options)
    frame = frame.join(metadata.drop(columns=frame.columns, errors="ignore"))
    if np.isfinite(frame["ObsError"].to_numpy(float)).any():
        roles["error"] = "ObsError"
    frame = frame.rename_axis("location")
    attrs |= {name: _scheme(name, frame[name].to_numpy()) for name in flags}
    attrs["ObsValue"] = {"fill": True, "ancillary_variables": flags}
    notes = ("Read as a JEDI IODA file, whose ObsError is a standard deviation.",)
    options = with_defaults(options, roles) | Options(value="ObsValue")
    return Table(frame, units, attrs=attrs, reports=True, notes=notes), options


def _cells(variable: Any) -> np.ndarray:
    """Text, or numbers with NaN for `_FillValue` and for JEDI's own codes, declared or not."""
    stored = variable[...]
    if stored.dtype.kind == "S" and stored.ndim == 2:
        stored = netCDF4.chartostring(np.ma.filled(stored, b""))
    if stored.dtype.kind not in "iuf":
        codes, words = pd.factorize(np.asarray(stored, object).ravel())
        words = [
            word if "MISSING*" not in word.replace(" ", "") else "" for word in map(clean, words)
        ]
        return np.array([*words, ""], object)[codes]
    numbers = np.ma.filled(stored.astype(float), np.nan)
    least = -3.3e38 if stored.dtype.kind == "f" else np.iinfo(f"i{max(stored.itemsize, 4)}").min + 8
    return np.where(numbers <= least, np.nan, numbers)


def _unit(variable: Any) -> str:
    unit = clean(np.ravel(getattr(variable, "units", ""))[0])
    return "" if unit.lower() in ("unknown", "none") else unit


def _rows(file: netCDF4.Dataset, variable: Any, dim: str, flags: list[str]) -> pd.DataFrame:
    """One variable's values, errors and flags, indexed by location, a channel after another."""
    name, dims = variable.name, variable.dimensions
    if dims[:1] != (dim,) or len(dims) > 2:
        raise ValueError(
            f"In this IODA file, {name!r} lies along {listing(dims)}, not along {dim!r} and "
            "perhaps channels. Name other variables with `value=`."
        )
    kinds = [name]
    if len(dims) == 2:
        kinds = [f"{name}_{channel}" for channel in _channels(file, dims[1], variable.shape[1])]
    columns: dict[str, Any] = {"kind": np.repeat(np.array(kinds, object), len(variable))}
    for group in ("ObsValue", "ObsError", *flags):
        other = file[group].variables.get(name) if group in file.groups else None
        if other is not None and (other.dimensions != dims or other.dtype is str):
            raise ValueError(f"In this IODA file, {group}/{name} does not match ObsValue/{name}.")
        columns[group] = np.nan if other is None else _cells(other).T.ravel()
        if other is not None and group == "ObsError" and _unit(other) and _unit(variable):
            columns[group] *= (conversion(_unit(other), _unit(variable)) or (1, 0))[0]
    index = np.tile(np.arange(len(variable)), len(kinds))
    return pd.DataFrame(columns | {"units": _unit(variable)}, index)


def _channels(file: netCDF4.Dataset, dim: str, size: int) -> list[str]:
    """The instrument's numbers for its channels or, if the file has none, 1, 2 and so on."""
    described = [file["MetaData"].variables.get(name) for name in _CHANNELS]
    for variable in [file.variables.get(dim), *described]:
        if variable is not None and variable.dimensions == (dim,):
            numbers = [clean(number) for number in _cells(variable)]
            if len(set(numbers) - {""}) == size:
                return numbers
    return [str(number) for number in range(1, size + 1)]


def _metadata(
    group: Any, dim: str, options: Options
) -> tuple[pd.DataFrame, dict[str, str], dict[str, dict[str, Any]], Options]:
    """The columns of MetaData that have a role, or that the user names; and their descriptions."""
    known = {k: v for k, v in group.variables.items() if v.dimensions[:1] == (dim,)}
    known = {k: v for k, v in known.items() if v.ndim == 1 or (v.ndim == 2 and v.dtype == "S1")}
    time = next((name for name in ("dateTime", "datetime") if name in known), None)
    needed = ["latitude", "longitude", *as_list(options.get("time") or time or "dateTime")]
    if lacking := [name for name in needed if name not in known]:
        raise ValueError(f"This IODA file lacks {listing(lacking)} in MetaData.")
    asked = [*(options.get("where") or {})]
    asked += [k for key in ("level", "station", "flag") for k in as_list(options.get(key) or None)]
    wanted = {clean(name).casefold() for name in [*needed, *_LEVELS, *_STATIONS, *asked]}
    frame = pd.DataFrame({k: _cells(v) for k, v in known.items() if k.casefold() in wanted})
    units = {name: _unit(known[name]) or _LEVELS.get(name, [""])[0] for name in frame}
    attrs = {name: {"screened": True} for name in frame}
    attrs |= {k: {"screened": True, "positive": _LEVELS[k][1]} for k in _LEVELS if k in frame}
    if time in units and frame[time].dtype.kind == "f" and " since " not in units[time]:
        raise ValueError(f"In this IODA file, {time!r} has no units such as 'seconds since …'.")
    counts = {name: int(frame[name].notna().to_numpy().sum()) for name in _LEVELS if name in frame}
    level = max((name for name in counts if counts[name]), key=counts.__getitem__, default=None)
    roles = Options(time=time, lat="latitude", lon="longitude", variable="kind", error=False)
    station = next((name for name in _STATIONS if name in frame), None)
    return frame, units, attrs, roles | Options(level=level or False, station=station or False)


def _scheme(group: str, flags: np.ndarray) -> dict[str, Any]:
    """JEDI's flag passes at 0. A provider's own is bad from 4 up, and 1 to 3 may mean anything."""
    if group != "PreQC":
        return {"accepted": [0]}
    bad = np.unique(flags[flags > 3]).tolist()
    return {"flag_values": [0, *bad], "flag_meanings": "good" + " bad" * len(bad)}


def write(path: Path, feedback: Feedback) -> None:
    """Write version 3, with a location for each time, place, level and station."""
    if not feedback.on_sphere:
        raise ValueError("IODA needs positions that are latitudes and longitudes.")
    seconds = (feedback.times + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(np.int64)
    places = {"dateTime": seconds, "latitude": feedback.positions[:, 0]}
    places["longitude"] = feedback.positions[:, 1]
    for name, rows, levels in feedback.levels_by_coordinate():
        if name not in _LEVELS:
            raise ValueError(f"IODA has pressures, heights, depths and levels, but no {name}.")
        places.setdefault(name, np.full(len(seconds), np.nan))[rows] = levels
    if feedback.stations is not None:
        places[_STATIONS[0]] = feedback.stations
    keys = pd.DataFrame(places)
    repeat = keys.groupby([*places, feedback.kinds], dropna=False).cumcount()
    location = keys.groupby([*places, repeat], dropna=False, sort=False).ngroup().to_numpy()
    first = np.unique(location, return_index=True)[1]
    units = {"dateTime": "seconds since 1970-01-01T00:00:00Z", "latitude": "degrees_north"}
    units |= {"longitude": "degrees_east"} | {name: unit for name, (unit, _) in _LEVELS.items()}
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)})
        file.createDimension("Location", len(first))
        file.createVariable("Location", "i4", ("Location",))[:] = np.arange(len(first)) + 1
        for name, column in places.items():
            _store(file, f"MetaData/{name}", column[first], units.get(name, ""))
        _store_kinds(file, feedback, location)


def _store_kinds(file: netCDF4.Dataset, feedback: Feedback, location: np.ndarray) -> None:
    groups = {
        "ObsValue": feedback.values,
        "ObsError": np.sqrt(feedback.variances),
        "ombg": feedback.values - feedback.forecast,
        "oman": feedback.values - feedback.analysis,
        "PreQC": np.zeros(len(location), np.int32),
        "EffectiveQC": np.array(
            [_FATES.get(fate, 2) for fate in feedback.fates.tolist()], np.int32
        ),
    }
    for kind, rows in pd.Series(location).groupby(feedback.kinds, sort=False).groups.items():
        if not re.fullmatch(r"\w[^/\x00-\x1f]{0,200}(?<! )", str(kind)):
            raise ValueError(f"NetCDF allows no variable to be named {kind!r}. Rename that kind.")
        units = set(feedback.units[rows].tolist())
        if len(units) > 1:
            raise ValueError(f"{kind!r} is in several units, {listing(sorted(units))}.")
        for group, column in groups.items():
            flag = column.dtype.kind == "i"
            cells = np.full(location.max() + 1, _INTEGER_FILL if flag else np.nan, column.dtype)
            cells[location[rows]] = column[rows]
            _store(file, f"{group}/{kind}", cells, "" if flag else min(units))


def _store(file: netCDF4.Dataset, name: str, cells: np.ndarray, unit: str) -> None:
    """Store numbers in single precision, as JEDI does, unless they would lose digits."""
    if cells.dtype.kind in "OU":
        file.createVariable(name, str, ("Location",))[:] = cells.astype(object)
        return
    fill = _INTEGER_FILL if cells.dtype == np.int32 else None
    if cells.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = cells.astype(np.float32)
        cells = single if np.array_equal(single, cells, equal_nan=True) else cells
        cells, fill = np.ma.masked_invalid(cells), _FLOAT_FILL
    variable = file.createVariable(name, cells.dtype, ("Location",), fill_value=fill)
    variable.setncatts({"units": unit} if unit else {})
    variable[:] = cells
