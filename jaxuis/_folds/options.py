"""The user's options, which `leave_one_out` describes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxuis._blocks.records import AnyProposal
from jaxuis._engine.plan import Goal
from jaxuis._jax import checks
from jaxuis._many.job import MAX_COST

MAX_HARD_FOLDS = 1000  # each is an integral of its own, so this bounds the time


@dataclasses.dataclass(frozen=True)
class Options:
    tolerance: float = 0.1
    proposal: AnyProposal | None = None
    max_cost: float = MAX_COST
    max_hard_folds: int = MAX_HARD_FOLDS
    fence: bool | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        checks.check_positive("tolerance", self.tolerance)
        checks.check_positive("max_cost", self.max_cost)
        checks.check_count("max_hard_folds", self.max_hard_folds, minimum=0)

    @property
    def goal(self) -> float:
        """For each of three errors: the shared run's, the hard folds', and log Z's."""
        return 0.5 * self.tolerance

    def for_log_z(self, error: float) -> Goal:
        return Goal(np.array([error]), np.zeros(1, bool), self.max_cost)
