"""What a method is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from cvxrecover._records import record
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, Map
from cvxrecover.training.settings import Settings
from cvxrecover.validation.calibration import Calibration

# Groups of the options in `Settings` that a method may or may not use.
MINIMAX_OPTIONS = frozenset({"solver", "tol", "max_iter", "time_limit", "noise_radius"})
RANK_OPTIONS = frozenset({"rank"})

# A topic and its sentence, in the summary.
Line = tuple[str, str]


@record("fit")
@dataclass(frozen=True, eq=False)
class FitResult:
    """A trained map, with what is known of it.

    Attributes:
        map: From readings to coordinates.
        method: Its label, which `fit` accepts as a method. Under "auto", that of the map chosen.
        certificate: If the method proves or searches for its largest error.
        details: The method's own figures: numbers, text, arrays, tuples and dictionaries.
        calibration: Its held-out errors, if the method has cross-validated itself anyway.
        caveats: Warnings, which `fit` issues and the summary repeats.
    """

    map: Map
    method: str
    certificate: Certificate | None = None
    details: dict[str, Any] = field(default_factory=dict)
    calibration: Calibration | None = None
    caveats: tuple[str, ...] = ()

    @property
    def affine_map(self) -> AffineMap:
        """The map of a method that always gives an affine one."""
        assert isinstance(self.map, AffineMap)
        return self.map


@dataclass(frozen=True)
class Method(ABC):
    """A way to train a map. The fields of a subclass are its own options, each with a default.

    A subclass needs a `name`, a `description` and `fit`, and checks its options in
    `__post_init__`. Once it is in the registry, validation, bounds, missing sensors, saving, the
    report and the command line all work for it.
    """

    name: ClassVar[str]
    # One line for the command's help.
    description: ClassVar[str]
    # Whether it needs the sensors' functionals, and not only their readings.
    needs_sensors: ClassVar[bool] = False
    # Whether it needs a `ParametricSystem` in place of snapshots.
    needs_system: ClassVar[bool] = False
    # Whether, on a parametric problem, it searches the range for its largest error.
    searches: ClassVar[bool] = False
    takes_model_error: ClassVar[bool] = False
    # Whether it fits fields to readings, and so interpolates if there are too few snapshots.
    regresses: ClassVar[bool] = True
    # Whether it takes far longer than least squares.
    slow: ClassVar[bool] = False

    @abstractmethod
    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        """Train on `data`, whose readings are free of the noise in `settings`."""

    def train(self, data: ReducedData, settings: Settings) -> tuple[ReducedData, FitResult]:
        """`fit`, and the snapshots that decide it. A method that adds snapshots overrides this."""
        return data, self.fit(data, settings)

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        """Which of `MINIMAX_OPTIONS`, "rank" and "basis" have an effect. `fit` warns of others."""
        return frozenset()

    def check(self, settings: Settings) -> None:  # noqa: B027  (most methods take any settings)
        """Refuse settings that conflict with this method's own options."""

    def for_fewer_sensors(self, data: ReducedData, settings: Settings) -> "Method":
        """The method with options that still work when `data` lacks some of the sensors."""
        return self

    @property
    def gain_limit(self) -> float | None:
        """The bound on the map's gain that the options ask for, if any."""
        return None

    @property
    def least_basis_size(self) -> int:
        """The number of basis vectors that the options ask for."""
        return 0

    @classmethod
    def implied_options(cls, word: str) -> dict[str, object] | None:
        """The options that the first word of a label implies; None if it is another method's."""
        return {} if word == cls.name else None

    @classmethod
    def option_named(cls, word: str) -> str:
        """The option that a word of a label stands for."""
        return word

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        """The `details` of a result, in words."""
        return []
