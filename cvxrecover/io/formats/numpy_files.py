"""NumPy's .npy and .npz, read without pickle and without holding a large array in memory."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.contents import spans
from cvxrecover.io.files import BLOCK_BYTES, reading, require_memory


@dataclass(eq=False)
class _Stored:
    """An array at `offset` in a file, or in its archive `member`, indexed by a tuple of slices."""

    path: Path
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int
    member: str | None = None
    _stream: IO[bytes] | None = None

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.path}: holds Python objects, which are never unpickled; "
                "save one rectangular array of numbers"
            )
        if not self.shape:
            return self._slab(0, 1, ())[0]
        key = (*key, *[slice(None)] * (len(self.shape) - len(key)))
        key, shape = (key[::-1], self.shape[::-1]) if self.fortran else (key, self.shape)
        first = key[0].indices(shape[0])[0]
        result = np.empty(np.broadcast_to(0, shape)[key].shape, self.dtype)
        # Slab by slab, so that the pages of a memory map are given back as it goes.
        for a, b in spans(len(result), math.prod(shape[1:])):
            result[a:b] = self._slab(first + a, first + b, shape[1:])[(slice(None), *key[1:])]
        return result.T if self.fortran else result

    def _slab(self, start: int, stop: int, rest: tuple[int, ...]) -> Array:
        row, shape = math.prod(rest) * self.dtype.itemsize, (stop - start, *rest)
        with reading(self.path, "a NumPy file"):
            if self.member is None and row:
                return np.memmap(self.path, self.dtype, "r", self.offset + start * row, shape)
            if self.member is None:
                return np.empty(shape, self.dtype)
            require_memory(math.prod(shape), "one row of the array")
            if self._stream is None:
                with zipfile.ZipFile(self.path) as archive:
                    self._stream = archive.open(self.member)  # outlives the archive
            # Kept open until its end, since a compressed stream cannot jump to where it was.
            self._stream.seek(self.offset + start * row)
            data = self._stream.read((stop - start) * row)
            if not self._stream.peek(1):  # type: ignore[attr-defined]
                self._stream.close()
                self._stream = None
            return np.frombuffer(data, self.dtype).reshape(shape)


def _header(stream: IO[bytes], path: Path, length: int) -> _Stored:
    old = npy.read_magic(stream) == (1, 0)
    header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    array = _Stored(path, *header, stream.tell())
    declared = math.prod(array.shape) * array.dtype.itemsize
    if not array.dtype.hasobject and declared > length - array.offset:
        raise InputError(
            f"declares an array of shape {array.shape} ({declared:,} bytes) but holds "
            f"{length - array.offset:,} bytes; it was cut short, so write or copy it again"
        )
    return array


def open_numpy(path: Path) -> dict[str, Any]:
    """The arrays of an .npz by name; that of an .npy is called "u"."""
    with reading(path, "a NumPy file"), open(path, "rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return {"u": _header(file, path, path.stat().st_size)}
        arrays = {}
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not entry.filename.endswith(".npy"):
                    continue
                with archive.open(entry) as member:
                    array = arrays[entry.filename[:-4]] = _header(member, path, entry.file_size)
                if entry.compress_type == zipfile.ZIP_STORED and entry.file_size > 4 * BLOCK_BYTES:
                    file.seek(entry.header_offset + 26)
                    array.offset += (
                        entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
                    )
                else:
                    array.member = entry.filename
        return arrays
