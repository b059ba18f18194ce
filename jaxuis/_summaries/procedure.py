"""What `estimate` and `evidence` share: from a pilot, through trials, to the run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import Estimate, PyTree
from jaxuis._jax import checks
from jaxuis._runs import chunks
from jaxuis._summaries.pilot import Pilot
from jaxuis._summaries.planning import (
    MIN_REPLICATES,
    TYPICAL_BLOCKS,
    Plan,
    Request,
    choose_plan,
)
from jaxuis._summaries.streaming import stream
from jaxuis._summaries.summary import Summary


@dataclasses.dataclass(frozen=True)
class Procedure:
    """The user's options, which `estimate` describes."""

    num_replicates: int | None
    tolerance: PyTree
    num_particles: int | None
    quasi_random: bool
    max_cost: float
    devices: Sequence[Any] | None
    progress: bool | None

    def __post_init__(self) -> None:
        if self.num_replicates is not None and self.tolerance is not None:
            raise TypeError("Give either num_replicates or tolerance, and not both.")
        if self.tolerance is not None and not np.all(flat(self.tolerance) > 0):
            raise ValueError(f"tolerance must be positive, but it is {self.tolerance}.")
        for name in ("num_replicates", "num_particles"):
            if getattr(self, name) is not None:
                checks.check_count(name, getattr(self, name))

    @property
    def max_block_cost(self) -> float:
        """The costliest block with which the run would still fit in its budget."""
        blocks = TYPICAL_BLOCKS * (self.num_replicates or MIN_REPLICATES)
        return self.max_cost / (2 * blocks)

    def carry_out(
        self,
        trial_key: Array,
        run_key: Array,
        estimator: Callable[[Array, Plan], Estimate],
        proposal: Any,
        pilot: Pilot,
        goal: np.ndarray,
    ) -> Summary:
        """Plan and make a run that reaches the squared standard errors in `goal`."""
        is_open = self.num_replicates is None and self.tolerance is None
        notes = list(pilot.warnings)
        trials: list[Summary] = []

        def try_out(plan: Plan) -> Summary:
            key = jax.random.fold_in(trial_key, len(trials))
            trials.append(self._run(key, estimator, plan))
            return trials[-1]

        request = Request(
            goal,
            self.num_replicates,
            self.num_particles,
            self.max_cost,
            is_brief=is_open and bool(pilot.weights.warnings),
            may_convert=self.quasi_random,
        )
        plan = choose_plan(request, pilot, proposal, try_out)
        if plan.cost > self.max_cost:
            shortfall = (
                f"This needs about {plan.cost:.2g} weight evaluations, but max_cost "
                f"is {self.max_cost:.2g}. Ask for less precision, improve the proposal "
                "with proposals.fit or proposals.annealed, or raise max_cost."
            )
            affordable = int(0.8 * self.max_cost / plan.mean_cost)
            if not is_open or affordable < 2:
                raise RuntimeError(" ".join([shortfall, *notes]))
            plan = plan._replace(num_replicates=affordable)
            notes.append(
                f"The run was kept short of the default precision. {shortfall}"
            )

        summary = self._run(run_key, estimator, plan)
        is_missed = np.any(flat(summary.standard_error) ** 2 > goal)
        if self.tolerance is not None and is_missed:
            notes.append(
                "The standard error missed the tolerance, because the pilot "
                "underestimated the variance. Run again with a new key and a smaller "
                "tolerance."
            )
        return dataclasses.replace(
            summary,
            _notes=(*notes, *summary._notes),
            num_particles=plan.num_particles,
            weights=pilot.weights,
            pilot_cost=round(pilot.cost + sum(trial.cost for trial in trials)),
            is_quasi_random=plan.is_quasi_random,
        )

    def _run(
        self, key: Array, estimator: Callable[[Array, Plan], Estimate], plan: Plan
    ) -> Summary:
        def one(key: Array) -> Estimate:
            return estimator(key, plan)

        # Short runs share one chunk size, and so one compiled program.
        size = plan.num_replicates
        max_chunk = MIN_REPLICATES if size <= 64 * MIN_REPLICATES else size
        job = chunks.plan(one, key, size, (), 0, None, self.devices, max_chunk)
        return stream(job, self.progress, self.max_cost)


def flat(tree: PyTree) -> np.ndarray:
    """All the leaves as one vector."""
    return np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float
    )
