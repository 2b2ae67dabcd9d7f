"""What a geometry remembers of the dataset that it came from."""

import dataclasses
import hashlib
import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

Dims = tuple[Hashable, ...]
Entry = tuple[Dims, np.ndarray, dict]  # xarray's shorthand for a variable


class Field(NamedTuple):
    """A variable's dimensions on its whole grid, its attributes, and its cells that exist."""

    dims: Dims
    attrs: Mapping[Any, Any]
    valid: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FieldLabels:
    """What a geometry remembers of the dataset that it came from. It compares by content.

    Attributes:
        fields: The state's variables, by name.
        across: The horizontal dimensions.
        mask: Which cells along them are places, if not all are.
        coords: The coordinates, by name.
    """

    fields: Mapping[str, Field]
    across: Dims
    mask: np.ndarray | None
    coords: Mapping[Hashable, Entry]

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(pickle.dumps(dataclasses.astuple(self))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FieldLabels) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"FieldLabels({', '.join(self.fields)})"

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values at the places, put back on the whole grid with NaN where there are none."""
        if self.mask is None:
            return values
        shape = values.shape[:-1] + self.mask.shape
        grid = np.full(shape, np.nan, np.result_type(values, np.float32))
        grid[..., self.mask] = values
        return grid
