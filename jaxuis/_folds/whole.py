"""Choose the proposal for the whole posterior, and check it."""

import threading
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._folds import sources
from jaxuis._folds.options import Options
from jaxuis._folds.ratios import Ratios
from jaxuis._folds.shared_run import Pilot, run_pilot
from jaxuis._folds.sources import Source
from jaxuis._many.job import Waves
from jaxuis._many.pilot import PILOT_BLOCKS
from jaxuis._many.procedure import HOPELESS, make_plans
from jaxuis._many.rounding import measure_rounding
from jaxuis._summaries.reasons import Reason

# Two estimates of log Z are of the same mass within this, and so many standard errors.
_SAME_MASS, _SURE = 0.02, 5


class Whole(NamedTuple):
    """The proposal, its pilot, and its fault if it has one.

    Attributes:
        rounding: How far float32 moves log Z, and so the sum of the folds' terms.
        is_searched: Whether the engine finds all of the mass that the proposal has.
    """

    source: Source
    pilot: Pilot
    reason: Reason
    rounding: float
    is_searched: bool


def explore(key: Array, waves: Waves, ratios: Ratios, options: Options) -> Whole:
    """The engine searches even if there is a proposal, which may have missed a mode."""
    keys, number = jax.random.split(key, 3), len(waves.groups) - 1
    (task,) = waves.tasks(keys[0], lambda wave: wave, chosen=np.array([number]))
    wave = task(threading.Event())
    plans, reasons = make_plans(wave, options.request(waves.model.start, options.goal))
    reason = Reason((plans[0].reasons if plans else reasons)[0])
    if not plans or (reason in HOPELESS and options.proposal is None):
        raise ValueError(
            f'The whole posterior has the fault "{reason.label}". {reason.advice}'
        )

    (plan,) = plans
    rounding = measure_rounding(wave, plan.proposals, np.array([[options.goal]]))
    moved, swamped = (
        rounding.error.item(),
        Reason(rounding.is_swamped.item() * Reason.ROUNDING),
    )
    if options.proposal is not None:
        item = waves.groups.example(1, number)
        source = sources.of_user(keys[1], waves.model, item, options.proposal)
        pilot = run_pilot(keys[1], source, ratios)
        gap = plan.pilot.log_z.item() - pilot.log_z
        noise = np.sqrt(
            pilot.log_z_error**2 + 2 * plan.pilot.variance.item() / PILOT_BLOCKS
        )
        allowed = _SAME_MASS + _SURE * noise
        fault = swamped or pilot.reason or Reason((gap > allowed) * Reason.MANY_MODES)
        if reason or not (fault or source.warnings):
            return Whole(source, pilot, fault, moved, not gap < -allowed)
        if gap < -allowed:  # the user's has seen more, so ours is no remedy
            return Whole(source, pilot, fault, moved, False)
    source = sources.of_engine(wave, plan.proposals)
    pilot = run_pilot(keys[2], source, ratios)
    return Whole(source, pilot, swamped or reason or pilot.reason, moved, True)
