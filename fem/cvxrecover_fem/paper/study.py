"""The experiments of the paper, and those that it lacks. Each gives a table: a list of rows."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.parametric.box import uniform
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover_fem.paper.bench import Bench, Draw, Trial, best_dimension

Row = dict[str, Any]
Tell = Callable[[str], None]
BLOCKS, SENSORS = 4, 50
TABLES = ("errors", "search", "greedy", "one_space", "convergence", "draws", "training_size")


@dataclass(frozen=True)
class Size:
    """`count` snapshots in each set. The box is searched, to `search_gap`, at those of the five m
    that `searched` picks."""

    cells: int
    count: int
    iterations: int
    draws: int
    corners: int
    training_sizes: tuple[int, ...]
    searched: tuple[int, ...]
    search_gap: float


FULL = Size(128, 1000, 10_000, 10, 2**16, (100, 300, 1000, 3000, 10_000), (0, 1, 2, 3, 4), 0.02)
QUICK = Size(24, 250, 500, 3, 2**11, (100, 250, 1000), (1,), 0.15)


@dataclass(frozen=True, eq=False)
class Study:
    """The `numbers`, in JSON's types, and what the pictures of fields need besides."""

    numbers: dict[str, Any]
    bench: Bench
    maps: dict[int, dict[str, AffineMap]]
    solutions: dict[tuple[int, str, str], Any]

    @property
    def counts(self) -> list[int]:
        return list(self.maps)


def run_study(bench: Bench, parameters: Array, size: Size, seed: int, tell: Tell) -> Study:
    """`parameters` are those of the bench's snapshots; `seed` is for the further draws."""
    draw, rng = Draw.of(bench.states), np.random.default_rng([seed, 1])
    trials = [Trial(draw, len(bench.sensors) * fifth // 5) for fifth in range(1, 6)]
    tell("the four maps")
    with one_thread():
        maps = {trial.m: trial.maps() for trial in trials}
    search = []
    for trial in (trials[place] for place in size.searched):
        maps[trial.m]["searched"], row = _search(bench, trial.m, size.search_gap, seed, tell)
        search.append(row)
    with one_thread():
        tell("the corners of the parameter box")
        corners = _corners(len(bench.board.names), size.corners, rng)
        at_corners, checked = bench.more(corners), rng.permutation(corners)[:50]
        solutions = dict(_solutions(trials, maps, size.iterations, tell))
        tables = {
            "errors": [row for t in trials for row in _errors(bench, t, maps[t.m], at_corners)],
            "search": search,
            "greedy": [{"n": n, "error": float(e)} for n, e in enumerate(draw.greedy.decay)],
            "one_space": [row for trial in trials for row in _one_space(trial)],
            "convergence": [
                {"m": m, "solver": solver, "start": start, **asdict(progress)}
                for (m, solver, start), solution in solutions.items()
                for progress in solution.history
            ],
            "draws": list(_draws(bench, list(maps), size, rng, tell)),
            "training_size": list(_sizes(bench, [trials[1], trials[4]], size, rng, tell)),
        }
    test = slice(2 * size.count, None)
    numbers = {
        "settings": {"seed": seed, "backend": bench.board.backend, **asdict(size)},
        "basis_size": len(draw.greedy.vectors),
        "truncation_error": draw.truncation_error(),
        "reduced_model_error": {
            "test_set": bench.model_error(parameters[test], bench.snapshots[test]),
            "corners": bench.model_error(
                checked, np.array([bench.board.solve(y) for y in checked])
            ),
        },
    }
    return Study(numbers | tables, bench, maps, solutions)


def _search(bench: Bench, m: int, gap: float, seed: int, tell: Tell) -> tuple[AffineMap, Row]:
    board = bench.board
    recovery = cr.fit(
        board.system(),
        bench.sensors[:m],
        board.product,
        "worst-case",
        tol=gap,
        seed=seed,
        progress=lambda text: tell(f"m = {m}, {text}"),
    )
    assert recovery.certificate is not None
    found = {
        "largest_found": recovery.details["largest_found"],
        "lower": recovery.certificate.lower,
    }
    return bench.adopted(recovery), {"m": m} | {key: float(x) for key, x in found.items()}


def _corners(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """`count` distinct corners of [-1, 1]^dimension."""
    numbers = rng.choice(2**dimension, count, replace=False)
    return 2.0 * (numbers[:, None] >> np.arange(dimension) & 1) - 1


def _errors(
    bench: Bench, trial: Trial, maps: dict[str, AffineMap], corners: ReducedData
) -> Iterator[Row]:
    for name, recover in maps.items():
        errors = trial.test.errors(recover)
        yield {
            "m": trial.m,
            "method": name,
            "test": float(errors.max()),
            "test_l2": float(bench.l2_errors(trial.test, recover).max()),
            "test_rms": float(np.sqrt(np.mean(errors**2))),
            "training": float(trial.training.errors(recover).max()),
            "corners": float(trial.view(corners).errors(recover).max()),
        }


def _one_space(trial: Trial) -> Iterator[Row]:
    family, errors = trial.one_space()
    for n, error in enumerate(errors.tolist()):
        mu = family.mu(n)
        yield {"m": trial.m, "n": n, "test": error, "mu": mu, "best": n == best_dimension(errors)}


def _solutions(
    trials: list[Trial], maps: dict[int, dict[str, AffineMap]], iterations: int, tell: Tell
) -> Iterator[tuple[tuple[int, str, str], Any]]:
    """The paper's iterations and ours, under (m, solver, start). All starts at the fourth m."""
    for trial in trials:
        runs = [("primal-dual", "minimum-norm")]
        if trial is trials[3]:
            runs += [("primal-dual", "one-space")]
            runs += [("subgradient", start) for start in ("minimum-norm", "one-space")]
        runs += [("preconditioned", "mean-square"), ("newton", "mean-square")]
        for name, start in runs:
            tell(f"m = {trial.m}, {name} from the {start} map")
            options: dict[str, Any] = {"max_iter": iterations, "working_set": False}
            if name == "newton":
                options = {"tol": 1e-8}
            elif name != "preconditioned":
                options |= {"precondition": False, "start": trial.start(maps[trial.m][start])}
            solver = name if name in ("newton", "subgradient") else "chambolle-pock"
            with warnings.catch_warnings():
                # Stopping short is what this experiment measures.
                warnings.simplefilter("ignore", cr.RecoveryWarning)
                solution = cr.solve_minimax(*trial.problem(), solver, **options)
            yield (trial.m, name, start), solution


def _fresh(bench: Bench, count: int, rng: np.random.Generator) -> ReducedData:
    return bench.more(uniform(bench.board.bounds, count, rng))


def _largest(training: ReducedData, test: ReducedData, recover: AffineMap) -> Row:
    sets = {"test": test, "training": training}
    return {name: float(states.errors(recover).max()) for name, states in sets.items()}


def _draws(
    bench: Bench, counts: list[int], size: Size, rng: np.random.Generator, tell: Tell
) -> Iterator[Row]:
    """The whole comparison again on three fresh sets, with the same sensors."""
    for number in range(1, size.draws + 1):
        tell(f"further draw {number} of {size.draws}")
        draw = Draw.of(_fresh(bench, 3 * size.count, rng))
        for trial in (Trial(draw, m) for m in counts):
            for name, recover in trial.maps().items():
                errors = _largest(trial.training, trial.test, recover)
                yield {"draw": number, "m": trial.m, "method": name} | errors


def _sizes(
    bench: Bench, trials: list[Trial], size: Size, rng: np.random.Generator, tell: Tell
) -> Iterator[Row]:
    """Ever more training snapshots, against a fresh test set of the paper's size."""
    for number in range(1, size.draws + 1):
        tell(f"training sets of other sizes, draw {number} of {size.draws}")
        pool, test = _fresh(bench, max(size.training_sizes), rng), _fresh(bench, size.count, rng)
        for trial in trials:
            for count in size.training_sizes:
                training = trial.view(pool.of_rows(np.arange(count)))
                for name in ("mean-square", "worst-case"):
                    errors = _largest(training, trial.view(test), trial.fitted(name, training).map)
                    yield {
                        "draw": number,
                        "m": trial.m,
                        "snapshots": count,
                        "method": name,
                    } | errors
