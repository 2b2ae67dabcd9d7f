"""Checking a classic NetCDF file against its own header.

The library reads the lost end of such a file as zeros, and allocates whatever a garbled count says.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))  # by type


class _Header:
    """Reads the header's fields in turn, and never beyond the file's end."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self.file, self.length = file, length
        version = file.read(4)[3]
        self.count_size, self.offset_size = 8 if version == 5 else 4, 4 if version == 1 else 8

    def require(self, end: int) -> None:
        if end > self.length:
            raise OSError("it is shorter than its header declares")

    def number(self, size: int | None = None) -> int:
        self.require(self.file.tell() + (size or self.count_size))
        return int.from_bytes(self.file.read(size or self.count_size))

    def items(self, size: int) -> range:
        """A count of things that each take at least `size` bytes."""
        count = self.number()
        self.require(self.file.tell() + count * size)
        return range(count)

    def skip(self, size: int) -> None:
        """Pass a count, and that many items of a size, padded to four bytes."""
        length = size * len(self.items(size))
        self.file.seek(length + -length % 4, 1)

    def entries(self) -> range:
        self.number(4)  # what the list holds
        return self.items(8)

    def item_size(self) -> int:
        if (size := _ITEM_SIZES.get(self.number(4))) is None:
            raise OSError("its header names an unknown type")
        return size

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(1)
            self.skip(self.item_size())


def check_classic(path: Path) -> None:
    """Raise `OSError` unless the header is whole, and so is every variable that it declares."""
    with path.open("rb") as file:
        header = _Header(file, path.stat().st_size)
        records, dims, repeated = header.number(), [], []
        for _ in header.entries():
            header.skip(1)
            dims.append(header.number())
        header.skip_attributes()
        for _ in header.entries():
            header.skip(1)
            own = [header.number() for _ in header.items(4)]
            if len(own) > 1024 or max(own, default=-1) >= len(dims):
                raise OSError("its header names an unknown dimension")
            header.skip_attributes()
            size = header.item_size() * math.prod(dims[k] or 1 for k in own)
            header.number()  # the same size, but padded, and cut off at 4 GB
            end = header.number(header.offset_size) + size
            if own and dims[own[0]] == 0:
                repeated.append((end, size))
            else:
                header.require(end)
    if repeated and 0 < records < 256**header.count_size - 1:  # the largest means "not known"
        step = sum(size + -size % 4 * (len(repeated) > 1) for _, size in repeated)
        header.require(max(repeated)[0] + (records - 1) * step)
