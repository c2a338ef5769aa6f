"""Making snapshots, and fitting a store that is larger than the memory it may use.

    python benchmarks/snapshots.py [solve] [ranks] [memory] [fit]

Needs DOLFINx, Linux, two idle cores and, for `fit`, 4 GB in the temporary folder.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from common import table, timed

import cvxrecover_fem as cf
from cvxrecover.io.store.writer import StoreWriter, create_store

COMMAND = [sys.executable, "-m", "cvxrecover"]


def plain_dolfinx(board):
    """The checkerboard as the DOLFINx tutorials would solve it, with everything built once."""
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import LinearProblem

    space = board.space
    a = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    column, row = (4 * a.function_space.tabulate_dof_coordinates()[:, :2].T).astype(int)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, space)],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )

    def solve(y):
        a.x.array[:] = 1 + y[4 * column + row] / 2
        return problem.solve().x.array

    return solve


def solve(folder):
    board = cf.checkerboard(backend="dolfinx")
    plain, samples = plain_dolfinx(board), cf.sample(board.bounds, 60)
    assert np.allclose(plain(samples[0]), board.function(board.solve(samples[0])).x.array)
    solvers = {
        "DOLFINx `LinearProblem`, LU": plain,
        "cvxrecover, DOLFINx": board.solve,
        "cvxrecover, scikit-fem": cf.checkerboard(backend="scikit-fem").solve,
    }
    seconds = np.zeros((len(samples), len(solvers)))
    for i, j in np.ndindex(seconds.shape):  # in turns, so that all meet the same machine
        start = time.process_time()
        list(solvers.values())[j](samples[i])
        seconds[i, j] = time.process_time() - start
    typical = np.median(seconds, axis=0)
    rows = [
        [name, f"{1e3 * each:.1f} ms", f"{typical[0] / each:.2f}"]
        for name, each in zip(solvers, typical, strict=True)
    ]
    table("One snapshot at h = 1/128 (target: 3)", ["Solver", "Median", "Speed-up"], rows)


def ranks(folder, count=2400):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    snapshots = [*COMMAND, "snapshots", "checkerboard", "-o"]
    subprocess.run([*snapshots, folder / "warm", "-n", "1"], check=True, capture_output=True)
    rows = []
    for turn in range(1, 4):  # a busy spell on either core holds two ranks up more than one
        seconds = []
        for size in (1, 2):
            command = [mpiexec, "-n", str(size), *snapshots, folder / "store", "-n", str(count)]
            run = partial(subprocess.run, command, check=True, capture_output=True)
            seconds.append(timed(run)[0])
            shutil.rmtree(folder / "store")
        rows.append([turn, *seconds, seconds[0] / seconds[1]])
    title = f"{count} snapshots into a store, start-up included (target: 1.7)"
    table(title, ["Turn", "One rank (s)", "Two ranks (s)", "Ratio"], rows)


def memory(folder, count=3000):
    resident = {}

    def watch(done, total):
        if done in (100, 1000, 2000, count):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            resident[done] = pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    cf.make_snapshots("checkerboard", folder / "memory", count, progress=watch)
    rows = [[str(n), f"{mb:.0f} MB", f"{mb / resident[100]:.3f}"] for n, mb in resident.items()]
    table("Memory while solving (target: flat)", ["Solves", "Resident", "Ratio"], rows)


def write_large_store(path, count):
    """Galerkin solutions on 150 snapshots: close to the true ones, and much quicker to make."""
    board = cf.checkerboard()
    system, samples = board.system(), cf.sample(board.bounds, count)
    basis = np.linalg.qr(np.array([board.solve(y) for y in samples[:150]]).T)[0]
    operators = np.array([basis.T @ (operator @ basis) for operator in system.operators])
    load = np.ravel(system.rhs) @ basis
    settings = {"problem": "checkerboard", "backend": "reduced", "sampling": "uniform", "seed": 0}
    settings |= {"names": board.names, "bounds": board.bounds.tolist()}
    contents = {"layout": board.layout, "product": board.product, "sensors": board.sensors}
    contents["representers"] = board.representers(board.sensors)
    create_store(path, samples, settings, contents, chunk_rows=16)
    writer = StoreWriter(path)
    for start in range(0, count, 320):
        weights = np.insert(samples[start : start + 320], 0, 1, axis=1) @ system.coefficients.T
        fields = np.linalg.solve(np.tensordot(weights, operators, 1), load) @ basis.T
        writer.write(dict(enumerate(fields, start)))


def fit(folder, count=30_080):
    write_large_store(folder / "large", count)
    size = sum(file.stat().st_size for file in (folder / "large").rglob("*"))
    # The process reports its own peak: a child's rusage would start from its parent's.
    script = (
        "import atexit, sys; from cvxrecover.cli import main\n"
        "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr)); main()"
    )
    options = ["fit", folder / "large", "--method", "worst-case", "--json", "-o", folder / "m.npz"]
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-c", script, *options], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    assert run.returncode == 0, run.stderr
    peak = 1024 * int(run.stderr.split("VmHWM:")[1].split()[0])
    bounds = json.loads(run.stdout)["certificate"]
    row = [str(count), f"{size / 1e9:.2f} GB", f"{peak / 1e9:.2f} GB", f"{seconds:.0f} s"]
    table(
        "A worst-case fit with 50 sensors, streamed (target: under 1 GB)",
        ["Snapshots", "Store", "Peak memory", "Time", "Certificate"],
        [[*row, f"{bounds['lower']:.4e} to {bounds['upper']:.4e}"]],
    )


def main():
    parts = {part.__name__: part for part in (solve, ranks, memory, fit)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
