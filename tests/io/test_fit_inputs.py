"""Scales, products and groups, as Python users read them."""

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.io import contents, snapshots
from cvxrecover.io.fit_inputs import load_groups, load_product

RNG = np.random.default_rng(0)
U = RNG.normal(size=(9, 4))
P = 1e8 + 100 * RNG.normal(size=(9, 4))
U_DEVIATION = np.sqrt(U.var(axis=0).mean())
P_DEVIATION = np.sqrt(P.var(axis=0).mean())


@pytest.fixture
def flow(tmp_path):
    np.savez(tmp_path / "flow.npz", u=U, p=P, constant=np.full((9, 4), 5.0))
    return tmp_path / "flow.npz"


def scales_of(data):
    return [field.scale for field in data.layout.fields]


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        (None, [1, 1]),
        ("auto", [U_DEVIATION, P_DEVIATION]),
        ({"p": 1000}, [1, 1000]),
        ({"P": "auto"}, [1, P_DEVIATION]),
        ({"u": "auto", "p": 1000}, [U_DEVIATION, 1000]),
    ],
)
def test_scales_are_set_and_values_are_kept(flow, scale, expected):
    data = cr.read_snapshots(flow, "u,p", scale=scale)
    assert scales_of(data) == pytest.approx(expected)
    np.testing.assert_array_equal(data.values, np.hstack([U, P]))


def test_automatic_scales_of_a_file_that_is_read_in_blocks(flow, monkeypatch):
    monkeypatch.setattr(snapshots, "LOADED_BYTES", 0)
    monkeypatch.setattr(contents, "BLOCK_BYTES", 200)
    data = cr.read_snapshots(flow, "u,p,constant", scale="auto")
    assert scales_of(data) == pytest.approx([U_DEVIATION, P_DEVIATION, 1])


def test_later_scales_replace_only_those_that_they_name(flow):
    data = snapshots.with_scales(cr.read_snapshots(flow, "u,p", scale="auto"), {"p": 1000})
    assert scales_of(data) == pytest.approx([U_DEVIATION, 1000])


@pytest.mark.parametrize("scale", [3, "large", {"p": 0}, {"p": "large"}, {"q": 1}, {"q": "auto"}])
def test_a_scale_that_cannot_be_used_is_refused(flow, scale):
    with pytest.raises(cr.InputError, match=r"scale|no field 'q'"):
        cr.read_snapshots(flow, "u,p", scale=scale)


def test_a_product_by_name_is_left_to_the_layout(flow):
    data = cr.read_snapshots(flow, "u,p", scale={"p": 10})
    assert load_product(data) == "euclidean"
    assert load_product(data, "L2") == "l2"


def test_a_product_file_loses_masked_sites_and_gains_the_scales(tmp_path):
    masked = U.copy()
    masked[:, 1] = np.nan
    np.savez(tmp_path / "flow.npz", u=masked, p=P, x=np.arange(4.0))
    data = cr.read_snapshots(tmp_path / "flow.npz", "u,p", scale={"u": 2, "p": 10})
    gram = np.diag(np.arange(1.0, 9)) + 0.5
    np.savez(tmp_path / "products.npz", gram=gram, weights=gram.diagonal())
    kept = [0, 2, 3, 4, 5, 6, 7]
    scales = np.repeat([2, 10], [3, 4])
    expected = gram[np.ix_(kept, kept)] / np.outer(scales, scales)
    matrix = load_product(data, tmp_path / "products.npz:gram")
    np.testing.assert_allclose(matrix.toarray(), expected)
    weights = load_product(data, tmp_path / "products.npz:weights")
    np.testing.assert_allclose(weights, expected.diagonal())


def test_a_product_that_is_absent_or_does_not_fit_is_refused(flow, tmp_path):
    data = cr.read_snapshots(flow, "u")
    with pytest.raises(cr.InputError, match="is not euclidean, l2, h1 or a file"):
        load_product(data, "h2")
    np.save(tmp_path / "gram.npy", np.eye(5))
    with pytest.raises(cr.InputError, match="a snapshot has 4 values") as caught:
        load_product(data, tmp_path / "gram.npy")
    assert caught.value.path == str(tmp_path / "gram.npy")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_groups_are_one_label_a_line(flow, tmp_path, encoding):
    data = cr.read_snapshots(flow, "u")
    labels = ["été", "run 2", "3"] * 3
    file = tmp_path / "groups.txt"
    file.write_text(" \n".join(labels) + "\n\n", encoding)
    assert load_groups(file, data) == labels
    file.write_text("\n".join(["group", *labels]), encoding)
    with pytest.raises(cr.InputError, match=r"has 10 lines.*9 snapshots"):
        load_groups(file, data)
