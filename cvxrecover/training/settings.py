"""How a map is to be trained."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from cvxrecover._checks import one_of, positive_number, whole_number
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.sensors.noise import Noise
from cvxrecover.solvers.choice import FASTEST
from cvxrecover.spaces.bases import KINDS

METHODS = (
    "auto",
    "worst-case",
    "mean-square",
    "one-space",
    "minimum-norm",
    "kernel",
    "piecewise",
    "inversion",
)
SPLITS = ("random", "block", "group")
# An option that a method would ignore is refused instead.
_ONLY_FOR = {
    "model_error": ("auto", "worst-case"),
    "max_gain": ("worst-case",),
    "dimension": ("one-space",),
    "centred": ("one-space",),
    "power": ("mean-square",),
    "ridge": ("mean-square",),
    "regions": ("piecewise",),
    "local": ("piecewise",),
}


@record("settings")
@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `fit`, which documents them."""

    method: str = "auto"
    noise: Noise | None = None
    solver: str = "auto"
    model_error: float = 0.0
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    max_gain: float | None = None
    rank: int | None = None
    basis: str = "pod"
    dimension: int | None = None
    centred: bool = True
    power: float = 2.0
    ridge: float = 0.0
    regions: int | None = None
    local: str = "mean-square"
    split: str = "random"
    seed: int = 0
    progress: Callable[[str], None] | None = field(default=None, metadata={"stored": False})
    communicator: Communicator = field(default=ALONE, metadata={"stored": False})
    # When `fit` was called, by `time.perf_counter`, so that `time_limit` counts all of its work.
    started: float | None = field(default=None, metadata={"stored": False})

    @classmethod
    def checked(cls, **options: Any) -> "Settings":
        defaults = {f.name: f.default for f in fields(cls)}
        for name in options.keys() - defaults.keys():
            raise InputError(f"unknown option {name!r}; see help(cvxrecover.fit)")
        settings = cls(**options)
        one_of(settings.method, "method", METHODS)
        one_of(settings.basis, "basis", KINDS)
        one_of(settings.split, "split", SPLITS)
        one_of(settings.local, "local method", ("mean-square", "worst-case"))
        for name, least in {"max_iter": 1, "rank": 1, "dimension": 0, "regions": 1}.items():
            if getattr(settings, name) is not None:
                whole_number(getattr(settings, name), name, least)
        for name in ("tol", "time_limit", "max_gain"):
            if getattr(settings, name) is not None:
                positive_number(getattr(settings, name), name)
        for name in ("model_error", "ridge"):
            positive_number(getattr(settings, name), name, or_zero=True)
        whole_number(settings.seed, "seed", 0)
        if positive_number(settings.power, "power") < 2:
            raise InputError(f"power must be at least 2, not {settings.power}")
        for name, methods in _ONLY_FOR.items():
            if getattr(settings, name) != defaults[name] and settings.method not in methods:
                raise InputError(
                    f"{name} is an option of {' and '.join(methods)}, not of {settings.method}"
                )
        return settings

    def with_noise(self, noise: Noise | None) -> "Settings":
        settings = replace(self, noise=noise)
        if self.max_gain is not None and settings.perturbed:
            raise InputError("max_gain and noise or model_error each tame the map; give one only")
        return settings

    @property
    def perturbed(self) -> bool:
        return self.noise is not None or self.model_error > 0

    @property
    def clock_start(self) -> float:
        """The moment from which `time_limit` counts: the start of `fit`, or else now."""
        return time.perf_counter() if self.started is None else self.started

    def tell(self, text: str) -> None:
        if self.progress is not None:
            self.progress(text)

    def inner(self, **changes: Any) -> "Settings":
        """For the many fits inside a validation: the fastest solver, at a looser tolerance."""
        quick: dict[str, Any] = {
            "solver": FASTEST if self.max_gain is None else self.solver,
            "tol": 2e-2 if self.perturbed else 1e-4,
            "max_iter": None,
            "time_limit": None,
            "progress": None,
            "communicator": ALONE,
        }
        return replace(self, **(quick | changes))
