"""What the package raises and warns with."""

import inspect
import os
import warnings
from typing import Literal

ErrorCode = Literal[
    "invalid",  # anything that has no code of its own
    "snapshots",  # the snapshots' values, shape or number do not suit the task
    "not-found",  # a file or folder does not exist
    "damaged",  # a file cannot be read as what it claims to be
    "upgrade",  # a file comes from a later release
    "choice-needed",  # a file can be read in several ways, and an option must say which
    "no-field",  # a file can be read, but holds no snapshots
    "output",  # an output cannot be written, or would replace something
]


class InputError(ValueError):
    """The input cannot be used. The message names the cause and, where there is one, the remedy.

    Messages may be reworded in any release. Programs should look at `code` and `path`.

    Args:
        args: The reason, as for any exception.
        path: The file that is at fault. The message begins with it.
        code: The kind of fault: "invalid", "snapshots", "not-found", "damaged", "upgrade",
            "choice-needed", "no-field" or "output".
        subject: What the message begins with while there is no `path`, such as an argument's name.

    Attributes:
        reason: The message without its `path` or `subject`.
        path, code: As given; `path` is text or None.

    Example:
        >>> try:
        ...     cr.load("absent.npz")
        ... except cr.InputError as error:
        ...     print(error.code, error.path)
        not-found absent.npz
    """

    def __init__(
        self,
        *args: object,
        path: str | os.PathLike[str] | None = None,
        code: ErrorCode = "invalid",
        subject: str | None = None,
    ) -> None:
        self.reason = " ".join(map(str, args))
        self.path = None if path is None else os.fspath(path)
        self.code = code
        opening = subject if self.path is None else self.path
        super().__init__(*args if opening is None else [f"{opening}: {self.reason}"])

    def in_file(self, path: str | os.PathLike[str]) -> "InputError":
        """The same error, with `path` as its file unless it already has one."""
        if self.path is not None:
            return self
        return InputError(self.reason, path=path, code=self.code)


class SolverError(RuntimeError):
    """A solver broke down and left no result: one asked for by name, or that of a problem."""


class RecoveryWarning(UserWarning):
    """There is a result, but it means less than it seems to."""


class RowsWarning(RecoveryWarning):
    """Some rows of readings are empty or unusual. A command counts those rows itself."""


def warn(message: str, category: type[RecoveryWarning] = RecoveryWarning) -> None:
    """Issue a `RecoveryWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
