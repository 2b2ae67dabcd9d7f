"""Opening NetCDF files, and finding the coordinates in a dataset by the CF conventions."""

import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr

from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import role_of

_STANDARD = {"latitude": "lat", "longitude": "lon", "time": "time", "realization": "member"}
_STANDARD |= dict.fromkeys(["depth", "air_pressure", "model_level_number"], "level")


def is_netcdf(path: Path) -> bool:
    """Whether a file begins as classic NetCDF or HDF5 does, whatever its extension."""
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def open_netcdf(path: Path) -> xr.Dataset:
    """A local file as it is stored, to be read lazily. `decoded` interprets it."""
    if not is_netcdf(path):
        raise ValueError(f"{path} is not a NetCDF file.")
    try:
        _check_length(path)
        return xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    except OSError as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def _check_length(path: Path) -> None:
    """The library reads the lost end of a classic file as zeros, so compare its size."""
    with netCDF4.Dataset(path.resolve()) as file:
        if file.data_model.startswith("NETCDF3"):
            data = sum(
                item.size * np.dtype(item.dtype).itemsize for item in file.variables.values()
            )
            if path.stat().st_size < data + _least_header(file):
                raise OSError("it is shorter than its header declares")


def _least_header(file: netCDF4.Dataset) -> int:
    """The size of a classic header with 32-bit offsets and no spare room."""

    def padded(item: object) -> int:
        size = len(item.encode()) if isinstance(item, str) else np.asarray(item).nbytes
        return 4 + size + -size % 4

    def attributes(owner: netCDF4.Dataset | netCDF4.Variable) -> int:
        items = {name: owner.getncattr(name) for name in owner.ncattrs()}
        texts = {k: v.replace("\ufffd", "?") for k, v in items.items() if isinstance(v, str)}
        return 8 + sum(padded(name) + 4 + padded(item) for name, item in (items | texts).items())

    variables = [padded(v.name) + 4 * v.ndim + 16 + attributes(v) for v in file.variables.values()]
    return (
        24 + sum(padded(name) + 4 for name in file.dimensions) + attributes(file) + sum(variables)
    )


def decoded(dataset: xr.Dataset, *, times: bool = True) -> xr.Dataset:
    """A dataset with fill values as NaN, packed integers unpacked, and perhaps times as dates."""
    with warnings.catch_warnings():
        # Two fill values, and dates that need cftime, are decoded just as they should be.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if times:
            dataset = _with_calendar_months(dataset)
        return xr.decode_cf(dataset, decode_times=times, decode_timedelta=False)


def _with_calendar_months(dataset: xr.Dataset) -> xr.Dataset:
    """Decode "months since", which xarray refuses; a fraction is a part of that month."""
    for name, variable in dataset.variables.items():
        unit, _, origin = str(variable.attrs.get("units", "")).partition(" since ")
        if unit.lower() in ("month", "months", "year", "years") and origin:
            calendar = variable.attrs.get("calendar", "standard")
            calendar = "360_day" if calendar == "360" else calendar
            days = f"days since {origin}"
            start = np.ravel(cftime.num2date([0], days, calendar))[0]
            months = variable.values * (12.0 if unit.lower().startswith("year") else 1.0)
            whole = np.floor(months).astype(int) + 12 * start.year + start.month - 1
            edges = [
                cftime.date2num([start.replace(year=k // 12, month=k % 12 + 1) for k in ks], days)
                for ks in (whole.ravel(), whole.ravel() + 1)
            ]
            elapsed = edges[0] + months.ravel() % 1 * (edges[1] - edges[0])
            attrs = variable.attrs | {"units": days, "calendar": calendar}
            dataset = dataset.assign({name: (variable.dims, elapsed.reshape(months.shape), attrs)})
    return dataset


def cf_role(name: Hashable, variable: xr.Variable) -> str | None:
    """What a variable holds, by its attributes or else by its name."""
    attrs, units = variable.attrs, str(variable.attrs.get("units", "")).lower()
    if units.startswith("degree") and units.endswith(("north", "_n", "east", "_e")):
        return "lat" if units.endswith(("north", "_n")) else "lon"
    if attrs.get("cf_role") in ("timeseries_id", "trajectory_id", "profile_id"):
        return "station"
    if attrs.get("axis") == "T" or attrs.get("standard_name") == "time":
        return "time"
    if (
        variable.dims == (name,)
        or variable.ndim == 0
        or attrs.get("standard_name") != "air_pressure"
    ):
        if attrs.get("axis") == "Z" or "positive" in attrs:
            return "level"
        if role := _STANDARD.get(attrs.get("standard_name", "")):
            return role
    role = role_of(name)
    return "time" if role in ("date", "datetime") else role


def find(dataset: xr.Dataset, role: str, dims: set[Hashable]) -> Hashable | None:
    """The one variable in a role that lies along some of `dims`, if there is one."""
    found = [
        name
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= dims and cf_role(name, variable) == role
    ]
    found = [name for name in found if dataset[name].ndim] or found
    found = [name for name in found if name in dataset.coords] or found
    if len(found) > 1:
        raise ValueError(f"{listing(found)} could each be the {role}. Drop all but one of them.")
    return next(iter(found), None)


def unwritten(array: xr.DataArray) -> np.ndarray:
    """Where a decoded array holds the fill value that NetCDF uses when a file declares none."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    if "_FillValue" in array.encoding or stored.str[1:] not in ("i2", "i4", "f4", "f8"):
        return np.zeros(array.shape, bool)
    fill = _unpacked(np.array(netCDF4.default_fillvals[stored.str[1:]]), array.encoding)
    step = abs(float(array.encoding.get("scale_factor", 1)))
    return np.abs(array.values - fill) <= (step / 2 if stored.kind == "i" else 1e-6 * fill)


def out_of_range(array: xr.DataArray) -> np.ndarray:
    """Where a decoded array is outside its declared range by more than rounding."""
    low, high = valid_range(array.attrs, array.encoding)
    slack = abs(float(array.encoding.get("scale_factor", 0))) / 2
    values = array.values.astype(float)
    return (values < low - slack - 1e-7 * abs(low)) | (values > high + slack + 1e-7 * abs(high))


def valid_range(attrs: Mapping[Any, Any], packing: Mapping[Any, Any]) -> tuple[float, float]:
    """A variable's declared limits in physical units. Integer limits are packed like the data."""
    ends = np.ravel(attrs.get("valid_range", [-np.inf, np.inf]))
    if ends.dtype.kind not in "iuf":
        ends = [-np.inf, np.inf]
    limits = map(np.ravel, [attrs.get("valid_min", ends[0]), attrs.get("valid_max", ends[-1])])
    numbers = [_unpacked(end, packing) if end.dtype.kind in "iu" else end for end in limits]
    low, high = sorted(float(number[0]) for number in numbers)
    return low, high


def _unpacked(stored: np.ndarray, packing: Mapping[Any, Any]) -> np.ndarray:
    if stored.dtype.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
        stored = stored.astype(f"u{stored.itemsize}")
    return stored.astype(float) * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
