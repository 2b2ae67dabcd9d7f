"""Members in NetCDF files, read one at a time."""

from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from jaxda.io.cells.messages import listing
from jaxda.io.disk.netcdf import cf_role, decoded, open_netcdf
from jaxda.io.fields.dataset import at_one_time, member_dimension, state_variables

SLAB = 2**21  # about how many values to read or write at once


class Members:
    """An ensemble in a file each, or in one file with a member dimension. See `open_members`.

    Attributes:
        along: The member dimension, if there is one.
        first: The first member, decoded and read lazily.
    """

    def __init__(self, paths: Sequence[Path], stored: xr.Dataset, member: str | None) -> None:
        if member is not None and len(paths) > 1:
            raise ValueError(
                "`member` is for one file that holds all members, but several are given."
            )
        self.paths, self._whole = paths, decoded(stored, times=False)
        self.along = member_dimension(self._whole, member) if len(paths) == 1 else None
        self.first = self._whole if self.along is None else self._whole.isel({self.along: 0})
        self._means: dict[Hashable, xr.Variable] = {}
        if len(self) < 2:
            raise ValueError(f"{paths[0]} has 1 member, but at least 2 are needed for a spread.")

    def __len__(self) -> int:
        return len(self.paths) if self.along is None else self._whole.sizes[self.along]

    def label(self, index: int) -> str:
        """A member's name, for messages."""
        return str(self.paths[index]) if self.along is None else f"member {index} (from 0)"

    def variables(self, named: Sequence[str] | None = None) -> list[str]:
        """The variables that are named, or else all that could be a part of the state."""
        return state_variables(self._whole, self.along, named)

    @contextmanager
    def open(self, index: int) -> Generator[xr.Dataset]:
        """One member, decoded and read lazily."""
        if index == 0:
            yield self.first
        elif self.along is not None:
            yield self._whole.isel({self.along: index})
        else:
            with open_netcdf(self.paths[index]) as stored:
                yield decoded(stored, times=False)

    def differing(self, names: Sequence[str]) -> list[str]:
        """Those of the variables in which the members differ. It checks that they share a grid."""
        first, alike = self.first, list(names)
        places = [
            k for k, v in first.variables.items() if not self.along and _is_place(k, v, first)
        ]
        for index in range(1, len(self)):
            with self.open(index) as other:
                fault = f"{self.label(index)} does not match {self.label(0)}"
                _require_alike(first, other, places, names, fault)
                alike = [name for name in alike if _are_equal(first[name], other[name])]
        return [name for name in names if name not in alike]

    def mean(self, name: Hashable) -> xr.Variable:
        """The members' mean of a variable, such as the surface pressure."""
        if name not in self._means:
            own = at_one_time(self.first, self.first[name]).variable
            total = np.array(own.values, float)
            for index in range(1, len(self) if own.ndim > 1 or own.size > 1 else 1):
                with self.open(index) as other:
                    added = at_one_time(other, other[name]).transpose(*own.dims).values
                    total += (added - total) / (index + 1)
            self._means[name] = xr.Variable(own.dims, total, own.attrs)
        return self._means[name]


@contextmanager
def open_members(paths: Sequence[Path], member: str | None) -> Generator[Members]:
    """The members in these files. Only the first file stays open."""
    with open_netcdf(paths[0]) as stored:
        yield Members(paths, stored, member)


def slabs(array: xr.DataArray, dim: Hashable | None) -> Iterator[slice]:
    """Parts of a dimension that are small enough to hold, and split none of the file's chunks."""
    size = 1 if dim is None else array.sizes[dim]
    chunk = array.encoding.get("preferred_chunks", {}).get(dim, 1)
    step = chunk * max(1, SLAB * size // max(array.size, 1) // chunk)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _are_equal(one: xr.DataArray, other: xr.DataArray) -> bool:
    dim = next((dim for dim, size in one.sizes.items() if size > 1), None)
    for part in slabs(one, dim):
        a, b = (v.variable.isel({dim: part} if dim else {}) for v in (one, other))
        a, b = a.values, b.transpose(*a.dims).values
        if ((a < b) | (a > b)).any():
            return False
    return True


def _is_place(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    role = cf_role(name, variable)
    if role == "member" and variable.size > 1:
        raise ValueError(f"The files have several members each, along {name!r}. Join them first.")
    is_coordinate = name in dataset.coords and variable.ndim > 0
    moves = role in ("time", "member") or (role == "level" and variable.ndim > 1)
    return role in ("lat", "lon") or (is_coordinate and not moves)


def _require_alike(
    first: xr.Dataset, other: xr.Dataset, places: list[Hashable], names: Sequence[str], fault: str
) -> None:
    for name in dict.fromkeys([*places, *names]):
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
