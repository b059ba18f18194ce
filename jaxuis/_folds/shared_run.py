"""One run on the whole posterior, for all the folds whose ratios are tame."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block
from jaxuis._folds.ratios import Ratios, Sums
from jaxuis._folds.sources import Source
from jaxuis._inference import planning
from jaxuis._jax import trees
from jaxuis._kernels import feeding
from jaxuis._many import chains
from jaxuis._many.pilot import PILOT_BLOCKS, shares_of
from jaxuis._many.procedure import MIN_REPLICATES
from jaxuis._summaries.reasons import Reason
from jaxuis.diagnostics._weights import check_weights

_PILOT_DRAWS = 1500  # effective ones, with which to sort the folds
_LARGEST_PILOT, _AT_ONCE = 2**17, 2**17  # particles
# The logarithms' biases add up. With them corrected to first order, they may sum to this
# share of the goal.
_BIAS = 0.1


class Bar(NamedTuple):
    """What an easy fold has, at least.

    Attributes:
        share: Of the effective sample size of the whole posterior's weights.
        tail: The effective number of terms in its variance; few mean a heavy tail.
    """

    share: float
    tail: float


# The second is for fresh draws, which a fold near the first should pass.
_TO_SORT, _TO_KEEP = Bar(0.2, 10), Bar(0.08, 4)


class Pilot(NamedTuple):
    """`means` and `is_easy` have a row for each power, and a column for each fold."""

    reason: Reason
    log_z: float
    log_z_error: float
    centre: np.ndarray
    size: int
    means: np.ndarray
    is_easy: np.ndarray
    blocks: np.ndarray


class Run(NamedTuple):
    """`changes` is log Z at each power, less the whole posterior's.

    Attributes:
        deviations: Each replicate's relative departure, for each fold that is left out.
    """

    reason: Reason
    changes: np.ndarray
    is_easy: np.ndarray
    deviations: np.ndarray
    cost: float


def run_pilot(key: Array, source: Source, ratios: Ratios) -> Pilot:
    size = source.unit
    for number in itertools.count():
        points, log_weights = source.draw(
            jax.random.fold_in(key, number), PILOT_BLOCKS * size
        )
        (shares,), (log_z,) = shares_of(log_weights[None])
        ess = 1 / (shares @ shares)
        if not ess < _PILOT_DRAWS or len(shares) >= _LARGEST_PILOT:
            break
        size = min(
            _power_of_two(size * _PILOT_DRAWS / ess), _LARGEST_PILOT // PILOT_BLOCKS
        )
    if not np.all(log_weights < np.inf):
        reason = Reason.INVALID_DENSITY
    else:
        reason = (
            Reason.POOR_WEIGHTS if check_weights(log_weights).warnings else Reason.NONE
        )
    centre, shares = points[np.argmax(shares)], shares.reshape(PILOT_BLOCKS, size)
    sums = ratios(centre, points, shares)
    means = sums.blocks.sum(axis=0, dtype=float)
    # To first order a replicate is the mean of two blocks, and a block a sum of terms.
    blocks = PILOT_BLOCKS * (sums.blocks[:, 0] / means[0] - shares.sum(axis=1)[:, None])
    is_easy = _is_easy(means, sums, shares, _TO_SORT)
    return Pilot(
        reason, log_z + source.offset, ess**-0.5, centre, size, means, is_easy, blocks
    )


def block_size(pilot: Pilot, unit: int, goal: float, max_cost: float) -> int:
    """With which the total over the easy folds has this standard error."""
    blocks = pilot.blocks[:, pilot.is_easy[0]]
    variance = np.mean(blocks.sum(axis=1) ** 2) / 2
    bias = np.mean(blocks**2, axis=0).sum() / 4
    replicates = max(
        planning.enough(variance[None], np.array([goal**2])), bias / (_BIAS * goal)
    )
    # No fewer draws than the pilot's, so that they can check its sorting.
    wanted = pilot.size * max(replicates / MIN_REPLICATES, 0.25)
    affordable = max_cost / (planning.TYPICAL_BLOCKS * MIN_REPLICATES)
    return unit * max(int(np.fmin(np.ceil(wanted / unit), affordable // unit)), 1)


def run_chains(
    key: Array, source: Source, ratios: Ratios, pilot: Pilot, size: int
) -> Run:
    """Coupling-UIS, with blocks of this size and every fold's ratio as f."""
    count, dtype = len(pilot.means[0]), ratios.dtype
    state = chains.fresh(MIN_REPLICATES, count, dtype)
    totals, pooled, seen = np.zeros_like(pilot.means), Sums(0, 0, 0, 0), []
    running = np.arange(MIN_REPLICATES)
    while running.size:
        blocks = Block(
            np.full(MIN_REPLICATES, -np.inf, dtype),
            np.zeros((MIN_REPLICATES, count), dtype),
        )
        for rows in np.array_split(
            running, min(-(-len(running) * size // _AT_ONCE), len(running))
        ):
            key, own = jax.random.split(key)
            points, log_weights = source.draw(own, len(rows) * size)
            weights = (
                np.exp(log_weights.astype(float) + source.offset - pilot.log_z).reshape(
                    -1, size
                )
                / size
            )
            sums, masses = ratios(pilot.centre, points, weights), weights.sum(axis=1)
            values = sums.blocks[:, 0] / masses[:, None] / pilot.means[0] - 1
            trees.put_rows(
                blocks,
                rows,
                Block(np.log(masses), np.where(masses[:, None] > 0, values, 0)),
            )
            totals += sums.blocks.sum(axis=0, dtype=float)
            pooled = Sums(
                0,
                pooled.squares + sums.squares,
                pooled.fourths + sums.fourths,
                sums.central,
            )
            seen.append(weights.ravel())
        key, own = jax.random.split(key)
        counters = np.indices((4, MIN_REPLICATES), np.uint32)[1]
        state = chains.feed(jax.random.key_data(own), counters, state, blocks, False)
        running = np.flatnonzero(feeding.is_running(state))

    weights, replicates = (
        np.concatenate(seen),
        1 + np.asarray(state.chains.total, float),
    )
    mean = replicates.mean(axis=0)
    deviations = (replicates / mean - 1) / np.sqrt(
        MIN_REPLICATES * (MIN_REPLICATES - 3)
    )
    without = np.log(mean * pilot.means[0]) + np.sum(deviations**2, axis=0) / 2
    changes = np.array(
        [without - pooled.central, np.log(totals[1] / weights.sum()) + pooled.central]
    )
    is_easy = (
        pilot.is_easy
        & _is_easy(totals, pooled, weights, _TO_KEEP)
        & np.isfinite(changes)
    )
    reason = chains.REASONS.get(np.max(state.status).item(), Reason.NONE)
    return Run(reason, changes, is_easy, deviations, len(weights))


def _is_easy(
    totals: np.ndarray, sums: Sums, weights: np.ndarray, bar: Bar
) -> np.ndarray:
    first, second, fourth = (np.sum(weights**k) for k in (1, 2, 4))
    is_even = totals**2 / sums.squares >= bar.share * first**2 / second
    # No fold need have a lighter tail than the weights' own.
    least = min(bar.tail, bar.tail / 20 * second**2 / fourth)
    return is_even & (sums.squares**2 / sums.fourths >= least)


def _power_of_two(least: float) -> int:
    return 2 ** int(np.ceil(np.log2(least)))
