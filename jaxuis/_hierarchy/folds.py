"""Leave-one-group-out: a group's score is log Z, less log Z without it.

Leaving a group out only removes its Ẑ from the weights. So the run's own draws serve,
unless the group moves the posterior far. Such a hard fold gets a proposal of its own.
"""

import numpy as np

from jaxuis._blocks.weights import shares_and_log_mean
from jaxuis._engine import plan
from jaxuis._hierarchy.program import BATCH
from jaxuis._hierarchy.run import Run
from jaxuis._hierarchy.target import Target
from jaxuis._hierarchy.tuning import Tuned, draw_batch, tune
from jaxuis._inference.far_tail import LEEWAY
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.reasons import Reason
from jaxuis.diagnostics import check_weights

# An easy fold keeps this share of the effective draws, and at least so many draws make
# up the variance of its weights.
_LEAST_SHARE, _LEAST_IN_VARIANCE = 0.2, 30
_TOLERANCE = 0.1  # of the total, as for `leave_one_out`
_MOST_BATCHES = 32  # for a hard fold; this bounds the time
_IMPRECISE = "The Monte Carlo error of the total is {:.2g}, which is large."


def leave_out_each(
    target: Target, tuned: Tuned, run: Run, fault: str, max_hard_folds: int
) -> CrossValidation:
    """`fault` is any warning about the whole posterior, which spoils every fold."""
    blocks, origin, groups = run.blocks, run.origin, target.compiled.shards.groups
    count = 2 * len(run.plain.starts)  # later blocks were drawn because of earlier ones
    weights = np.exp(blocks.log_weights[:count])
    whole, folds = weights.mean(axis=1), blocks.folds[:count, 0]
    first, second, fourth = blocks.folds[:count].mean(axis=0)
    is_hard = ~(
        first**2 / second > _LEAST_SHARE * whole.mean() ** 2 / np.mean(weights**2)
    )
    # A large weight that the whole posterior has too is no fault of a fold.
    of_all = _LEAST_SHARE * np.sum(weights**2) ** 2 / np.sum(weights**4)
    is_hard |= ~(weights.size * second**2 / fourth > min(_LEAST_IN_VARIANCE, of_all))

    (log_z, of_whole), (without, of_folds) = _log_mean(whole), _log_mean(folds)
    without, own_errors = without + origin.folds, np.zeros(len(groups))
    reasons = np.where(is_hard, Reason.OVER_BUDGET, 0).astype(np.uint8)
    solved = np.flatnonzero(is_hard)[: 0 if fault else max_hard_folds]
    for i in solved.tolist():
        goal = _TOLERANCE / 2 / len(solved) ** 0.5
        without[i], own_errors[i], reasons[i] = _hard_fold(target, tuned, i, goal)
    of_folds[:, solved] = 0

    pointwise, terms = origin.log_z + log_z - without, of_whole[:, None] - of_folds
    error = np.hypot(np.linalg.norm(terms.sum(axis=1)), np.linalg.norm(own_errors))
    # A Ẑ that is also in the weights has too large a mean, by about its variance.
    fits = np.log(whole @ blocks.fits[:count] / whole.sum()) + origin.fits
    effective = np.sum(fits - np.log1p(tuned.variances) - pointwise)
    notes = (
        (fault,) if fault else (_IMPRECISE.format(error),) * (not error <= _TOLERANCE)
    )
    return CrossValidation(
        groups.labels,
        pointwise,
        np.hypot(np.linalg.norm(terms, axis=0), own_errors),
        float(error),
        float(effective),
        is_hard,
        0,
        np.full_like(reasons, Reason.POOR_WEIGHTS) if fault else reasons,
        notes,
        bool(fault),
        groups.sorting.names,
        groups.digests(),
    )


def _log_mean(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its bias corrected to first order; and each block's part in its error."""
    count, mean = len(blocks), blocks.mean(axis=0)
    terms = (blocks / mean - 1) / np.sqrt(count * (count - 3))
    return np.log(mean) + np.sum(terms**2, axis=0) / 2, terms


def _hard_fold(
    target: Target, tuned: Tuned, left_out: int, goal: float
) -> tuple[float, float, Reason]:
    """Log Z without this group, its error, and a verdict."""
    tuned, pilot = tune(target, tuned, left_out)
    size, rough = tuned.proposal.block_size, shares_and_log_mean(pilot.log_weights)[1]

    def blocks_of(log_weights: np.ndarray) -> np.ndarray:
        return np.exp(log_weights - rough).reshape(-1, size).mean(axis=1)

    variance = blocks_of(pilot.log_weights).var(ddof=1, keepdims=True)
    wanted = np.fmax(
        plan.enough(variance, np.array([goal**2])), 2 * plan.MIN_REPLICATES
    )
    count = int(min(np.ceil(wanted * size / BATCH), _MOST_BATCHES))
    logs = np.hstack([draw_batch(target, tuned, left_out)[-1] for _ in range(count)])
    change, terms = _log_mean(blocks_of(logs))
    log_z, error = float(rough + change), float(np.linalg.norm(terms))
    if not pilot.far.missed(log_z, len(logs))[1].sum() < LEEWAY * error:
        return log_z, error, Reason.HEAVY_TAIL
    return (
        log_z,
        error,
        Reason.POOR_WEIGHTS if check_weights(logs).warnings else Reason.NONE,
    )
