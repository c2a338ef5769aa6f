"""How often the 95% bounds hold: every method on synthetic cases, and on public time series."""

import os
import sys
import warnings
from multiprocessing import Pool

# One thread in each process, set before numpy loads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from common import data_folder, table
from coverage_cases import CASES, LEAST_COVERAGE, METHODS, SYSTEM_CASES, SYSTEM_METHODS, cell

import cvxrecover as cr

TIME_SERIES = (
    "cylinder_wake",
    "era5_uk_t2m",
    "kuramoto",
    "molene_stations",
    "piv_jet",
    "sea_ice",
    "sst_pacific",
)


def measured(job):
    case, method = job
    found = cell(case, method)
    print(f"{case}, {method}: {found}", file=sys.stderr, flush=True)
    return found


def coverage_table(title, cases, methods, pool):
    """Print the table, and return the cells that fall short without a warning."""
    cells = pool.map(measured, [(case, method) for case in cases for method in methods], 1)
    rows = []
    short = []
    for number, case in enumerate(cases):
        row = cells[number * len(methods) : (number + 1) * len(methods)]
        rows.append([str(case), *map(str, row)])
        short += [(case, m) for m, found in zip(methods, row, strict=True) if not found.holds]
    table(title, ["Case", *methods], rows)
    quiet = [found for found in cells if found.warned == 0 and not found.refused]
    for name in ("field", "point", "mean"):
        values = [found.coverage[name] for found in quiet]
        print(f"\nWithout a warning, {name}: {min(values):.1%} to {max(values):.1%}")
    widths = [found.width for found in quiet]
    print(
        f"\nBound over the true 95% error: median {np.median(widths):.2f}, most {max(widths):.2f}"
    )
    return short


def last_quarter(name, count):
    """The default fit on the first three quarters, with random point sensors, and its coverage."""
    snapshots = np.load(data_folder() / name / "snapshots.npz")["snapshots"].astype(float)
    training, test = np.split(snapshots, [len(snapshots) * 3 // 4])
    sensors = np.sort(np.random.default_rng(0).choice(snapshots.shape[1], count, replace=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.RecoveryWarning)
        recovery = cr.fit(training, sensors, split="block")
        found = recovery.evaluate(test)
        fields, bounds = recovery.predict(test[:, sensors], return_bounds=True)
    varying = np.ptp(training, axis=0) > 0
    varying[sensors] = False
    pointwise = np.mean((abs(fields - test) <= bounds.pointwise)[:, varying])
    summary = recovery.summary()
    blocks = summary["held_out"]["coverage_by_block"]
    return [
        name,
        count,
        f"{len(training):,} and {len(test):,}",
        f"{found.coverage:.1%}",
        f"{pointwise:.1%}",
        f"{min(blocks):.0%}",
        "yes" if summary["caveats"] else "no",
    ]


def main():
    with Pool() as pool:
        if data_folder() is None:
            print("\nThe time series are skipped: CVXRECOVER_DATA does not name their folder.")
        else:
            rows = pool.starmap(last_quarter, [(n, m) for n in TIME_SERIES for m in (3, 10)], 1)
            header = ["Set", "m", "Training and test rows", "Whole field", "Each point"]
            table("The last quarter", [*header, "Worst training block", "Warned"], rows)
        short = coverage_table("Coverage of the 95% bound", CASES, METHODS, pool)
        short += coverage_table("On a parametric system", SYSTEM_CASES, SYSTEM_METHODS, pool)
    for case, method in short:
        print(f"\nBelow {LEAST_COVERAGE:.0%} without a warning: {case}, {method}")
    sys.exit(bool(short))


if __name__ == "__main__":
    main()
