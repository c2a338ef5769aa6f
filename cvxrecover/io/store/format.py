"""The format of a snapshot store, which its reader and its writer share.

Version 1 is a Zarr group with these arrays, one row per sample:

    parameters  (count, d)  float64
    snapshots   (count, n)  float64, NaN until solved
    status      (count,)    0 pending, 1 done, 2 failed; written after the snapshot
    messages    (count, w)  why a sample failed, as UTF-8 padded with zeros

Its attribute "cvxrecover_store" is a `Header`. It describes the contents: the layout, product,
sensors, representers and system. Their arrays are in the group "contents".
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError

HEADER_KEY = "cvxrecover_store"
VERSION = 1

# The status of a sample.
PENDING = 0
DONE = 1
FAILED = 2


class Header(TypedDict):
    """What a store says of itself, in JSON types.

    Attributes:
        version: That of the format.
        count: The number of samples. The arrays may be longer, after an interrupted extension.
        settings: How the samples were made: the problem, the parameters' names and bounds, and
            the sampling.
        contents: Each entry, as `_records.encode` describes it.
        checksums: For each entry, the `checksum` of each of its arrays.
    """

    version: int
    count: int
    settings: dict[str, Any]
    contents: dict[str, Any]
    checksums: dict[str, dict[str, int]]


def checksum(array: Array) -> int:
    """The CRC-32 of an array's values, which is the same on every machine.

    Zarr reads a chunk whose file is lost as zeros, so only this shows such a loss in the contents.
    """
    little_endian = array.dtype.newbyteorder("<")
    return zlib.crc32(np.ascontiguousarray(array, dtype=little_endian))


@contextmanager
def reporting_damage(path: Path, part: str) -> Iterator[None]:
    """Turn a failure to read `part` of the store at `path` into an `InputError`.

    A record or a field that a later release has added is no damage, and asks for an upgrade.
    """
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise  # these are faults of the machine, and not of the store
    except Exception as error:  # Zarr and its codecs raise many kinds
        if isinstance(error, InputError) and error.code == "upgrade":
            raise error.in_file(path) from None
        raise InputError(
            f"the store is damaged: cannot read its {part} ({error}); "
            "restore it from a copy, or make it again",
            path=path,
            code="damaged",
        ) from error
