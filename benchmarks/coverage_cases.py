"""The cases of the coverage table: how each draws its data, and what one repetition measures.

The data of every case meet the assumption that its bound states. New states are drawn like the
snapshots: independently, as a new series of the same process, or as new runs.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import cvxrecover as cr

METHODS = ("auto", "mean-square", "worst-case", "one-space", "minimum-norm", "kernel", "piecewise")
NEW_STATES = 2000


@dataclass(frozen=True)
class Case:
    """`noise` is a fraction of the readings' standard deviation; `runs` is the number of groups."""

    snapshots: int
    sensors: int
    spectrum: str = "slow"
    split: str = "random"
    runs: int = 0
    noise: float = 0.0
    missing: bool = False
    holdout: int | None = None
    values: int = 100

    def __str__(self):
        parts = [f"J = {self.snapshots:,}", f"m = {self.sensors}", self.spectrum]
        parts += {"random": [], "block": ["series"], "group": [f"{self.runs} runs"]}[self.split]
        parts += [f"{self.noise:.0%} noise"] if self.noise else []
        parts += ["one sensor out"] if self.missing else []
        parts += [f"{self.holdout} held out"] if self.holdout else []
        parts += ["cut basis"] if min(self.values, self.snapshots) > 1280 else []
        return ", ".join(parts)


def fields_of(case, coefficients):
    """Sine series with a slowly or a geometrically decaying spectrum."""
    order = np.arange(1, case.values + 1)
    x = (order - 0.5) / case.values
    sizes = order**-0.6 if case.spectrum == "slow" else 0.75**order
    return (coefficients * sizes) @ np.sin(np.pi * np.outer(order, x))


def draw(case, rng, new=False):
    """The snapshots, or new states of the same kind."""
    if case.split == "random":
        count = NEW_STATES if new else case.snapshots
        return fields_of(case, rng.standard_normal((count, case.values)))
    if case.split == "block":
        return _series(case, rng, case.snapshots if not new else NEW_STATES)
    length = 10 if new else case.snapshots // case.runs
    runs = NEW_STATES // length if new else case.runs
    # Each run has its own strength, and half of the variance is common to all of its states.
    common = rng.standard_normal((runs, 1, case.values))
    own = rng.standard_normal((runs, length, case.values))
    strength = rng.uniform(0.5, 2, (runs, 1, 1))
    return fields_of(case, (strength * (common + own) / np.sqrt(2)).reshape(-1, case.values))


def _series(case, rng, count):
    """One year of states that remember about ten steps, and are twice as strong in late summer."""
    shocks = rng.standard_normal((count + 100, case.values))
    coefficients = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks, axis=0)[100:]
    season = 1 + np.exp(-(((np.arange(count) / count - 0.62) / 0.15) ** 2))
    return fields_of(case, season[:, None] * coefficients)


def repetition(case, method, seed):
    """The coverage of the 95% bounds on the whole field, each point and the field's mean; the
    bound over the true 95% error; and whether there was a warning. None if it was refused."""
    rng = np.random.default_rng([seed, case.snapshots, case.sensors])
    snapshots = draw(case, rng)
    truth = draw(case, rng, new=True)
    spacing = case.values / case.sensors
    sensors = (spacing * (np.arange(case.sensors) + rng.uniform(0, 0.8, case.sensors))).astype(int)
    sensors = np.unique(np.maximum(sensors, np.r_[0, sensors[:-1] + 1]))
    noise = case.noise * snapshots[:, sensors].std()
    readings = truth[:, sensors] + noise * rng.standard_normal((len(truth), len(sensors)))
    if case.missing:
        readings[:, len(sensors) // 2] = np.nan

    options = {"noise": noise or None, "holdout": case.holdout, "seed": seed}
    if case.split == "group":
        options["groups"] = np.arange(len(snapshots)) // (case.snapshots // case.runs)
    else:
        options["split"] = case.split
    if method in ("auto", "worst-case"):  # the solver's last digits do not bear on coverage
        options |= {"solver": "newton", "tol": 0.02 if noise else 1e-4}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            recovery = cr.fit(snapshots, sensors, method=method, **options)
            fields, bounds = recovery.predict(readings, return_bounds=True)
            mean, mean_bound = recovery.quantity(readings, np.full(case.values, 1 / case.values))
        except cr.InputError:
            return None
    errors = np.linalg.norm(fields - truth, axis=1)
    unread = np.delete(np.arange(case.values), sensors)
    return {
        "field": np.mean(errors <= bounds.norm),
        "point": np.mean((abs(fields - truth) <= bounds.pointwise)[:, unread]),
        "mean": np.mean(abs(mean - truth.mean(axis=1)) <= mean_bound),
        "width": bounds.norm[0] / np.quantile(errors, 0.95),
        # Only warnings about the bounds as a whole count, not those about single rows.
        "warned": any(
            "error bounds" in str(w.message) and w.category is cr.RecoveryWarning for w in caught
        ),
    }
