import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cvxrecover as cr

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def model(bumps, tmp_path):
    sensors = cr.Sensors(np.eye(60)[[10, 30, 50]], names=["<b>a</b>", "ü", "c"])
    recovery = cr.fit(bumps(60), sensors, np.linspace(1, 2, 60))
    recovery.save(tmp_path / "model")
    return recovery, tmp_path / "model"


def rewritten(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["cvxrecover_model"].tobytes())
    change(header, arrays)
    arrays["cvxrecover_model"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def test_round_trip(model, bumps):
    recovery, path = model
    loaded = cr.load(path)
    assert loaded.sensor_names == recovery.sensor_names
    assert loaded.summary() == recovery.summary() == json.loads(json.dumps(recovery.summary()))
    np.testing.assert_array_equal(
        loaded.evaluate(bumps(9, 1)).errors, recovery.evaluate(bumps(9, 1)).errors
    )
    assert [file.name for file in path.parent.iterdir()] == ["model"]


def test_a_failed_save_keeps_the_old_file(model, monkeypatch):
    recovery, path = model
    before = path.read_bytes()

    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        recovery.save(path)
    assert path.read_bytes() == before
    assert len(list(path.parent.iterdir())) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda header, arrays: header.update(version=99), "version 99.*upgrade"),
        (lambda header, arrays: arrays.pop("model._trained.space.basis"), "damaged"),
        (
            lambda header, arrays: arrays.update({"model._trained.space.basis": np.ones((2, 2))}),
            "damaged",
        ),
        (lambda header, arrays: arrays.update({"model._trained.slack": np.array([{}])}), "damaged"),
        (lambda header, arrays: header["model"].update(record="os.system"), "upgrade"),
    ],
)
def test_altered_files_are_refused(model, change, cause):
    rewritten(model[1], change)
    with pytest.raises(cr.InputError, match=cause):
        cr.load(model[1])


def test_a_field_of_a_later_release_asks_for_an_upgrade(model):
    rewritten(model[1], lambda header, arrays: header["model"]["fields"].update(history=8))
    with pytest.raises(cr.InputError, match=r"'history'.*upgrade") as refusal:
        cr.load(model[1])
    assert refusal.value.code == "upgrade" and "damaged" not in str(refusal.value)


def test_a_long_series_of_format_1_is_validated_again():
    """Its stored bound comes from the first folds, before the lively part of the series."""
    path = FIXTURES / "models_v1" / "long_series.npz"
    with np.load(path) as stored:
        old_errors = np.linalg.norm(stored["model._trained.fit.calibration.residuals"], axis=1)
    recovery = cr.load(path)
    assert len(old_errors) < len(recovery.held_out_errors.errors) == 2600
    # The unread value is normal, with deviation 1 in four fifths of the series and 5 in the rest.
    assert np.quantile(old_errors, 0.95) < 2.1
    assert recovery.error_bound() > 5 * 1.15 * 0.9


def test_damaged_and_foreign_files_are_refused(model):
    path = model[1]
    data = path.read_bytes()
    flipped = bytearray(data)
    flipped[len(data) // 3] ^= 0xFF
    for content in (b"", b"text", data[: len(data) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(cr.InputError, match="damaged"):
            cr.load(path)
    np.savez(path.with_suffix(".npz"), snapshots=np.eye(3))
    with pytest.raises(cr.InputError, match="not a cvxrecover model"):
        cr.load(path.with_suffix(".npz"))


def test_loading_and_predicting_import_nothing_heavy(model):
    script = (
        "import sys, cvxrecover as cr; from cvxrecover.cli import main\n"
        "cr.load(sys.argv[1]).predict([[1, 1, 1], [1, float('nan'), 1]], return_bounds=True)\n"
        "try: main(['--help'])\n"
        "finally: print({'cvxpy', 'sklearn', 'matplotlib', 'dolfinx'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, model[1]], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "set()", done.stderr


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize("name", ["auto", "worst-case", "kernel", "piecewise", "inversion"])
def test_models_of_format_version_1_open_whole(name):
    """Never rewrite these files: they stand for the models that users have saved."""
    recovery = cr.load(FIXTURES / "models_v1" / f"{name}.npz")
    expected = json.loads((FIXTURES / "models_v1" / "expected.json").read_text())[name]
    readings = np.array(expected["readings"], float)
    fields, bounds = recovery.predict(readings, return_bounds=True, level=0.9)
    np.testing.assert_allclose(fields[0], expected["fields"][0], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fields[1], expected["fields"][1], atol=0.02 * abs(fields).max())
    assert bounds.norm[0] == pytest.approx(expected["bound"])
    assert recovery.sensor_names == tuple(expected["sensors"])
    assert repr(recovery.layout.geometry) == expected["geometry"]
    assert recovery.method in str(recovery)
