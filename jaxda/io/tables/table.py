"""A table whose cells have been found but not yet interpreted."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxda.io.cells.names import flag_subject, split_unit
from jaxda.io.cells.text import clean
from jaxda.io.cells.units import Vertical


@dataclass(frozen=True)
class Table:
    """Named columns, and what their source says about them.

    Attributes:
        frame: The cells. Its index, named "line" or "row", tells people where each one is.
        units: Units by column, from a units row or from attributes.
        separator: What parted the cells, if they come from a text file.
        attrs: CF attributes by column. Readers add these: "screened" if every gap is already NaN,
            "fill" if the file declares a code for them, "accepted" for the flags that pass by
            default, and "informative" for flags that remove nothing unless the user names them.
        reports: Whether each row is a report of its own, which may repeat another's time and place.
            Sensors then keep the order of the rows.
        measured_level: The column that says where a sensor really was, if its level is nominal.
        verticals: If rows differ in their vertical coordinate: that of each word in a column
            "vertical".
        notes: What the reader took for what.
    """

    frame: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    reports: bool = False
    measured_level: str | None = None
    verticals: dict[str, Vertical] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @cached_property
    def flag_columns(self) -> list[tuple[int, str]]:
        """The place and name of each column that holds flags, by its name or its attributes."""
        marks = {"flag_values", "flag_masks", "flag_meanings", "accepted"}
        return [
            (index, name)
            for index, name in enumerate(self.names)
            if flag_subject(name) is not None or marks & set(self.attrs.get(name, {}))
        ]

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def __getitem__(self, name: str) -> pd.Series:
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"Several columns are named {name!r}. Give each a name of its own.")
        return column

    def unit(self, name: str) -> str:
        """A column's unit, or "" if it has none."""
        unit = self.units.get(name, "").strip()
        if unit[:1] + unit[-1:] in ("()", "[]"):
            unit = unit[1:-1]
        return unit if unit.strip("-") else split_unit(name)[1]

    def rows(self, keep: np.ndarray) -> Self:
        """The table with only the rows where `keep` is true."""
        return self if keep.all() else replace(self, frame=self.frame.loc[keep])


def table_from_frame(frame: pd.DataFrame) -> Table:
    """A user's frame, with its index as columns where that holds names or dates."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, name)) for name in frame.columns], axis=1)
    counter = frame.index.dtype.kind in "iu" and frame.index.name is None
    if not counter:
        numeric = frame.index.dtype.kind in "fmM" or isinstance(frame.index, pd.PeriodIndex)
        unnamed = "time" if numeric and "time" not in frame.columns else ""
        for depth, name in enumerate(frame.index.names):
            if name is None or name not in frame.columns:
                frame = frame.copy(deep=False)
                level = frame.index.get_level_values(depth)
                frame.insert(0, unnamed if name is None else name, level, allow_duplicates=True)
    frame = frame.set_axis([clean(name) for name in frame.columns], axis=1)
    return Table(frame.set_axis(pd.RangeIndex(len(frame), name="row")))
