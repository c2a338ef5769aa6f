"""Compare a part of the interface with its record. Additions pass; all other changes are listed."""

import ast
from inspect import Parameter

# Each type of a flag's value accepts all that those before it accept.
_WIDENING = ("integer", "number", "text")


def breaks(released, current, where=""):
    """The ways in which `current` can break a program that was written for `released`."""
    if released is None:
        return []
    if isinstance(released, dict) and isinstance(current, dict):
        if "takes" in released:
            return _flag_breaks(released, current, where)
        return _entry_breaks(released, current, where)
    if _is_signature(released) and _is_signature(current):
        return [f"{where}: {problem}" for problem in _signature_breaks(released, current)]
    if released == "object" and not _is_signature(current) and current is not None:
        return []
    return [] if released == current else [f"{where}: was {released!r}, is {current!r}"]


def _entry_breaks(released, current, where):
    found = []
    for key, value in released.items():
        place = f"{where} > {key}" if where else key
        if key in current:
            found += breaks(value, current[key], place)
        elif value is not None or not _has_grown(key, current):
            found.append(f"{place}: is gone")
    for key in current.keys() - released.keys():
        if isinstance(current[key], dict) and current[key].get("required") is True:
            found.append(f"{where} > {key}: is new and required")
    return found


def _has_grown(path, current):
    """Whether a JSON value that was null or empty now holds something."""
    return any(key.startswith((f"{path}.", f"{path}[]")) for key in current)


def _flag_breaks(released, current, where):
    allowed = [released["takes"]]
    if released["takes"] in _WIDENING:
        allowed = _WIDENING[_WIDENING.index(released["takes"]) :]
    kept = (
        current.get("takes") in allowed
        and (current.get("repeats") or not released.get("repeats"))
        and (released.get("required") or current.get("default", ...) == released["default"])
    )
    return [] if kept else [f"{where}: was {released}, is {current}"]


def _is_signature(value):
    return isinstance(value, str) and value.startswith("(")


def _signature_breaks(released, current):
    old = _parameters(released)
    new = _parameters(current)
    old_order = _positional(old)
    if _positional(new)[: len(old_order)] != old_order:
        yield f"the positional parameters were {old_order}, and are {_positional(new)}"

    for name, parameter in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif new[name].kind not in (parameter.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} is now {new[name].kind.description}"
        elif not _keeps_default(parameter.default, new[name].default):
            yield f"the default of {name} was {parameter.default!r}, and is {new[name].default!r}"

    for name, parameter in new.items():
        if name not in old and parameter.default is Parameter.empty:
            yield f"{name} is new and has no default"


def _keeps_default(old, new):
    if old is ...:  # no literal, so only its presence is known
        return new is not Parameter.empty
    return old is Parameter.empty or old == new


def _positional(parameters):
    kinds = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
    return [name for name, parameter in parameters.items() if parameter.kind in kinds]


def _parameters(signature):
    """The parameters of a recorded signature by name. `*` and `**` stand for the variable ones."""
    arguments = ast.parse(f"def function{signature}: pass").body[0].args
    positional = [(each, Parameter.POSITIONAL_ONLY) for each in arguments.posonlyargs]
    positional += [(each, Parameter.POSITIONAL_OR_KEYWORD) for each in arguments.args]
    keywords = [(each, Parameter.KEYWORD_ONLY) for each in arguments.kwonlyargs]
    defaults = [None] * (len(positional) - len(arguments.defaults))
    defaults += arguments.defaults + arguments.kw_defaults

    found = {}
    for (argument, kind), node in zip(positional + keywords, defaults, strict=True):
        default = Parameter.empty if node is None else ast.literal_eval(node)
        found[argument.arg] = Parameter(argument.arg, kind, default=default)
    for stars, argument in {"*": arguments.vararg, "**": arguments.kwarg}.items():
        if argument is not None:  # its name does not matter, and it may be left out of a call
            found[stars] = Parameter("variable", Parameter.KEYWORD_ONLY, default=None)
    return found
