"""Storing new values in a NetCDF file, and changing nothing else."""

from collections.abc import Hashable, Mapping

import netCDF4
import numpy as np
import xarray as xr

from jaxda.io.disk.netcdf import valid_range


def write_values(
    variable: netCDF4.Variable, where: Mapping[Hashable, slice], change: xr.Variable
) -> int:
    """Store values in a part of a variable, wherever they are not NaN.

    Returns:
        How many were clipped to what the variable can hold.
    """
    dims = variable.dimensions
    values = change.set_dims([*(dim for dim in dims if dim not in change.dims), *change.dims])
    values = values.transpose(*dims).values
    if not (new := ~np.isnan(values)).any():
        return 0
    variable.set_auto_maskandscale(False)
    key = tuple(where.get(dim, slice(None)) for dim in dims) or ...
    stored = np.require(variable[key], requirements="W")
    attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
    is_packed = stored.dtype.kind != "f" or {"scale_factor", "add_offset"} & set(attrs)
    if is_packed or np.isfinite(valid_range(attrs, attrs)).any():
        stored[new], clipped = _packed(values[new].astype(float), stored.dtype, attrs)
    else:
        stored, clipped = np.where(new, values, stored), 0
    variable[key] = stored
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
        fills = (
            fills[np.abs(fills.astype(float)) < 256.0**dtype.itemsize].astype(dtype).astype(kind)
        )
        low = max(np.ceil(low - 1e-3), np.iinfo(kind).min)
        high = min(np.floor(high + 1e-3), np.iinfo(kind).max)
        wanted = np.round(wanted)
    held = np.clip(wanted, low, high)
    while (taken := np.isin(held, fills)).any():
        held[taken] += np.where(held[taken] > (low + high) / 2 + len(fills), -1, 1)
    return held.astype(kind).astype(dtype), int(((wanted < low) | (wanted > high)).sum())
