"""Each example, small, against a law that its physics must obey."""

import runpy

import numpy as np
import pytest

import cvxrecover as cr
import cvxrecover_fem as cf

pytestmark = pytest.mark.dolfinx


@pytest.fixture
def run(examples, tmp_path):
    def small(file, name, size, count):
        from mpi4py import MPI

        problem = runpy.run_path(examples / file)[name](MPI.COMM_SELF, size)
        store = cf.make_snapshots(problem, tmp_path / "store.zarr", count, sampling="sobol")
        fields, sensors = store.snapshots[:], store.sensors
        np.testing.assert_allclose(
            fields @ store.product @ store.representers.T, sensors.measure(fields), rtol=1e-6
        )
        held = fields[-10:]
        recovery = cr.fit(fields[:-10], sensors, product=store.product, method="mean-square")
        deviations = held - fields[:-10].mean(axis=0)
        largest = np.sqrt((deviations * (deviations @ store.product)).sum(axis=1).max())
        return problem, store, recovery.evaluate(held).max_error / largest

    return small


def test_heat_sink_sheds_what_the_chips_make(run, examples, solve_system):
    problem, store, error = run("heat_sink.py", "heat_sink", 1, 60)
    ds = runpy.run_path(examples / "heat_sink.py")["surfaces"](problem.space.mesh)
    skin = problem.assemble_sensors({"skin": cf.Average(ds(1))})
    area = 0.042**2 + 4 * 0.042 * 0.006 + 8 * 0.018 * (0.042 + 0.006)
    _, h, air, cpu, gpu = store.parameters.T
    np.testing.assert_allclose(h * area * (skin.measure(store.snapshots[:])[:, 0] - air), cpu + gpu)
    np.testing.assert_allclose(solve_system(store.system, store.parameters[0]), store.snapshots[0])
    assert error < 0.02


def test_beam_gauges_follow_beam_theory(run, solve_system):
    problem, store, error = run("elasticity.py", "beam", 3, 60)
    pull, shear, young = 1e7, 2e6, 210e9
    readings = problem.sensors.measure(problem.solve([0, 0.3, pull, shear]))
    bending = 6 * shear * np.array([0.7, 0.3]) / 0.2
    np.testing.assert_allclose(readings[:4] * young, pull + np.append(-bending, bending), rtol=0.01)
    field = solve_system(store.system, store.parameters[0])
    np.testing.assert_allclose(field, store.snapshots[0], atol=1e-11)
    assert error < 0.2


def test_plate_obeys_kirchhoffs_transform(run):
    """u + β u³/3 solves a linear problem, so it follows from the solution at β = 0."""
    problem, store, error = run("nonlinear_diffusion.py", "plate", 24, 60)
    x = store.layout.geometry.points[:, 0]
    linear, field = problem.solve([0, 0.4, 0.6]), problem.solve([3, 0.4, 0.6])
    np.testing.assert_allclose(field + field**3, linear + (1 - x), atol=3e-3)
    assert store.system is None
    assert error < 0.3
