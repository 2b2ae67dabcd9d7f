"""The one vertical coordinate in which an update localizes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxda.io.cells.units import Vertical, convert_levels
from jaxda.io.fields.levels import Levels, levels_of
from jaxda.io.fields.mesh import GriddedField
from jaxda.io.tables.records import Records
from jaxda.offline.sampling import Sampling, by_vertical, levels_in, logarithm
from jaxda.offline.settings import Settings
from jaxda.offline.state import State


class Heights:
    """The z of every cell and record, from the coordinate of the field that has most levels.

    Attributes:
        surface: The z of whatever has no level in that coordinate; NaN for the whole column.
        levels: For each field, its z, or None if it lies at the `surface`.
        note: Which coordinate that is.
    """

    def __init__(self, state: State, settings: Settings) -> None:
        self._scale = logarithm if settings.log_levels else np.asarray
        self._at_level = settings.at_level
        options = {name: _options(state, field) for name, field in state.fields.items()}
        layered = [(state.fields[k], own) for k in state.updated for own in options[k] if own.dim]
        if not layered:
            raise ValueError("`vertical` is given, but no updated variable has levels.")
        self._reference = min(layered, key=lambda p: (p[1].is_native, -p[0].layers[p[1].dim]))[1]
        self.surface = float(self._scale(np.nan if settings.surface is None else settings.surface))
        self.levels = {
            name: next((self._as_z(own) for own in found if self._fits(own)), None)
            for name, found in options.items()
        }
        flat = ", ".join(repr(name) for name, own in self.levels.items() if own is None)
        where = "in the whole column" if settings.surface is None else f"at {settings.surface:g}"
        self.note = (
            f"Localized in {'the logarithm of ' * settings.log_levels}{self._reference.vertical}"
            + (f", with {flat} {where}." if flat else ".")
        )

    def _fits(self, own: Levels) -> bool:
        reference = self._reference
        if own.is_native or reference.is_native:
            return own.is_native and own.vertical == reference.vertical
        if own.vertical.quantity is None and own.dim != reference.dim:
            return (
                bool(own.vertical.positive) and own.vertical.positive == reference.vertical.positive
            )
        return own.vertical.quantity == reference.vertical.quantity and self._converts(own.vertical)

    def _converts(self, source: Vertical) -> bool:
        with suppress(ValueError):
            convert_levels(np.ones(1), source, self._reference.vertical, np.zeros(1))
            return True
        return False

    def _as_z(self, own: Levels) -> Levels:
        def at(cells: np.ndarray) -> np.ndarray:
            return self._scale(
                convert_levels(own.at(cells), own.vertical, self._reference.vertical)
            )

        return replace(own, at=at)

    def of_records(
        self, records: Records, parts: Sequence[tuple[np.ndarray, Sampling]], wanted: np.ndarray
    ) -> Float[np.ndarray, " n"]:
        """The z of the `wanted` records: converted, or else read off the members like a value."""
        z, target = np.full(len(records.values), np.nan), self._reference.vertical
        for source, rows in by_vertical(records):
            rows = rows[wanted[rows]]
            if source is None:
                if not parts and self._at_level is not None:
                    z[rows] = self._scale(self._at_level)
            elif not parts or (
                source.quantity in ("length", "pressure") and self._converts(source)
            ):
                z[rows] = self._scale(levels_in(records.take(rows), source, target))
        for rows, sampling in parts:
            left = np.flatnonzero(np.isnan(z[rows]) & wanted[rows])
            if (levels := self.levels[sampling.field.name]) is not None:
                z[rows[left]] = sampling.levels(levels, left)
        return np.where(np.isnan(z), self.surface, z)


def _options(state: State, field: GriddedField) -> list[Levels]:
    dims = [dim for dim, size in field.layers.items() if size > 1] or [None]
    return [own for dim in dims for own in levels_of(state.members, field, dim)]
