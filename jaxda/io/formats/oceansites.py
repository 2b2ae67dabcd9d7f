"""Moorings, drifters and ships in the OceanSITES layout, and in IMOS's, which derives from it."""

import re
from collections.abc import Hashable
from dataclasses import replace

import xarray as xr

from jaxda.io.cells.names import flag_subject
from jaxda.io.cells.options import Options, with_defaults
from jaxda.io.cells.text import clean
from jaxda.io.disk.netcdf import candidates, decoded
from jaxda.io.formats.flatten import flatten, observed
from jaxda.io.tables.flags import MARINE
from jaxda.io.tables.table import Table

_MARKS = ("Conventions", "conventions", "data_type", "naming_authority")
_DOWN = {"units": "m", "positive": "down", "standard_name": "depth"}


def describes(dataset: xr.Dataset) -> bool:
    """Whether a dataset says that it follows one of the two conventions."""
    marks = " ".join(str(dataset.attrs.get(name, "")) for name in _MARKS)
    return re.search(r"oceansites|\bimos\b", marks, re.IGNORECASE) is not None


def table(dataset: xr.Dataset, options: Options) -> tuple[Table, Options]:
    """As `flatten`, but an instrument at a nominal depth is one sensor, wherever it sways."""
    dataset = _with_flags(_along_time(decoded(dataset)))
    values = [str(name) for name in observed(dataset, options)]
    dims = {dim for name in values for dim in dataset[name].dims}
    code = clean(dataset.attrs.get("platform_code") or dataset.attrs.get("site_code") or "")
    roles = Options(value=values)
    stations = candidates(dataset, "station", set(dataset.dims))
    ragged = any("instance_dimension" in v.attrs for v in dataset.variables.values())
    if code and not ragged and not any(dataset[name].size > 1 for name in stations):
        dataset, roles["station"] = dataset.assign(platform_code=code), "platform_code"
    measured = None
    if options.get("level") is None:
        dataset, roles["level"], measured = _levels(dataset, values, dims)
    flat, options = flatten(dataset, with_defaults(options, roles))
    notes = [f"The sensors are at {roles.get('level')!r}, and their records at {measured!r}."]
    return replace(flat, measured_level=measured, notes=tuple(notes if measured else ())), options


def _along_time(dataset: xr.Dataset) -> xr.Dataset:
    """Give each time its position, where the positions have dimensions of their own."""
    for dim in ("LATITUDE", "LONGITUDE", "POSITION"):
        along = {name: v for name, v in dataset.variables.items() if dim in v.dims}
        track = dataset.sizes.get(dim, 0) == dataset.sizes.get("TIME")
        if track and all(variable.ndim == 1 for variable in along.values()):
            moved = {
                k: xr.Variable("TIME", v.values, v.attrs, v.encoding) for k, v in along.items()
            }
            dataset = dataset.drop_dims(dim).assign(moved)
        elif dataset.sizes.get(dim) == 1:
            dataset = dataset.squeeze(dim)
    return dataset


def _with_flags(dataset: xr.Dataset) -> xr.Dataset:
    """Spell out the flags that a file only cites, or gives once for a whole variable."""
    dataset = dataset.drop_vars([name for name in dataset.variables if str(name).endswith("_DM")])
    flagged = {flag_subject(name) for name in dataset.variables}
    flags = {}
    for name, variable in dataset.variables.items():
        if re.search(r"_(QC|quality_control)$", str(name)):
            if "flag_meanings" not in variable.attrs:
                flags[name] = dataset[name].assign_attrs(MARINE).variable
        elif "QC_indicator" in variable.attrs and str(name).lower() not in flagged:
            flags[f"{name}_QC"] = xr.Variable((), clean(variable.attrs["QC_indicator"]), MARINE)
    return dataset.assign(flags)


def _levels(
    dataset: xr.Dataset, values: list[str], dims: set[Hashable]
) -> tuple[xr.Dataset, str | None, str | None]:
    """The variable that tells the sensors' levels apart, and the one with their measured levels."""

    def has(name: str) -> bool:
        return name in dataset.variables and name not in values

    def fits(name: str) -> bool:
        spans = has(name) and dims - {"TIME"} <= set(dataset[name].dims) <= dims
        return spans and bool(dataset[name].notnull().any())

    axes = [str(k) for k in candidates(dataset, "level", dims) if k in dims]
    if len(axes) == 1 and axes[0] not in ("HEIGHT_ABOVE_SENSOR", "DIST_ALONG_BEAMS"):
        return dataset, axes[0], None
    nominal = dataset.attrs.get("instrument_nominal_depth")
    moored = str(dataset.attrs.get("featureType", "timeSeries")).startswith("timeSeries")
    single = moored and (not has("DEPTH") or dataset["DEPTH"].dims == ("TIME",))
    if single and not has("NOMINAL_DEPTH") and re.fullmatch(r"-?\d+\.?\d*", str(nominal)):
        dataset = dataset.assign(NOMINAL_DEPTH=((), float(str(nominal)), _DOWN))
    if not has("NOMINAL_DEPTH"):
        return dataset, next(filter(fits, ("DEPTH", "DEPH", "PRES")), None), None
    if "DIST_ALONG_BEAMS" in dims:
        raise ValueError(
            "The values lie along the profiler's beams, at no known depth. Set `level=False`, or "
            "`level='DIST_ALONG_BEAMS'`."
        )
    measured = "DEPTH" if has("DEPTH") else None
    if "HEIGHT_ABOVE_SENSOR" in dims:  # the cells of a current profiler
        for name in filter(None, ["NOMINAL_DEPTH", measured]):
            depths = dataset[name] - dataset["HEIGHT_ABOVE_SENSOR"]
            dataset = dataset.assign({name: (depths.dims, depths.values, _DOWN)})
    return dataset, "NOMINAL_DEPTH", measured
