"""Dataclasses to and from JSON plus named arrays, so that nothing stored needs pickle.

A record's tag and field names are part of the model and store formats: rename neither, and give
every new field a default.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
T = TypeVar("T", bound=type)


def record(tag: str) -> Callable[[T], T]:
    """Allow a dataclass in stored files. Fields with `metadata={"stored": False}` are left out.

    A field with `metadata={"omit_none": True}` is left out while it is None, so that releases
    from before that field still read the files that do not need it.
    """

    def register(cls: T) -> T:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def encode(value: Any, arrays: dict[str, Array], key: str) -> Any:
    """Describe `value` in JSON types, and put its arrays in `arrays` under names from `key`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        name = next((name for name, held in arrays.items() if held is value), key)
        arrays[name] = value
        return {"array": name}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        parts = (matrix.data, matrix.indices, matrix.indptr, matrix.shape)
        return {"sparse": encode(parts, arrays, key)}
    if isinstance(value, tuple | list):
        return [encode(item, arrays, f"{key}.{i}") for i, item in enumerate(value)]
    if isinstance(value, dict):  # numbered, since keys may be users' text
        return {"dict": encode(list(value.items()), arrays, key)}
    fields = [f.name for f in dataclasses.fields(value) if _is_stored(value, f)]
    return {
        "record": _TAGS[type(value)],
        "fields": {name: encode(getattr(value, name), arrays, f"{key}.{name}") for name in fields},
    }


def _is_stored(value: object, field: dataclasses.Field[Any]) -> bool:
    if field.metadata.get("omit_none") and getattr(value, field.name) is None:
        return False
    return bool(field.metadata.get("stored", field.init))


def decode(tree: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `encode`; lists come back as tuples. A record's module must have been imported."""
    if isinstance(tree, list):
        return tuple(decode(item, arrays) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "sparse" in tree:
        *parts, shape = decode(tree["sparse"], arrays)
        matrix = sparse.csr_array(tuple(parts), shape=shape)
        matrix.check_format()
        return matrix
    if "dict" in tree:
        return dict(decode(tree["dict"], arrays))
    fields = {name: decode(item, arrays) for name, item in tree["fields"].items()}
    return _CLASSES[tree["record"]](**fields)
