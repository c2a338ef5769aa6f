"""Training on a black box: a search for the worst case makes the snapshots."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.base import Method
from cvxrecover.methods.minimax import fit_minimax, worst_errors
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.methods.worst_case_search import covering
from cvxrecover.parametric.black_box import BlackBox
from cvxrecover.parametric.box import uniform
from cvxrecover.parametric.system import in_words
from cvxrecover.training.data import ReducedData
from cvxrecover.training.schedule import LEAST_HELD_OUT, Schedule
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import ReducedSource, Setup, from_snapshots

_ROUNDS = 10
# The fraction of the time that the search may take. The rest is for the last training.
_SEARCH_TIME = 0.8


def train_on_black_box(
    box: BlackBox,
    setup: Setup,
    method: Method,
    settings: Settings,
    with_noise: Callable[[ReducedData], Settings],
    held: int,
) -> FittedModel:
    """Search the box and train on its solves; `held` further solves calibrate the bounds.

    `with_noise` gives the settings with their noise, which may depend on the readings.
    """
    if held >= box.remaining - box.sample_count:
        raise InputError(f"holdout={held} leaves none of the budget for the search")
    schedule = Schedule.of(settings, held * box.seconds_to_solve)
    deadline = schedule.after(_SEARCH_TIME)

    def errors_of(fields: list[Array]) -> Array:
        """The errors of the worst-case map of the solves so far."""
        settings.tell(f"searching, {box.remaining} solves left")
        data = from_snapshots(np.array(fields), setup, settings.inner()).training
        inner = with_noise(data).inner()
        if settings.time_limit is not None:
            inner = replace(inner, started=schedule.start, time_limit=deadline - schedule.start)
        fit = fit_minimax(data, inner, method.gain_limit)
        return worst_errors(fit.affine_map, data, inner)

    box.search(errors_of, _ROUNDS, held, deadline)
    source = _with_held_out(box, setup, settings, schedule, held)
    model = FittedModel.of(source, method, with_noise(source.training))
    return _as_found(model, box) if isinstance(method, WorstCase) else model


def _with_held_out(
    box: BlackBox, setup: Setup, settings: Settings, schedule: Schedule, held: int
) -> ReducedSource:
    """The solves of the search to train on, and `held` uniform ones to calibrate on."""
    budget = box.solves + box.remaining
    training_count = len(box.fields)
    solves_of_search = box.solves
    points = uniform(box.bounds, held, box.rng)
    finished = box.solve(points, schedule.held_out_deadline(), LEAST_HELD_OUT)

    caveats = []
    if len(box.failed):
        place = in_words(box.names, box.failed[0])
        caveats.append(f"{len(box.failed)} solves failed and were left out, the first at {place}")
    if box.out_of_time:
        caveats.append(
            f"{schedule.words} cut the search short, with {box.solves} of the budget of {budget} "
            "solves spent. The box may hold larger errors than it found; allow more time"
        )
    training_rows, held_out_rows = np.split(np.arange(len(box.fields)), [training_count])
    source = from_snapshots(np.array(box.fields), setup, settings, held_out_rows)
    caveats += schedule.caveats(held if finished else box.solves - solves_of_search, held)
    source = replace(
        source,
        training=replace(source.training, parameters=box.points),
        details={"solves": box.solves, "parameter_names": box.names},
        caveats=tuple(caveats),
    )
    return source.split(training_rows, held_out_rows)


def _as_found(model: FittedModel, box: BlackBox) -> FittedModel:
    """A worst-case map of these solves says something of the box: the largest error found."""
    assert model.fit.certificate is not None
    errors = worst_errors(model.affine, model.training, model.settings)
    found = {"largest_found": errors.max(), "worst_parameters": box.points[errors.argmax()]}
    certificate = replace(model.fit.certificate, scope="found")
    fit = replace(model.fit, certificate=certificate, details=found | model.fit.details)
    return replace(model, fit=covering(fit, model.held_out, model.settings))
