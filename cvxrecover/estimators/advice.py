"""What a user could do next, judged from a fit's own figures."""

from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover.estimators.model import FittedModel

# Few instruments are better than this fraction of their reading.
REAL_SENSOR = 1e-3
# The correlation of neighbouring errors from which snapshots look like a time series.
_CORRELATED = 0.5
_POOR_COVERAGE = 0.9
_ROWS_EXAMINED = 2000


def next_steps(report: dict[str, Any], model: FittedModel) -> list[str]:
    """Sentences, the most pressing first. `report` has the figures of `Recovery.summary`."""
    steps = []
    held_out = report["held_out"]
    sensitivity = report["sensitivity"]
    if held_out["bound"] is None:
        steps.append("Add snapshots: a 95% bound needs 19 held-out errors.")
    if report["caveats"]:
        steps.append("Read the caution." if len(report["caveats"]) == 1 else "Read the cautions.")
    if _looks_like_a_series(model):
        steps.append(
            "Neighbouring snapshots have similar errors. If they are steps in time, fit again "
            "with split='block' (--split block), or these errors are too small."
        )
    least = min(held_out.get("coverage_by_block", [1]))
    if held_out["split"] == "block" and least < _POOR_COVERAGE:
        steps.append(
            f"In one time block the 95% bound held for only {least:.0%} of the steps, so expect "
            "such periods; check it on later data with evaluate."
        )
    if report["noise"] is None and sensitivity["doubling_share"] < 10 * REAL_SENSOR:
        steps.append(
            "Give the sensors' noise with noise= (--noise): these errors are for exact readings, "
            f"and noise of {sensitivity['doubling_noise']:.2g} would double them."
        )
    if any(field["typical"] > 0.5 * field["without_sensors"] > 0 for field in report["fields"]):
        if held_out["rms_error"] > 2 * report["training"]["rms_error"] and report["noise"] is None:
            steps.append(
                "Add snapshots: new states err more than twice as much as those trained on."
            )
        else:
            steps.append(
                "The sensors remove less than half of the error. Add some, or choose better "
                "places with place_sensors (cvxrecover place)."
            )
    return steps


def _looks_like_a_series(model: FittedModel) -> bool:
    """Whether a random split has put near copies of held-out snapshots into training."""
    training = model.training
    if model.settings.split != "random" or training.parameters is not None or len(training) < 20:
        return False
    first = training.of_rows(np.arange(min(len(training), _ROWS_EXAMINED)))
    residuals = model.fit.map(first.readings) - first.coordinates
    residuals -= residuals.mean(axis=0)
    variance = squared_rows(residuals).mean()
    if variance <= (100 * training.rounding) ** 2:
        return False
    covariance = np.einsum("jr,jr->j", residuals[1:], residuals[:-1]).mean()
    return bool(covariance > _CORRELATED * variance)
