"""What every reader needs: finding files, naming failures, and the limits on memory."""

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
BLOCK_BYTES = 2**24
_BEST_COMPRESSION = 2000  # deflate, at its best, reaches about 1,030


@contextmanager
def reading(path: PathLike, kind: str = "") -> Iterator[None]:
    """Put the file's name on input errors. With `kind`, a library's failure becomes one too."""
    try:
        yield
    except InputError as error:
        if getattr(error, "located", False) or str(error).startswith(str(path)):
            raise
        named = InputError(f"{path}: {error}")
        named.located = True  # type: ignore[attr-defined]
        raise named from None
    except MemoryError:
        raise InputError(f"{path}: declares more data than memory holds") from None
    except Exception as error:  # each library has failures of its own for a damaged file
        if not kind or isinstance(error, Warning | BrokenPipeError):
            raise
        raise InputError(
            f"{path}: cannot be read as {kind} ({str(error) or type(error).__name__}); "
            "it may be damaged or cut short, so write or copy it again"
        ) from error


@contextmanager
def either_sparse_class() -> Iterator[None]:
    """Hush SciPy's notice that its readers will return sparse arrays; both classes serve."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*`spmatrix`")
        yield


def existing(path: PathLike) -> Path:
    file = Path(path)
    if not file.exists():
        raise InputError(f"{path}: there is no such file")
    if file.is_file() and not file.stat().st_size:
        raise InputError(f"{path}: the file is empty")
    return file


def path_text(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"expected the path of a file, not a {type(path).__name__}; "
            "data in memory goes to `fit` or `predict` as it is"
        )
    return os.fspath(path)


def split_member(path: PathLike) -> tuple[Path, str | None]:
    """`FILE:NAME` picks one array of a file, or one sheet."""
    file, _, member = path_text(path).rpartition(":")
    if file and not os.path.exists(path) and os.path.isfile(file):
        return existing(file), member
    return existing(path), None


def natural_order(path: PathLike) -> list[tuple[str, float]]:
    """A sort key under which step_2 comes before step_10, and t_0.25 before t_0.5."""
    parts = re.findall(r"(\D*)(\d+(?:\.\d+)?(?:[eE][-+]\d+)?|$)", str(path).casefold())
    return [(text, float(number or -1)) for text, number in parts]


def matching(pattern: PathLike) -> list[Path]:
    """The files of a folder or of a glob, in natural order and without hidden ones."""
    found = Path(pattern).iterdir() if os.path.isdir(pattern) else glob.glob(str(pattern))
    files = [file for file in map(Path, found) if file.is_file() and file.name[0] != "."]
    return sorted(files, key=natural_order)


def extra(module: str, name: str) -> ModuleType:
    """Import a library that only the extra `name` installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this format needs {module}; install it with: pip install 'cvxrecover[{name}]'"
        ) from None


def import_meshio() -> ModuleType:
    """meshio 5.3 has readers and writers for 15-node wedges, but one of its tables lacks them."""
    tables = import_module("meshio._mesh")
    getattr(tables, "topological_dimension", {}).setdefault("wedge15", 3)
    return import_module("meshio")


def memory() -> int:
    """The bytes of memory that this machine, or this container, has."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=2**34)


def require_memory(values: int, what: str) -> None:
    """Refuse, before it is allocated, an array of float64 that would fill half the memory."""
    if values > 2**24 and 8 * values > memory() / 2:
        raise InputError(
            f"{what} would take {8 * values / 1e9:,.1f} GB at once, and the limit is half the "
            f"memory, {memory() / 2e9:.1f} GB; use a part of it, or a larger machine"
        )


def require_stored(values: int, file: PathLike, what: str) -> None:
    """Refuse data too large for memory that its file is also far too small to hold."""
    if values > _BEST_COMPRESSION * os.path.getsize(file):
        require_memory(values, f"{what}, declared far larger than its file,")


def xml_text(text: object) -> str:
    """`text` in ASCII, fit to stand between the quotation marks of an XML attribute."""
    printable = "".join(c if c.isprintable() else " " for c in str(text))
    return html.escape(printable).encode("ascii", "xmlcharrefreplace").decode()
