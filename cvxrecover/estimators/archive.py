"""The model file: an .npz archive of plain arrays, with a JSON header that ties them together."""

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover._records import decode, encode
from cvxrecover._version import __version__
from cvxrecover.errors import InputError

FORMAT_VERSION = 2
_HEADER = "cvxrecover_model"


def is_model(path: str | os.PathLike[str]) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def write(recovery: Any, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, Any] = {}
    header = {
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "model": encode(recovery, arrays, "model"),
    }
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[Any, int]]:
    """Yield the file's contents and version. Whatever then fails is put down to the file."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: {'is a folder' if os.path.isdir(path) else 'no such file'}")
    try:
        with zipfile.ZipFile(path) as archive:
            yield _read(archive)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except Exception as error:  # damage shows as almost any error of zipfile, json or numpy
        raise InputError(
            f"{path}: the model file is damaged or is not a model ({error}); "
            "copy it again, or fit it again"
        ) from None


def _read(archive: zipfile.ZipFile) -> tuple[Any, int]:
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if _HEADER not in names:
        raise InputError("not a cvxrecover model; `cvxrecover fit` and `Recovery.save` write those")
    header = json.loads(_array(archive, _HEADER).tobytes())
    if header["version"] > FORMAT_VERSION:
        raise InputError(
            f"the model has format version {header['version']}, written by the newer cvxrecover "
            f"{header.get('written_by')}; this one reads up to version {FORMAT_VERSION}, so upgrade"
        )
    arrays = {name: _array(archive, name) for name in names}
    return decode(header["model"], arrays), header["version"]


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """One member, refused before allocation if it declares more data than it holds."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
            raise ValueError(f"{name} is cut short")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
