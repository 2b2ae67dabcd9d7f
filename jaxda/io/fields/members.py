"""Members in NetCDF files: reading them as one dataset, and writing new values into copies."""

import shutil
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from jaxda.io.cells.messages import listing
from jaxda.io.disk.netcdf import cf_role, decoded, open_netcdf, valid_range
from jaxda.io.fields.dataset import member_dimension

FILES = "member file"  # the dimension along which separate files are joined


def read_members(paths: Sequence[Path], member: str | None) -> tuple[xr.Dataset, Hashable]:
    """The members in one file with a member dimension, or in a file each, and that dimension."""
    datasets = []
    for path in paths:
        with open_netcdf(path) as stored:
            datasets.append(decoded(stored, times=False).load())
    first = datasets[0]
    if len(paths) == 1:
        return first, member_dimension(first, member)
    if member is not None:
        raise ValueError("`member` is for one file that holds all members, but several are given.")
    places = [k for k, v in first.variables.items() if _is_place(k, v, first)]
    for path, dataset in zip(paths, datasets, strict=True):
        _require_alike(first, dataset, places, f"{path} does not match {paths[0]}")
    joined = first.set_coords(places)
    for name, array in list(joined.data_vars.items()):
        if array.dtype.kind == "f":
            layers = [dataset[name].transpose(*array.dims).values for dataset in datasets]
            joined[name] = xr.Variable(
                (FILES, *array.dims), np.stack(layers), array.attrs, array.encoding
            )
    return joined, FILES


def _is_place(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    role = cf_role(name, variable)
    if role == "member" and variable.size > 1:
        raise ValueError(f"The files have several members each, along {name!r}. Join them first.")
    is_coordinate = name in dataset.coords and variable.ndim > 0
    return role in ("lat", "lon") or (is_coordinate and role not in ("time", "member"))


def _require_alike(
    first: xr.Dataset, other: xr.Dataset, places: list[Hashable], fault: str
) -> None:
    shaped = [name for name in first.data_vars if first[name].dtype.kind == "f"]
    for name in dict.fromkeys([*places, *shaped]):
        if name not in other.variables:
            raise ValueError(f"{fault}: it has no {name!r}, only {listing(other.variables)}.")
        sizes = [dict(dataset[name].sizes) for dataset in (other, first)]
        if sizes[0] != sizes[1]:
            raise ValueError(f"{fault}: {name!r} has the sizes {sizes[0]}, not {sizes[1]}.")
        if name in places and not other[name].variable.broadcast_equals(first[name].variable):
            raise ValueError(f"{fault}: their {name!r} differ. Members must share one grid.")
        units = [dataset[name].attrs.get("units") for dataset in (other, first)]
        if units[0] != units[1] and not any(" since " in str(unit) for unit in units):
            raise ValueError(f"{fault}: {name!r} is in {units[0]!r}, not {units[1]!r}.")


def write_member(source: Path, target: Path, changes: Mapping[str, xr.Variable]) -> dict[str, int]:
    """Copy a file byte for byte, then store new values in it wherever they are not NaN.

    Returns:
        For each variable, how many values were clipped to what it can hold.
    """
    shutil.copyfile(source, target)
    clipped = {}
    with netCDF4.Dataset(target.resolve(), "r+") as file:
        file.set_auto_maskandscale(False)
        for name, change in changes.items():
            variable = file[name]
            sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
            values = change.set_dims(sizes).transpose(*sizes).values
            stored, new = np.array(variable[...]), ~np.isnan(values)
            attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
            stored[new], clipped[name] = _packed(values[new], stored.dtype, attrs)
            variable[...] = stored
    return clipped


def _packed(values: np.ndarray, dtype: np.dtype, attrs: dict) -> tuple[np.ndarray, int]:
    """Values as a variable stores them, inside its valid range and never equal to a fill value."""
    scale, offset = (float(attrs.get(*pair)) for pair in [("scale_factor", 1), ("add_offset", 0)])
    unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    kind = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype
    low, high = sorted((np.array(valid_range(attrs, attrs)) - offset) / scale)
    wanted = (values - offset) / scale
    fills = np.array([])
    if kind.kind in "iu":
        default = netCDF4.default_fillvals[dtype.str[1:]]
        fills = np.append(attrs.get("_FillValue", default), attrs.get("missing_value", []))
        fills = fills[np.isfinite(fills)].astype(dtype).astype(kind)
        low = max(np.ceil(low - 1e-3), np.iinfo(kind).min)
        high = min(np.floor(high + 1e-3), np.iinfo(kind).max)
        wanted = np.round(wanted)
    held = np.clip(wanted, low, high)
    while (taken := np.isin(held, fills)).any():
        held[taken] += np.where(held[taken] > (low + high) / 2 + len(fills), -1, 1)
    return held.astype(kind).astype(dtype), int(((wanted < low) | (wanted > high)).sum())
