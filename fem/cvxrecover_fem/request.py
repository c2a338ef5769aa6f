"""What a user asks of a run, and the parameters and sensors that it names."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, finite_matrix
from cvxrecover._mpi import Communicator
from cvxrecover.errors import InputError, warn
from cvxrecover.sensors.functionals import Sensors, SensorsLike, as_sensors
from cvxrecover_fem.base import BaseProblem, ignoring_zeros, on_first_rank


@dataclass(frozen=True)
class Request:
    """The arguments of `make_snapshots`. `label` is what the store calls the problem."""

    path: Path
    label: str
    count: int | None
    sampling: str
    seed: int
    parameters: ArrayLike | str | os.PathLike[str] | None
    sensors: SensorsLike | str | os.PathLike[str] | None
    retry: bool

    def settings(self, problem: BaseProblem) -> dict[str, Any]:
        """How the samples are made, in JSON types, as a store records it."""
        are_drawn = self.parameters is None
        return {
            "problem": self.label,
            "backend": problem.backend,
            "sampling": self.sampling if are_drawn else "table",
            "seed": self.seed if are_drawn else None,
            "names": list(problem.names),
            "bounds": problem.bounds.tolist(),
        }

    def parameter_table(self, problem: BaseProblem) -> Array | None:
        """The samples (count, d) that were given, or None if they are to be drawn."""
        if self.parameters is None:
            return None
        if isinstance(self.parameters, str | os.PathLike):
            from cvxrecover.io.readings import read_readings

            file = str(self.parameters)
            name = file
            values = read_readings(file, columns=problem.names, missing=()).values
            table = finite_matrix(values, name)
        else:
            file = None
            name = "parameters"
            table = finite_matrix(self.parameters, name)

        row_count, column_count = table.shape
        if column_count != len(problem.names):
            reason = (
                f"has {column_count} columns, but the problem's parameters are "
                f"{', '.join(problem.names)}; give one row per sample"
            )
            raise InputError(reason, path=file, subject=name)
        if self.count is not None and self.count > row_count:
            reason = f"has {row_count} rows, fewer than the {self.count} asked for"
            raise InputError(reason, path=file, subject=name)
        table = table[: self.count]
        _warn_if_outside(table, problem, name)
        return table

    def sensors_for(self, problem: BaseProblem, group: Communicator) -> Sensors | None:
        """On the first rank, the sensors that were given, or else the problem's own. Collective."""
        if self.sensors is None:
            return problem.sensors
        layout = problem.layout
        with group.together():
            if group.rank != 0:
                return None
            layout = on_first_rank(layout)
            if isinstance(self.sensors, str | os.PathLike):
                from cvxrecover.io.sensor_table import read_sensors

                sensors = as_sensors(read_sensors(self.sensors, layout), layout.size)
            else:
                sensors = as_sensors(self.sensors, layout.size)
            return ignoring_zeros(sensors, problem)


def _warn_if_outside(table: Array, problem: BaseProblem, name: str) -> None:
    low, high = problem.bounds
    outside = np.argwhere((table < low) | (table > high))
    if len(outside) > 0:
        row, column = outside[0]
        warn(f"{name}: {problem.names[column]} = {table[row, column]:g} is outside its range")
