"""Choose the proposal for the whole posterior, and check it."""

import threading
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._engine.pilot import PILOT_BLOCKS
from jaxuis._engine.plan import are_hopeless
from jaxuis._folds import sources
from jaxuis._folds.model import Folds
from jaxuis._folds.options import Options
from jaxuis._folds.ratios import Ratios
from jaxuis._folds.shared_run import Pilot, run_pilot
from jaxuis._many.job import Shards
from jaxuis._summaries.reasons import Reason

# Two estimates of log Z are of the same mass if they differ by less than `_SAME_MASS`
# plus `_SURE` standard errors.
_SAME_MASS, _SURE = 0.02, 5


class Whole(NamedTuple):
    """The proposal, its pilot, and its fault if it has one.

    Attributes:
        rounding: How far float32 moves log Z, and so the sum of the folds' terms.
        is_searched: Whether the engine finds all of the mass that the proposal has.
    """

    ratios: Ratios
    pilot: Pilot
    reason: Reason
    rounding: float
    is_searched: bool


def explore(key: Array, shards: Shards, folds: Folds, options: Options) -> Whole:
    """The engine searches even if there is a proposal, which may have missed a mode."""
    keys, number = jax.random.split(key, 3), len(shards.groups) - 1
    (task,) = shards.tasks(keys[0], lambda shard: shard, chosen=np.array([number]))
    shard = task(threading.Event())
    # The shared run has its own budget.
    model = shards.model
    goal = options.for_log_z(options.goal)._replace(max_cost=np.inf)
    # Without one fold, a mode that is now very light may matter. So each gets a
    # component, unless that leads to a fault.
    for keeps_light in (True, False):
        trial = next(shard.trials(model.start, goal, keeps_light=keeps_light))
        prepared = trial.prepared
        origin, own, plan = trial.fetch((prepared.adapted.origin, *prepared[1:3]))
        if not (reason := Reason(plan.reason.item())):
            break
    has_no_start = reason in (Reason.NO_START, Reason.IMPROPER)
    if has_no_start or (are_hopeless(reason) and options.proposal is None):
        raise ValueError(
            f'The whole posterior has the fault "{reason.label}". {reason.advice}'
        )

    rounding = shard.rounding(trial, np.array([[options.goal]]))
    moved = rounding.error.item()
    swamped = Reason(rounding.is_swamped.item() * Reason.ROUNDING)
    if options.proposal is not None:
        item = shards.groups.example(1, number)
        source = sources.of_user(keys[1], model, item, options.proposal)
        ratios = Ratios(keys[1], folds, model, source)
        pilot = run_pilot(keys[1], ratios)
        gap = origin.log_z.item() + own.log_z.item() - pilot.log_z
        noise = np.sqrt(pilot.log_z_error**2 + 2 * own.variance.item() / PILOT_BLOCKS)
        allowed = _SAME_MASS + _SURE * noise
        fault = swamped or pilot.reason or Reason((gap > allowed) * Reason.MANY_MODES)
        if reason or not (fault or source.warnings):
            return Whole(ratios, pilot, fault, moved, not gap < -allowed)
        if gap < -allowed:  # the user's has seen more, so ours is no remedy
            return Whole(ratios, pilot, fault, moved, False)
    ratios = Ratios(keys[2], folds, model, sources.of_engine(keys[2], shard, trial))
    pilot = run_pilot(keys[2], ratios)
    return Whole(ratios, pilot, swamped or reason or pilot.reason, moved, True)
