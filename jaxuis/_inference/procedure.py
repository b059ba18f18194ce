"""What `estimate` and `evidence` share: from a pilot, through trials, to the run."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import (
    AnyProposal,
    Estimate,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._engine.plan import TYPICAL_BLOCKS
from jaxuis._estimators.coupling import mean_of_f
from jaxuis._estimators.log_normalizer import log_z
from jaxuis._inference import remedies
from jaxuis._inference.far_tail import far_tail_warning
from jaxuis._inference.integers import check_integers
from jaxuis._inference.pilot import Pilot, Problem, run_pilot
from jaxuis._inference.planning import (
    MIN_REPLICATES,
    Plan,
    Request,
    choose_plan,
)
from jaxuis._inference.rounding import rounding_warning
from jaxuis._jax import checks
from jaxuis._jax.compiling import fingerprint
from jaxuis._jax.keys import host_generator, side_key
from jaxuis._jax.layout import as_vector
from jaxuis._jax.trees import clone_keys
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS
from jaxuis._runs import chunks
from jaxuis._summaries.streaming import stream
from jaxuis._summaries.summary import Summary


class Quantity(NamedTuple):
    """What is to be estimated.

    Attributes:
        f: The function whose mean it is, less `offset`; None for log Z.
        offset: Added on the host, in float64, so that no digit is lost to its size.
        goal: The squared standard error to reach, for each coordinate.
        variance: N times that of SNIS, for each coordinate.
        finish: Takes off any coordinates beyond the pilot's, after the run.
    """

    log_density: LogDensity
    f: TestFunction | None
    offset: Any
    goal: np.ndarray
    variance: np.ndarray
    finish: Callable[[Summary], Summary] = lambda summary: summary

    @property
    def is_log_z(self) -> bool:
        return self.f is None

    def replicates(self, key: Array, plan: Plan) -> "_Replicates":
        estimator = log_z if self.is_log_z else mean_of_f
        problem = self.log_density, plan.proposal, self.f
        sampler, key = prepare(key, *problem, plan.num_particles)

        def one(key: Array, sampler: Sampler) -> Estimate:
            return estimator(sampler, key, limits=Limits(MAX_STEPS, MAX_REDRAWS))

        code = fingerprint(Sampler.block, sampler, key)
        return _Replicates(one, sampler, code and (estimator, sampler.cost, code))


class _Replicates(NamedTuple):
    """`one(key, sampler)` is a replicate, and `identity` tells all of its code."""

    one: Callable[[Array, Sampler], Estimate]
    sampler: Sampler
    identity: Hashable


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
        if self.tolerance is not None:
            check_tolerance(self.tolerance)
        for name in ("num_replicates", "num_particles"):
            if getattr(self, name) is not None:
                checks.check_count(name, getattr(self, name))

    @property
    def max_block_cost(self) -> float:
        """The costliest block with which the run would still fit in its budget."""
        blocks = TYPICAL_BLOCKS * (self.num_replicates or MIN_REPLICATES)
        return self.max_cost / (2 * blocks)

    def pilot(self, key: Array, problem: Problem, needs_normalised: bool) -> Pilot:
        """The pilot, of a better proposal if this one has a fault that can be cured."""

        def pilot_of(key: Array, proposal: AnyProposal) -> Pilot:
            given = problem._replace(proposal=proposal)
            sizes = self.num_particles, self.max_block_cost
            return run_pilot(key, *given, *sizes, needs_normalised)

        def apply(pilot: Pilot, remedy: remedies.Remedy, number: int) -> Pilot:
            cost = pilot.cost + remedy.cost
            if remedy.proposal:
                pilot = pilot_of(side_key(key, number), remedy.proposal)
                cost += pilot.cost
            return pilot._replace(
                cost=cost, warnings=(*remedy.warnings, *pilot.warnings)
            )

        pilot, rng = pilot_of(clone_keys(key), problem.proposal), host_generator(key, 1)
        about_integers = check_integers(pilot)
        pilot = apply(
            pilot, remedies.for_missed_modes(rng, pilot, self.quasi_random), 1
        )
        if self.quasi_random and self.num_replicates is None:
            pilot = apply(
                pilot, remedies.for_rare_weights(rng, pilot, self.max_cost), 2
            )
        return pilot._replace(warnings=(*about_integers, *pilot.warnings))

    def run(
        self, trial_key: Array, run_key: Array, quantity: Quantity, pilot: Pilot
    ) -> Summary:
        """Plan and make a run that reaches the quantity's goal."""
        is_open = self.num_replicates is None and self.tolerance is None
        goal, rng = quantity.goal, host_generator(trial_key, 1)
        size = len(pilot.centre)
        notes: list[str] = []
        trials: list[Summary] = []
        traced: dict[Hashable, _Replicates] = {}

        def summarize(key: Array, plan: Plan) -> Summary:
            kind = plan.is_quasi_random, plan.num_particles
            if kind not in traced:
                traced[kind] = quantity.replicates(clone_keys(key), plan)
            job = self._job(key, traced[kind], plan.num_replicates)
            return stream(job, self.progress, self.max_cost, quantity.offset)

        def try_out(plan: Plan) -> Summary:
            trials.append(summarize(jax.random.fold_in(trial_key, len(trials)), plan))
            return trials[-1]

        def pilot_warnings(standard_error: np.ndarray) -> list[str]:
            """The pilot's, after any about rounding, which may be their cause."""
            rounding = rounding_warning(rng, pilot, standard_error, quantity.is_log_z)
            excused = pilot.about_log_prob if rounding else ()
            return [*rounding, *(x for x in pilot.warnings if x not in excused)]

        request = Request(
            goal,
            quantity.variance,
            self.num_replicates,
            self.num_particles,
            self.max_cost,
            is_brief=is_open and bool(pilot.weights.warnings),
            may_convert=self.quasi_random,
        )
        plan = choose_plan(request, pilot, pilot.problem.proposal, try_out)
        if plan.cost > self.max_cost:
            shortfall = (
                f"This needs about {plan.cost:.2g} weight evaluations, but max_cost "
                f"is {self.max_cost:.2g}. Ask for less precision, improve the proposal "
                "with proposals.fit or proposals.annealed, or raise max_cost."
            )
            affordable = int(0.8 * self.max_cost / plan.mean_cost)
            if not is_open or affordable < 2:
                raise RuntimeError(
                    " ".join([shortfall, *pilot_warnings(np.sqrt(goal[:size]))])
                )
            plan = plan._replace(num_replicates=affordable)
            notes.append(
                f"The run was kept short of the default precision. {shortfall}"
            )

        summary = quantity.finish(summarize(run_key, plan))
        is_missed = np.any(as_vector(summary.standard_error) ** 2 > goal[:size])
        if self.tolerance is not None and is_missed:
            notes.append(
                "The standard error missed the tolerance, because the pilot "
                "underestimated the variance. Run again with a new key and a smaller "
                "tolerance."
            )
        return dataclasses.replace(
            summary,
            _notes=(
                *pilot_warnings(as_vector(summary.standard_error)),
                *far_tail_warning(pilot, summary, quantity.is_log_z),
                *notes,
                *summary._notes,
            ),
            num_particles=plan.num_particles,
            weights=pilot.weights,
            pilot_cost=round(pilot.cost + sum(trial.cost for trial in trials)),
            is_quasi_random=plan.is_quasi_random,
        )

    def _job(self, key: Array, replicates: _Replicates, size: int) -> chunks.Job:
        one, sampler, identity = replicates
        # Short runs share one chunk size, and so one compiled program.
        max_chunk = MIN_REPLICATES if size <= 64 * MIN_REPLICATES else size
        return chunks.plan(
            one,
            key,
            size,
            (sampler,),
            devices=self.devices,
            max_chunk=max_chunk,
            identity=identity,
        )


def check_tolerance(tolerance: PyTree) -> None:
    if not np.all(as_vector(tolerance) > 0):
        raise ValueError(f"tolerance must be positive, but it is {tolerance}.")


def near_zero(pilot: Pilot) -> tuple[LogDensity, float]:
    """The density less about log Z, and that number: floats are finest near zero."""
    log_density = pilot.problem.log_density
    if pilot.num_particles:  # a sampler may know its own density, and weighs by itself
        return log_density, 0.0
    offset = jnp.asarray(pilot.log_z, pilot.log_weights.dtype)
    return lambda particle: log_density(particle) - offset, float(offset)
