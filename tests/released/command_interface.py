"""Describe the commands, their arguments and their flags."""

from pathlib import Path
from typing import get_args, get_type_hints
from unittest import mock

import typer

from cvxrecover.cli import main

# What leaving out a flag means where its declared default is None. It may be declared instead.
IMPLIED = {
    "fit": {
        "--model-error": 0.0,
        "--basis": "pod",
        "--local": "mean-square",
        "--split": "random",
        "--seed": 0,
        "--gaps": "keep",
    },
    "predict": {"--level": 0.95},
    "evaluate": {"--gaps": "keep"},
    "info": {"--gaps": "keep"},
    "place": {"--holdout": 0.25, "--split": "random", "--seed": 0, "--gaps": "keep"},
    "snapshots": {
        "--sampling": "uniform",
        "--seed": 0,
        "--blocks": 4,
        "--cells": 128,
        "--backend": "auto",
    },
}


def commands():
    # `main` builds its application and calls it; catch the application in place of that call.
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        main([])
    root = typer.main.get_command(call.call_args.args[0])
    found = {"cvxrecover": _parameters(root, {})}
    for name, command in root.commands.items():
        found[name] = _parameters(command, IMPLIED.get(name, {}))
    return found


def _parameters(command, implied):
    """Arguments are known by their place, and options by each of their spellings."""
    found = {}
    hints = get_type_hints(command.callback)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for place, argument in enumerate(arguments, start=1):
        found[f"argument {place}"] = _parameter(argument, hints[argument.name], None)
    for option in command.params:
        if option.param_type_name != "option":
            continue
        first, *aliases = option.opts
        found[first] = _parameter(option, hints[option.name], implied.get(first))
        for alias in aliases:
            found[alias] = {"same as": first}
        for negation in option.secondary_opts:
            found[negation] = {"opposite of": first}
    return found


def _parameter(parameter, hint, implied):
    found = {"takes": _value_type(hint)}
    if parameter.multiple:
        found["repeats"] = True
    if parameter.required:
        found["required"] = True
    elif parameter.default is None:
        found["default"] = implied
    else:
        default = parameter.default
        found["default"] = str(default) if isinstance(default, Path) else default
    return found


def _value_type(hint):
    """What follows a flag, from its annotation. Typer's own account differs by version."""
    while get_args(hint):  # as in `list[str] | None`
        hint = get_args(hint)[0]
    return {bool: "nothing", int: "integer", float: "number"}.get(hint, "text")
