"""Dataclasses to and from JSON plus named arrays, so that nothing stored needs pickle.

A record's tag and the stored names of its fields are part of the model and store formats. A class
may move or be renamed freely. Before a field is renamed, give it its old name with `stored_as`.
Every new field needs a default.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError

T = TypeVar("T", bound=type)

# Metadata for `dataclasses.field`.
NOT_STORED = {"stored": False}
# Left out while it is None, so that earlier releases still read the files that do not need it.
OMITTED_IF_NONE = {"omit_none": True}

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored_as(name: str) -> dict[str, str]:
    """Metadata for a field that files know by another name."""
    return {"stored_as": name}


def record(tag: str) -> Callable[[T], T]:
    """Allow a dataclass in stored files, under this tag."""

    def register(cls: T) -> T:
        _CLASSES[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def needs_upgrade(unknown: str) -> InputError:
    """The error for a file that holds something `unknown`, such as "the record 'x'"."""
    return InputError(
        f"holds {unknown}, which this release does not know. A later cvxrecover has written it, "
        "so upgrade cvxrecover",
        code="upgrade",
    )


def encode(value: Any, arrays: dict[str, Array], key: str) -> Any:
    """Describe `value` in JSON types, and put its arrays in `arrays` under names from `key`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        # An array that several records share is stored once.
        name = next((name for name, held in arrays.items() if held is value), key)
        arrays[name] = value
        return {"array": name}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        parts = (matrix.data, matrix.indices, matrix.indptr, matrix.shape)
        return {"sparse": encode(parts, arrays, key)}
    if isinstance(value, tuple | list):
        return [encode(item, arrays, f"{key}.{i}") for i, item in enumerate(value)]
    if isinstance(value, dict):  # as numbered pairs, since keys may be users' text
        return {"dict": encode(list(value.items()), arrays, key)}
    fields = {}
    for name, field in _stored_fields(type(value)).items():
        item = getattr(value, field.name)
        if item is not None or not field.metadata.get("omit_none"):
            fields[name] = encode(item, arrays, f"{key}.{name}")
    return {"record": _TAGS[type(value)], "fields": fields}


def decode(tree: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `encode`; lists come back as tuples. A record's module must have been imported.

    Raises:
        InputError: With the code "upgrade", for a tag or a field that is not known.
    """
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
    tag = tree["record"]
    if tag not in _CLASSES:
        raise needs_upgrade(f"the record {tag!r}")
    known = _stored_fields(_CLASSES[tag])
    arguments = {}
    for name, item in tree["fields"].items():
        if name not in known:
            raise needs_upgrade(f"the field {name!r} of the record {tag!r}")
        arguments[known[name].name] = decode(item, arrays)
    return _CLASSES[tag](**arguments)


def _stored_fields(cls: type) -> dict[str, dataclasses.Field[Any]]:
    """The fields that files keep, by their stored names."""
    return {
        field.metadata.get("stored_as", field.name): field
        for field in dataclasses.fields(cls)
        if field.metadata.get("stored", field.init)
    }
