"""Writing tables that are safe to open in a spreadsheet."""

import csv
from pathlib import Path

import pandas as pd

from jaxda.io.cells.text import inert


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no text is a formula: `=1+1` is written `'=1+1`.

    The byte-order mark makes spreadsheets read UTF-8. Every text cell is quoted, so that it stays
    one cell under any separator that a spreadsheet tries.
    """
    safe = table.rename(columns=inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = [inert(cell) if isinstance(cell, str) else cell for cell in safe[name]]
    safe.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)
