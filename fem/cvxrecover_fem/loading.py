"""Problems by the name that a user typed."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cvxrecover._mpi import Communicator
from cvxrecover.errors import InputError, SolverError
from cvxrecover_fem.backends import checkerboard
from cvxrecover_fem.base import GET_DOLFINX, BaseProblem

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

# A problem, a function that builds one on a communicator, "checkerboard" or "FILE.py:FUNCTION".
ProblemSource: TypeAlias = BaseProblem | Callable[["Comm"], BaseProblem] | str

_MODULE_NAME = "cvxrecover_problem"  # the `__name__` of a user's file while it runs
_DOLFINX_MODULES = ("dolfinx", "mpi4py", "ufl")


def build(source: ProblemSource, comm: "Comm | None") -> BaseProblem:
    """The problem of `source`, with its mesh on `comm`."""
    if source == "checkerboard":
        return checkerboard(comm=comm)
    found: object = _load(source) if isinstance(source, str) else source
    problem = found(comm) if callable(found) else found
    if not isinstance(problem, BaseProblem):
        raise InputError(
            f"{label(source)}: gives a {type(problem).__name__}; it must be a function that takes "
            "an MPI communicator and returns a cvxrecover_fem.Problem"
        )
    mesh_ranks = Communicator(problem.comm).size
    solve_ranks = Communicator(comm).size
    if mesh_ranks != solve_ranks:
        raise InputError(
            f"{label(source)}: its mesh is distributed over {mesh_ranks} rank(s), but each solve "
            f"has {solve_ranks}; build the mesh on the communicator that the function is given"
        )
    return problem


def label(source: ProblemSource) -> str:
    """What a store calls the problem. It is for people: nothing is ever loaded by it."""
    if isinstance(source, str):
        return Path(source).name
    return getattr(source, "__name__", "problem")


@contextmanager
def located_errors(source: ProblemSource) -> Iterator[None]:
    """Report an exception that passed through the user's file as one message, with its line."""
    try:
        yield
    except SolverError:
        raise
    except Exception as error:
        if not isinstance(source, str):
            raise
        file, _ = _file_and_name(source)
        line = _line_in(file, error)
        if line is None:
            raise
        raise InputError(f"{file}, line {line}: {_cause(error)}") from error


def _line_in(file: str, error: Exception) -> int | None:
    """The last line of `file` that `error` passed through, or None if there is none."""
    if isinstance(error, SyntaxError) and error.filename == file:
        return error.lineno or 1  # an error in the file's encoding has no line
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == file]
    return lines[-1] if lines else None


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, ImportError) and error.name in _DOLFINX_MODULES:
        return f"{cause}; {GET_DOLFINX}"
    return cause


def _file_and_name(source: str) -> tuple[str, str]:
    """The two halves of "FILE.py:FUNCTION". The file's name may hold a colon too."""
    file, _, name = source.rpartition(":")
    return file, name


def _load(source: str) -> object:
    """Run the file of "FILE.py:FUNCTION", and return what it defines under that name."""
    file, name = _file_and_name(source)
    if not file or not name.isidentifier():
        raise InputError(f"unknown problem {source!r}; give checkerboard, or FILE.py:FUNCTION")
    if not Path(file).is_file():
        reason = "no such file; give the problem as FILE.py:FUNCTION"
        raise InputError(reason, path=file, code="not-found")
    folder = str(Path(file).resolve().parent)
    if folder not in sys.path:  # as for a script, the files beside it can be imported
        sys.path.append(folder)
    namespace = runpy.run_path(file, run_name=_MODULE_NAME)
    if name not in namespace:
        defined = [
            key
            for key, value in namespace.items()
            if getattr(value, "__module__", None) == _MODULE_NAME
        ]
        listed = ", ".join(defined) or "nothing"
        raise InputError(f"defines no {name!r}; it defines {listed}", path=file)
    return namespace[name]
