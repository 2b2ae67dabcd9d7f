"""Observations in any NetCDF file that follows the CF conventions."""

from pathlib import Path
from typing import Any

from jaxda.io.cells.options import Options
from jaxda.io.disk.netcdf import as_dataset, is_netcdf, opened
from jaxda.io.formats.flatten import flatten
from jaxda.io.tables.records import Records, records_from


def recognizes(path: Path) -> bool:
    """Whether the file is NetCDF."""
    return is_netcdf(path)


def records(path: Path, options: Options, text: dict[str, Any], need_time: bool) -> Records:
    """The file's records. `text` holds the keywords that only text files take."""
    if text:
        raise ValueError(f"`{next(iter(text))}` is for text files, and this one is NetCDF.")
    with opened(path) as file:
        return records_from(*flatten(as_dataset(file), options), need_time=need_time)
