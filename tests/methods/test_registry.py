"""A method that is only a class and a line of the registry gets all that the others have."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover._records import record
from cvxrecover.methods import registry
from cvxrecover.methods.base import FitResult, Method
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import Map
from cvxrecover.training.settings import Settings

SENSORS = [8, 19, 30, 41, 52]


@record("test nearest map")
@dataclass(frozen=True, eq=False)
class NearestMap(Map):
    readings: np.ndarray
    coordinates: np.ndarray
    count: int

    def recover(self, readings):
        distances = np.linalg.norm(readings[:, None] - self.readings, axis=2)
        return self.coordinates[np.argsort(distances)[:, : self.count]].mean(axis=1), {}


@dataclass(frozen=True)
class Nearest(Method):
    name = "nearest"
    description = "the mean of the nearest snapshots"
    regresses = False

    count: int = 1

    def fit(self, data, settings):
        nearest = NearestMap(data.readings, data.coordinates, self.count)
        return FitResult(nearest, self.name, details={"count": self.count})

    @classmethod
    def summary_lines(cls, details):
        return [("Neighbours", str(details["count"]))]


@pytest.fixture
def registered():
    registry.register(Nearest)
    yield
    del registry.METHODS["nearest"]


def test_a_new_method_is_validated_saved_and_retrained_for_gaps(registered, bumps, tmp_path):
    from sklearn.neighbors import KNeighborsRegressor

    snapshots, truth = bumps(300), bumps(1000, seed=1)
    cr.fit(snapshots, SENSORS, method="nearest, count = 3").save(tmp_path / "model.npz")
    recovery, readings = cr.load(tmp_path / "model.npz"), truth[:, SENSORS]
    assert "Neighbours      3" in str(recovery)
    assert 0.92 < recovery.evaluate(truth).coverage < 0.99
    readings[:, 0] = np.nan
    peer = KNeighborsRegressor(3).fit(snapshots[:, SENSORS[1:]], snapshots)
    np.testing.assert_allclose(recovery.predict(readings), peer.predict(readings[:, 1:]), atol=1e-9)


def test_a_new_method_reaches_the_command_line(registered, bumps, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("snapshots.npy", bumps(60))
    np.savetxt("sensors.txt", SENSORS, "%d")
    arguments = ["snapshots.npy", "--sensors", "sensors.txt", "-o", "model.npz", "--json"]
    outcome = cli("fit", *arguments, "--method", "nearest, count=2", "--report", "page.html")
    assert json.loads(outcome.out)["details"] == {"count": 2}
    assert "Neighbours" in (tmp_path / "page.html").read_text("utf-8")
    assert "nearest" in cli("fit", "--help").out


def test_options_are_checked_against_the_registry(registered, bumps):
    with pytest.raises(cr.InputError, match="count is an option of nearest, not of kernel"):
        cr.fit(bumps(30), SENSORS, method="kernel, count 2")
    with pytest.raises(cr.InputError, match="ridge is an option of mean-square, not of nearest"):
        cr.fit(bumps(30), SENSORS, method="nearest", ridge=0.1)
    with pytest.raises(cr.InputError, match="write option = value"):
        cr.fit(bumps(30), SENSORS, method="nearest, 3")
    with pytest.warns(cr.RecoveryWarning, match="tol has no effect on nearest"):
        cr.fit(bumps(30), SENSORS, method="nearest", tol=0.1)


def test_without_its_method_a_model_asks_for_an_upgrade(bumps, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "METHODS", dict(registry.METHODS))
    registry.register(Nearest)
    cr.fit(bumps(30), SENSORS, method="nearest").save(tmp_path / "model.npz")
    monkeypatch.delitem(cr._records._CLASSES, "method nearest")
    with pytest.raises(cr.InputError, match=r"'method nearest'.*upgrade") as refusal:
        cr.load(tmp_path / "model.npz")
    assert (refusal.value.code, refusal.value.path) == ("upgrade", str(tmp_path / "model.npz"))


def test_filling_in_gaps_is_retraining_for_the_mean_square_map(bumps):
    snapshots, units = bumps(200), np.array([1, 1e6, 1, 1e-6, 1])
    data = ReducedData(snapshots[:, SENSORS] * units, snapshots, np.zeros(200), np.zeros(60))
    noise, kept = Noise(np.diag((0.02 * units) ** 2)), np.array([1, 1, 0, 1, 0], bool)
    whole = MeanSquare().fit(data, Settings(noise=noise)).map
    fewer = Settings(noise=noise.of_sensors(np.flatnonzero(kept)))
    retrained = MeanSquare().fit(data.of_sensors(kept), fewer).map
    readings = data.readings[:9, kept]
    # The second is what any map that is not affine gets.
    for filled in (
        whole.without_sensors(kept, data, noise),
        Map.without_sensors(whole, kept, data, noise),
    ):
        np.testing.assert_allclose(filled(readings), retrained(readings), atol=1e-9)
    by_differences = Map.jacobian(whole, data.readings[0], 1e-3 * units)
    np.testing.assert_allclose(
        by_differences * units[:, None], whole.matrix * units[:, None], atol=1e-9
    )
