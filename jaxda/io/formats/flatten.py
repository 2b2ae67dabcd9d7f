"""An xarray dataset of observations as a long or wide table."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.core.base.errors import warn
from jaxda.io.cells.dates import on_the_second
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.names import TIME_ROLES, is_ancillary, look_up, paired_errors
from jaxda.io.cells.options import Options, as_list, check_cells
from jaxda.io.cells.text import clean
from jaxda.io.disk.netcdf import (
    candidates,
    cf_role,
    decoded,
    find,
    out_of_range,
    unwritten,
    valid_range,
)
from jaxda.io.tables.flags import MARINE
from jaxda.io.tables.table import Table

_PLACES = ("time", "lat", "lon", "level", "station")
_SECONDS = {"d": 86400, "h": 3600}


def flatten(dataset: xr.Dataset, options: Options) -> tuple[Table, Options]:
    """One row for each element of the observed variables, and options that name the columns."""
    dataset = _without_ragged_arrays(decoded(dataset))
    values = observed(dataset, options)
    template = max((dataset[name] for name in values), key=lambda array: array.ndim)
    check_cells(repr(template.name), template.size, options)
    dims = set(template.dims)
    dataset = _with_one_position(dataset, dims)
    named: dict[str, Any] = dict(options)
    of = template.name
    others = dataset.drop_vars([name for name in values if name != of])
    for role in _PLACES:
        if named.get(role) is None and not (role in ("lat", "lon") and named.get("coordinates")):
            found = _station(others, dims) if role == "station" else find(others, role, dims, of)
            named[role] = None if found is None else str(found)
    _report_stray_positions(dataset, template, named)
    arrays = {str(k): dataset[k] for k, v in dataset.variables.items() if set(v.dims) <= dims}
    sizes = dict(template.sizes)
    columns = {
        name: column_of(array, sizes, name == named["station"]) for name, array in arrays.items()
    }
    sensor_dims = _unexplained(template, arrays, named)
    if sensor_dims:
        columns["sensor"] = _labels(dataset, sensor_dims, sizes, columns.get(named["station"]))
        named["station"] = "sensor"
    frame = pd.DataFrame(columns).rename_axis("element")
    if named["station"] is None and named["lat"] and template.ndim > 1:
        frame = _without_empty_places(frame, values, named)
    if not options.get("value"):
        named["value"] = [str(name) for name in values]
    units = {name: str(array.attrs.get("units", "")) for name, array in arrays.items()}
    attrs = {name: attributes(array) for name, array in arrays.items()}
    return Table(frame, units, attrs=attrs), Options(**named)


def _with_one_position(dataset: xr.Dataset, dims: set[Hashable]) -> xr.Dataset:
    """Make scalars of a latitude and a longitude that each have a dimension of one element."""
    single = {dim for dim, size in dataset.sizes.items() if size == 1} - dims
    places = [name for role in ("lat", "lon") for name in candidates(dataset, role, single)]
    return dataset.squeeze(list({dim for name in places for dim in dataset[name].dims}))


def _report_stray_positions(
    dataset: xr.Dataset, template: xr.DataArray, named: dict[str, Any]
) -> None:
    unplaced = (
        named.get("lat") is None and named.get("position") is None and not named.get("coordinates")
    )
    stray = candidates(dataset, "lat", set(dataset.dims), template.name) if unplaced else []
    if stray and named.get("locations") is None:
        warn(
            f"The latitudes in {listing(stray)} do not lie along the dimensions of "
            f"{template.name!r}, so no positions were read. Set `lat=False, lon=False` to "
            "confirm."
        )


def attributes(array: xr.DataArray) -> dict[str, Any]:
    """A variable's attributes, and what they say of its gaps. See `Table`."""
    fills = [np.ravel(array.encoding.get(key, np.nan)) for key in ("_FillValue", "missing_value")]
    cited = str(array.attrs.get("conventions", "")).lower()
    scale = MARINE if re.fullmatch(r"(argo|oceansites) reference table 2", cited) else {}
    return (
        scale
        | {str(key): value for key, value in array.attrs.items()}
        | {
            "fill": any(fill.dtype.kind in "iuf" and np.isfinite(fill).any() for fill in fills),
            "screened": bool(np.isfinite(valid_range(array.attrs, array.encoding)).all()),
        }
    )


def _without_ragged_arrays(dataset: xr.Dataset) -> xr.Dataset:
    """Spread what CF's ragged layouts store once a station along the observations."""
    for name in list(dataset.variables):
        array = dataset[name]
        if sample := array.attrs.get("sample_dimension"):
            owner = array.dims[0]
            index = np.repeat(np.arange(array.size), array.fillna(0).values.astype(int))
            dataset = dataset.isel({sample: slice(len(index))})
        elif owner := array.attrs.get("instance_dimension"):
            sample, written = array.dims[0], array.notnull().values
            index = array.values[written].astype(int)
            dataset = dataset.isel({sample: written})
        else:
            continue
        if _station(dataset, {owner}) is None:
            dataset = dataset.assign(station=(owner, np.arange(dataset.sizes[owner])))
        return _without_ragged_arrays(
            dataset.drop_vars([name]).isel({owner: xr.Variable(sample, index)})
        )
    return dataset


def observed(dataset: xr.Dataset, options: Options) -> list[Hashable]:
    """The variables that the user names, or else those that can only be measurements."""
    if options.get("value"):
        return [look_up(name, dataset.variables, "value") for name in as_list(options.get("value"))]
    described = {clean(name).casefold() for key in options for name in _texts(options.get(key))}
    for variable in dataset.variables.values():
        for attribute in ("bounds", "climatology", "ancillary_variables", "grid_mapping"):
            described |= set(str(variable.attrs.get(attribute, "")).casefold().split())
    found = {
        name: array
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf" and array.ndim and str(name).casefold() not in described
        if cf_role(name, array.variable) in (None, "value") and not is_ancillary(name, long=True)
    }
    timed = {
        dim for k, v in dataset.variables.items() if cf_role(k, v) in TIME_ROLES for dim in v.dims
    }
    found = {name: array for name, array in found.items() if timed <= set(array.dims)}
    errors = paired_errors([str(name) for name in found]).values()
    found = {name: array for name, array in found.items() if name not in errors}
    placed = any(cf_role(k, v) in _PLACES[1:] for k, v in dataset.variables.items())
    wide = not placed and len({array.dims for array in found.values()}) == 1
    if len(found) != 1 and not (wide and all(array.ndim == 1 for array in found.values())):
        raise ValueError(
            f"Cannot tell which of {listing(found or dataset.data_vars)} holds the observed "
            "values. Name one or more with `value=`."
        )
    return list(found)


def _texts(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else []


def _station(dataset: xr.Dataset, dims: set[Hashable]) -> Hashable | None:
    """The variable that names the stations: CF's choice, or else text before numbers."""
    found = {
        name: ("cf_role" in variable.attrs, variable.dtype.kind in "OSUT")
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= dims and cf_role(name, variable) == "station"
    }
    return max(found, key=found.__getitem__, default=None)


def _spread(variable: xr.Variable, sizes: dict[Hashable, int]) -> np.ndarray:
    return variable.set_dims(sizes).transpose(*sizes).values.ravel()


def column_of(array: xr.DataArray, sizes: dict[Hashable, int], labels: bool = False) -> Any:
    """A decoded array, repeated along the other dimensions of `sizes` and then flattened."""
    variable = array.variable.to_base_variable()
    if labels or array.dtype.kind in "SU":  # a categorical keeps the file's order of stations
        codes, names = pd.factorize(
            np.array([clean(item) for item in array.values.ravel()], object)
        )
        codes = _spread(xr.Variable(array.dims, codes.reshape(array.shape)), sizes)
        return pd.Categorical.from_codes(codes, pd.Index(names))
    if array.dtype.kind == "M" and np.dtype(array.encoding.get("dtype", int)).kind == "f":
        step = _SECONDS.get(str(array.encoding.get("units"))[:1].lower(), 0)
        variable = variable.copy(data=on_the_second(variable.values, step))
    if array.dtype.kind in "iuf":
        blank, invalid = unwritten(array), out_of_range(array)
        if count := (invalid & ~blank).sum():
            warn(
                f"Read {counted(count, 'value')} of {array.name!r} as missing: outside its "
                "`valid_range`, `valid_min` or `valid_max`. Delete those attributes to keep them."
            )
        if (blank | invalid).any():
            variable = variable.where(~(blank | invalid))
    return _spread(variable, sizes)


def _unexplained(
    template: xr.DataArray, arrays: dict[str, xr.DataArray], named: dict[str, Any]
) -> list[Hashable]:
    """The dimensions that tell sensors apart but have no coordinate in a known role."""
    keys = (*_PLACES, "variable", "coordinates")
    used = [look_up(name, arrays, key) for key in keys for name in as_list(named.get(key) or None)]
    if not named["time"]:
        used += [
            name for name, array in arrays.items() if cf_role(name, array.variable) in TIME_ROLES
        ]
    explained = {dim for name in used for dim in arrays[name].dims}
    if not named["station"] and named["time"]:
        tracks = arrays[look_up(as_list(named["time"])[0], arrays, "time")].dims
        if len(tracks) > 1:  # CF puts the station first and the sample last
            explained -= {tracks[0]}
    return [dim for dim, size in template.sizes.items() if dim not in explained and size > 1]


def _labels(
    dataset: xr.Dataset, dims: list[Hashable], sizes: dict[Hashable, int], stations: Any
) -> pd.Categorical:
    columns = [pd.Series(column_of(dataset[dim], sizes, labels=True)) for dim in dims]
    if stations is not None:
        columns.insert(0, pd.Series(stations))
    groups = pd.concat(columns, axis=1).groupby(list(range(len(columns))), observed=True)
    names = [" ".join(as_list(key)) for key in groups.size().index]
    return pd.Categorical.from_codes(groups.ngroup(), pd.Index(names))


def _without_empty_places(
    frame: pd.DataFrame, values: list[Hashable], named: dict[str, Any]
) -> pd.DataFrame:
    """Drop a grid's cells that never have a value, such as the land."""
    places = [frame[look_up(named[k], frame, k)] for k in ("lat", "lon", "level") if named[k]]
    filled = pd.Series(np.any([frame[str(name)].notna() for name in values], axis=0))
    return frame.loc[filled.groupby(places, dropna=False).transform("any")]
