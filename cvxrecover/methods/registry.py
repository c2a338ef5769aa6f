"""The methods by name, and the checks of their options."""

import ast
import re
from collections.abc import Mapping
from dataclasses import fields

from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.methods.auto import Auto
from cvxrecover.methods.base import MINIMAX_OPTIONS, Method
from cvxrecover.methods.inversion import Inversion
from cvxrecover.methods.kernel import Kernel
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.methods.minimum_norm import MinimumNorm
from cvxrecover.methods.one_space import OneSpace
from cvxrecover.methods.piecewise import Piecewise
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.training.settings import Settings

METHODS: dict[str, type[Method]] = {}


def register(method: type[Method]) -> None:
    """Offer a method under its name, which is also part of its tag in saved models."""
    METHODS[method.name] = record(f"method {method.name}")(method)


register(Auto)
register(WorstCase)
register(MeanSquare)
register(OneSpace)
register(MinimumNorm)
register(Kernel)
register(Piecewise)
register(Inversion)

# What follows each comma of a label: "ridge 0.2" or "n = 3".
_OPTION = re.compile(r"(\w+)(?: *= *| +)(\S+)")


def method_for(label: str, options: Mapping[str, object]) -> Method:
    """The method of a label such as "kernel" or "4-norm, ridge 0.2", with further own options.

    Raises:
        InputError: If there is no such method, or an option is wrong or is another method's.
    """
    kind, implied = _parsed(label)
    for name, value in implied.items():
        if options.get(name, value) != value:
            raise InputError(
                f"the method {label!r} has {name} {value}, but {name}={options[name]!r}"
            )
    given = {**options, **implied}
    for name in given:
        if name not in _own_options(kind):
            owners = [other for other in METHODS.values() if name in _own_options(other)]
            raise _not_an_option(name, kind, owners)
    return kind(**given)


def check_settings(method: Method, settings: Settings) -> None:
    """Refuse settings that the method cannot honour."""
    if settings.model_error and not method.takes_model_error:
        owners = [other for other in METHODS.values() if other.takes_model_error]
        raise _not_an_option("model_error", type(method), owners)
    method.check(settings)


def unused_options(
    method: Method, settings: Settings, sensors_known: bool, parametric: bool
) -> list[str]:
    """A warning for each setting that differs from its default, and yet changes nothing."""
    defaults = Settings()
    names = ("solver", "tol", "max_iter", "time_limit", "rank", "basis")
    given = [name for name in names if getattr(settings, name) != getattr(defaults, name)]
    if settings.noise is not None and settings.noise.radius is not None:
        given.append("noise_radius")

    used = set(method.used_options(sensors_known))
    if "rank" in used and settings.rank is not None:
        used.add("basis")
    if parametric:  # the limit covers making the snapshots
        used.add("time_limit")
    reasons = dict.fromkeys(MINIMAX_OPTIONS, "it is for the worst-case map") | {
        "noise_radius": "it sizes the noise set of the worst-case map, and of an audit",
        "rank": "this map does not come from a reduced basis",
        "basis": "it is for one-space, or for the vectors that `rank` keeps",
    }
    unused = [name for name in given if name not in used]
    return [f"{name} has no effect on {method.name}: {reasons[name]}" for name in unused]


def _parsed(label: str) -> tuple[type[Method], dict[str, object]]:
    word, *parts = (part.strip() for part in str(label).split(","))
    implied = {kind: kind.implied_options(word) for kind in METHODS.values()}
    matches = [(kind, options) for kind, options in implied.items() if options is not None]
    if not matches:
        raise InputError(f"unknown method {label!r}; choose from {', '.join(METHODS)}")
    kind, options = matches[0]
    for part in parts:
        found = _OPTION.fullmatch(part)
        if found is None:
            raise InputError(f"the method {label!r}: after each comma, write option = value")
        options[kind.option_named(found[1])] = _value(found[2])
    return kind, options


def _value(text: str) -> object:
    """A number, True or False; anything else stays text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _own_options(kind: type[Method]) -> list[str]:
    return [field.name for field in fields(kind)]


def _not_an_option(name: str, kind: type[Method], owners: list[type[Method]]) -> InputError:
    if not owners:
        return InputError(f"unknown option {name!r} of {kind.name}")
    names = " and ".join(owner.name for owner in owners)
    return InputError(f"{name} is an option of {names}, not of {kind.name}")
