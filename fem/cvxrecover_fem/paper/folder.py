"""A folder of output that a command may write again without losing anyone's work."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvxrecover._output import atomic_path, require_parent
from cvxrecover.errors import InputError

_CHECKSUM_FILE = ".cvxrecover-checksums"


class Folder:
    """Knows, by checksums kept in it, which files a run with the same `settings` wrote.

    The folder is made when the first file is written.
    """

    def __init__(self, path: Path, settings: str) -> None:
        if os.path.lexists(path) and not path.is_dir():
            raise InputError("is a file; give a folder", path=path, code="output")
        require_parent(path)
        self.path = path
        self._settings = settings
        self._checksum_file = path / _CHECKSUM_FILE
        self._checksums: set[str] = set()
        if self._checksum_file.exists():
            self._checksums.update(self._checksum_file.read_text(errors="replace").split())

    def is_free(self, name: str) -> bool:
        """Whether `name` is absent, or is such a run's unchanged output."""
        file = self.path / name
        if file.is_symlink():
            return False
        if not file.exists():
            return True
        return file.is_file() and self._checksum(name, file) in self._checksums

    def free_name(self, name: str) -> str:
        """`name`, or if that is taken, the first free one with a number in it."""
        stem, suffix = os.path.splitext(name)
        candidate = name
        number = 1
        while not self.is_free(candidate):
            number += 1
            candidate = f"{stem}-{number}{suffix}"
        return candidate

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a scratch file that becomes `name` on success."""
        self.path.mkdir(exist_ok=True)
        with atomic_path(self.path / name) as scratch:
            yield scratch
            # The checksum is kept before the file gets its name, so no output is ever unknown.
            checksum = self._checksum(name, scratch)
            if checksum not in self._checksums:
                with open(self._checksum_file, "a") as checksums:
                    print(checksum, file=checksums)
                self._checksums.add(checksum)

    def _checksum(self, name: str, file: Path) -> str:
        """Of the settings, the name and the content. So a user's copy of an output is not ours."""
        digest = hashlib.sha256(f"{self._settings}\n{name}\n".encode())
        with open(file, "rb") as content:
            return hashlib.file_digest(content, lambda: digest).hexdigest()
