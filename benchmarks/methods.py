"""The methods on the checkerboard: with noise, over the whole parameter box, and nonlinear."""

import itertools
import warnings

import numpy as np
from common import checkerboard, table, timed

import cvxrecover as cr


def noise_level(sensors, share):
    return share * abs(sensors.measure(checkerboard().training)).mean()


def robust():
    from cvxrecover.methods.minimax import worst_errors

    data, rows = checkerboard(), []
    for count, share in itertools.product((20, 50), (1e-3, 1e-2)):
        given = data.training, data.sensors[:count], data.product
        noise = noise_level(given[1], share)
        seconds, best = timed(lambda: cr.fit(*given, "worst-case", noise))
        others = cr.fit(*given, "worst-case", solver="newton"), cr.fit(*given, "mean-square", noise)
        errors = [
            worst_errors(other._model.fit.map, other._model.training, best._model.settings).max()
            for other in others
        ]
        rows.append(
            [count, f"{share:.1%}", *errors, best.certificate.upper, best.certificate.gap, seconds]
        )
    header = ["m", "Noise", "Noise ignored", "Mean-square", "Worst-case", "Its gap", "Seconds"]
    table("Largest error over the training set and the noise set", header, rows)


def whole_box():
    """Corners and random points are solved by a Galerkin model of our own, on 160 modes."""
    data, rng = checkerboard(), np.random.default_rng(7)
    system, gram = data.board.system(), data.product
    picks = np.array([system.solve(y) for y in rng.choice([-1.0, 1.0], (400, 16))])
    values, axes = np.linalg.eigh(picks @ (gram @ picks.T))
    modes = (axes[:, -160:] / np.sqrt(values[-160:])).T @ picks
    operators = np.array([modes @ (operator @ modes.T) for operator in system.operators])

    def solved(points):
        weights = system.coefficients[:, 0] + points @ system.coefficients[:, 1:].T
        load = (modes @ system.rhs)[:, None]
        parts = np.array_split(weights, len(points) // 50)
        return np.vstack(
            [np.linalg.solve(np.tensordot(w, operators, 1), load)[..., 0] for w in parts]
        )

    def largest(recovery, solutions):
        matrix, offset = recovery.affine_map()
        misfit = np.vstack([modes - recovery.sensors.measure(modes) @ matrix, -offset])
        points = np.column_stack([solutions, np.ones(len(solutions))])
        return np.sqrt((points @ (misfit @ (gram @ misfit.T)) * points).sum(axis=1).max())

    corners = solved(np.array(list(itertools.product([-1.0, 1.0], repeat=16))))
    inside, rows = solved(rng.uniform(-1, 1, (100_000, 16))), []
    check = solved(data.parameters[2000:2100]) @ modes - data.test[:100]
    print(f"\nThe checking model errs by {np.sqrt((check @ gram * check).sum(axis=1).max()):.1e}.")
    for count in (20, 50):
        for label, source, method in [
            ("mean-square, 1,000 snapshots", data.training, "mean-square"),
            ("worst-case, 1,000 snapshots", data.training, "worst-case"),
            ("worst-case, searched", system, "worst-case"),
        ]:
            seconds, fit = timed(lambda: cr.fit(source, data.sensors[:count], gram, method))
            proof = [fit.certificate.upper, fit.certificate.lower] if fit.certificate else ["", ""]
            tried = fit.details.get("tried", "")
            rows.append(
                [count, label, largest(fit, corners), largest(fit, inside), *proof, tried, seconds]
            )
    header = [
        "m",
        "Map",
        "65,536 corners",
        "100,000 random",
        "Upper",
        "Lower",
        "Points tried",
        "Seconds",
    ]
    table("Largest error over the parameter box", header, rows)


def nonlinear():
    data, rows = checkerboard(), []
    sensors, draws = data.sensors, np.random.default_rng(0).normal(size=(1000, 50))
    for label, options in {
        "one-space": {"method": "one-space"},
        "mean-square": {"method": "mean-square"},
        "worst-case": {"method": "worst-case"},
        "auto": {},
        "piecewise": {"method": "piecewise"},
        "kernel": {"method": "kernel"},
        "inversion": {"method": "inversion"},
    }.items():
        source = data.board.system() if label == "inversion" else data.training
        row = []
        for share in (0, 1e-3, 1e-2):
            noise = noise_level(sensors, share)
            readings = sensors.measure(data.test) + noise * draws
            seconds, fit = timed(
                lambda: cr.fit(source, sensors, data.product, noise=noise, **options)
            )
            row.append(fit.evaluate(data.test, readings, level=None).max_error)
            if not share:
                each = timed(lambda: [fit.predict(y) for y in readings[:200]])[0] / 200
                costs = [seconds, 1e3 * each]
        rows.append([label, *row, *costs])
    header = ["Method", "No noise", "0.1% noise", "1% noise", "Fit (s)", "Predict (ms)"]
    table("Largest error on 1,000 test snapshots, m = 50", header, rows)


def main():
    warnings.simplefilter("ignore", cr.RecoveryWarning)
    robust()
    whole_box()
    nonlinear()


if __name__ == "__main__":
    main()
