"""A format is one entry of the registry, and errors say by their code and path what is wrong."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr
from cvxrecover.geometry.layout import Layout
from cvxrecover.io import export
from cvxrecover.io.contents import Block
from cvxrecover.io.files import reading
from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.matrices import is_matrix_file, read_matrix
from cvxrecover.io.meshes import is_mesh_file, read_mesh
from cvxrecover.io.registry import FORMATS

VALUES = np.arange(12.0).reshape(4, 3)
SIGNATURE = b"ARRAYS IN JSON, VERSION 1\n"


def save(path, **arrays):
    lists = {name: np.asarray(array).tolist() for name, array in arrays.items()}
    path.write_bytes(SIGNATURE + json.dumps(lists).encode())


def read_arrays(path):
    lists = json.loads(path.read_bytes().removeprefix(SIGNATURE))
    return {name: np.array(values) for name, values in lists.items()}


def write(path, layout, blocks):
    save(path, fields=np.vstack([block.fields for block in blocks]))
    return path


@pytest.fixture
def new_format():
    writer = Writer((".arrays",), write, bounds="never")
    added = Format("JSON", (".arrays",), (SIGNATURE,), read_arrays=read_arrays, writers=(writer,))
    FORMATS.append(added)
    yield
    FORMATS.remove(added)


def test_a_new_format_is_read_by_suffix_signature_folder_and_glob(new_format, tmp_path):
    steps = tmp_path / "steps"
    steps.mkdir()
    for number, row in enumerate(VALUES):
        save(steps / f"{number}.arrays", u=row, x=[0, 1, 3])
    for name in ("all.arrays", "all.dat"):
        save(tmp_path / name, u=VALUES, x=[0, 1, 3])
    for name in ("all.arrays", "all.dat", "steps", "steps/*.arrays"):
        np.testing.assert_array_equal(cr.read_snapshots(tmp_path / name).values, VALUES)
    assert read_mesh(tmp_path / "all.arrays").count() == 3
    np.testing.assert_array_equal(read_matrix(tmp_path / "all.arrays:u"), VALUES)


def test_a_new_format_is_written_described_and_listed(new_format, cli, tmp_path):
    path = tmp_path / "out.arrays"
    assert export.files_written(path) == [path]
    assert export.bounds_rule(path) == "never"
    export.write_fields(path, Layout.of(None, 3), [Block(VALUES)])
    described = json.loads(cli("info", path, "--json").out)
    assert (described["format"], described["snapshots"]) == ("JSON", 4)
    with pytest.raises(cr.InputError, match=r"must end in one of \.npy, .*\.arrays"):
        export.files_written(tmp_path / "out.png")
    with pytest.raises(cr.InputError, match=r"a matrix must come as .*\.arrays"):
        read_matrix(tmp_path)


def test_each_suffix_belongs_to_one_format():
    suffixes = [suffix for entry in FORMATS for suffix in entry.suffixes + entry.mesh_suffixes]
    assert len(set(suffixes)) == len(suffixes)
    assert set(export.output_suffixes()) <= set(suffixes)


def test_which_outputs_get_bounds():
    rules = {suffix: export.bounds_rule(Path(f"u{suffix}")) for suffix in export.output_suffixes()}
    assert rules.pop(".npy") == "never"
    assert rules.pop(".csv") == rules.pop(".tsv") == "on-request"
    assert set(rules.values()) == {"by-default"}


def test_the_suffix_of_a_mesh_counts_only_where_a_mesh_is_asked_for(tmp_path):
    np.savetxt(tmp_path / "pump.off", VALUES + 0.5)
    assert is_mesh_file(tmp_path / "pump.off")
    np.testing.assert_array_equal(cr.read_snapshots(tmp_path / "pump.off").values, VALUES + 0.5)


def test_only_sparse_matrices_are_not_taken_as_snapshots(tmp_path):
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csr_array(VALUES))
    (tmp_path / "sparse.mtx").write_text("%%MatrixMarket")
    np.savez(tmp_path / "dense.npz", u=VALUES)
    np.savetxt(tmp_path / "dense.txt", VALUES)
    for file in tmp_path.iterdir():
        assert is_matrix_file(file) == (file.stem == "sparse")


GAPS = np.where(np.eye(3), np.nan, 1.0)


@pytest.mark.parametrize(
    ("arrays", "options", "code"),
    [
        ({"u": VALUES, "p": VALUES}, {}, "choice-needed"),
        ({"u": np.eye(3), "x": [0, 1, 2]}, {}, "choice-needed"),
        ({"u": np.ones((5, 6)), "x": [0, 1, 2]}, {}, "choice-needed"),
        ({"u": GAPS}, {"gaps": "drop-sites"}, "choice-needed"),
        ({"u": GAPS}, {"gaps": "drop-steps"}, "choice-needed"),
        ({"title": "a text"}, {}, "no-field"),
        ({"u": np.ones((0, 3))}, {}, "snapshots"),
        ({"u": VALUES}, {"field": "p"}, "invalid"),
    ],
)
def test_errors_have_a_code_and_a_path(tmp_path, arrays, options, code):
    path = tmp_path / "data.npz"
    np.savez(path, **arrays)
    with pytest.raises(cr.InputError) as caught:
        cr.read_snapshots(path, **options)
    assert (caught.value.code, caught.value.path) == (code, str(path))
    assert str(caught.value) == f"{path}: {caught.value.reason}"


def test_the_damaged_file_of_a_series_is_the_path_of_the_error(tmp_path):
    np.save(tmp_path / "0.npy", VALUES[0])
    (tmp_path / "1.npy").write_text("not an array")
    with pytest.raises(cr.InputError) as caught:
        cr.read_snapshots(tmp_path)
    assert (caught.value.code, caught.value.path) == ("damaged", str(tmp_path / "1.npy"))


def test_a_path_is_added_whatever_the_message_begins_with():
    with pytest.raises(cr.InputError, match=r"^mesh: mesh points: NaN$"), reading("mesh"):
        raise cr.InputError("NaN", subject="mesh points")
