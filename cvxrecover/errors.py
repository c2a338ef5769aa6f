"""What the package raises and warns with."""

import os
import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and, where there is one, the mend."""


class SolverError(RuntimeError):
    """A solver that was asked for by name broke down and returned no map."""


class RecoveryWarning(UserWarning):
    """There is a result, but it means less than it seems to."""


class RowsWarning(RecoveryWarning):
    """Some rows of readings are empty or unusual. A command counts those rows itself."""


def warn(message: str, category: type[RecoveryWarning] = RecoveryWarning) -> None:
    """Issue a `RecoveryWarning` that points at the first caller outside this package."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
