"""The horizontal grids of members in files, and the fields on them."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxda.core.space.metric import GreatCircle, Metric
from jaxda.io.disk.netcdf import cf_role
from jaxda.io.fields.dataset import at_one_time
from jaxda.io.fields.masks import Mask, masked
from jaxda.io.fields.members import slabs


class Mesh:
    """One horizontal grid, whose cells are numbered in C order. A staggered model has several.

    Attributes:
        axes: Its latitudes and longitudes, or its x, y and z.
        sizes: Of its dimensions.
    """

    def __init__(self, dataset: xr.Dataset, names: Sequence[Hashable]) -> None:
        self.axes = [at_one_time(dataset, dataset[name]).reset_coords(drop=True) for name in names]
        self.axes = [axis.compute() for axis in self.axes]
        self.sizes = {dim: size for axis in self.axes for dim, size in axis.sizes.items()}
        self.shape, self.size = tuple(self.sizes.values()), math.prod(self.sizes.values())
        self.on_sphere = cf_role(names[0], dataset[names[0]].variable) == "lat"
        self.metric = GreatCircle() if self.on_sphere else Metric((0.0,) * len(names))
        self.units = [str(axis.attrs.get("units", "")) for axis in self.axes]
        if self.size > 1 and not any(axis.min() < axis.max() for axis in self.axes):
            raise ValueError(
                f"The cells all have the same {' and '.join(map(repr, names))}, so the grid is "
                "unknown. Repair the files, or leave its fields out with `variables=`."
            )

    def positions(self, cells: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n d"]:
        """Where these cells are."""
        at = [self.pick(axis.variable, cells).set_dims({CELL: len(cells)}) for axis in self.axes]
        return np.stack([axis.values.astype(float) for axis in at], axis=1)

    def pick(self, variable: xr.Variable, cells: Int[np.ndarray, " n"]) -> xr.Variable:
        """A variable at these cells, along the dimension `CELL` if it depends on them."""
        indices = zip(self.sizes, np.unravel_index(cells, self.shape), strict=True)
        return variable.isel({d: xr.Variable(CELL, i) for d, i in indices if d in variable.dims})


CELL = "jaxda cell"


@dataclass(frozen=True)
class GriddedField:
    """A variable as layers over a mesh.

    Attributes:
        layers: The sizes of its other dimensions but time.
    """

    name: str
    mesh: Mesh
    layers: dict[Hashable, int]
    dtype: np.dtype
    mask: Mask | None

    @property
    def depth(self) -> int:
        """The number of layers."""
        return math.prod(self.layers.values())

    def parts(self, member: xr.Dataset) -> Iterator[tuple[dict[Hashable, slice], range]]:
        """Parts that are small enough to hold: each as an index, and as a run of the layers."""
        dim = next((dim for dim, size in self.layers.items() if size > 1), None)
        inner = self.depth // self.layers.get(dim, 1)
        for part in slabs(member[self.name], dim):
            yield {dim: part} if dim else {}, range(part.start * inner, part.stop * inner)

    def read(
        self, member: xr.Dataset, where: dict[Hashable, slice]
    ) -> Float[np.ndarray, "layers cells"]:
        """A part of one member, with NaN where it has no value."""
        array = at_one_time(member, member[self.name]).reset_coords(drop=True).isel(where).compute()
        array = array.transpose(*self.layers, *self.mesh.sizes)
        values = masked(array)
        if self.mask is not None:
            wet = self.mask.cells.isel(where, missing_dims="ignore").set_dims(dict(array.sizes))
            values = np.where(wet.values, values, np.nan)
        return values.reshape(-1, self.mesh.size)

    def shaped(self, values: Float[np.ndarray, "layers cells"]) -> xr.Variable:
        """The inverse of `read`."""
        sizes = list(self.layers.values())
        if cut := [axis for axis, size in enumerate(sizes) if size > 1]:
            sizes[cut[0]] = -1
        dims = (*self.layers, *self.mesh.sizes)
        return xr.Variable(dims, values.reshape(*sizes, *self.mesh.shape))
