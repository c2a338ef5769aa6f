"""How often the 95% bounds hold, over 200 seeded repetitions with noise."""

import numpy as np
from common import table

import cvxrecover as cr

SENSORS, NOISE = [4, 11, 18, 25], 0.02


def bumps(count, rng):
    place, width, height = rng.uniform(size=(3, count, 1))
    x = np.linspace(0, 1, 30)
    return (1 + height) * np.exp(-(((x - 0.2 - 0.6 * place) / (0.15 + 0.1 * width)) ** 2))


def coverage(method, holdout, seed):
    rng = np.random.default_rng(seed)
    options = {"tol": 0.02} if method != "mean-square" else {}
    recovery = cr.fit(
        bumps(260, rng), SENSORS, None, method, NOISE, holdout=holdout, seed=seed, **options
    )
    truth = bumps(500, rng)
    readings = truth[:, SENSORS] + NOISE * rng.normal(size=(500, len(SENSORS)))
    fields, bounds = recovery.predict(readings, return_bounds=True)
    mean, limit = recovery.quantity(readings, np.full(30, 1 / 30))
    return [
        np.mean(np.linalg.norm(fields - truth, axis=1) <= bounds.norm),
        np.mean(abs(fields - truth) <= bounds.pointwise),
        np.mean(abs(mean - truth.mean(axis=1)) <= limit),
    ]


def main():
    rows = []
    for method in ("auto", "worst-case", "mean-square"):
        for holdout, kind in ((None, "cross-validation"), (59, "split-conformal, 59 held out")):
            shares = np.mean([coverage(method, holdout, seed) for seed in range(200)], axis=0)
            rows.append([method, kind, *(f"{share:.1%}" for share in shares)])
    header = ["Method", "Bound", "Whole field", "Each point", "Mean of the field"]
    table("Share of new states inside the 95% bound", header, rows)


if __name__ == "__main__":
    main()
