"""Which cells of a field have values: fill values, valid ranges, and the models' land masks."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxda.io.cells.missing import HUGE, are_measured, is_customary
from jaxda.io.disk.netcdf import out_of_range, unwritten

# The masks of ROMS, NEMO, MOM6, MITgcm and POP. Each is positive in the water.
_OCEAN = re.compile(r"mask_(rho|u|v|psi)|[tuvw]mask|wet(_[uvc])?|(mask|hfac)[cws]|km[tu]")
_LAND = re.compile(r"land_?mask|lsm|land_sea_mask")
_OF_THE_SEA = re.compile(r"(\w+_)?sea_(water|surface|ice)_\w+|ocean_\w+")


class Mask(NamedTuple):
    """The variable that masks a field, and where the field has values."""

    name: Hashable
    cells: xr.Variable


def masked(array: xr.DataArray) -> np.ndarray:
    """The values, with NaN also outside their valid range and for undeclared fill values."""

    def is_gap(part: xr.DataArray) -> np.ndarray:
        return unwritten(part) | out_of_range(part) | (np.abs(part.values) >= HUGE)

    array = array.compute()
    values = array.values
    if values.size and np.dtype(array.encoding.get("dtype", values.dtype)).kind == "f":
        ends = xr.DataArray([f.reduce(values, None) for f in (np.fmin, np.fmax)], attrs=array.attrs)
        ends.encoding = array.encoding
        if not is_gap(ends).any():
            return values
    return np.where(is_gap(array), np.nan, values)


def without_stale_range(array: xr.DataArray) -> xr.DataArray:
    """A computed field, such as an anomaly, without a valid range that no longer describes it.

    xarray's arithmetic keeps attributes. Customary codes outside the range are still missing.
    """
    stale = array.attrs.keys() & {"valid_range", "valid_min", "valid_max"}
    if not stale:
        return array
    beyond = array.values[outside := out_of_range(array)]
    if len(np.unique(beyond)) < len(beyond) and not are_measured(beyond):  # placeholders repeat
        return array
    fresh = array.copy(data=np.where(outside & is_customary(array.values), np.nan, array.values))
    fresh.attrs = {key: value for key, value in array.attrs.items() if key not in stale}
    return fresh


def is_mask(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable tells land from water, by its attributes or its name."""
    named = re.fullmatch(r"(\w*_|land|sea|ls)?mask|xland", str(name).lower())
    return bool(named or _OCEAN.fullmatch(str(name).lower()) or _water_code(name, variable))


def _water_code(name: Hashable, variable: xr.Variable) -> list[float]:
    """The values that a mask has over water, if it says so."""
    meanings = str(variable.attrs.get("flag_meanings", "")).lower().split()
    codes = np.ravel(variable.attrs.get("flag_values", []))
    if "land" in meanings and len(codes) == len(meanings) and codes.dtype.kind in "iuf":
        is_wet = (re.search("water|sea|ocean|lake", word) for word in meanings)
        return [float(code) for code, wet in zip(codes, is_wet, strict=True) if wet]
    standard = variable.attrs.get("standard_name")
    if standard == "sea_binary_mask":
        return [1.0]
    return [0.0] if standard == "land_binary_mask" or _LAND.fullmatch(str(name).lower()) else []


def mask_of(
    name: Hashable,
    across: Sequence[Hashable],
    first: xr.Dataset,
    last: xr.Dataset,
    named: Sequence[Hashable] | None = None,
) -> Mask | None:
    """The mask of a field, judged from the first and the last member.

    An ocean model's own mask holds for every field on its grid, and so does one that is `named`.
    Any other may lie beside fields of the air. It holds for a field of the sea, by its standard
    name, and for a field that has one placeholder all over one side of it.
    """
    field, found = first[name], []
    for key in first.variables if named is None else named:
        variable = first.variables[key]
        fits = across and set(across) <= set(variable.dims) and variable.dtype.kind in "biuf"
        if fits and key != name and (named is not None or is_mask(key, variable)):
            lone = {dim: 0 for dim, n in variable.sizes.items() if n == 1 and dim not in across}
            variable = variable.isel(lone)
            if set(variable.dims) <= set(field.dims) and _on_one_grid(first[key], field):
                found.append((key, variable))
    own = [pair for pair in found if named is not None or _OCEAN.fullmatch(str(pair[0]).lower())]
    sides = []
    for key, variable in own or found:
        values, water = variable.values.astype(float), _water_code(key, variable)
        if water:
            side = np.isin(np.round(values), water)
        elif own:
            side = values > (0 if str(key).lower().startswith("hfac") else 0.5)
        else:
            side = values > (np.fmin.reduce(values, None) + np.fmax.reduce(values, None)) / 2
        mask = Mask(key, xr.Variable(variable.dims, side))
        is_marine = water and _OF_THE_SEA.fullmatch(str(field.attrs.get("standard_name")))
        if is_marine or (own and len(own) == 1):
            return mask
        sides += [mask] if own else [mask, Mask(key, ~mask.cells)]
    # Staggered grids may share their dimensions, and then the placeholders tell their masks apart.
    fitting = [mask for mask in sides if _hides_one_value(mask.cells, field, last[name])]
    return min(fitting, key=lambda mask: mask.cells.values.mean(), default=None)


def _on_one_grid(mask: xr.DataArray, field: xr.DataArray) -> bool:
    listed = [set(str(v.encoding.get("coordinates") or "").split()) for v in (mask, field)]
    placed = [{k for k in names if k in field.coords and field[k].ndim > 1} for names in listed]
    return not all(placed) or bool(placed[0] & placed[1])


def _hides_one_value(cells: xr.Variable, *members: xr.DataArray) -> bool:
    if cells.values.all() or not cells.values.any():
        return False
    layers = (m.variable.isel({d: 0 for d in m.dims if d not in cells.dims}) for m in members)
    hidden = [layer.transpose(*cells.dims).values[~cells.values] for layer in layers]
    return len(np.unique(hidden)) == 1
