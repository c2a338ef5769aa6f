import json
from pathlib import Path

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.parametric.formulas import Formulas

MODEL = Path(__file__).parents[1] / "fixtures/models_v1/searched-formulas.npz"


def test_an_unknown_operation_is_found_inside_a_formula():
    with pytest.raises(cr.InputError, match="'bessel'") as refusal:
        Formulas((1.0, ("sum", 2.0, ("bessel", ("y", 0)))))
    assert refusal.value.code == "upgrade"


def test_a_model_with_an_unknown_operation_asks_for_an_upgrade(tmp_path):
    with np.load(MODEL) as archive:
        arrays = dict(archive)
    [header] = [name for name, array in arrays.items() if array.dtype == np.uint8]
    text = json.dumps(json.loads(arrays[header].tobytes()))
    assert '["y", 0]' in text
    text = text.replace('["y", 0]', '["bessel", ["y", 0]]')
    arrays[header] = np.frombuffer(text.encode(), np.uint8)
    np.savez(tmp_path / "later.npz", **arrays)
    with pytest.raises(cr.InputError, match=r"'bessel'.*upgrade"):
        cr.load(tmp_path / "later.npz")
