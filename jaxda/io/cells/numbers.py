"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import counted, first_cell
from jaxda.io.cells.text import distinct

BLANKS = frozenset(
    ["", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<na>"]
) | {"missing", "#n/a", "m", "mm"}
_FAILED = re.compile(r"#[a-z/0]+[!?]|\*+")  # a spreadsheet's #DIV/0!, or Fortran's overflow
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'"})
_NUMERIC = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*([ed][-+]?\d+)?[-)]?")
_HEMISPHERE = re.compile(r"([\d.,]+) ?°? ?([nsew]?)")
_GRAMMAR = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in [".,", ",."]
}


def _tidy(cell: str) -> str:
    """One spelling for digits, signs and exponents. Decimal and thousands marks remain."""
    if not cell.isascii() and not any(c.isdigit() and not c.isdecimal() for c in cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)  # but 10² is not 102
    cell = cell.lower()
    if not _NUMERIC.fullmatch(cell):
        return cell
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    return cell.replace("d", "e")


def _signed_degrees(cell: str, hemispheres: str) -> str:
    match = _HEMISPHERE.fullmatch(cell)
    if match is None or match[2] not in hemispheres:
        return cell
    return "-" + match[1] if match[2] == hemispheres[1] else match[1]


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under some convention."""
    return _NUMERIC.fullmatch(_tidy(cell)) is not None


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers, though it may be empty or have faulty cells."""
    if is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column.dtype.kind in "iuf"
    if _plain(column) is not None:
        return True
    cells = [cell for cell in map(_tidy, distinct(column)[1]) if cell not in BLANKS]
    measured = re.compile(r"[<>~]? ?[-+]?\d+([.,]\d+)? ?[^\d]*")  # such as "<0.1" or "12 mm"
    return any(map(looks_numeric, cells)) or all(map(measured.fullmatch, cells))


def _plain(column: pd.Series) -> np.ndarray | None:
    """The fast path: a column of numbers and empty cells as Python itself reads them."""
    if is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    cells = column.to_numpy(dtype=object)
    try:
        return np.where(cells == "", np.nan, cells).astype(float)
    except (ValueError, TypeError):
        return None


def decimal_marks(columns: Iterable[pd.Series], *, semicolons: bool) -> dict[str, str]:
    """Each column's decimal mark, told from its own cells if they can, or else from the others."""
    texts = {str(column.name): column for column in columns if not is_numeric_dtype(column)}
    commas = any("," in "".join(map(str, column.to_numpy())) for column in texts.values())
    if not commas and not semicolons:
        return {}
    own = {name: _examples(column, commas) for name, column in texts.items()}
    table = {marks: cell for found in own.values() for marks, cell in found.items()}
    doubtful = [name for name, found in own.items() if set(found) == {".,"}]
    shared = _settle(table, commas) if doubtful else "."
    return {name: shared if name in doubtful else _settle(own[name], commas) for name in own}


def _examples(column: pd.Series, commas: bool) -> dict[str, str]:
    """A cell for each set of marks that could explain it."""
    codes, cells = distinct(column)
    found: dict[str, str] = {}
    for code, marks in enumerate(map(_possible_marks, cells)):
        if marks and marks not in found:
            found[marks] = first_cell(column, codes == code)
        if marks == "." and not commas:
            break
    return found


def _possible_marks(cell: str) -> str:
    if "." not in cell and "," not in cell:
        return ""
    cell = _tidy(cell).rstrip("nsew° ")
    return "".join(mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(cell))


def _settle(found: dict[str, str], commas: bool) -> str:
    cure = "Set `decimal='.'` or `decimal=','`."
    if "." in found and "," in found:
        raise ValueError(
            f"The table mixes decimal marks: {found['.']} has a point and {found[',']} a comma. "
            "Write them all one way."
        )
    if set(found) == {".,"}:
        doubt = f"The mark in {found['.,']} may set off decimals or thousands"
        if commas:
            raise ValueError(f"{doubt}, and no other cell tells which. {cure}")
        warn(f"{doubt}; it was read as a decimal point. {cure}")
    return "," if "," in found else "."


def parse_numbers(
    column: pd.Series, decimal: str = ".", words: Sequence[str] = (), hemispheres: str = ""
) -> np.ndarray:
    """A column as float64, with NaN for its blanks.

    Args:
        column: Text or numbers, indexed by line or row.
        decimal: The decimal mark. The other mark may set off thousands.
        words: Further cells that mean "missing".
        hemispheres: "ns" or "ew" for a column of degrees, where "6.5W" is -6.5.
    """
    values = _plain(column) if decimal == "." or is_numeric_dtype(column) else None
    if values is not None:
        return values
    codes, cells = distinct(column)
    cells = [_tidy(cell) for cell in cells]
    if hemispheres:
        cells = [_signed_degrees(cell, hemispheres) for cell in cells]
    blanks = BLANKS | {_tidy(word.strip()) for word in words}
    numbers = [np.nan if cell in blanks else _number(cell, decimal) for cell in cells]
    unread = np.array([number is None for number in numbers], bool)
    if unread.any():
        failed = np.array([bool(_FAILED.fullmatch(cell)) for cell in cells])
        _report_unread(column, unread[codes], failed[codes], decimal)
    return np.array(numbers, float)[codes]


def _number(cell: str, decimal: str) -> float | None:
    if _GRAMMAR[decimal].fullmatch(cell):
        group = "," if decimal == "." else "."
        return float(cell.replace(group, "").replace(" ", "").replace("'", "").replace(",", "."))
    return float(cell) if cell.lstrip("+-") in ("inf", "infinity") else None


def _report_unread(column: pd.Series, unread: np.ndarray, failed: np.ndarray, mark: str) -> None:
    if (unread & ~failed).any():
        raise ValueError(
            f"{first_cell(column, unread & ~failed)} is not a number with the decimal mark "
            f"{mark!r}. Correct it, list it in `missing=` if it marks a gap, or name the columns "
            "to read with `value=`."
        )
    warn(
        f"{counted(unread.sum(), 'failed calculation')}, such as {first_cell(column, unread)}, "
        "read as missing. List such cells in `missing=` to confirm."
    )
