"""Observations in NetCDF: in a layout that has a module, or in any that follows CF."""

from pathlib import Path
from typing import Any

import xarray as xr

from jaxda.io.cells.options import Options, check_cells
from jaxda.io.disk.netcdf import as_dataset, is_netcdf, opened
from jaxda.io.formats import argo, ioda, oceansites
from jaxda.io.formats.flatten import flatten
from jaxda.io.tables.records import Records, records_from
from jaxda.io.tables.table import Table

LAYOUTS = (argo, oceansites)
"""Modules with `describes` and `table`, for datasets that CF's conventions do not fully explain."""


def recognizes(path: Path) -> bool:
    """Whether the file is NetCDF."""
    return is_netcdf(path)


def records(path: Path, options: Options, text: dict[str, Any], need_time: bool) -> Records:
    """The file's records. `text` holds the keywords that only text files take."""
    if text:
        raise ValueError(f"`{next(iter(text))}` is for text files, and this one is NetCDF.")
    with opened(path) as file:
        if ioda.holds(file):
            table, options = ioda.table(file, options)
        else:
            for name in set(file.dimensions) & set(file.variables):  # xarray loads these at once
                check_cells(repr(name), file[name].size, options)
            table, options = table_of(as_dataset(file), options)
    return records_from(table, options, need_time=need_time)


def table_of(dataset: xr.Dataset, options: Options) -> tuple[Table, Options]:
    """A dataset as a table, and options that name the columns."""
    layout = next((layout for layout in LAYOUTS if layout.describes(dataset)), None)
    return flatten(dataset, options) if layout is None else layout.table(dataset, options)
