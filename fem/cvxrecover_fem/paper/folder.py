"""A folder of output that a command may write again without losing anyone's work."""

import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError

_RECORD = ".cvxrecover-checksums"


class Folder:
    """Knows, by checksums kept in it, which files a run with the same `settings` wrote."""

    def __init__(self, path: Path, settings: str) -> None:
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path}: is a file; give a folder")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
        self.path, self.settings = path, settings
        record = path / _RECORD
        self._known = set(record.read_text(errors="replace").split() if record.exists() else ())

    def is_free(self, name: str) -> bool:
        """Whether `name` is absent, or is such a run's unchanged output."""
        file = self.path / name
        if file.is_symlink():
            return False
        return not file.exists() or (file.is_file() and self._checksum(name, file) in self._known)

    def free_name(self, name: str) -> str:
        """`name`, or if that is taken, the first free one with a number in it."""
        stem, suffix = os.path.splitext(name)
        numbered = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
        return next(filter(self.is_free, itertools.chain([name], numbered)))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a scratch file that becomes `name` on success."""
        self.path.mkdir(exist_ok=True)
        with atomic_path(self.path / name) as scratch:
            yield scratch
            if (checksum := self._checksum(name, scratch)) not in self._known:
                with open(self.path / _RECORD, "a") as record:
                    print(checksum, file=record)
                self._known.add(checksum)

    def _checksum(self, name: str, file: Path) -> str:
        with open(file, "rb") as content:
            start = hashlib.sha256(f"{self.settings}\n{name}\n".encode())
            return hashlib.file_digest(content, lambda: start).hexdigest()
