"""Opening NetCDF files, and finding the coordinates in a dataset by the CF conventions."""

import mmap
import re
import warnings
from collections.abc import Generator, Hashable, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import role_of
from jaxda.io.disk.classic import check_classic

_LEVELS = ("depth", "model_level_number")
_HDF5 = b"\x89HDF"
_CF_ROLES = {"latitude": "lat", "longitude": "lon", "time": "time", "T": "time"}
_CF_ROLES |= {"vertical": "level", "Z": "level"}
_CF_ATTRIBUTES = ("standard_name", "units", "axis", "positive", "cartesian_axis")
_CF_ATTRIBUTES += ("_CoordinateAxisType",)


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def is_netcdf(path: Path) -> bool:
    """Whether a file begins as classic NetCDF or HDF5 does, whatever its extension."""
    return _signature(path) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5)


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or cut short ({error}). Copy it again.")


def open_netcdf(path: Path) -> xr.Dataset:
    """A local file as it is stored, to be read lazily. `decoded` interprets it."""
    if not is_netcdf(path):
        raise ValueError(f"{path} is not a NetCDF file.")
    try:
        if _signature(path) != _HDF5:
            check_classic(path)
        return xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    except OSError as error:
        raise _damaged(path, error) from None


@contextmanager
def opened(path: Path) -> Generator[netCDF4.Dataset]:
    """A NetCDF file that the user's program may have open too.

    HDF5 shares one state between the handles of a file, and closing one can crash the next. So it
    is given a map of the file's bytes, which it cannot tell from another file.
    """
    memory = None
    if _signature(path) == _HDF5:
        with path.open("rb") as stream:
            memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        if memory is None:
            check_classic(path)
        with netCDF4.Dataset(path.resolve(), memory=memory) as file:  # pyright: ignore
            yield file
    except (OSError, RuntimeError, UnicodeDecodeError, AttributeError) as error:
        if isinstance(error, AttributeError) and not str(error).startswith("NetCDF"):
            raise
        raise _damaged(path, error) from None


def as_dataset(group: netCDF4.Dataset) -> xr.Dataset:
    """An open file or group as it is stored, to be read lazily while it stays open."""
    return xr.open_dataset(NetCDF4DataStore(group), decode_cf=False)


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


@lru_cache(maxsize=1024)
def _declared_role(attrs: tuple[tuple[str, str], ...]) -> str | None:
    """The role that cf_xarray gives a coordinate with these attributes."""
    import cf_xarray  # noqa: F401  (it adds the `cf` accessor)

    cf = xr.Dataset(coords={"it": ("n", [0], dict(attrs))}).cf
    found = {*cf.coordinates, *cf.axes}
    return next((role for key, role in _CF_ROLES.items() if key in found), None)


def _role_by_attributes(name: Hashable, variable: xr.Variable) -> str | None:
    attrs = {key: str(variable.attrs[key]) for key in _CF_ATTRIBUTES if key in variable.attrs}
    units, standard = attrs.get("units", "").lower(), attrs.get("standard_name", "")
    if side := re.fullmatch(r"degrees?[_ ]?(north|n|south|east|e|west|w)", units):
        attrs["units"] = "degrees_north" if side[1][0] in "ns" else "degrees_east"
    if "positive" in attrs:
        attrs["positive"] = attrs["positive"].lower()
    role = _declared_role(tuple(attrs.items())) if attrs else None
    if role in ("lat", "lon"):
        return role
    if variable.attrs.get("cf_role") in ("timeseries_id", "trajectory_id", "profile_id"):
        return "station"
    if role == "level" and variable.dims != (name,):
        # A field may be a pressure or a height too, and a flux has a positive direction.
        marked = bool(attrs.keys() - {"standard_name", "units"})
        if standard == "air_pressure":
            return None if variable.ndim else role
        flux = "axis" not in attrs and re.search(r"[-/]", units)
        return role if (marked or standard in _LEVELS) and not flux else None
    return "member" if standard == "realization" else role


def cf_role(name: Hashable, variable: xr.Variable) -> str | None:
    """What a variable holds, as a key of `names.USUAL`.

    That is "lat", "lon", "level", "time", "station" or "member" by the CF attributes, as cf_xarray
    reads them; or else any role by the name; or else "time" for units such as "days since 1950".
    """
    role = _role_by_attributes(name, variable) or role_of(name)
    dated = " since " in str(variable.attrs.get("units", ""))
    dated |= variable.dims == (name,) and variable.dtype.kind == "M"
    return "time" if role in ("date", "datetime") or (dated and role in (None, "step")) else role


def candidates(
    dataset: xr.Dataset, role: str, dims: set[Hashable], of: Hashable | None = None
) -> list[Hashable]:
    """The variables in a role that lie along some of `dims`, but for the bounds of others.

    If the `coordinates` attribute of the variable `of` names some of them, only those; and never
    `of` itself, which may be a field of heights or pressures.
    """
    variables = dataset.variables
    bounds = {(v.encoding | v.attrs).get("bounds") for v in variables.values()} | {of}
    found = [
        name
        for name, variable in variables.items()
        if set(variable.dims) <= dims and name not in bounds and cf_role(name, variable) == role
    ]
    if role == "time":  # dates of calibration and the like have such units too
        found = [k for k in found if _role_by_attributes(k, variables[k]) or role_of(k)] or found
    if of is not None:
        listed = str((variables[of].encoding | variables[of].attrs).get("coordinates", "")).split()
        if any(name in listed and variables[name].ndim for name in found):
            return [name for name in found if name in listed]
    return found


def find(
    dataset: xr.Dataset, role: str, dims: set[Hashable], of: Hashable | None = None
) -> Hashable | None:
    """The one of the `candidates` for a role, if there is one. Pass `of` for staggered grids."""
    found = candidates(dataset, role, dims, of)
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
