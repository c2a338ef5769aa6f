"""The study's figures, by the names of their files."""

from collections.abc import Callable

from matplotlib.figure import Figure

from cvxrecover_fem.paper import curves, pictures
from cvxrecover_fem.paper.study import Study

FIGURES: dict[str, Callable[[Study], Figure]] = {
    "sensors": pictures.sensors,
    "greedy": curves.greedy,
    "solvers": curves.solvers,
    "convergence": curves.convergence,
    "one_space": curves.one_space,
    "errors": curves.errors,
    "field": pictures.field,
    "recovered_few": pictures.recovered_from_few,
    "recovered_many": pictures.recovered_from_many,
    "sets": curves.sets,
    "draws": curves.draws,
    "training_size": curves.training_size,
}
