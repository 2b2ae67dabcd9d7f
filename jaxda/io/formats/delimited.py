"""Finding the table in a text file: its separator, header, units and rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.dates import looks_like_date
from jaxda.io.cells.messages import counted
from jaxda.io.cells.names import TIME_ROLES, plain, role_of
from jaxda.io.cells.numbers import looks_numeric
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import clean, read_text
from jaxda.io.tables.records import Records, records_from
from jaxda.io.tables.table import Table

LAYOUT = ("sep", "header", "comment")
"""The keywords that say where a table lies in a text."""

_SEPARATORS = "\t;,| "
_SEARCHED_LINES = 1000
_CLOCK = re.compile(r"\d\d?:\d\d.*")


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Head(NamedTuple):
    """The header and the rows between it and the first data, which start on line `start`."""

    separator: str
    header: _Row
    below: list[_Row]
    start: int


def recognizes(path: Path) -> bool:
    """Any file may hold a table, so this format is asked last."""
    return True


def records(path: Path, options: Options, text: dict[str, Any], need_time: bool) -> Records:
    """The file's records. `text` holds the keywords that only text files take."""
    layout = {name: value for name, value in text.items() if name in LAYOUT}
    table = read_delimited(read_text(path, text), time=as_list(options.get("time")), **layout)
    return records_from(table, options, need_time=need_time)


def read_delimited(
    text: str,
    *,
    time: Sequence[str] = (),
    sep: str | None = None,
    header: int | None = None,
    comment: str | None = None,
) -> Table:
    """The table in a text. See `read_observations` for the keywords."""
    if not text.strip():
        raise ValueError("The file is empty.")
    if sep is not None and len(sep) != 1:
        raise ValueError(f"`sep` must be one character, such as ';' or ' ', but is {sep!r}.")
    lines = text.split("\n", _SEARCHED_LINES)[:_SEARCHED_LINES]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        sep, lines[0] = sep or declared[1], ""
    marks = ("#", "```") if comment is None else (comment,) if comment else ()
    head = _find_head(lines, sep or _SEPARATORS, marks, {plain(name) for name in time}, header)
    lines = _data_lines(text, head, marks, confirmed=comment is not None)
    frame = _regular_rows(lines, head)
    frame = _any_rows(lines, head) if frame is None else frame
    frame = frame.set_axis(head.header.cells, axis=1).rename_axis("line")
    below = [row.cells for row in head.below if len(row.cells) == len(head.header.cells)]
    units = dict(zip(head.header.cells, below[0], strict=True)) if below else {}
    return Table(frame, units, head.separator)


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [clean(cell) for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return [clean(cell) for cell in line.split(separator)]


def _find_head(
    lines: list[str], separators: str, marks: tuple[str, ...], time: set[str], header: int | None
) -> _Head:
    """Try a header that names the time, then one written as a comment, then any above data."""
    for commented, named in [(False, True), (True, True), (False, False), (True, False)]:
        for separator in separators:
            rows = _rows(lines, separator, marks, commented)
            if head := _first_head(rows, separator, time if named else None, header):
                return head
    shown = next((line for line in lines[(header or 1) - 1 :] if line.strip()), "")[:80]
    raise ValueError(
        f"Found no row of column names with rows of data beneath it; the text begins {shown!r}. "
        "If the file does have data, with times running down a column, give the header's line "
        "number with `header=`, the separator with `sep=`, or the time column with `time=`."
    )


def _rows(lines: list[str], separator: str, marks: tuple[str, ...], commented: bool) -> list[_Row]:
    """The rows that are not blank, down to the first few dozen that hold data."""
    rows, data = [], 0
    for number, line in enumerate(lines, start=1):
        if line.lstrip().startswith(marks):
            line = line.lstrip("".join(marks) + " ") if commented else ""
        cells = _cells(line, separator)
        if any(cells):
            rows.append(_Row(number, cells))
            data += len(cells) > 20
            if data > 30:  # wide rows are slow to split, and no preamble has this many
                break
    return rows


def _is_data(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_date(cell) or bool(_CLOCK.fullmatch(cell))


def _has_data(row: _Row) -> bool:
    """Whether a row holds data. A units row can hold "1", the unit of a ratio."""
    data = [cell for cell in row.cells if _is_data(cell) or _garbled_date(cell)]
    return bool(set(data) - {"1", "1e-3", "0.001"}) or bool(data and _is_data(row.cells[0]))


def _garbled_date(cell: str) -> bool:
    return cell[:1].isdigit() and sum(map(str.isdigit, cell)) >= 4


def _first_head(
    rows: list[_Row], separator: str, time: set[str] | None, header: int | None
) -> _Head | None:
    """The best header above the first block of data, which up to two rows of units may follow."""
    found: list[tuple[tuple[int, ...], _Head]] = []
    for index, row in enumerate(rows):
        if found and row.line >= found[0][1].start:
            break
        if time is None and not header and sum(map(looks_like_date, row.cells)) > 1:
            break
        rank = (1,) if row.line == header else None if header else _rank(row, time)
        if rank is None or len(row.cells) < 2:
            continue
        following = rows[index + 1 : index + 4]
        gap = next((k for k, below in enumerate(following) if _has_data(below)), None)
        if gap is not None and _fits(row, following[gap], strictly=time is None):
            found.append((rank, _Head(separator, row, following[:gap], following[gap].line)))
        elif time is None and not header and _has_data(row):
            break
    return max(found, key=lambda ranked: ranked[0])[1] if found else None


def _rank(row: _Row, time: set[str] | None) -> tuple[int, ...] | None:
    """How much a row looks like a header, or None if it is not one."""
    names = {cell for cell in row.cells if cell}
    if any(map(looks_like_date, names)):
        return None
    if time is None:
        return None if _is_data(row.cells[0]) else (len(names),)
    roles = [role_of(name) for name in names]
    asked = len(time & set(map(plain, names)))
    if len(names) < 2 or not (asked or set(roles) & set(TIME_ROLES)):
        return None
    dated = sum(role in TIME_ROLES[:3] for role in roles)
    return asked, len(names), dated, len(set(roles) - {None})


def _fits(header: _Row, data: _Row, *, strictly: bool) -> bool:
    if strictly:
        return len(header.cells) == len(data.cells)
    return len(data.cells) > 1 or _is_data(data.cells[0])


def _data_lines(text: str, head: _Head, marks: tuple[str, ...], *, confirmed: bool) -> list[str]:
    """The lines from the first data on, with comments and repeats of the header made empty."""
    lines = [line + "\n" for line in text.split("\n")]
    repeated = {lines[row.line - 1] for row in [head.header, *head.below]}
    hidden = []
    for index in range(head.header.line, len(lines)):
        line = lines[index]
        if line in repeated:  # as in files joined end to end
            lines[index] = ""
        elif line.lstrip().startswith(marks):
            hidden += [index + 1] if _is_hidden_row(line, head) else []
            lines[index] = ""
    if hidden and not confirmed:
        warn(
            f"Skipped {counted(len(hidden), 'row')} of data marked as a comment, first on line "
            f"{hidden[0]}. Set `comment='#'` to confirm, or `comment=''` to read such rows."
        )
    return lines[head.start - 1 :]


def _regular_rows(lines: list[str], head: _Head) -> pd.DataFrame | None:
    """The fast path, for lines that all have the header's number of cells and no quotes."""
    separator, width = head.separator, len(head.header.cells)
    padding = separator + " \t\n"
    filled = [index for index, line in enumerate(lines) if line.strip(padding)]
    lines = [lines[index] for index in filled]
    body = "".join(lines)
    if separator not in "\t;,|" or '"' in body or "\0" in body:
        return None
    if set(map(str.count, lines, repeat(separator))) != {width - 1}:
        return None
    data = io.BytesIO(body.encode())
    frame = pd.read_csv(data, sep=separator, header=None, dtype=object, na_filter=False)
    return frame.set_axis(np.array(filled) + head.start)


def _any_rows(lines: list[str], head: _Head) -> pd.DataFrame:
    width = len(head.header.cells)
    needed = max(index for index, name in enumerate(head.header.cells) if name) + 1
    short, cells, numbers = [], [], []
    for number, row in _numbered(lines, head.start, head.separator):
        if len(row) != width:
            if len(row) < needed and any(_is_data(cell.strip()) for cell in row):
                short.append(number)
            row = _fitted(row, number, head)
        cells += row
        numbers.append(number)
    if short:
        warn(
            f"{counted(len(short), 'row')}, first on line {short[0]}, with fewer cells than the "
            f"header's {needed}: the last cells were read as missing. Is the file cut short?"
        )
    return pd.DataFrame(np.array(cells, object).reshape(-1, width), pd.Index(numbers), dtype=object)


def _is_hidden_row(line: str, head: _Head) -> bool:
    cells = _cells(line, head.separator)
    return len(cells) == len(head.header.cells) and any(map(_is_data, cells[1:]))


def _numbered(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the number of its first line."""
    reader, number = _reader(lines, separator), start
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield number, row
            number = start + reader.line_num  # pyright: ignore[reportAttributeAccessIssue]
    except csv.Error as error:
        raise ValueError(
            f"Line {number} has a misplaced or unclosed quotation mark ({error}). Correct it."
        ) from None


def _fitted(row: list[str], number: int, head: _Head) -> list[str]:
    width = len(head.header.cells)
    shifted = head.separator == " " and len(row) < width and any(map(_is_data, row))
    if shifted or "".join(row[width:]).strip():
        raise ValueError(
            f"Line {number} has {len(row)} cells, but the header on line {head.header.line} has "
            f"{width}. Put quotation marks around cells that hold the separator "
            f"{head.separator!r}, or set `sep=` or `header=` if those are wrong."
        )
    return (row + [""] * width)[:width]
