"""What every reader needs: finding files, naming the file in errors, and the limits on memory."""

import glob
import html
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

from cvxrecover.errors import InputError

PathLike = str | os.PathLike[str]

BLOCK_BYTES = 2**24  # how much of a large array is held in memory at a time
VALUE_BYTES = 8  # the size of a float64

_ALWAYS_ALLOWED_VALUES = 2**24  # up to this size, an array is not compared with the memory
_ASSUMED_MEMORY_BYTES = 2**34  # for a system that does not report its memory
_BEST_COMPRESSION = 2000  # deflate, at its best, reaches about 1,030
_CONTAINER_LIMIT_FILES = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
# Some text, followed by a number or by the end of the name.
_TEXT_AND_NUMBER = re.compile(r"(\D*)(\d+(?:\.\d+)?(?:[eE][-+]\d+)?|$)")


@contextmanager
def reading(path: PathLike, kind: str = "") -> Iterator[None]:
    """Give `path` to each `InputError` that has no path yet.

    Args:
        path: The file that is being read.
        kind: What the file should be, such as "a NumPy file". If it is given, any other failure
            also becomes an `InputError`, which says that the file may be damaged.
    """
    try:
        yield
    except InputError as error:
        if error.path is not None:
            raise
        # The whole message is kept, since its subject says which part of the file is at fault.
        raise InputError(str(error), path=path, code=error.code) from None
    except MemoryError:
        raise InputError("declares more data than memory holds", path=path) from None
    except Exception as error:  # each library has failures of its own for a damaged file
        if not kind or isinstance(error, Warning | BrokenPipeError):
            raise
        cause = str(error) or type(error).__name__
        raise InputError(
            f"cannot be read as {kind} ({cause}); "
            "it may be damaged or cut short, so write or copy it again",
            path=path,
            code="damaged",
        ) from error


@contextmanager
def either_sparse_class() -> Iterator[None]:
    """Hide SciPy's notice that its readers will return sparse arrays; we accept both classes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*`spmatrix`")
        yield


def existing(path: PathLike) -> Path:
    """`path`, if it is a folder or a file that is not empty."""
    file = Path(path)
    if not file.exists():
        raise InputError("there is no such file", path=path, code="not-found")
    if file.is_file() and file.stat().st_size == 0:
        raise InputError("the file is empty", path=path, code="damaged")
    return file


def path_text(path: PathLike) -> str:
    """`path` as text. Anything that is not a path, such as an array, is refused."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"expected the path of a file, not a {type(path).__name__}; "
            "pass data in memory directly to `fit` or `predict`"
        )
    return os.fspath(path)


def split_member(path: PathLike) -> tuple[Path, str | None]:
    """The file and the name in `FILE:NAME`, which picks one array or one sheet of a file."""
    file, _, member = path_text(path).rpartition(":")
    if file and not os.path.exists(path) and os.path.isfile(file):
        return existing(file), member
    return existing(path), None


def natural_order(path: PathLike) -> list[tuple[str, float]]:
    """A sort key under which step_2 comes before step_10, and t_0.25 before t_0.5."""
    parts = _TEXT_AND_NUMBER.findall(str(path).casefold())
    return [(text, float(number) if number else -1.0) for text, number in parts]


def matching(pattern: PathLike) -> list[Path]:
    """The files of a folder or of a glob, in natural order and without hidden ones."""
    if os.path.isdir(pattern):
        found = list(Path(pattern).iterdir())
    else:
        found = [Path(name) for name in glob.glob(str(pattern))]
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    return sorted(files, key=natural_order)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a library that is installed only with the package's optional `extra`."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this format needs {module}; install it with: pip install 'cvxrecover[{extra}]'"
        ) from None


def import_meshio() -> ModuleType:
    """meshio 5.3 has readers and writers for 15-node wedges, but one of its tables lacks them."""
    tables = import_module("meshio._mesh")
    dimensions = getattr(tables, "topological_dimension", {})
    dimensions.setdefault("wedge15", 3)
    return import_module("meshio")


def memory() -> int:
    """The bytes of memory that this machine, or this container, has."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=_ASSUMED_MEMORY_BYTES)


def require_memory(values: int, what: str) -> None:
    """Refuse, before it is allocated, an array of float64 that would fill half the memory."""
    if values <= _ALWAYS_ALLOWED_VALUES:
        return
    needed = VALUE_BYTES * values
    limit = memory() / 2
    if needed > limit:
        raise InputError(
            f"{what} would take {needed / 1e9:,.1f} GB at once, and the limit is half the "
            f"memory, {limit / 1e9:.1f} GB; use a part of it, or a larger machine"
        )


def require_stored(values: int, file: PathLike, what: str) -> None:
    """Refuse data that is too large for memory, if its file is also far too small to hold it."""
    if values > _BEST_COMPRESSION * os.path.getsize(file):
        require_memory(values, f"{what}, declared far larger than its file,")


def xml_text(text: object) -> str:
    """`text` in ASCII, escaped for use between the quotation marks of an XML attribute."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return html.escape(printable).encode("ascii", "xmlcharrefreplace").decode()
