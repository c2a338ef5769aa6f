"""Write a snapshot store, so that a kill at any moment leaves it readable.

Zarr replaces each file atomically. Several processes may write at once, each to its own chunks.
"""

import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from cvxrecover._checks import Array
from cvxrecover._records import encode
from cvxrecover.io.store.reader import DONE, FAILED, KEY, PENDING, VERSION, checksum

_FLAT: Any = {"name": "default", "separator": "."}  # a file per chunk, not a folder as well
_PER_SAMPLE = ("parameters", "snapshots", "status", "messages")
_MESSAGE_BYTES = 240
_CONTENT_VALUES = 2**22  # in a chunk of the mesh or a matrix


def create_store(
    path: Path,
    parameters: Array,
    settings: dict[str, Any],
    contents: Mapping[str, Any],
    chunk_rows: int,
) -> None:
    """Make a store, whole or not at all, with every row of `parameters` (count, d) pending.

    `contents` holds the layout and product, and perhaps sensors, representers and a system.
    """
    path = path.resolve()
    scratch = path.with_name(f".partial-{secrets.token_hex(6)}.zarr")
    try:
        group = zarr.open_group(scratch, mode="w-", zarr_format=3)
        for name, row, rows, dtype, fill in (
            ("parameters", parameters.shape[1:], 1024, "float64", np.nan),
            ("snapshots", (contents["layout"].size,), chunk_rows, "float64", np.nan),
            ("status", (), chunk_rows, "uint8", PENDING),
            ("messages", (_MESSAGE_BYTES,), chunk_rows, "uint8", 0),
        ):
            group.create_array(
                name,
                shape=(0, *row),
                chunks=(rows, *row),
                dtype=dtype,
                fill_value=fill,
                compressors=Crc32cCodec(),  # solutions hardly compress, but damage must show
                chunk_key_encoding=_FLAT,
            )
        group.attrs[KEY] = {
            "version": VERSION,
            "count": 0,
            "settings": settings,
            "contents": {},
            "checksums": {},
        }
        writer = StoreWriter(scratch)
        writer.extend(parameters)
        for name, value in contents.items():
            writer.keep(name, value)
        if path.is_dir():
            path.rmdir()  # succeeds only if it is empty
        scratch.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


class StoreWriter:
    def __init__(self, path: Path) -> None:
        self._group = cast(Any, zarr.open_group(path, mode="r+", use_consolidated=False))
        self._arrays = {name: self._group[name] for name in _PER_SAMPLE}
        self.chunk_rows: int = self._arrays["snapshots"].chunks[0]

    def keep(self, name: str, value: Any) -> None:
        """Set one entry of the contents."""
        header, arrays = self._group.attrs[KEY], dict[str, Array]()
        header["contents"][name] = encode(value, arrays, name)
        header["checksums"][name] = {key: checksum(array) for key, array in arrays.items()}
        for key, array in arrays.items():
            rows = min(len(array), _CONTENT_VALUES // max(1, array[:1].size))
            self._group.create_array(
                f"contents/{key}",
                data=array,
                chunks=tuple(max(1, length) for length in (rows, *array.shape[1:])),
                chunk_key_encoding=_FLAT,
                overwrite=True,
            )
        self._group.attrs[KEY] = header

    def extend(self, parameters: Array) -> None:
        """Add pending samples. The count changes last, so an interrupted call changes nothing."""
        header = self._group.attrs[KEY]
        count = header["count"] + len(parameters)
        for array in self._arrays.values():
            array.resize((count, *array.shape[1:]))
        self._arrays["parameters"][header["count"] :] = parameters
        self._group.attrs[KEY] = header | {"count": count}

    def write(self, results: Mapping[int, Array | str]) -> None:
        """Record, by sample number, a snapshot or the reason why there is none."""
        done = {i: value for i, value in results.items() if not isinstance(value, str)}
        failed = {i: _padded(value) for i, value in results.items() if isinstance(value, str)}
        self._put("snapshots", done)
        self._put("messages", failed)
        self._put("status", {i: DONE if i in done else FAILED for i in results})

    def _put(self, name: str, rows: Mapping[int, Any]) -> None:
        if not rows:
            return
        numbers = np.array(sorted(rows))
        values = np.array([rows[number] for number in numbers])
        if (np.diff(numbers) == 1).all():  # a whole chunk is then written without being read
            self._arrays[name][numbers[0] : numbers[-1] + 1] = values
        else:
            self._arrays[name].oindex[numbers] = values


def _padded(message: str) -> Array:
    text = message.encode(errors="replace")[:_MESSAGE_BYTES]
    return np.frombuffer(text.ljust(_MESSAGE_BYTES, b"\0"), dtype=np.uint8)
