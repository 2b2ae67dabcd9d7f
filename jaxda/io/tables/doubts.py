"""Columns whose role is in doubt, and what the user is told of them."""

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import is_identifier, plain, role_of
from jaxda.io.cells.text import clean, distinct
from jaxda.io.tables.table import Table
from jaxda.io.tables.times import is_counted


def refuse_temperature(table: Table, name: str, *, need_time: bool) -> None:
    """Speak up where "T" is about to be taken for the time, but may be a temperature."""
    salty = {"s", "sal", "psal", "salinity"} & set(map(plain, table.names))
    if plain(name) != "t" or not (name[0] == "T" or salty) or table.unit(name):
        return
    if not is_counted(table[name]):
        return
    numbers = np.unique(np.asarray(pd.to_numeric(table[name], errors="coerce"), float))
    steps = np.diff(numbers[~np.isnan(numbers)])
    if len(steps) > 1 and np.allclose(steps, steps[0]):
        return
    doubt = f"Column {name!r} could hold the time or a temperature"
    if not need_time:
        raise ValueError(f"{doubt}. Set `time={name!r}`, or list it in `value=`.")
    warn(f"{doubt}, and was read as the time. Set `time={name!r}` to confirm.")


def without_identifiers(names: list[str]) -> list[str]:
    """The columns of numbers but for those, such as "wmo_id", that only name something."""
    kept = [name for name in names if not is_identifier(name)] or names
    for name in (name for name in names if name not in kept):
        warn(
            f"Column {name!r} looks like an identifier and was left out. Set `station={name!r}` if "
            "it names the stations, or else list the columns to read in `value=`."
        )
    return kept


def without_empty(table: Table, names: list[str]) -> list[str]:
    """The columns that hold something, unless all that is left is a height or a depth."""
    filled = [name for name in names if any(map(clean, table[name]))]
    if len(filled) != 1:
        return filled or names
    if role_of(filled[0]) == "level" or plain(filled[0]) in ("height", "z", "pressure", "pres"):
        return names
    empty = listing(name for name in names if name not in filled)
    warn(f"Read {filled[0]!r} as the values, since {empty} is empty. Set `value=` to confirm.")
    return filled


def report_text(table: Table, names: list[str]) -> None:
    """Warn of text in a wide table that may be stations' names, or numbers in disguise."""
    for name in names:
        cells = set(distinct(table[name])[1]) - {""}
        if len(cells) > 1 or any(map(str.isdigit, "".join(cells))):
            warn(
                f"Column {name!r} holds text and was left out. Set `station={name!r}` if it names "
                "the stations, or else list the columns to read in `value=`."
            )


def report_unnamed(table: Table) -> None:
    """Warn of numbers under no heading, unless they only count the rows."""
    for index in (index for index, name in enumerate(table.names) if not name):
        column = table.frame.iloc[:, index]
        numbers = np.asarray(pd.to_numeric(column, errors="coerce"), float)
        if not np.isnan(numbers).all() and (index > 0 or (numbers % 1 != 0).any()):
            warn(f"Column {index + 1} holds numbers but has no name, and was left out. Name it.")
