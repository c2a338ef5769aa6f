"""Real runs under mpiexec."""

import json
import sys

import numpy as np
import pytest

import cvxrecover_fem as cf
from cvxrecover import open_store
from cvxrecover.io.store.resuming import ResumedStore

pytestmark = pytest.mark.dolfinx
SNAPSHOTS = ("-m", "cvxrecover", "snapshots")


def assert_close(one, other):
    assert one.shape == other.shape
    assert abs(one - other).max() <= 1e-10 * abs(one).max()


@pytest.mark.parametrize("per_solve", [1, 2])
def test_two_ranks_give_the_serial_store_from_a_cold_cache(
    launch, rigged, tmp_path, solve_system, per_solve
):
    options = (f"{rigged}:bar", "-n", 37, "--ranks-per-solve", per_solve, "--json")
    run = launch(2, *SNAPSHOTS, *options, "-o", tmp_path / "two", XDG_CACHE_HOME=tmp_path / "cache")
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["ranks"] == 2
    assert any((tmp_path / "cache" / "fenics").glob("*.so"))
    one = cf.make_snapshots(f"{rigged}:bar", tmp_path / "one", 37)
    two = open_store(tmp_path / "two")
    assert (one.parameters == two.parameters).all()
    assert_close(one.snapshots[:], two.snapshots[:])
    assert_close(one.layout.geometry.points, two.layout.geometry.points)
    assert_close(one.layout.geometry.cells["triangle"], two.layout.geometry.cells["triangle"])
    for part in ("nodes", "map_nodes", "map_points"):
        assert_close(*(getattr(store.layout.geometry.elements, part) for store in (one, two)))
    assert_close(one.product, two.product)
    assert_close(one.sensors.matrix, two.sensors.matrix)
    assert_close(one.representers, two.representers)
    assert_close(one.snapshots[3], solve_system(two.system, one.parameters[3]))


def test_the_other_solvers_and_meshes_can_be_distributed(launch, examples, tmp_path):
    script = tmp_path / "make.py"
    script.write_text(f"""
import sys
sys.path.append({str(examples)!r})
import cvxrecover_fem as cf
import heat_sink, nonlinear_diffusion
problems = dict(
    board=lambda comm: cf.checkerboard(3, 10, comm=comm),
    sink=lambda comm: heat_sink.heat_sink(comm, 1),
    plate=lambda comm: nonlinear_diffusion.plate(comm, 8),
)
for name, problem in problems.items():
    path = f"{tmp_path}/{{name}}{{sys.argv[1]}}"
    cf.make_snapshots(problem, path, 3, ranks_per_solve=int(sys.argv[1]))
""")
    for ranks in (1, 2):
        run = launch(ranks, script, ranks)
        assert run.returncode == 0, run.stderr
    for name in ("board", "sink", "plate"):
        one, two = (open_store(tmp_path / f"{name}{ranks}") for ranks in (1, 2))
        assert_close(one.snapshots[:], two.snapshots[:])
        assert_close(one.representers, two.representers)


def test_a_killed_run_resumes(launch, rigged, tmp_path):
    options = (*SNAPSHOTS, f"{rigged}:flaky", "-n", 96, "-o", tmp_path / "killed")
    assert launch(2, *options, RIG="kill 1 20").returncode != 0
    pending = set(ResumedStore(tmp_path / "killed").samples_to_solve())
    assert pending.isdisjoint(range(16, 32))  # rank 1 finished one chunk, and died in its second
    assert pending.issuperset(range(48, 64))
    finished = tmp_path / "killed" / "snapshots" / "c.1.0"
    written = finished.stat().st_mtime_ns
    run = launch(2, *options, "--ranks-per-solve", 2)
    assert run.returncode == 0, run.stderr
    assert finished.stat().st_mtime_ns == written
    whole = cf.make_snapshots(f"{rigged}:bar", tmp_path / "whole", 96)
    assert_close(whole.snapshots[:], open_store(tmp_path / "killed").snapshots[:])


@pytest.mark.parametrize("per_solve", [1, 2])
def test_an_exception_on_one_rank_hangs_no_other(launch, rigged, tmp_path, per_solve):
    options = (f"{rigged}:flaky", "-n", 8, "--ranks-per-solve", per_solve, "-o", tmp_path / "s")
    run = launch(2, *SNAPSHOTS, *options, RIG="raise 1 2")
    assert run.returncode != 0
    assert run.stderr.count("ZeroDivisionError: rigged") == 1
    assert open_store(tmp_path / "s").describe()["pending"] > 0


def test_a_mesh_on_the_wrong_communicator_gets_one_message(launch, rigged, tmp_path):
    run = launch(2, *SNAPSHOTS, f"{rigged}:on_the_wrong_communicator", "-o", tmp_path / "s")
    assert run.returncode == 2
    assert run.stderr.count("build the mesh on the communicator") == 1
    assert "Traceback" not in run.stderr


def test_a_fit_on_two_ranks_gives_the_serial_certificate(launch, cli, tmp_path):
    board = cf.checkerboard(3, 12)
    cf.make_snapshots(board, tmp_path / "s", 150, sensors=board.random_sensors(6))
    options = ("fit", tmp_path / "s", "--method", "worst-case", "--json", "-o")
    serial = json.loads(cli(*options, tmp_path / "one.npz").out)["certificate"]
    run = launch(2, "-m", "cvxrecover", *options, tmp_path / "two.npz")
    assert run.returncode == 0, run.stderr
    shared = json.loads(run.stdout)["certificate"]
    np.testing.assert_allclose(
        [shared["upper"], shared["lower"]], [serial["upper"], serial["lower"]], rtol=2e-6
    )


def test_three_ranks_share_fewer_snapshots_and_any_exception(launch, tmp_path):
    script = tmp_path / "share.py"
    script.write_text("""
import threading
import numpy as np, pytest
from mpi4py import MPI
import cvxrecover as cr

comm, fields = MPI.COMM_WORLD, np.random.default_rng(0).normal(size=(40, 9))
for rows in (fields[:2], fields):
    alone, shared = (cr.fit(rows, [1, 5], method="worst-case", comm=c) for c in (None, comm))
    assert shared.certificate.upper == pytest.approx(alone.certificate.upper, 1e-5, 1e-12)

def progress(text):
    if comm.rank == 1 and "block" in text:
        raise ValueError("rigged", threading.Lock())  # cannot be pickled

with pytest.raises(RuntimeError, match="on rank 1: ValueError.*rigged"):
    cr.fit(fields, [1, 5], comm=comm, progress=progress)
""")
    run = launch(3, "-m", "mpi4py", script)
    assert run.returncode == 0, run.stderr


def test_ranks_leave_a_block_with_the_same_error(launch, tmp_path):
    script = tmp_path / "together.py"
    script.write_text("""
import threading
import pytest
from cvxrecover import InputError, SolverError
from cvxrecover._mpi import Communicator, launched_world

def leave_with(*errors):
    with ranks.together():
        if errors[ranks.rank] is not None:
            raise errors[ranks.rank]

with Communicator(launched_world()).duplicated() as ranks:
    assert ranks.from_first(f"rank {ranks.rank}") == "rank 0"
    leave_with(None, None)
    with pytest.raises(SolverError, match="diverged"):
        leave_with(None, SolverError("diverged"))
    with pytest.raises(InputError) as caught:  # no rank may go on as after a failed sample
        leave_with(SolverError("diverged"), InputError("is cut", path="a.msh", code="damaged"))
    assert (caught.value.path, caught.value.code) == ("a.msh", "damaged")
    with pytest.raises(ValueError if ranks.rank == 1 else RuntimeError, match="rigged"):
        leave_with(None, ValueError("rigged", threading.Lock()))  # cannot be pickled
""")
    run = launch(2, "-m", "mpi4py", script)
    assert run.returncode == 0, run.stderr


@pytest.fixture
def fit_arguments(tmp_path):
    np.save(tmp_path / "u.npy", np.random.default_rng(0).normal(size=(40, 9)))
    (tmp_path / "s.csv").write_text("name,index\na,1\nb,5\n")
    return "fit", tmp_path / "u.npy", "--sensors", tmp_path / "s.csv", "-o", tmp_path / "m.npz"


def test_a_fit_ends_when_one_rank_fails_on_its_own(launch, fit_arguments, tmp_path):
    script = """
from mpi4py import MPI
from cvxrecover.cli import main
from cvxrecover.spaces.sketch import Sketch
if MPI.COMM_WORLD.rank == 1:
    Sketch.modes = lambda *arguments: 1 / 0
main()
"""
    run = launch(2, "-c", script, *fit_arguments)
    assert run.returncode != 0
    assert not (tmp_path / "m.npz").exists()


@pytest.mark.parametrize(("rank", "status"), [("0", 0), ("1", 2)])
def test_one_pmix_task_needs_no_mpi4py(cli, fit_arguments, monkeypatch, rank, status):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMIX_RANK", rank)
    assert cli(*fit_arguments).status == status
