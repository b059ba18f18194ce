"""The whole standard error and the verdict, from a few numbers about a finished run.

It works in NumPy or JAX, and for many problems on a first axis.
"""

from typing import Any, NamedTuple

from jaxuis._engine.adapt import Origin
from jaxuis._engine.pilot import Pilot, varies
from jaxuis._engine.plan import Goal, Plan
from jaxuis._engine.run import Runs
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis._summaries.summary import is_dominated
from jaxuis.diagnostics._meetings import are_slow
from jaxuis.diagnostics._rounding import Rounding
from jaxuis.proposals._search.problem import Form

# An error that rests on one replicate is itself very uncertain, so it is doubled.
_OUTLIER_MARGIN = 2


class Answers(NamedTuple):
    """In the user's own units."""

    mean: Any
    error: Any
    deviation: Any
    reason: Any


def monte_carlo_error(plan: Plan, runs: Runs) -> Any:
    is_outlying = is_dominated(runs.kurtosis, plan.num_replicates[..., None])
    return runs.standard_error * (1 + (_OUTLIER_MARGIN - 1) * is_outlying)


def conclude(
    form: Form,
    origin: Origin,
    pilot: Pilot,
    plan: Plan,
    runs: Runs,
    rounding: Rounding,
    goal: Goal,
) -> Answers:
    xp = runs.mean.__array_namespace__()
    centre = form.answers(origin.centre, origin.log_z)
    unit = form.answers(origin.unit, 1)
    # A large weight inflates the run's estimate of f's spread, along with its error.
    lesser = xp.minimum(pilot.deviation, runs.deviation)
    deviation = xp.where(pilot.varies, lesser, runs.deviation)
    is_random = pilot.varies | varies(form, origin, runs.mean, deviation)

    # Rounding and a far tail move all replicates alike, and so are not in their spread.
    error, rounded = (
        monte_carlo_error(plan, runs),
        rounding.error**2 + rounding.noise**2,
    )
    variance = error**2 + plan.unreached**2 + rounded
    is_imprecise = variance > goal.variance(unit, deviation, is_random)
    is_rounded = rounding.is_swamped | is_imprecise & (rounded > variance / 2)
    mean, was_run = centre + unit * runs.mean, plan.num_replicates > 0
    reason = first_of(
        (is_rounded.any(axis=-1) & was_run) * Reason.ROUNDING,
        plan.reason,
        runs.reason,
        are_slow(runs.long_meetings) * Reason.SLOW_CHAINS,
        is_unseen(mean, error, goal.is_event).any(axis=-1) * Reason.UNSEEN_EVENT,
        (is_imprecise | xp.isnan(variance) & ~xp.isnan(error)).any(axis=-1)
        * Reason.IMPRECISE,
    )
    return Answers(mean, unit * xp.sqrt(variance), unit * runs.deviation, reason)


def is_unseen(mean: Any, error: Any, is_event: Any) -> Any:
    """An event that no particle met comes out as 0 ± 0, however likely it is."""
    is_zero, is_one = ((mean == value) & (error == 0) for value in (0, 1))
    # Zeros among other numbers are usually structural, as in a Cholesky factor.
    return (is_zero | is_one) & is_event | is_zero.all(axis=-1, keepdims=True)
