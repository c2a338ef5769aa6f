"""A program that was written for a release keeps working."""

import json
from functools import cache
from pathlib import Path

import pytest

from .compatibility import breaks
from .record_interface import PARTS, describe

RECORDS = sorted(Path(__file__).parent.glob("interface_*.json"))
current = cache(describe)


@pytest.mark.parametrize(
    "part",
    [pytest.param(part, marks=pytest.mark.dolfinx if part == "dolfinx" else ()) for part in PARTS],
)
def test_the_released_interface_is_kept(part):
    releases = [json.loads(path.read_text()) for path in RECORDS]
    recorded = [release[part] for release in releases if part in release]
    assert recorded, f"no release has a record of {part}"
    for released in recorded:
        found = breaks(released, current(part))
        assert not found, "\n".join(found)


NUMBER = {"takes": "number", "default": None}


@pytest.mark.parametrize(
    ("released", "now"),
    [
        ("(a, b=1)", "(a, b=1, c=2, *, d=3)"),
        ("(a, *, b=1, c=2)", "(a=0, c=2, *, b=1)"),
        ("(a, **line)", "(a, **style)"),
        ("(a=...)", "(a=None)"),
        ({"a": "number"}, {"a": "number", "b": "text"}),
        ({"a": None}, {"a.b": "number"}),
        ({"--a": NUMBER}, {"--a": NUMBER | {"takes": "text"}, "--b": NUMBER}),
    ],
)
def test_additions_pass(released, now):
    assert breaks(released, now) == []


@pytest.mark.parametrize(
    ("released", "now"),
    [
        ("(a, b=1)", "(a)"),
        ("(a, b=1)", "(a, c=1)"),
        ("(a, b)", "(b, a)"),
        ("(a, b=1)", "(a, c=0, b=1)"),
        ("(a, b=1)", "(a, b=2)"),
        ("(a, b=1)", "(a, b)"),
        ("(a, b=1)", "(a, *, b=1)"),
        ("(a, b=1)", "(a, /, b=1)"),
        ("(a)", "(a, *, b)"),
        ("(a, **line)", "(a)"),
        ("()", "number"),
        ("object", "()"),
        ({"a": None}, {"ab": "number"}),
        ({"a": "number"}, {"a": None}),
        ({"a": "number"}, {"a.b": "number"}),
        ({"--a": NUMBER}, {"--a": NUMBER | {"default": 1}}),
        ({"--a": NUMBER}, {"--a": NUMBER | {"takes": "integer"}}),
        ({"--a": NUMBER}, {"--a": {"takes": "number", "required": True}}),
        ({"--a": NUMBER | {"repeats": True}}, {"--a": NUMBER}),
        ({}, {"--a": {"takes": "text", "required": True}}),
    ],
)
def test_other_changes_fail(released, now):
    assert breaks(released, now)
