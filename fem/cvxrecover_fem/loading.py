"""Problems by the name that a user typed."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cvxrecover.errors import InputError, SolverError
from cvxrecover_fem.base import GET_DOLFINX, BaseProblem
from cvxrecover_fem.board import checkerboard


def build(source: Any, comm: Any) -> BaseProblem:
    """The problem on `comm`: `source` is a problem, a function of `comm`, or the name of one."""
    if source == "checkerboard":
        return checkerboard(comm=comm)
    found = _load(source) if isinstance(source, str) else source
    problem = found(comm) if callable(found) else found
    if not isinstance(problem, BaseProblem):
        raise InputError(
            f"{label(source)}: gives a {type(problem).__name__}; it must be a function that takes "
            "an MPI communicator and returns a cvxrecover_fem.Problem"
        )
    spans = 1 if problem.comm is None else problem.comm.size
    if spans != (wanted := 1 if comm is None else comm.size):
        raise InputError(
            f"{label(source)}: its mesh is spread over {spans} rank(s), but each solve has "
            f"{wanted}; build the mesh on the communicator that the function is given"
        )
    return problem


def label(source: Any) -> str:
    """What a store calls the problem. It is for people: nothing is ever loaded by it."""
    if isinstance(source, str):
        return Path(source).name
    return getattr(source, "__name__", "problem")


@contextmanager
def located_errors(source: Any) -> Iterator[None]:
    """Report an exception that passed through the user's file as one message, with its line."""
    try:
        yield
    except SolverError:
        raise
    except Exception as error:
        file = source.rpartition(":")[0] if isinstance(source, str) else None
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == file]
        if isinstance(error, SyntaxError) and error.filename == file:
            lines = [error.lineno]
        if not lines:
            raise
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if isinstance(error, ImportError) and error.name in ("dolfinx", "mpi4py", "ufl"):
            cause += f"; {GET_DOLFINX}"
        raise InputError(f"{file}, line {lines[-1]}: {cause}") from error


def _load(source: str) -> Any:
    file, _, name = source.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"unknown problem {source!r}; give checkerboard, or FILE.py:FUNCTION")
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file; give the problem as FILE.py:FUNCTION")
    folder = str(Path(file).resolve().parent)
    if folder not in sys.path:  # as for a script, its neighbours can be imported
        sys.path.append(folder)
    names = runpy.run_path(file, run_name="cvxrecover_problem")
    if name not in names:
        own = [k for k, v in names.items() if getattr(v, "__module__", "") == "cvxrecover_problem"]
        raise InputError(f"{file}: defines no {name!r}; it defines {', '.join(own) or 'nothing'}")
    return names[name]
