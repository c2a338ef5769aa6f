"""The cases of the coverage table: how each draws its data, and what one repetition measures.

The data of every case meet the assumption that its bound states. New states are drawn like the
snapshots: independently, as a new series of the same process, or as new runs.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from scipy.special import ndtr

import cvxrecover as cr

METHODS = ("auto", "mean-square", "worst-case", "one-space", "minimum-norm", "kernel", "piecewise")
SYSTEM_METHODS = (*METHODS[1:], "inversion")
NEW_STATES = 2000
LEAST_COVERAGE = 0.93
# Repetitions go on until the standard error of the mean coverage is this small.
STANDARD_ERROR = 0.006
MOST_REPETITIONS = 120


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
        if self.spectrum == "rod":
            parts = [f"m = {self.sensors}"]
        parts += {"random": [], "block": ["series"], "group": [f"{self.runs} runs"]}[self.split]
        parts += [f"{self.noise:.0%} noise"] if self.noise else []
        parts += ["one sensor out"] if self.missing else []
        parts += [f"{self.holdout} held out"] if self.holdout else []
        parts += ["cut basis"] if min(self.values, self.snapshots) > 1280 else []
        return ", ".join(parts)


SPECTRA = ("fast", "slow")
CASES = [
    *(Case(count, 20, spectrum) for count in (10, 20, 21, 23, 30) for spectrum in SPECTRA),
    *(Case(20, 40, spectrum) for spectrum in SPECTRA),
    *(Case(count, 8, spectrum) for count in (300, 30_000) for spectrum in SPECTRA),
    Case(23, 20, noise=0.05),
    Case(300, 8, "fast", noise=0.05),
    Case(20, 20, missing=True),
    Case(300, 8, "fast", missing=True),
    Case(300, 8, "fast", noise=0.05, holdout=99),
    Case(120, 8, split="block"),
    *(Case(1000, 8, spectrum, "block") for spectrum in SPECTRA),
    Case(1000, 8, "fast", "block", noise=0.05, missing=True),
    Case(8760, 8, split="block"),
    Case(500, 8, split="group", runs=5),
    Case(500, 8, split="group", runs=10),
    *(Case(300, 8, spectrum, "group", runs=30) for spectrum in SPECTRA),
    Case(300, 8, "fast", "group", runs=30, noise=0.05, missing=True),
    Case(1400, 30, values=1400),
    Case(1400, 30, values=1400, holdout=500),
]
SYSTEM_CASES = [
    Case(0, 2, "rod", values=59),
    Case(0, 5, "rod", values=59, noise=0.05),
    Case(0, 5, "rod", values=59, noise=0.05, missing=True),
]


@dataclass(frozen=True)
class Cell:
    """Means over the repetitions, and the fraction of those that `warned` of their bounds.

    `quiet` is the coverage of the whole field, with a repetition that warned counted as 95%.
    """

    repetitions: int
    refused: bool = False
    warned: float = 0.0
    coverage: dict | None = None
    quiet: float = 0.0
    width: float = 0.0

    @property
    def holds(self):
        return self.refused or self.quiet >= LEAST_COVERAGE

    def __str__(self):
        if self.refused:
            return "refused"
        mark = "" if not self.warned else " W" if self.warned == 1 else " w"
        return f"{100 * self.coverage['field']:.1f}{mark}"


def cell(case, method, least=None, most=MOST_REPETITIONS):
    """Repeat a case with the seeds 0, 1, ... until its mean coverage is known well enough."""
    # The more held-out errors there are, the less the coverage of one fit scatters.
    least = least or (12 if case.snapshots < 1200 else 4 if case.snapshots < 10_000 else 2)
    results = []
    quiet = []
    for seed in range(most):
        result = repetition(case, method, seed)
        if result is None:
            return Cell(1, refused=True)
        results.append(result)
        quiet.append(0.95 if result["warned"] else result["field"])
        if len(results) >= least and np.std(quiet, ddof=1) <= STANDARD_ERROR * np.sqrt(len(quiet)):
            break
    means = {name: np.mean([result[name] for result in results]) for name in results[0]}
    width = np.median([result["width"] for result in results])
    return Cell(len(results), False, means["warned"], means, np.mean(quiet), width)


@cache
def rod():
    """A heated rod of three materials, whose conductivities are exp(y) for y in [-1, 1]³."""
    slope = sparse.diags_array([60.0, -60.0], offsets=[0, -1], shape=(60, 59))
    parts = [slope.T @ sparse.diags_array(third / 60) @ slope for third in np.eye(3).repeat(20, 1)]
    load = (1 + np.sin(7 * np.arange(1, 60) / 60)) / 60
    return cr.ParametricSystem(parts, load, np.exp, [[-1, -1, -1], [1, 1, 1]])


def fields_of(case, latent):
    """Fields from standard normal `latent` variables (J, n).

    The slow spectrum is a sine series whose terms fall as k^-0.6. The fast one is a smooth bump
    of varying place, width and height, on which the nonlinear maps gain.
    """
    order = np.arange(1, case.values + 1)
    x = (order - 0.5) / case.values
    if case.spectrum == "slow":
        return (latent * order**-0.6) @ np.sin(np.pi * np.outer(order, x))
    place, width, height = ndtr(latent[:, :3]).T[:, :, None]
    return (1 + height) * np.exp(-(((x - 0.2 - 0.6 * place) / (0.1 + 0.1 * width)) ** 2))


def draw(case, rng, new=False):
    """The snapshots, or new states of the same kind."""
    if case.spectrum == "rod":  # few, since inversion takes milliseconds for each
        weights = np.exp(rng.uniform(-1, 1, (200, 3)))
        matrices = np.tensordot(weights, [part.toarray() for part in rod().operators], 1)
        return np.linalg.solve(matrices, rod().rhs[:, None])[..., 0]
    if case.split == "random":
        count = NEW_STATES if new else case.snapshots
        return fields_of(case, rng.standard_normal((count, case.values)))
    if case.split == "block":
        years = -(-NEW_STATES // case.snapshots) if new else 1
        return np.vstack([_series(case, rng, case.snapshots) for _ in range(years)])
    length = 10 if new else case.snapshots // case.runs
    runs = NEW_STATES // length if new else case.runs
    # Each run has its own strength, and half of the variance is common to all of its states.
    common = rng.standard_normal((runs, 1, case.values))
    own = rng.standard_normal((runs, length, case.values))
    strength = rng.uniform(0.5, 2, runs)
    latent = ((common + own) / np.sqrt(2)).reshape(-1, case.values)
    return np.repeat(strength, length)[:, None] * fields_of(case, latent)


def _series(case, rng, count):
    """One year of states that remember about ten steps, and are twice as strong in late summer."""
    shocks = rng.standard_normal((count + 100, case.values))
    latent = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks, axis=0)[100:]
    season = 1 + np.exp(-(((np.arange(count) / count - 0.62) / 0.15) ** 2))
    return season[:, None] * fields_of(case, latent)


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
    elif case.split == "block":
        options["split"] = "block"
    source = rod() if case.spectrum == "rod" else snapshots
    # The solver's last digits do not bear on coverage.
    if method in ("auto", "worst-case") and source is snapshots:
        options |= {"solver": "newton", "tol": 0.02 if noise else 1e-4}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            recovery = cr.fit(source, sensors, method=method, **options)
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
