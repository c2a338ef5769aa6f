"""Sensor placement against exhaustive search and against PySensors, in error and in time."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pysensors as ps
from common import checkerboard, data_folder, public_sets, table, timed
from scipy import sparse

import cvxrecover as cr


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


def pysensors(training, count, optimizer=None, **constraints):
    basis = ps.basis.SVD(count, random_state=0)
    model = ps.SSPOR(basis, optimizer, n_sensors=count).fit(training, seed=0, **constraints)
    return np.array(model.selected_sensors)


def largest_error(training, test, sensors, product, noise=None):
    """Of the mean-square map; with noise, the mean over ten draws that all sensors share."""
    recovery = cr.fit(training, sensors, product, "mean-square", noise)
    if noise is None:
        return recovery.evaluate(test, level=None).max_error
    readings = recovery.sensors.measure(test)
    if noise == "1%":
        noise = 0.01 * np.sqrt(np.mean(recovery.sensors.measure(training) ** 2, axis=0))
    draws = noise * np.random.default_rng(0).standard_normal((10, *readings.shape))
    return float(
        np.mean([recovery.evaluate(test, readings + d, level=None).max_error for d in draws])
    )


def cases():
    """Name, training rows, test rows, sensor count, product and the place of each value."""
    data = checkerboard()
    nodes = data.board.layout.coordinates()[:, :2]
    for count in (10, 20, 50):
        yield "checkerboard", data.training, data.test, count, data.product, nodes
    for name, training, test, count in public_sets():
        points = np.load(data_folder() / name / "snapshots.npz")["points"]
        places = np.tile(points, (training.shape[1] // len(points), 1))
        yield name, training, test, count, None, places


def against_qr(everything, label, noise_of):
    rows = []
    for name, training, test, count, product, _ in everything:
        noise = noise_of(training)
        sets = (
            cr.place_sensors(training, count, product, noise),
            pysensors(training - training.mean(axis=0), count),
            pysensors(training, count),
        )
        ours, centred, raw = (largest_error(training, test, s, product, noise) for s in sets)
        rows.append([name, count, ours, centred, ours / centred, raw, ours / raw])
    means = [geometric_mean([row[column] for row in rows]) for column in (4, 6)]
    rows.append(["geometric mean", "", "", "", means[0], "", means[1]])
    header = ["Set", "m", "Ours", "QR, centred snapshots", "Ratio", "QR, raw snapshots", "Ratio"]
    table(f"Largest test error of the mean-square map, {label}", header, rows)


def constraints(places, free):
    """Each as our options, as PySensors' optimiser with its options, and as a test of a set."""
    count, gqr = len(free), ps.optimizers.GQR
    left = places[:, 0] < np.median(places[free, 0]) + 1e-9
    known = {"all_sensors": np.r_[free, np.setdiff1d(np.arange(len(places)), free)]}
    for label, most in (("left side forbidden", 0), ("one on the left at most", 1)):
        theirs = {"idx_constrained": np.flatnonzero(left), "n_const_sensors": most}
        theirs |= known | {"constraint_option": "max_n", "n_sensors": count}
        ours = {"at_most": [(most, left)]} if most else {"forbidden": left}
        yield label, ours, gqr(), theirs, lambda s, most=most: left[s].sum() <= most

    varied = np.setdiff1d(np.arange(len(places)), free)
    fixed = np.random.default_rng(0).choice(varied, 2, replace=False)
    theirs = {"idx_constrained": fixed, "n_const_sensors": 2, "n_sensors": count}
    theirs |= {"constraint_option": "predetermined"}
    yield "two installed", {"installed": fixed}, gqr(), theirs, lambda s: np.isin(fixed, s).all()

    gap = 0.7 * np.sqrt(np.ptp(places, axis=0).prod() / count)
    theirs = {"info": pd.DataFrame(places, columns=["x", "y"]), "X_axis": "x", "Y_axis": "y"}
    theirs |= known | {"constraint_option": "distance", "r": gap, "n_sensors": count}
    ours = {"min_distance": gap, "layout": cr.Mesh(places)}

    def apart(chosen):
        return all(np.linalg.norm(a - b) >= gap for a, b in combinations(places[chosen], 2))

    yield "minimum distance", ours, gqr(), theirs, apart


def with_costs(training, places, count):
    """CCQR takes no budget, so ours is what its sensors cost."""
    costs = (places[:, 0] - places[:, 0].min()) / np.ptp(places[:, 0])
    # On the scale of a pivot, so that the costs move the sensors without deciding alone.
    optimizer = ps.optimizers.CCQR(costs * 0.5 * np.sqrt(count / len(costs)))
    chosen = pysensors(training, count, optimizer)
    return {"costs": costs, "budget": costs[chosen].sum()}, chosen


def against_constrained(everything):
    rows = []
    for name, training, test, count, product, places in everything:
        if name == "checkerboard" and count != 20:
            continue
        centred = training - training.mean(axis=0)
        trials = [
            (label, ours, chosen := pysensors(centred, count, optimizer, **theirs), holds(chosen))
            for label, ours, optimizer, theirs, holds in constraints(
                places, pysensors(centred, count)
            )
        ]
        trials.append(("costs", *with_costs(centred, places, count), True))
        for label, options, theirs, kept in trials:
            ours = cr.place_sensors(training, count, product, **options)
            errors = [largest_error(training, test, s, product) for s in (ours, theirs)]
            rows.append(
                [name, count, label, *errors, errors[0] / errors[1], "yes" if kept else "no"]
            )
    mean = geometric_mean([row[5] for row in rows if row[6] == "yes"])
    rows.append(["geometric mean, where it keeps the constraint", "", "", "", "", mean, ""])
    header = ["Set", "m", "Constraint", "Ours", "GQR or CCQR", "Ratio", "PySensors keeps it"]
    table("Largest test error under constraints", header, rows)


def against_exhaustive():
    """Ours tries every set of the smaller sizes itself; in the largest it swaps."""
    rows = []
    for method, size, count, trials in (
        ("mean-square", 16, 4, 10),
        ("mean-square", 32, 5, 10),
        ("worst-case", 10, 3, 5),
    ):
        ratios = []
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            modes = rng.standard_normal((12, size)) * 0.75 ** np.arange(12)[:, None]
            snapshots = rng.standard_normal((60, 12)) @ modes
            sets = np.array(list(combinations(range(size), count)))
            ours = np.sort(cr.place_sensors(snapshots, count, method=method).indices)
            if method == "worst-case":
                errors = np.array(
                    [cr.solve_minimax(snapshots[:, s], snapshots).upper for s in sets]
                )
            else:
                gram = np.cov(snapshots.T)
                pairs = sets[:, :, None], sets[:, None]
                seen = np.linalg.solve(gram[pairs], (gram @ gram)[pairs])
                errors = np.sqrt(gram.trace() - np.trace(seen, axis1=1, axis2=2))
            ratios.append(errors[(sets == ours).all(axis=1)][0] / errors.min())
        rows.append([method, size, count, len(sets), trials, f"{max(ratios):.4f}"])
    header = ["Error", "Candidates", "m", "Sets", "Trials", "Ours over the best, at most"]
    table("Training error against exhaustive search", header, rows)


def speed():
    data = checkerboard()
    size = data.training.shape[1]
    # Ten times the candidates: each node, and nine places between it and the next.
    after = sparse.eye_array(size, k=1)
    finer = sparse.vstack(
        [(1 - t) * sparse.eye_array(size) + t * after for t in np.arange(10) / 10]
    )
    theirs = timed(lambda: pysensors(data.training, 50), 2)[0]
    ours = timed(lambda: cr.place_sensors(data.training, 50, data.product), 2)[0]
    more = timed(lambda: cr.place_sensors(data.training, 50, data.product, candidates=finer))[0]
    rows = [
        [f"PySensors' fit, {size:,} candidates", theirs, ""],
        [f"Ours, {size:,} candidates", ours, f"{ours / theirs:.2g} of PySensors"],
        [f"Ours, {10 * size:,} candidates", more, f"{more / ours:.2g} of ours"],
    ]
    table("50 sensors on the checkerboard", ["", "Seconds", "Ratio"], rows)


def main():
    warnings.filterwarnings("ignore", module="pysensors")
    everything = list(cases())
    against_exhaustive()
    against_qr(everything, "no noise", lambda training: None)
    against_qr(everything, "noise of 1% of each sensor's rms reading", lambda training: "1%")
    against_qr(
        everything,
        "noise of 1% of the field's mean absolute value",
        lambda training: 0.01 * np.abs(training).mean(),
    )
    against_constrained(everything)
    speed()


if __name__ == "__main__":
    main()
