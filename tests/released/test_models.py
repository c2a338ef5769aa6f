"""The models and the store that a release saved open whole. Never rewrite these files."""

import json
import shutil

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.estimators.archive import FORMAT_VERSION

from .observations import FUNCTIONS, observe
from .record_models import FIXTURES, STORE

pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")

NAMES = sorted(
    f"{path.parent.name}/{path.name.removesuffix('.expected.json')}"
    for path in FIXTURES.glob("models_v*/*.expected.json")
)
ROUNDING = 1e-7
# The gain of a nonlinear map is a finite difference, which magnifies rounding.
DIFFERENCING = 1e-4
# A gap or a cross-validation trains again, and the solvers stop within this of the optimum.
SOLVER_TOLERANCE = 0.02


def assert_agrees(found, expected, tolerance, where):
    """Nested plain data agree, apart from new keys. An array is as exact as its largest entry."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert_agrees(found[key], item, tolerance, f"{where} > {key}")
    elif isinstance(expected, list) and not all(isinstance(item, float) for item in expected):
        for place, pair in enumerate(zip(found, expected, strict=True)):
            assert_agrees(*pair, tolerance, f"{where} > {place}")
    elif isinstance(expected, float | list):
        assert np.shape(found) == np.shape(expected), where
        margin = tolerance * np.abs(expected).max(initial=0) + 1e-10
        np.testing.assert_allclose(found, expected, rtol=0, atol=margin, err_msg=where)
    else:
        assert found == expected, where


def assert_as_released(recovery, expected):
    found = observe(recovery, expected["readings"], expected["snapshots"])
    assert_agrees(found["stored"], expected["stored"], ROUNDING, "stored")
    assert_agrees(found["sensitivity"], expected["sensitivity"], DIFFERENCING, "sensitivity")
    assert found["caveats"] >= expected["caveats"]
    assert expected["stored"]["summary"]["method"] in str(recovery)

    tolerance = SOLVER_TOLERANCE if expected["iterative"] else ROUNDING
    topics = ["field with a gap"]
    if expected["dependent_snapshots"]:
        # The released bounds for time blocks and groups can be too low, so they may rise.
        lowest = (1 - tolerance) * np.array(expected["norm bounds"])
        assert (np.array(found["norm bounds"]) >= lowest).all()
    else:
        topics += ["norm bounds", "validation"]
    for topic in topics:
        assert_agrees(found[topic], expected[topic], tolerance, topic)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_model_opens_whole_and_is_saved_whole(name, tmp_path):
    expected = json.loads((FIXTURES / f"{name}.expected.json").read_text())
    functions = {key: FUNCTIONS[key] for key in expected["functions"]}
    recovery = cr.load(FIXTURES / f"{name}.npz", **functions)
    fields = recovery.predict(expected["readings"]).tolist()
    assert_agrees(fields, expected["stored"]["fields"], ROUNDING, "fields")

    # What the first loading or the saving loses is missing here too, so one full look suffices.
    recovery.save(tmp_path / "again.npz")
    assert_as_released(cr.load(tmp_path / "again.npz", **functions), expected)


def test_every_released_model_has_its_record():
    first = json.loads((FIXTURES / "models_v1" / "expected.json").read_text())
    saved = {f"{path.parent.name}/{path.stem}" for path in FIXTURES.glob("models_v*/*.npz")}
    # test_archive.py has the expected values of `long_series`.
    assert saved == {*NAMES, *(f"models_v1/{name}" for name in [*first, "long_series"])}


def test_every_format_has_saved_models():
    folders = {name.partition("/")[0] for name in NAMES}
    assert folders == {f"models_v{version + 1}" for version in range(FORMAT_VERSION)}


def test_the_system_of_a_released_store_gives_its_snapshots(tmp_path):
    """DOLFINx solved the snapshots, and the system holds its coefficients as formulas."""
    shutil.unpack_archive(STORE, tmp_path / "store.zarr")
    store = cr.open_store(tmp_path / "store.zarr")
    solved = [store.system.solve(y) for y in store.parameters]
    np.testing.assert_allclose(solved, store.snapshots[:], rtol=1e-10)
    assert store.names == ("p", "q")
    assert store.sensors.names == ("middle", "end")
    np.testing.assert_allclose(
        store.representers @ store.product, store.sensors.matrix.toarray(), atol=1e-12
    )
