"""MATLAB's strings, dates, tables and function handles are no arrays, and hide none."""

import struct

import h5py
import numpy as np
import scipy.io

import cvxrecover as cr

VALUES = np.random.default_rng(0).normal(size=(7, 5))
INT8, UINT8, INT32, UINT32, MATRIX = 1, 2, 5, 6, 14


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, *parts):
    return element(MATRIX, element(UINT32, struct.pack("=II", matlab_class, 0)) + b"".join(parts))


def unnamed(matlab_class, kind, values):
    shape = element(INT32, struct.pack("=ii", *values.shape))
    return matrix(matlab_class, shape, element(INT8, b""), element(kind, values.tobytes()))


def test_objects_beside_the_snapshots_before_v73(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"u": VALUES})
    with open(tmp_path / "a.mat", "ab") as file:
        for name in (b"title", b"author"):
            labels = [element(INT8, text) for text in (name, b"MCOS", b"string")]
            file.write(matrix(17, *labels, unnamed(13, UINT32, np.ones((6, 1), np.uint32))))
        file.write(unnamed(9, UINT8, np.ones((2, 64), np.uint8)))  # the objects' workspace
    found = cr.read_snapshots(tmp_path / "a.mat", snapshots_in="rows")
    np.testing.assert_array_equal(found.values, VALUES)


def test_objects_beside_the_snapshots_in_v73(tmp_path):
    from cvxrecover.io.formats.matlab import open_matlab

    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["u"], file["title"] = VALUES.T, np.ones((1, 6), np.uint32)
        file["title"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    assert list(open_matlab(tmp_path / "a.mat")) == ["u"]
