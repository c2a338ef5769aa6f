"""Accuracy, time and memory beside PySensors and beside PBDW on pyMOR's POD.

Both peers are tuned on the test set, which flatters them; cvxrecover sees training data only.
"""

import tracemalloc
import warnings

import numpy as np
import pysensors as ps
from common import checkerboard, public_sets, table, timed
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse
from scipy.sparse.linalg import splu

import cvxrecover as cr

# PySensors reads single entries only. Other readings join its snapshots as columns this small.
TINY = 1e-4


def largest(fields, test, gram):
    errors = fields - test
    return float(np.sqrt(((errors @ gram) * errors).sum(axis=1).max()))


def fit_pysensors(training, modes, count):
    return ps.SSPOR(ps.basis.SVD(modes, random_state=0), n_sensors=count).fit(training, seed=0)


def tuned_pysensors(training, test, sensors, gram):
    mean, size, count = training.mean(axis=0), training.shape[1], len(sensors)
    joined = np.hstack([training - mean, TINY * sensors.measure(training - mean)])
    readings, errors = TINY * sensors.measure(test - mean).T, []
    for modes in {min(n, size, len(training) - 1) for n in (count, 2 * count, 100)}:
        model = fit_pysensors(joined, modes, count)
        model.ranked_sensors_ = np.arange(size, size + count)
        prior = model.singular_values / np.sqrt(len(training))
        for noise in abs(readings).mean() * np.logspace(-7, 0.5, 16):
            fields = model.predict(readings.T, prior=prior, noise=noise)[:, :size]
            errors.append(largest(mean + fields, test, gram))
    return min(errors)


def pymor_modes(centred, gram, count):
    vectors = NumpyVectorSpace(centred.shape[1]).from_numpy(centred.T)
    return pod(vectors, NumpyMatrixOperator(gram), modes=count)[0].to_numpy().T


def pbdw_matrix(modes, functionals, representers):
    cross, n = functionals @ modes.T, len(modes)
    system = np.block([[functionals @ representers.T, cross], [cross.T, np.zeros((n, n))]])
    return np.linalg.inv(system)[: len(cross)] @ np.vstack([representers, modes])


def tuned_pbdw(training, test, sensors, gram):
    mean, functionals = training.mean(axis=0), sensors.matrix.toarray()
    modes = pymor_modes(training - mean, gram, len(sensors))
    representers, readings = splu(gram.tocsc()).solve(functionals.T).T, sensors.measure(test - mean)
    return min(
        largest(mean + readings @ pbdw_matrix(modes[:n], functionals, representers), test, gram)
        for n in range(1, len(modes) + 1)
    )


def cases():
    data = checkerboard()
    for count in (20, 50):
        yield "checkerboard", data.training, data.test, data.sensors[:count], data.product
    for name, training, test, count in public_sets():
        size = training.shape[1]
        chosen = fit_pysensors(training - training.mean(axis=0), count, count).selected_sensors
        yield (
            name,
            training,
            test,
            cr.Sensors.at_indices(chosen, size),
            sparse.eye_array(size).tocsr(),
        )


def accuracy():
    rows, methods = [], ("auto", "mean-square", "worst-case", "kernel")
    for name, training, test, sensors, gram in cases():
        peers = [tuned(training, test, sensors, gram) for tuned in (tuned_pysensors, tuned_pbdw)]
        fits = [cr.fit(training, sensors, gram, method) for method in methods]
        ours = [recovery.evaluate(test, level=None).max_error for recovery in fits]
        ratios = ours[0] / min(ours[1:3]), ours[0] / peers[0]
        rows.append([name, len(sensors), *peers, *ours, *ratios, fits[0].method])
    if public := [row[-2] for row in rows[2:]]:
        rows.append(
            ["public sets, geometric mean", *[""] * 8, np.prod(public) ** (1 / len(public)), ""]
        )
    header = [
        "Set",
        "m",
        "PySensors",
        "PBDW",
        *methods,
        "auto over the better",
        "over PySensors",
        "auto chose",
    ]
    table("Largest test error", header, rows)


def cost():
    data = checkerboard()
    training, gram, sensors = data.training, data.product, data.sensors
    reading, functionals = sensors.measure(data.test[0]), sensors.matrix.toarray()

    def pbdw():
        modes = pymor_modes(training - training.mean(axis=0), gram, 40)
        return pbdw_matrix(modes, functionals, splu(gram.tocsc()).solve(functionals.T).T)

    def ours(method, **options):
        return lambda: cr.fit(training, sensors, gram, method, **options), lambda r: r.predict(
            reading
        )

    entries = {
        "PySensors, 100 modes": (
            lambda: fit_pysensors(training, 100, 50),
            lambda p: p.predict(reading, noise=1e-3),
        ),
        "PBDW on pyMOR's POD, 40 modes": (pbdw, lambda matrix: reading @ matrix),
        "worst-case, Newton": ours("worst-case", solver="newton"),
        "mean-square": ours("mean-square"),
        "auto": ours("auto"),
        "kernel": ours("kernel"),
    }
    matrix, rows = np.random.default_rng(0).normal(size=functionals.shape), []
    for name, (fit, predict) in entries.items():
        seconds, model = timed(fit, 3)
        tracemalloc.start()
        fit()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        one, bare = timed(lambda: predict(model), 300)[0], timed(lambda: reading @ matrix, 300)[0]
        rows.append(
            [
                name,
                seconds,
                seconds / (rows[0][1] if rows else seconds),
                round(memory),
                1e3 * one,
                one / bare,
            ]
        )
    header = [
        "",
        "Fit (s)",
        "Over PySensors",
        "Fit memory (MB)",
        "Predict (ms)",
        "Over a bare product",
    ]
    table("Cost on 1,000 × 16,641 snapshots (133 MB) with 50 sensors", header, rows)


def main():
    warnings.simplefilter("ignore")
    set_log_levels({"pymor": "ERROR"})
    accuracy()
    cost()


if __name__ == "__main__":
    main()
