"""Find a proposal, sort the folds, and give each kind its run."""

import contextlib
import dataclasses
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import AnyProposal
from jaxuis._folds import shared_run, sources
from jaxuis._folds.model import POWERS, Folds
from jaxuis._folds.ratios import Ratios
from jaxuis._folds.shared_run import Pilot
from jaxuis._folds.sources import Source
from jaxuis._inference import planning
from jaxuis._jax import checks, trees
from jaxuis._many.job import MAX_COST, Waves
from jaxuis._many.procedure import (
    HOPELESS,
    MIN_REPLICATES,
    Plans,
    Request,
    make_plans,
    solve,
)
from jaxuis._many.rounding import measure_rounding
from jaxuis._many.wave import Wave
from jaxuis._runs.progress import progress_bar
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Table

MAX_HARD_FOLDS = 1000
# Of the tolerance: for the shared run, for the hard folds, and for their common log Z.
_SHARE = 0.55
_MOST_SETS = 256  # in a call of the user's code; hard folds are few
_FIT_ERROR = (
    0.05  # in a fold that counts twice, which only the effective parameters need
)
_SURE, _SAME_MASS = 5, 0.02  # two estimates of log Z differ by errors and this at most

_WHOLE = "The whole posterior cannot be trusted, and so no fold can: {}"
_MISSED_MASS = (
    "The proposal misses a part of the posterior, such as a mode, that the search found. "
    "Use proposals.fit, or draws from several chains with dispersed starts."
)
_IMPRECISE = (
    "The Monte Carlo error of the total is {:.2g}, which is above the tolerance. Raise "
    "max_cost or tolerance, or give a better proposal."
)
_ROUNDING = (
    "float32 is not enough: it moves the total by {:.2g}. " + Reason.ROUNDING.advice
)


@dataclasses.dataclass(frozen=True)
class Options:
    """The user's, which `leave_one_out` describes."""

    tolerance: float = 0.1
    proposal: AnyProposal | None = None
    max_cost: float = MAX_COST
    max_hard_folds: int = MAX_HARD_FOLDS
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        checks.check_positive("tolerance", self.tolerance)
        checks.check_positive("max_cost", self.max_cost)
        checks.check_count("max_hard_folds", self.max_hard_folds, minimum=0)


class _Whole(NamedTuple):
    """The proposal for the whole posterior, and what is wrong with it.

    Attributes:
        rounding: How far float32 moves its log Z, and so the sum of the folds' terms.
        is_searched: Whether the search finds as much of the posterior as it has.
    """

    source: Source
    pilot: Pilot
    warnings: tuple[str, ...]
    rounding: float
    is_searched: bool


def cross_validate(key: Array, folds: Folds, options: Options) -> CrossValidation:
    keys, goal = jax.random.split(checks.check_key(key), 3), _SHARE * options.tolerance
    with jax.set_mesh(None), np.errstate(all="ignore"):
        model, problems = folds.problems()
        waves, ratios = (
            Waves(model, problems, options.devices, _MOST_SETS),
            Ratios(folds, model),
        )
        whole = _explore(keys[0], waves, ratios, options)
        size = shared_run.block_size(whole.pilot, whole.source, goal)
        units = options.max_cost // (
            planning.TYPICAL_BLOCKS * MIN_REPLICATES * whole.source.unit
        )
        size = min(
            size,
            whole.source.unit * max(units, 1)
            if not whole.warnings
            else whole.pilot.size,
        )
        run = shared_run.run_chains(
            keys[1], whole.source, ratios, whole.pilot, int(size)
        )
        is_hard = ~run.is_easy & (not whole.warnings and not run.reason)
        hard = _solve_hard(keys[2], waves, whole, is_hard, options)

    warnings = whole.warnings or (_WHOLE.format(run.reason.advice),) * bool(run.reason)
    is_solved = hard.num_replicates[:-1].reshape(is_hard.shape) > 0
    own, errors = (x[:-1, 0].reshape(is_hard.shape) for x in (hard.mean, hard.error))
    changes = np.where(is_solved, own - hard.mean[-1, 0], run.changes)
    reasons = hard.reasons[:-1].reshape(is_hard.shape)
    reasons = np.where(reasons[0], reasons[0], reasons[1])
    reasons[:] = (
        whole.pilot.reason or run.reason or Reason.POOR_WEIGHTS if warnings else reasons
    )
    deviations, is_own = run.deviations[:, ~is_solved[0]], is_solved[0]
    parts = (
        np.linalg.norm(deviations.sum(axis=1)),
        np.linalg.norm(errors[0, is_own]),
        is_own.sum() * hard.error[-1, 0],
    )
    error = float(np.linalg.norm([*parts, whole.rounding]))
    if not (warnings or reasons.any() or error <= options.tolerance):
        is_rounded = abs(whole.rounding) > error / 2
        warnings = (
            _ROUNDING.format(whole.rounding)
            if is_rounded
            else _IMPRECISE.format(error),
        )
    return CrossValidation(
        folds.labels,
        -changes[0],
        np.where(
            is_own,
            np.hypot(errors[0], hard.error[-1, 0]),
            np.linalg.norm(run.deviations, axis=0),
        ),
        error,
        float(changes.sum()),
        is_hard[0],
        folds.num_missing,
        reasons,
        warnings,
    )


def _explore(key: Array, waves: Waves, ratios: Ratios, options: Options) -> _Whole:
    """The engine always searches, since a user's draws may have missed a mode."""
    keys, number = jax.random.split(key, 3), len(waves.groups) - 1
    (task,) = waves.tasks(keys[0], lambda wave: wave, chosen=np.array([number]))
    wave: Wave = task(threading.Event())
    request = _request(waves.model.start, options.tolerance, options)
    plans, (reason,) = make_plans(wave, request)
    plan: Plans | None = plans[0] if plans else None
    reason = Reason(plan.reasons[0] if plan else reason)
    if plan is None or (reason in HOPELESS and options.proposal is None):
        raise ValueError(
            f'The whole posterior has the fault "{reason.label}". {reason.advice}'
        )

    rounding = measure_rounding(wave, plan.proposals, np.array([[options.tolerance]]))
    moved = np.inf if rounding.is_swamped.any() else rounding.error[0, 0]
    if options.proposal is not None:
        source = sources.of_user(
            keys[1], waves.model, waves.groups.example(1, number), options.proposal
        )
        pilot = shared_run.run_pilot(keys[1], source, ratios)
        gap = plan.pilot.log_z[0] - pilot.log_z
        allowed = _SAME_MASS + _SURE * np.hypot(
            pilot.log_z_error, np.sqrt(plan.pilot.variance[0, 0] / 16)
        )
        faults = (
            *source.warnings,
            *[pilot.reason.advice] * bool(pilot.reason),
            *[_MISSED_MASS] * bool(gap > allowed),
        )
        if reason or not faults:
            return _Whole(
                source,
                pilot,
                tuple(map(_WHOLE.format, faults)),
                moved,
                not gap < -allowed,
            )
    source = sources.of_engine(wave, plan.proposals)
    pilot = shared_run.run_pilot(keys[2], source, ratios)
    reason = reason or pilot.reason
    return _Whole(
        source, pilot, (_WHOLE.format(reason.advice),) * bool(reason), moved, True
    )


def _solve_hard(
    key: Array, waves: Waves, whole: _Whole, is_hard: np.ndarray, options: Options
) -> Table:
    """A row for each of `Folds.problems`. Only those that were run have replicates."""
    table = Table.blank(len(waves.groups), 1)
    chosen = (
        is_hard
        & (np.cumsum(is_hard, axis=1) <= options.max_hard_folds)
        & whole.is_searched
    )
    if chosen.any():
        count, goal = max(chosen[0].sum(), 1), _SHARE * options.tolerance
        goals = np.append(
            np.repeat([goal / count**0.5, _FIT_ERROR], chosen.shape[1]), goal / count
        )
        numbers = np.flatnonzero(np.append(chosen, True))

        def work(wave: Wave) -> int:
            request = _request(whole.pilot.centre, goals[wave.numbers[0]], options)
            trees.put_rows(table, wave.numbers, solve(wave, request))
            return len(wave.numbers)

        kinds = np.split(
            numbers,
            np.searchsorted(numbers, len(chosen[0]) * (1 + np.arange(len(POWERS)))),
        )
        tasks = [
            task for some in kinds[::-1] for task in waves.tasks(key, work, chosen=some)
        ]
        with (
            progress_bar(len(numbers), options.progress, "hard folds") as advance,
            contextlib.closing(waves.workers.run(tasks)) as counts,
        ):
            for done in counts:
                advance(done)
        table = waves.workers.gather(table)
        table.num_replicates[numbers] += table.num_replicates[numbers] == 0
    # Only the total's precision matters. A fault in the common log Z is every hard fold's.
    table.reasons[np.isin(table.reasons, [Reason.IMPRECISE, Reason.OVER_BUDGET])] = (
        Reason.NONE
    )
    own = table.reasons[:-1].reshape(chosen.shape)
    own[chosen & (own == 0)] = table.reasons[-1]
    own[is_hard & ~chosen] = (
        Reason.OVER_BUDGET if whole.is_searched else Reason.MANY_MODES
    )
    return table


def _request(start: np.ndarray, error: float, options: Options) -> Request:
    return Request(start, np.array([error**2]), np.zeros(1, bool), options.max_cost)
