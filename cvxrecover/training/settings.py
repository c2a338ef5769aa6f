"""The options of `fit` that are common to the methods. Each method declares its own beside them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from cvxrecover._checks import one_of, positive_number, whole_number
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover._records import NOT_STORED, record
from cvxrecover.sensors.noise import Noise
from cvxrecover.spaces.bases import KINDS
from cvxrecover.training.splits import SPLITS

# The gaps to which the many min-max problems inside a validation are solved.
_INNER_TOLERANCE = 1e-4
_INNER_TOLERANCE_WITH_NOISE = 2e-2


@record("settings")
@dataclass(frozen=True, eq=False)
class Settings:
    """`fit` documents the stored fields. The others belong to one call.

    Attributes:
        fastest: Use the fastest solver that can do the job, whichever `solver` names.
        started: When `fit` was called, by `time.perf_counter`. `time_limit` counts from then.
    """

    noise: Noise | None = None
    model_error: float = 0.0
    solver: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    rank: int | None = None
    basis: str = "pod"
    split: str = "random"
    seed: int = 0
    progress: Callable[[str], None] | None = field(default=None, metadata=NOT_STORED)
    communicator: Communicator = field(default=ALONE, metadata=NOT_STORED)
    fastest: bool = field(default=False, metadata=NOT_STORED)
    started: float | None = field(default=None, metadata=NOT_STORED)

    def checked(self) -> "Settings":
        """These settings, if a user may give them."""
        one_of(self.basis, "basis", KINDS)
        one_of(self.split, "split", SPLITS)
        for name in ("max_iter", "rank"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        for name in ("tol", "time_limit"):
            if getattr(self, name) is not None:
                positive_number(getattr(self, name), name)
        positive_number(self.model_error, "model_error", or_zero=True)
        whole_number(self.seed, "seed", least=0)
        return self

    @property
    def perturbed(self) -> bool:
        """Whether readings may differ from those of a snapshot, by noise or by model error."""
        return self.noise is not None or self.model_error > 0

    @property
    def clock_start(self) -> float:
        """The moment from which `time_limit` counts: the start of `fit`, or else now."""
        return time.perf_counter() if self.started is None else self.started

    def tell(self, text: str) -> None:
        """Report progress."""
        if self.progress is not None:
            self.progress(text)

    def inner(self) -> "Settings":
        """For the many fits inside a validation: the fastest solver, at a looser tolerance."""
        return replace(
            self,
            fastest=True,
            tol=_INNER_TOLERANCE_WITH_NOISE if self.perturbed else _INNER_TOLERANCE,
            max_iter=None,
            time_limit=None,
            progress=None,
            communicator=ALONE,
        )

    def after_fit(self) -> "Settings":
        """Without what belongs to the call of `fit`, for the work that a model does later."""
        return replace(self, progress=None, communicator=ALONE, started=None)
