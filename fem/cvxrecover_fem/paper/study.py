"""The experiments of the paper, and those that it lacks. Each gives a table: a list of rows."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover._json import plain_data
from cvxrecover._threads import one_thread
from cvxrecover.parametric.box import uniform
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover_fem.paper.data import ShowProgress, StudyData
from cvxrecover_fem.paper.trial import Draw, Trial, best_dimension

Row = dict[str, str | float]
MapsByName = dict[str, AffineMap]

BLOCKS = 4
SENSORS = 50
TABLES = ("errors", "search", "greedy", "one_space", "convergence", "draws", "training_size")

# The study adds sensors in five equal steps. Some experiments use only a step or two, from 0.
STEPS = 5
FEW_SENSORS = 1
MANY_SENSORS = 3
_ALL_SENSORS = 4

_CORNERS_SOLVED = 50  # in full, to measure the reduced model's error at the corners
_OPTIMUM_GAP = 1e-8


@dataclass(frozen=True)
class Size:
    """How large the study is.

    An output folder knows its files by the `repr` of this, so the names here must stay.

    Attributes:
        cells: Along a side of the mesh.
        count: The number of snapshots in each of the three sets.
        iterations: The budget of each iterative solver.
        draws: How often the comparison is repeated on new snapshots.
        corners: At how many corners of the parameter box the maps are measured.
        training_sizes: The numbers of training snapshots that are compared.
        searched: The steps of sensors, from 0, at which the whole box is searched.
        search_gap: The relative gap at which that search ends.
    """

    cells: int
    count: int
    iterations: int
    draws: int
    corners: int
    training_sizes: tuple[int, ...]
    searched: tuple[int, ...]
    search_gap: float


FULL = Size(
    cells=128,
    count=1000,
    iterations=10_000,
    draws=10,
    corners=2**16,
    training_sizes=(100, 300, 1000, 3000, 10_000),
    searched=(0, 1, 2, 3, 4),
    search_gap=0.02,
)
QUICK = Size(
    cells=24,
    count=250,
    iterations=500,
    draws=3,
    corners=2**11,
    training_sizes=(100, 250, 1000),
    searched=(FEW_SENSORS,),
    search_gap=0.15,
)


class SolverRun(NamedTuple):
    """A run of `solver` on the min-max problem of m sensors, from the map named `start`."""

    m: int
    solver: str
    start: str


@dataclass(frozen=True, eq=False)
class Study:
    """The results of the study.

    Attributes:
        numbers: The settings, a few figures and the `TABLES`, in JSON types.
        data: The snapshots and sensors.
        maps: The maps of the first draw, by the number of sensors.
        solutions: The result of each solver's run, with its history.
    """

    numbers: dict[str, Any]
    data: StudyData
    maps: dict[int, MapsByName]
    solutions: dict[SolverRun, cr.Solution]

    @property
    def sensor_counts(self) -> list[int]:
        """The m of each step."""
        return list(self.maps)


def run_study(
    data: StudyData, parameters: Array, size: Size, seed: int, progress: ShowProgress
) -> Study:
    """Run all experiments.

    Args:
        data: With 3·`size.count` snapshots.
        parameters: Those of the snapshots (J, d).
        size: How large the experiments are.
        seed: For the search, the corners and the further draws.
        progress: Called with a few words at each stage.
    """
    rng = np.random.default_rng([seed, 1])
    draw = Draw.of(data.states)
    sensor_counts = [len(data.sensors) * step // STEPS for step in range(1, STEPS + 1)]
    trials = [Trial(draw, m) for m in sensor_counts]

    progress("the four maps")
    with one_thread():
        maps = {trial.m: trial.maps() for trial in trials}

    search_rows = []
    for step in size.searched:
        m = sensor_counts[step]
        recovery = _search_box(data, m, size.search_gap, seed, progress)
        maps[m]["searched"] = data.map_of(recovery)
        search_rows.append(_search_row(m, recovery))

    # The experiments draw from `rng` in turn, so their order decides the numbers.
    with one_thread():
        progress("the corners of the parameter box")
        corners = _random_corners(len(data.board.names), size.corners, rng)
        at_corners = data.states_at(corners)
        solved_corners = rng.permutation(corners)[:_CORNERS_SOLVED]
        solutions = _run_solvers(trials, maps, size.iterations, progress)
        two_trials = [trials[FEW_SENSORS], trials[_ALL_SENSORS]]
        tables = {
            "errors": list(_error_rows(data, trials, maps, at_corners)),
            "search": search_rows,
            "greedy": [{"n": n, "error": error} for n, error in enumerate(draw.greedy.decay)],
            "one_space": list(_one_space_rows(trials)),
            "convergence": list(_convergence_rows(solutions)),
            "draws": list(_draw_rows(data, sensor_counts, size, rng, progress)),
            "training_size": list(_training_size_rows(data, two_trials, size, rng, progress)),
        }

    test_rows = slice(2 * size.count, None)
    corner_fields = np.array([data.board.solve(y) for y in solved_corners])
    numbers = {
        "settings": {"seed": seed, "backend": data.board.backend, **asdict(size)},
        "basis_size": len(draw.greedy.vectors),
        "truncation_error": draw.truncation_error(),
        "reduced_model_error": {
            "test_set": data.model_error(parameters[test_rows], data.snapshots[test_rows]),
            "corners": data.model_error(solved_corners, corner_fields),
        },
        **tables,
    }
    return Study(plain_data(numbers), data, maps, solutions)


def _search_box(
    data: StudyData, m: int, gap: float, seed: int, progress: ShowProgress
) -> cr.Recovery:
    """The worst-case map of the whole parameter box, for the first m sensors."""
    return cr.fit(
        data.system,
        data.sensors[:m],
        data.board.product,
        "worst-case",
        tol=gap,
        seed=seed,
        progress=lambda text: progress(f"m = {m}, {text}"),
    )


def _search_row(m: int, recovery: cr.Recovery) -> Row:
    assert recovery.certificate is not None
    return {
        "m": m,
        "largest_found": recovery.details["largest_found"],
        "lower": recovery.certificate.lower,
    }


def _random_corners(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """`count` distinct corners of [-1, 1]^dimension."""
    # The binary digits of a corner's number say which of its coordinates are +1.
    numbers = rng.choice(2**dimension, count, replace=False)
    digits = (numbers[:, None] >> np.arange(dimension)) & 1
    return 2.0 * digits - 1


def _error_rows(
    data: StudyData, trials: list[Trial], maps: dict[int, MapsByName], at_corners: ReducedData
) -> Iterator[Row]:
    """The errors of each map: the largest in H¹₀, unless the key says otherwise."""
    for trial in trials:
        corners = trial.with_own_sensors(at_corners)
        for method, recover in maps[trial.m].items():
            test_errors = trial.test.errors(recover)
            yield {
                "m": trial.m,
                "method": method,
                "test": test_errors.max(),
                "test_l2": data.l2_errors(trial.test, recover).max(),
                "test_rms": np.sqrt(np.mean(test_errors**2)),
                "training": trial.training.errors(recover).max(),
                "corners": corners.errors(recover).max(),
            }


def _one_space_rows(trials: list[Trial]) -> Iterator[Row]:
    """The largest test error and the stability factor μ, for each dimension n."""
    for trial in trials:
        spaces, errors = trial.one_space_errors()
        best = best_dimension(errors)
        for n, error in enumerate(errors):
            yield {"m": trial.m, "n": n, "test": error, "mu": spaces.mu(n), "best": n == best}


def _run_solvers(
    trials: list[Trial], maps: dict[int, MapsByName], iterations: int, progress: ShowProgress
) -> dict[SolverRun, cr.Solution]:
    """The paper's iterations and ours. Only one step of sensors compares all starts."""
    solutions = {}
    for step, trial in enumerate(trials):
        runs = [SolverRun(trial.m, "primal-dual", "minimum-norm")]
        if step == MANY_SENSORS:
            runs.append(SolverRun(trial.m, "primal-dual", "one-space"))
            runs.append(SolverRun(trial.m, "subgradient", "minimum-norm"))
            runs.append(SolverRun(trial.m, "subgradient", "one-space"))
        runs.append(SolverRun(trial.m, "preconditioned", "mean-square"))
        runs.append(SolverRun(trial.m, "newton", "mean-square"))
        for run in runs:
            progress(f"m = {run.m}, {run.solver} from the {run.start} map")
            with warnings.catch_warnings():
                # A solver warns if it stops before the optimum, which is what this measures.
                warnings.simplefilter("ignore", cr.RecoveryWarning)
                solutions[run] = _run_solver(trial, run.solver, maps[run.m][run.start], iterations)
    return solutions


def _run_solver(trial: Trial, solver: str, start: AffineMap, iterations: int) -> cr.Solution:
    readings, targets = trial.minimax_problem()
    # These two are ours, and start from the mean-square map by themselves.
    if solver == "newton":
        return cr.solve_minimax(readings, targets, "newton", tol=_OPTIMUM_GAP)
    if solver == "preconditioned":
        return cr.solve_minimax(
            readings, targets, "chambolle-pock", max_iter=iterations, working_set=False
        )
    # The other two run as the paper prints them.
    return cr.solve_minimax(
        readings,
        targets,
        "chambolle-pock" if solver == "primal-dual" else "subgradient",
        max_iter=iterations,
        working_set=False,
        precondition=False,
        start=trial.as_start(start),
    )


def _convergence_rows(solutions: dict[SolverRun, cr.Solution]) -> Iterator[Row]:
    for run, solution in solutions.items():
        for bounds in solution.history:
            yield {"m": run.m, "solver": run.solver, "start": run.start, **asdict(bounds)}


def _draw_rows(
    data: StudyData,
    sensor_counts: list[int],
    size: Size,
    rng: np.random.Generator,
    progress: ShowProgress,
) -> Iterator[Row]:
    """The whole comparison again on three new sets, with the same sensors."""
    for number in range(1, size.draws + 1):
        progress(f"further draw {number} of {size.draws}")
        draw = Draw.of(_random_states(data, 3 * size.count, rng))
        for m in sensor_counts:
            trial = Trial(draw, m)
            for method, recover in trial.maps().items():
                yield {
                    "draw": number,
                    "m": m,
                    "method": method,
                    "test": trial.test.errors(recover).max(),
                    "training": trial.training.errors(recover).max(),
                }


def _training_size_rows(
    data: StudyData,
    trials: list[Trial],
    size: Size,
    rng: np.random.Generator,
    progress: ShowProgress,
) -> Iterator[Row]:
    """More and more training snapshots, against a new test set of the paper's size."""
    for number in range(1, size.draws + 1):
        progress(f"training sets of other sizes, draw {number} of {size.draws}")
        largest_set = _random_states(data, max(size.training_sizes), rng)
        test_set = _random_states(data, size.count, rng)
        for trial in trials:
            test = trial.with_own_sensors(test_set)
            for count in size.training_sizes:
                training = trial.with_own_sensors(largest_set.of_rows(np.arange(count)))
                for method in ("mean-square", "worst-case"):
                    recover = trial.fitted_map(method, training)
                    yield {
                        "draw": number,
                        "m": trial.m,
                        "snapshots": count,
                        "method": method,
                        "test": test.errors(recover).max(),
                        "training": training.errors(recover).max(),
                    }


def _random_states(data: StudyData, count: int, rng: np.random.Generator) -> ReducedData:
    return data.states_at(uniform(data.board.bounds, count, rng))
