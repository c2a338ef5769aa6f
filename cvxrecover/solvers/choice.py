"""Solvers by name, and what "auto" does: it takes the first that is quick enough and works."""

from collections.abc import Iterator
from functools import partial

from cvxrecover._checks import one_of
from cvxrecover.errors import SolverError, warn
from cvxrecover.solvers.baselines import subgradient
from cvxrecover.solvers.chambolle_pock import chambolle_pock
from cvxrecover.solvers.cone.solver import SUPPORTED_SOLVERS, cone, installed_cone_solvers
from cvxrecover.solvers.newton import newton
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.step import Solver, Step, Task
from cvxrecover.solvers.working_set import exchange, first_set

# Any other name is that of a cone solver in CVXPY.
OWN_SOLVERS: dict[str, Solver] = {
    "newton": newton,
    "chambolle-pock": chambolle_pock,
    "subgradient": subgradient,
}
# For inner loops: "auto" without the cone solver.
FASTEST = "fastest"

# Names that stand for several solvers, in the order in which they are tried.
_SEQUENCES = {
    "auto": ["clarabel", "newton", "chambolle-pock"],
    FASTEST: ["newton", "chambolle-pock"],
}
# Clarabel takes about two seconds for this much work, as `_is_quick` estimates it.
_MOST_CLARABEL_WORK = 600_000


class _SetTooLarge(Exception):
    """The working set has become too large for a solver that nobody asked for by name."""


def solver_name(solver: object) -> str:
    """Check a solver's name, and return it in lower case.

    CVXPY is imported only for a name that we do not know.
    """
    name = solver.lower() if isinstance(solver, str) else solver
    if isinstance(name, str) and name in ("auto", *SUPPORTED_SOLVERS, *OWN_SOLVERS):
        return name
    return one_of(name, "solver", ["auto", *OWN_SOLVERS, *installed_cone_solvers()])


def run_solvers(problem: Problem, solver: str, set_size: int, state: SolverState) -> list[str]:
    """Close the gap in `state`, from a first working set of at most `set_size` rows.

    Returns:
        The names of the solvers that took part.
    """
    names = [solver]
    if solver in _SEQUENCES:
        names = _SEQUENCES[solver]
        width, columns = problem.fit.shape
        if not _is_quick(names[0], min(set_size, len(problem)), width, columns):
            names = names[1:]

    communicator = problem.communicator
    used = []
    for position, name in enumerate(names):
        used.append(name)
        is_last = position == len(names) - 1
        steps = _screening_steps(name)
        rows, weights = communicator.lead(partial(first_set, problem, steps, set_size, state))
        try:
            exchange(problem, partial(_run, name, only_if_quick=not is_last), rows, weights, state)
        except _SetTooLarge:
            continue
        except SolverError as error:
            if is_last:
                raise
            warn(f"{error}; going on with {names[position + 1]}")
            continue
        closed = state.upper - state.lower <= max(state.tol * state.upper, problem.rounding_level)
        if closed or communicator.lead(state.limit_reached):
            break
    return used


def _screening_steps(name: str) -> int:
    """The number of Lawson's steps that choose the first working set for this solver."""
    if name == "newton":
        return 12
    if name in OWN_SOLVERS:
        return 40
    return 200  # one more working set costs a cone solver seconds, so more steps are worth it


def _run(name: str, task: Task, only_if_quick: bool) -> Iterator[Step]:
    width, columns = task.correction.shape
    if only_if_quick and not _is_quick(name, len(task.design), width, columns):
        raise _SetTooLarge
    if name in OWN_SOLVERS:
        return OWN_SOLVERS[name](task)
    return cone(task, name)


def _is_quick(name: str, rows: int, width: int, columns: int) -> bool:
    """Whether Newton or Clarabel suits so many rows, for a map of shape `(width, columns)`."""
    if name == "newton":
        # A Newton step costs `rows³`. The alternative is a few hundred iterations of
        # Chambolle-Pock, which cost `rows · width · columns` each.
        return rows <= max(1000, 30 * (width * columns) ** 0.5)
    # The cone program keeps only the span of the targets.
    target_rank = min(columns, rows - width)
    work = rows * max(width, rows // 4) * target_rank
    return work <= _MOST_CLARABEL_WORK
