"""The model file: an .npz archive of plain arrays, with a JSON header that ties them together."""

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover._records import encode
from cvxrecover._version import __version__
from cvxrecover.errors import InputError

FORMAT_VERSION = 2
_HEADER = "cvxrecover_model"


@dataclass(frozen=True, eq=False)
class Archive:
    """What a file of format `version` holds: a `tree` and its `arrays`, as `decode` takes them."""

    version: int
    tree: dict[str, Any]
    arrays: dict[str, Array]


def is_model(path: str | os.PathLike[str]) -> bool:
    try:
        with zipfile.ZipFile(path) as members:
            return f"{_HEADER}.npy" in members.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def write(model: object, path: str | os.PathLike[str]) -> None:
    """Store a record, whole or not at all."""
    arrays: dict[str, Any] = {}
    header = {
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "model": encode(model, arrays, "model"),
    }
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Yield what the file holds. Whatever fails inside the block is put down to the file."""
    if os.path.isdir(path):
        raise InputError("is a folder", path=path)
    if not os.path.isfile(path):
        raise InputError("no such file", path=path, code="not-found")
    try:
        with zipfile.ZipFile(path) as members:
            archive = _read(members)
        yield archive
    except InputError as error:
        raise error.in_file(path) from None
    except PermissionError:
        raise
    except Exception as error:  # damage shows as almost any error of zipfile, json or numpy
        raise InputError(
            f"the model file is damaged or is not a model ({error}); "
            "copy it again, or fit it again",
            path=path,
            code="damaged",
        ) from None


def _read(members: zipfile.ZipFile) -> Archive:
    names = [name.removesuffix(".npy") for name in members.namelist()]
    if _HEADER not in names:
        raise InputError("not a cvxrecover model; `cvxrecover fit` and `Recovery.save` write those")
    header = json.loads(_array(members, _HEADER).tobytes())
    if header["version"] > FORMAT_VERSION:
        raise InputError(
            f"the model has format version {header['version']}, written by the newer cvxrecover "
            f"{header.get('written_by')}; this one reads up to version {FORMAT_VERSION}, "
            "so upgrade",
            code="upgrade",
        )
    arrays = {name: _array(members, name) for name in names}
    return Archive(header["version"], header["model"], arrays)


def _array(members: zipfile.ZipFile, name: str) -> Array:
    """One member, refused before allocation if it declares more data than it holds."""
    member = members.getinfo(f"{name}.npy")
    with members.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
            raise ValueError(f"{name} is cut short")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
