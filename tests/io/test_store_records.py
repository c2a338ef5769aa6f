"""Which records a store may hold, and what an unknown one leads to."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cvxrecover as cr

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")


def changed_store(folder, change):
    """A copy of a store, after `change` has been applied to its header."""
    path = shutil.copytree(FIXTURES / "store_v1.zarr", folder / "copy.zarr")
    metadata = json.loads((path / "zarr.json").read_text())
    change(metadata["attributes"]["cvxrecover_store"])
    (path / "zarr.json").write_text(json.dumps(metadata))
    return path


def new_record(header):
    header["contents"]["layout"]["fields"]["geometry"]["record"] = "octree"


def new_field(header):
    header["contents"]["sensors"]["fields"]["delay"] = 0.5


def new_version(header):
    header["version"] = 2


@pytest.mark.parametrize("read", [lambda path: cr.open_store(path).sensors, cr.read_snapshots])
@pytest.mark.parametrize(
    ("change", "named"),
    [(new_record, "'octree'"), (new_field, "'delay'"), (new_version, "format 2")],
)
def test_a_store_from_a_later_release_asks_for_an_upgrade(tmp_path, read, change, named):
    path = changed_store(tmp_path, change)
    with pytest.raises(cr.InputError, match=f"{named}.*upgrade") as caught:
        read(path)
    assert (caught.value.code, caught.value.path) == ("upgrade", str(path))
    assert "damaged" not in caught.value.reason


def test_a_known_record_with_impossible_values_is_damage(tmp_path):
    def too_few_names(header):
        header["contents"]["sensors"]["fields"]["names"] = ["only one"]

    path = changed_store(tmp_path, too_few_names)
    with pytest.raises(cr.InputError) as caught:
        cr.open_store(path).describe()
    assert (caught.value.code, caught.value.path) == ("damaged", str(path))


def test_the_reader_alone_knows_every_record_of_a_store(tmp_path):
    """In a new process, since here other tests have imported every module."""
    shutil.unpack_archive(FIXTURES / "store_v1_formulas.zip", tmp_path)
    with_formulas = next(tmp_path.rglob("status")).parent
    script = (
        "import sys\n"
        "from cvxrecover.io.store.reader import open_store\n"
        "for store in map(open_store, sys.argv[1:]):\n"
        "    store.layout, store.product, store.sensors, store.representers, store.system\n"
    )
    command = [sys.executable, "-c", script, with_formulas, *FIXTURES.glob("store_*.zarr")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
