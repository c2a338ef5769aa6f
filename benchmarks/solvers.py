"""The min-max solvers against the plain cone program, on many snapshots, and on two threads."""

import tracemalloc

import numpy as np
from common import checkerboard, data_folder, table, timed
from threadpoolctl import threadpool_limits

import cvxrecover as cr


def reduced(snapshots, m):
    """Readings (J, m) and 110 targets: the paper's problem in an orthonormal basis."""
    data = checkerboard()
    gram, sensors = data.product, data.sensors[:m]
    representers = data.board.representers(sensors)
    spanning = np.vstack([representers, greedy_snapshots()])
    for _ in range(2):
        spanning = np.linalg.solve(np.linalg.cholesky(spanning @ gram @ spanning.T), spanning)
    return np.hsplit(snapshots @ (gram @ spanning.T), [m])


def greedy_snapshots():
    from scipy.linalg.lapack import dpstrf

    data = checkerboard()
    return data.basis[dpstrf(data.basis @ (data.product @ data.basis.T))[1][:110] - 1]


def forty_sensors():
    if data_folder() is None:
        return reduced(checkerboard().training, 40)
    problem = np.load(data_folder() / "checkerboard/minimax_m40.npz")
    return problem["readings"], problem["targets"]


def plain_program(readings, targets):
    """All cones at once, as one would write it from the paper; one thread is Clarabel's best."""
    import cvxpy as cp

    design = np.column_stack([np.ones(len(readings)), readings])
    matrix, level = cp.Variable((design.shape[1], targets.shape[1])), cp.Variable()
    cones = cp.SOC(level * np.ones(len(design)), targets - design @ matrix, axis=1)
    cp.Problem(cp.Minimize(level), [cones]).solve(solver="CLARABEL", max_threads=1)
    return np.linalg.norm(targets - design @ matrix.value, axis=1).max()


def against_plain(readings, targets):
    import cvxpy  # noqa: F401  (its import is no part of a solve)

    baseline, value = timed(lambda: plain_program(readings, targets))
    rows = [["Plain CVXPY, Clarabel", "", baseline, 1, "", f"{value:.9g}", ""]]
    for name, tol, repeats in [
        ("newton", 1e-8, 10),
        ("chambolle-pock", 1e-5, 5),
        ("clarabel", 1e-6, 1),
        ("scs", 1e-6, 1),
    ]:
        seconds, found = timed(lambda: cr.solve_minimax(readings, targets, name, tol), repeats)
        figures = [round(baseline / seconds), found.iterations, f"{found.upper:.9g}", found.gap]
        rows.append([name, tol, seconds, *figures])
    header = ["Solver", "Tolerance", "Seconds", "Times faster", "Iterations", "Upper", "Gap"]
    table("One solve: J = 1,000, m = 40, N = 110", header, rows)
    return baseline


def many_snapshots(baseline):
    """Snapshots by the thousand come from a quadratic model of the checkerboard's coordinates."""
    data = checkerboard()
    pairs = np.triu_indices(16)

    def terms(y):
        y = 1 / (2 + y)
        return np.hstack([np.ones((len(y), 1)), y, y[:, pairs[0]] * y[:, pairs[1]]])

    known = np.hstack(reduced(np.vstack([data.basis, data.training, data.test]), 50))
    model = np.linalg.lstsq(terms(data.parameters), known)[0]
    rng, rows, before = np.random.default_rng(0), [], {}
    for count in (10_000, 100_000, 1_000_000):
        parts = [terms(rng.uniform(-1, 1, (10_000, 16))) @ model for _ in range(count // 10_000)]
        readings, targets = (np.vstack([p[:, c] for p in parts]) for c in np.s_[:50, 50:])
        del parts
        for name, tol in (("newton", 1e-6), ("chambolle-pock", 1e-5)):
            seconds, found = timed(lambda: cr.solve_minimax(readings, targets, name, tol), 2)
            tracemalloc.start()
            cr.solve_minimax(readings, targets, name, tol)
            memory = tracemalloc.get_traced_memory()[1] / (readings.nbytes + targets.nbytes)
            tracemalloc.stop()
            growth, before[name] = seconds / before[name] if name in before else "", seconds
            rows.append(
                [name, f"{count:,}", seconds, seconds / baseline, growth, memory, found.gap]
            )
    header = [
        "Solver",
        "J",
        "Seconds",
        "Of the plain program",
        "Growth",
        "Memory over input",
        "Gap",
    ]
    table("Many snapshots: m = 50, N = 110", header, sorted(rows, key=lambda row: row[0]))


def threads(readings, targets):
    """The two settings take turns, so that a busy spell of the machine meets both."""
    data = checkerboard()
    small, rows = data.training[:400, ::8].copy(), []
    given = data.training, data.sensors, data.product, "worst-case"
    for name, work, turns in [
        ("newton", lambda: cr.solve_minimax(readings, targets, "newton", 1e-8), 40),
        ("chambolle-pock", lambda: cr.solve_minimax(readings, targets, "chambolle-pock", 1e-5), 30),
        ("clarabel", lambda: cr.solve_minimax(readings, targets, "clarabel"), 5),
        ("fit, 1,000 × 16,641", lambda: cr.fit(*given, solver="newton"), 5),
        ("auto, 400 × 2,081", lambda: cr.fit(small, range(100, 2000, 200), solver="newton"), 15),
    ]:
        times = []
        for limit in (1, None) * turns:
            with threadpool_limits(limit):
                times.append(timed(work)[0])
        one, default = np.median(np.reshape(times, (-1, 2)), axis=0)
        rows.append([name, one, default, default / one])
    table("Default threading against one thread", ["Work", "One (s)", "Default (s)", "Ratio"], rows)


def main():
    readings, targets = forty_sensors()
    many_snapshots(against_plain(readings, targets))
    threads(readings, targets)


if __name__ == "__main__":
    main()
