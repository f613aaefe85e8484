"""Whether a NetCDF-3 file is whole. The library reads the missing end of one as zeros."""

import math
import os
from typing import BinaryIO

from snowstan.base.errors import InputError

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")
_BYTES_OF_TYPE = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def refuse_cut_short(file: BinaryIO, name: str) -> None:
    """Refuse a NetCDF-3 file that is shorter than its header says. Other files pass."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if (signature := file.read(4)) not in SIGNATURES:
        return
    try:
        whole = _Header(file, signature[3], size).end_of_data()
    except (EOFError, LookupError) as error:
        raise InputError(f"{name} is damaged or cut short in its header. Get it again.") from error
    if size < whole:
        raise InputError(f"{name} is cut short: it has {size:,} of {whole:,} bytes. Get it again.")


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """A reader of the header's fields, in the order of the format's specification."""

    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self.file, self.size = file, size
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._number()
        lengths = []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        fixed: list[tuple[int, int]] = []
        in_records: list[tuple[int, int]] = []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            # The dimension of records has a length of zero.
            size = _BYTES_OF_TYPE[self._number(4)] * math.prod(filter(None, shape))
            self._number()  # The stated size, which overflows for large variables.
            (in_records if 0 in shape else fixed).append((self._number(self.offset_bytes), size))
        ends = [start + size for start, size in fixed]
        # A file that was written as a stream has all ones in place of its count of records.
        if 0 < records < 256**self.count_bytes - 1:
            sizes = [size for _, size in in_records]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [start + (records - 1) * stride + size for start, size in in_records]
        return max(ends, default=0)

    def _number(self, width: int | None = None) -> int:
        width = width or self.count_bytes
        if len(content := self.file.read(width)) < width:
            raise EOFError
        return int.from_bytes(content, "big")

    def _list(self) -> range:
        self._number(4)  # The tag that says what is listed.
        return range(self._number())

    def _skip(self, size: int) -> None:
        if size > self.size:
            raise EOFError
        self.file.seek(_padded(size), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_BYTES_OF_TYPE[self._number(4)] * self._number())
