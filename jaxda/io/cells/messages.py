"""Pieces of the messages that point people to a place in their files."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, quoted, and how many follow."""
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return (", ".join(map(repr, items[:limit])) + more) or "none"


def counted(count: int | np.integer, noun: str) -> str:
    """Such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_cell(column: pd.Series, chosen: np.ndarray) -> str:
    """The first chosen cell and its place, such as "'x' (line 7, column 'sst')"."""
    row = int(np.argmax(chosen))
    place = f"{column.index.name} {column.index[row]}, column {column.name!r}"
    return f"{str(column.iloc[row])[:60]!r} ({place})"
