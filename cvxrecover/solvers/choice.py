"""Solvers by name, and what "auto" does: the first that is quick enough and works."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from cvxrecover._checks import one_of
from cvxrecover.errors import SolverError, warn
from cvxrecover.solvers.baselines import subgradient
from cvxrecover.solvers.chambolle_pock import chambolle_pock
from cvxrecover.solvers.cone import cone, cone_solvers
from cvxrecover.solvers.newton import newton
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.step import Solver, Step, Task
from cvxrecover.solvers.working_set import exchange, first_set

OURS: dict[str, Solver] = {
    "newton": newton,
    "chambolle-pock": chambolle_pock,
    "subgradient": subgradient,
}
# For inner loops: "auto" without the cone solver.
FASTEST = "fastest"


def solver_name(solver: Any) -> str:
    """Check a solver's name. CVXPY is imported only for a name that we do not know."""
    name = solver.lower() if isinstance(solver, str) else solver
    if name in ("auto", "clarabel", "scs", *OURS):
        return name
    return one_of(name, "solver", ["auto", *OURS, *cone_solvers()])


def run_solvers(problem: Problem, solver: str, size: int, state: SolverState) -> list[str]:
    """Close the gap from a first set of `size` rows, and return the solvers that took part."""
    names = {
        "auto": ["clarabel", "newton", "chambolle-pock"],
        FASTEST: ["newton", "chambolle-pock"],
    }
    queue, used = names.get(solver, [solver]), []
    if queue[0] != solver and not _is_quick(queue[0], min(size, len(problem)), *problem.fit.shape):
        queue = queue[1:]
    for name, after in zip(queue, [*queue[1:], None], strict=True):
        used.append(name)
        # A round costs a cone solver seconds, so more screening pays there.
        steps = 12 if name == "newton" else 40 if name in OURS else 200
        rows, weights = problem.communicator.lead(partial(first_set, problem, steps, size, state))
        try:
            exchange(problem, partial(_run, name, after is not None), rows, weights, state)
        except _Outgrown:
            continue
        except SolverError as error:
            if after is None:
                raise
            warn(f"{error}; going on with {after}")
            continue
        closed = state.upper - state.lower <= max(state.tol * state.upper, problem.exact_below)
        if closed or problem.communicator.lead(state.limit_reached):
            break
    return used


class _Outgrown(Exception):
    """The working set has become too large for a solver that nobody asked for by name."""


def _run(name: str, replaceable: bool, task: Task) -> Iterator[Step]:
    if replaceable and not _is_quick(name, len(task.design), *task.correction.shape):
        raise _Outgrown
    return OURS[name](task) if name in OURS else cone(task, name)


def _is_quick(name: str, rows: int, width: int, columns: int) -> bool:
    """For Clarabel, two seconds or less. For Newton, whose steps cost `rows³`, less than the
    few hundred iterations of Chambolle-Pock, which cost `rows·width·columns` each."""
    if name == "newton":
        return rows <= max(1000, 30 * (width * columns) ** 0.5)
    return rows * max(width, rows // 4) * min(columns, rows - width) <= 600_000
