"""Method labels such as "4-norm, ridge 0.2", and options that a fit would not use."""

import re
from typing import Any

from cvxrecover.errors import InputError
from cvxrecover.training.settings import Settings

_NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"
_REGRESSION = re.compile(
    rf"(?:mean-square|(?P<power>{_NUMBER})-norm)(?:, *ridge +(?P<ridge>{_NUMBER}))?"
)
_ONE_SPACE = re.compile(r"one-space, *n *= *(?P<dimension>\d+)")
_DEFAULTS = Settings()


def resolve_label(label: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The method and options that `recovery.method` stands for. Other text is left as it is."""
    implied: dict[str, float] = {}
    method = label
    if regression := _REGRESSION.fullmatch(str(label)):
        method = "mean-square"
        implied = {name: float(text) for name, text in regression.groupdict().items() if text}
    elif one_space := _ONE_SPACE.fullmatch(str(label)):
        method = "one-space"
        implied = {"dimension": int(one_space["dimension"])}
    for name, value in implied.items():
        given = options.get(name, value)
        if given not in (value, getattr(_DEFAULTS, name)):
            raise InputError(f"the method {label!r} has {name} {value:g}, but {name}={given!r}")
    return method, options | implied


def unused_options(settings: Settings, parametric: bool, sensors_known: bool) -> list[str]:
    """A warning for each option that differs from its default and yet changes nothing."""
    method = settings.method
    local_worst_case = method == "piecewise" and settings.local == "worst-case"
    solves_minimax = method in ("auto", "worst-case") or local_worst_case
    has_rank = method not in ("minimum-norm", "inversion")
    has_one_space = method == "one-space" or (method == "auto" and sensors_known)
    has_basis = has_one_space or (has_rank and settings.rank is not None)

    for_worst_case = "it is for the worst-case map"
    # Whether each option is used, and if not, why.
    uses = {
        "solver": (solves_minimax, for_worst_case),
        "tol": (solves_minimax, for_worst_case),
        "max_iter": (solves_minimax, for_worst_case),
        "time_limit": (solves_minimax or parametric, for_worst_case),
        "rank": (has_rank, "this map does not come from a reduced basis"),
        "basis": (has_basis, "it is for one-space, or for the vectors that `rank` keeps"),
    }
    unused = {
        name: reason
        for name, (used, reason) in uses.items()
        if not used and getattr(settings, name) != getattr(_DEFAULTS, name)
    }
    if settings.noise is not None and settings.noise.radius is not None and not solves_minimax:
        unused["noise_radius"] = "it sizes the noise set of the worst-case map, and of an audit"
    return [f"{name} has no effect on {method}: {reason}" for name, reason in unused.items()]
