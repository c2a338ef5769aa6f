"""NumPy's .npy and .npz, without pickle and without holding a large array in memory."""

import math
import struct
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.lib import format as npy

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import Block, NamedArrays, slices_for_all_axes, spans
from cvxrecover.io.files import BLOCK_BYTES, reading, require_memory
from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.times import typed_times

_ZIP_SIGNATURE = b"PK"
# A member of a zip file starts with a header, a name and an extra field. The header ends with
# the lengths of the other two.
_ZIP_HEADER = struct.Struct("<26xHH")
_FEWEST_BLOCKS_TO_MAP = 4  # a larger member of an archive is read through a memory map
_WRITTEN_DTYPE = "<f8"


@dataclass(eq=False)
class _NpyArray:
    """An array that starts at `offset` in a file or, if it has one, in its archive `member`."""

    path: Path
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    offset: int
    member: str | None = None
    _stream: zipfile.ZipExtFile | None = None

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        if self.dtype.hasobject:
            raise InputError(
                "holds Python objects, which are never unpickled; "
                "save one rectangular array of numbers",
                path=self.path,
            )
        if not self.shape:
            return self._read_rows(0, 1, ())[0]
        key = slices_for_all_axes(key, self.shape)
        if self.fortran_order:  # the file holds the transpose in C order
            return self._read(key[::-1], self.shape[::-1]).T
        return self._read(key, self.shape)

    def _read(self, key: tuple[slice, ...], shape: tuple[int, ...]) -> Array:
        """A part of the data, taken as an array of this shape in C order."""
        first_row, _, _ = key[0].indices(shape[0])
        row_shape = shape[1:]
        # A broadcast array takes no memory, and shows the shape that the key selects.
        result = np.empty(np.broadcast_to(0, shape)[key].shape, self.dtype)
        # Block by block, so that the pages of a memory map are released along the way.
        for start, stop in spans(len(result), math.prod(row_shape)):
            rows = self._read_rows(first_row + start, first_row + stop, row_shape)
            result[start:stop] = rows[:, *key[1:]]
            del rows
        return result

    def _read_rows(self, start: int, stop: int, row_shape: tuple[int, ...]) -> Array:
        shape = (stop - start, *row_shape)
        row_bytes = math.prod(row_shape) * self.dtype.itemsize
        position = self.offset + start * row_bytes
        with reading(self.path, "a NumPy file"):
            if self.member is not None:
                require_memory(math.prod(shape), "one row of the array")
                data = self._read_member(self.member, position, (stop - start) * row_bytes)
                return np.frombuffer(data, self.dtype).reshape(shape)
            if row_bytes == 0:  # nothing can be mapped
                return np.empty(shape, self.dtype)
            return np.memmap(self.path, self.dtype, "r", position, shape)

    def _read_member(self, member: str, position: int, length: int) -> bytes:
        # The stream stays open until its end, since a compressed one cannot jump to where it was.
        if self._stream is None:
            with zipfile.ZipFile(self.path) as archive:  # the stream outlives the archive
                self._stream = cast(zipfile.ZipExtFile, archive.open(member))
        self._stream.seek(position)
        data = self._stream.read(length)
        if not self._stream.peek(1):
            self._stream.close()
            self._stream = None
        return data


def open_numpy(path: Path) -> NamedArrays:
    """The arrays of an .npz by name. That of an .npy is called "u"."""
    with reading(path, "a NumPy file"), open(path, "rb") as file:
        is_archive = file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
        if is_archive:
            return _open_archive(path, file)
        file.seek(0)
        return {"u": _read_header(file, path, path.stat().st_size)}


def _open_archive(path: Path, file: IO[bytes]) -> NamedArrays:
    arrays: NamedArrays = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if not entry.filename.endswith(".npy"):
                continue
            with archive.open(entry) as member:
                array = _read_header(member, path, entry.file_size)
            is_large = entry.file_size > _FEWEST_BLOCKS_TO_MAP * BLOCK_BYTES
            if is_large and entry.compress_type == zipfile.ZIP_STORED:
                array.offset += _start_of_member(file, entry)
            else:
                array.member = entry.filename
            arrays[entry.filename.removesuffix(".npy")] = array
    return arrays


def _start_of_member(file: IO[bytes], entry: zipfile.ZipInfo) -> int:
    file.seek(entry.header_offset)
    name_length, extra_length = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
    return entry.header_offset + _ZIP_HEADER.size + name_length + extra_length


def _read_header(stream: IO[bytes], path: Path, stream_bytes: int) -> _NpyArray:
    if npy.read_magic(stream) == (1, 0):
        shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, fortran_order, dtype = npy.read_array_header_2_0(stream)
    offset = stream.tell()
    declared = math.prod(shape) * dtype.itemsize
    held = stream_bytes - offset
    if not dtype.hasobject and declared > held:
        raise InputError(
            f"declares an array of shape {shape} ({declared:,} bytes) but holds {held:,} bytes; "
            "it was cut short, so write or copy it again",
            path=path,
            code="damaged",
        )
    return _NpyArray(path, shape, fortran_order, dtype, offset)


class _GrowingArray:
    """An .npy file that gains rows. NumPy pads its header so that the first length can grow."""

    def __init__(self, file: IO[bytes], row_shape: tuple[int, ...]) -> None:
        self._file = file
        self._row_shape = row_shape
        self._rows = 0
        self.write_header()

    def append(self, values: Array) -> None:
        self._file.write(np.ascontiguousarray(values, _WRITTEN_DTYPE).data)
        self._rows += len(values)

    def write_header(self) -> None:
        """Call this again after the last row."""
        shape = (self._rows, *self._row_shape)
        header = {"descr": _WRITTEN_DTYPE, "fortran_order": False, "shape": shape}
        self._file.seek(0)
        npy.write_array_header_1_0(self._file, header)
        self._file.flush()


def _write_npy(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        array = _GrowingArray(file, (layout.size,))
        for block in blocks:
            array.append(block.fields)
        array.write_header()
    return path


def _write_npz(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    # An archive takes one member at a time, so the arrays first grow in files of their own.
    with (
        atomic_path(path) as scratch,
        tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder,
    ):
        files, stamps = _write_npy_files(Path(folder), blocks)
        small_arrays = {}
        if stamps:
            small_arrays["time"] = typed_times(np.concatenate(stamps))
        if layout.geometry is not None:
            small_arrays["positions"] = layout.coordinates()
        with zipfile.ZipFile(scratch, "w") as archive:
            for file in files:
                archive.write(file, file.name)
            for name, values in small_arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, values, allow_pickle=False)
    return path


def _write_npy_files(folder: Path, blocks: Iterable[Block]) -> tuple[list[Path], list[Array]]:
    """Write the fields and their bounds. Returns the files, and the blocks' time stamps."""
    arrays: dict[Path, _GrowingArray] = {}
    stamps = []
    with ExitStack() as open_files:
        for block in blocks:
            parts = {
                folder / "fields.npy": block.fields,
                folder / "pointwise_bound.npy": block.pointwise_bound,
                folder / "norm_bound.npy": block.norm_bound,
            }
            for file, values in parts.items():
                if values is None:
                    continue
                if file not in arrays:
                    stream = open_files.enter_context(open(file, "wb"))
                    arrays[file] = _GrowingArray(stream, values.shape[1:])
                arrays[file].append(values)
            if block.times is not None:
                stamps.append(block.times)
        for array in arrays.values():
            array.write_header()
    return list(arrays), stamps


NUMPY = Format(
    name="NumPy",
    suffixes=(".npy", ".npz"),
    signatures=(b"\x93NUMPY",),
    read_arrays=open_numpy,
    writers=(Writer((".npy",), _write_npy, bounds="never"), Writer((".npz",), _write_npz)),
    bare_arrays=True,
)
