"""Sort the folds, give each kind its run, and add up."""

import jax
import numpy as np
from jax import Array

from jaxuis._folds.hard import solve_hard
from jaxuis._folds.model import Folds
from jaxuis._folds.options import Options
from jaxuis._folds.shared_run import run_easy_folds
from jaxuis._folds.whole import explore
from jaxuis._jax import checks
from jaxuis._many.job import Shards
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.reasons import Reason

# Hard folds are few, so a tile holds only this many.
_HARD_AT_ONCE = 4

_WHOLE = (
    'The whole posterior has the fault "{0.label}", so no fold can be trusted. '
    "{0.advice} A proposal that was made so, or from NUTS's draws, can be passed here."
)
_IMPRECISE = (
    "The Monte Carlo error of the total is {:.2g}, which is above the tolerance. Raise "
    "max_cost or tolerance, or pass a better proposal."
)
_ROUNDING = "float32 moves the total by {:.2g}. " + Reason.ROUNDING.advice


@np.errstate(all="ignore")
def cross_validate(key: Array, folds: Folds, options: Options) -> CrossValidation:
    keys = jax.random.split(checks.check_key(key), 3)
    with jax.set_mesh(None):
        model, problems = folds.problems()
        shards = Shards(model, problems, options.fence, options.devices, _HARD_AT_ONCE)
        whole = explore(keys[0], shards, folds, options)
        # A posterior with a fault gets only a brief run.
        budget = 0 if whole.reason else options.max_cost
        run = run_easy_folds(keys[1], whole.ratios, whole.pilot, options.goal, budget)
        fault = whole.reason or run.reason
        is_hard = ~run.is_easy
        is_solved = is_hard & (np.cumsum(is_hard, axis=1) <= options.max_hard_folds)
        is_solved &= whole.is_searched and not fault
        solved = solve_hard(keys[2], shards, whole.pilot.centre, is_solved, options)

    unsolved = Reason.OVER_BUDGET if whole.is_searched else Reason.MANY_MODES
    reasons = np.where(is_hard & ~is_solved, unsolved, solved.reasons)
    reasons = np.where(fault, fault, np.where(reasons[0], *reasons)).astype(np.uint8)
    changes, is_own = np.where(is_solved, solved.changes, run.changes), is_solved[0]
    errors = np.hypot(solved.errors[0], solved.common_error)
    errors = np.where(is_own, errors, np.sqrt(run.variances))
    parts = [run.variance_of_total(~is_own) ** 0.5, *solved.errors[0, is_own]]
    parts += [is_own.sum() * solved.common_error if is_own.any() else 0, whole.rounding]
    error = float(np.linalg.norm(parts))

    notes = [*whole.ratios.source.warnings, *[_WHOLE.format(fault)] * bool(fault)]
    if not (reasons.any() or error <= options.tolerance):
        is_rounded = abs(whole.rounding) > error / 2
        notes.append(
            _ROUNDING.format(whole.rounding) if is_rounded else _IMPRECISE.format(error)
        )
    labels, names = folds.groups.labels, folds.groups.sorting.names
    return CrossValidation(
        *(labels, -changes[0], errors, error, float(changes.sum()), is_hard[0]),
        *(folds.num_missing, reasons, tuple(notes), bool(fault)),
        *(names, folds.groups.digests()),
    )
