"""Write a snapshot store, so that a kill at any moment leaves it readable.

Zarr replaces each file atomically. Several processes may write at once, each to its own chunks.
"""

import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from cvxrecover._checks import Array
from cvxrecover._records import encode
from cvxrecover.io.store.format import DONE, FAILED, HEADER_KEY, PENDING, VERSION, Header, checksum

if TYPE_CHECKING:
    from zarr.core.chunk_key_encodings import ChunkKeyEncodingParams

# A file for each chunk, and not a folder as well.
_FLAT_FILES: "ChunkKeyEncodingParams" = {"name": "default", "separator": "."}
_SAMPLE_ARRAYS = ("parameters", "snapshots", "status", "messages")
_MESSAGE_BYTES = 240
_PARAMETER_CHUNK_ROWS = 1024
_CONTENT_CHUNK_VALUES = 2**22  # in a chunk of the mesh or of a matrix


def create_store(
    path: Path,
    parameters: Array,
    settings: dict[str, Any],
    contents: Mapping[str, Any],
    chunk_rows: int,
) -> None:
    """Make a store, whole or not at all, in which every sample is pending.

    Args:
        path: A folder that does not exist, or is empty.
        parameters: Those of the samples (count, d).
        settings: How the samples are made, in JSON types.
        contents: The layout and product, and perhaps sensors, representers and a system.
        chunk_rows: The number of samples in each file.
    """
    path = path.resolve()
    scratch = path.with_name(f".partial-{secrets.token_hex(6)}.zarr")
    try:
        group = zarr.open_group(scratch, mode="w-", zarr_format=3)
        parameter_chunk = (_PARAMETER_CHUNK_ROWS, *parameters.shape[1:])
        snapshot_chunk = (chunk_rows, contents["layout"].size)
        _create_sample_array(group, "parameters", parameter_chunk, "float64", np.nan)
        _create_sample_array(group, "snapshots", snapshot_chunk, "float64", np.nan)
        _create_sample_array(group, "status", (chunk_rows,), "uint8", PENDING)
        _create_sample_array(group, "messages", (chunk_rows, _MESSAGE_BYTES), "uint8", 0)
        header = Header(version=VERSION, count=0, settings=settings, contents={}, checksums={})
        _write_header(group, header)
        writer = StoreWriter(scratch)
        writer.extend(parameters)
        for name, value in contents.items():
            writer.keep(name, value)
        if path.is_dir():
            path.rmdir()  # succeeds only if it is empty
        scratch.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _create_sample_array(
    group: zarr.Group, name: str, chunk_shape: tuple[int, ...], dtype: str, fill_value: float
) -> None:
    """An array without rows yet. Each chunk holds whole rows."""
    group.create_array(
        name,
        shape=(0, *chunk_shape[1:]),
        chunks=chunk_shape,
        dtype=dtype,
        fill_value=fill_value,
        compressors=Crc32cCodec(),  # solutions hardly compress, but damage must show
        chunk_key_encoding=_FLAT_FILES,
    )


def _write_header(group: zarr.Group, header: Header) -> None:
    group.attrs[HEADER_KEY] = cast("dict[str, Any]", header)


class StoreWriter:
    """Adds samples and their results to the store at `path`.

    Attributes:
        chunk_rows: The number of samples in each file. Only one process may write to each file.
    """

    def __init__(self, path: Path) -> None:
        self._group = zarr.open_group(path, mode="r+", use_consolidated=False)
        self._arrays = {name: cast(zarr.Array, self._group[name]) for name in _SAMPLE_ARRAYS}
        self.chunk_rows: int = self._arrays["snapshots"].chunks[0]

    def keep(self, name: str, value: object) -> None:
        """Set one entry of the contents. The header changes last, once its arrays are written."""
        header = self._header()
        arrays: dict[str, Array] = {}
        header["contents"][name] = encode(value, arrays, name)
        header["checksums"][name] = {key: checksum(array) for key, array in arrays.items()}
        for key, array in arrays.items():
            self._group.create_array(
                f"contents/{key}",
                data=array,
                chunks=_content_chunk_shape(array),
                chunk_key_encoding=_FLAT_FILES,
                overwrite=True,
            )
        _write_header(self._group, header)

    def extend(self, parameters: Array) -> None:
        """Add pending samples. The count changes last, so an interrupted call changes nothing."""
        header = self._header().copy()
        old_count = header["count"]
        new_count = old_count + len(parameters)
        for array in self._arrays.values():
            array.resize((new_count, *array.shape[1:]))
        self._arrays["parameters"][old_count:] = parameters
        header["count"] = new_count
        _write_header(self._group, header)

    def write(self, results: Mapping[int, Array | str]) -> None:
        """Record, by sample number, a snapshot or the reason why there is none."""
        snapshots = {}
        messages = {}
        statuses = {}
        for sample, result in results.items():
            if isinstance(result, str):
                messages[sample] = _padded(result)
                statuses[sample] = FAILED
            else:
                snapshots[sample] = result
                statuses[sample] = DONE
        self._write_rows("snapshots", snapshots)
        self._write_rows("messages", messages)
        self._write_rows("status", statuses)  # last, so that no sample is done without its values

    def _header(self) -> Header:
        return cast(Header, self._group.attrs[HEADER_KEY])

    def _write_rows(self, name: str, rows: Mapping[int, Array | int]) -> None:
        if not rows:
            return
        samples = np.array(sorted(rows))
        values = np.array([rows[sample] for sample in samples])
        are_consecutive = (np.diff(samples) == 1).all()
        if are_consecutive:  # a whole chunk is then written without being read
            self._arrays[name][samples[0] : samples[-1] + 1] = values
        else:
            self._arrays[name].oindex[samples] = values


def _content_chunk_shape(array: Array) -> tuple[int, ...]:
    """As many whole rows as fit in a chunk. Zarr needs lengths of 1 or more, even if empty."""
    row_values = max(1, array[:1].size)
    rows = min(len(array), _CONTENT_CHUNK_VALUES // row_values)
    return tuple(max(1, length) for length in (rows, *array.shape[1:]))


def _padded(message: str) -> Array:
    text = message.encode(errors="replace")[:_MESSAGE_BYTES]
    return np.frombuffer(text.ljust(_MESSAGE_BYTES, b"\0"), dtype=np.uint8)
