"""Rebuild a whole field from a few sensor readings, with a certified worst-case error."""

from importlib import import_module
from typing import Any

from cvxrecover._version import __version__
from cvxrecover.errors import InputError, RecoveryWarning, SolverError

# Each name is imported on first use, so that loading a model and predicting start fast.
_HOMES = {
    "fit": "estimators.fitting",
    "load": "estimators.recovery",
    "Recovery": "estimators.recovery",
    "solve_minimax": "solvers.minimax",
    "cone_program": "solvers.minimax",
    "WorstCaseAffine": "estimators.regressors",
    "MeanSquareAffine": "estimators.regressors",
    "OneSpace": "estimators.regressors",
    "MinimumNorm": "estimators.regressors",
    "KernelCorrected": "estimators.regressors",
    "PiecewiseAffine": "estimators.regressors",
    "ParametricSystem": "parametric.system",
    "Sensors": "sensors.functionals",
    "place_sensors": "sensors.placement.placing",
    "study_sensors": "estimators.sensor_study",
    "sensors_at": "sensors.located",
    "Mesh": "spaces.mesh",
    "read_snapshots": "io.snapshots",
    "read_readings": "io.readings",
    "plot_field": "report.plots",
    "plot_sensors": "report.plots",
    "plot_decay": "report.plots",
    "plot_history": "report.plots",
    "plot_placement": "report.placement",
    "plot_error_curve": "report.placement",
    "plot_losses": "report.placement",
}
__all__ = ["InputError", "RecoveryWarning", "SolverError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvxrecover' has no attribute {name!r}")
    return getattr(import_module(f"cvxrecover.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
