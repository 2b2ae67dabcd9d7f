"""From bytes to text, and from a cell to the text that its writer meant."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn

MAX_BYTES = 2_000_000_000

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\ufeff\u200b]")
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]")


@contextmanager
def _unpacked(path: Path) -> Generator[io.BufferedIOBase]:
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"The compressed file is damaged or cut short: {error}.") from None


def first_lines(path: Path) -> list[str]:
    """Enough of a text file's beginning to tell its format, if that is in ASCII."""
    with _unpacked(path) as file:
        data = file.read(8192)
    text = data.decode(_marked_encoding(data) or "utf-8", "replace")
    return re.split(r"\r\n?|\n", text.replace("\ufeff", ""))[:30]


def read_text(path: Path, keywords: Mapping[str, Any]) -> str:
    """The text of a plain or gzipped file, given its `encoding` and `max_bytes`, if any."""
    limit = keywords.get("max_bytes", MAX_BYTES)
    with _unpacked(path) as file:
        packed = isinstance(file, gzip.GzipFile)
        size = file.seek(int(limit) + 1) if packed else path.stat().st_size
        if size > limit:
            raise ValueError(
                f"The text is longer than `max_bytes={limit:_}`. Split it, or raise `max_bytes`."
            )
        file.seek(0)
        return _decode(file.read(), keywords.get("encoding"))


def _decode(data: bytes, encoding: str | None) -> str:
    """Text in which every line ends in a newline alone."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise ValueError(
            "This is a workbook, an archive or a Parquet file, not a text table. Save it as CSV, "
            "or load it with pandas and call `observations_from`."
        )
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _utf8_or_windows(data)
    except LookupError:
        raise ValueError(f"`encoding` must be such as 'cp1252', but is {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(f"The text is not {encoding} ({error}). Set `encoding=`.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # ASCII in UTF-16: every other byte is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_windows(data: bytes) -> str:
    """UTF-8, with any other byte read as Western Windows. Only names can depend on the guess."""
    text = data.decode("utf-8", "surrogateescape")
    stray = None if text.isascii() else _STRAY.search(text)
    if stray is None:
        return text
    windows = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    text, at = text.translate(windows), stray.start()
    warn(
        f"The file is not UTF-8 and was read as cp1252, giving {text[max(at - 15, 0) : at + 15]!r}"
        f" on line {text.count(chr(10), 0, at) + 1}. If that is garbled, set `encoding=`."
    )
    return text


def clean(cell: Any) -> str:
    """A name without padding or invisible marks; a missing one is empty, and 7.0 is "7"."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        return str(int(cell) if whole else cell)
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula. `clean` undoes it."""
    return "'" + text if _FORMULA.match(text) else text


def distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's distinct cells, and those cells, cleaned."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, [clean(cell) for cell in cells.tolist()]
