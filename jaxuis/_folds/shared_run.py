"""One run on the whole posterior, for all the folds whose ratios are tame."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block
from jaxuis._folds.ratios import Bar, Pooled, Ratios
from jaxuis._folds.sources import Source
from jaxuis._inference import planning
from jaxuis._jax import sizing, trees
from jaxuis._kernels import feeding
from jaxuis._many import chains
from jaxuis._many.pilot import PILOT_BLOCKS, shares_of
from jaxuis._many.procedure import MIN_REPLICATES
from jaxuis._many.wave import stretches
from jaxuis._summaries.reasons import Reason
from jaxuis.diagnostics._weights import check_weights

_PILOT_DRAWS = 1500  # effective ones, with which to sort the folds
_LARGEST_PILOT, _AT_ONCE = 2**17, 2**17  # particles
# The logarithms' biases add up. They are corrected to first order, and even so may sum
# to only this share of the goal.
_BIAS = 0.1


# The second is for fresh draws, which a fold near the first should pass.
_TO_SORT, _TO_KEEP = Bar(0.2, 10), Bar(0.08, 4)


class Pilot(NamedTuple):
    """`means` and `is_easy` have a row for each power, and a column for each fold.

    Attributes:
        central: Each fold's log likelihood at the centre, where its ratios are one.
        size: That of a block.
        blocks: Each one's relative departure from the mean, for each fold left out.
    """

    reason: Reason
    log_z: float
    log_z_error: float
    centre: np.ndarray
    central: np.ndarray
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
            sizing.doubled(size, _PILOT_DRAWS / ess), _LARGEST_PILOT // PILOT_BLOCKS
        )
    if not np.all(log_weights < np.inf):
        reason = Reason.INVALID_DENSITY
    else:
        reason = (
            Reason.POOR_WEIGHTS if check_weights(log_weights).warnings else Reason.NONE
        )
    centre, shares = points[np.argmax(shares)], shares.reshape(PILOT_BLOCKS, size)
    sums = ratios(centre, points, shares)
    means = sums.pooled.ratios[0]
    # To first order a replicate is the mean of two blocks, and a block a sum of terms.
    blocks = PILOT_BLOCKS * (sums.blocks[:, 0] / means[0] - shares.sum(axis=1)[:, None])
    first = reason, log_z + source.offset, ess**-0.5, centre, sums.central
    return Pilot(*first, size, means, sums.pooled.is_easy(_TO_SORT), blocks)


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
    state = chains.fresh(MIN_REPLICATES, pilot.means.shape[1], ratios.dtype)
    running, pooled = np.arange(MIN_REPLICATES), Pooled(np.zeros(()), np.zeros(()))
    while running.size:
        blocks = jax.tree.map(np.zeros_like, state.chains.x)
        for places in stretches(len(running), max(_AT_ONCE // size, 1)):
            key, own = jax.random.split(key)
            made, part = _draw_blocks(own, source, ratios, pilot, (len(places), size))
            trees.put_rows(blocks, running[places], made)
            pooled = jax.tree.map(np.add, pooled, part)
        key, own = jax.random.split(key)
        counters = np.indices((4, MIN_REPLICATES), np.uint32)[1]
        state = chains.feed(jax.random.key_data(own), counters, state, blocks, False)
        running = np.flatnonzero(feeding.is_running(state))

    replicates = 1 + np.asarray(state.chains.total, float)
    mean = replicates.mean(axis=0)
    # As for the engine, mean ± 1.96 errors has the coverage of Student's t.
    deviations = (replicates / mean - 1) / np.sqrt(
        len(replicates) * (len(replicates) - 3)
    )
    without = np.log(mean * pilot.means[0]) + np.sum(deviations**2, axis=0) / 2
    twice = np.log(pooled.ratios[0, 1] / pooled.weights[0])
    changes = np.array([without - pilot.central, twice + pilot.central])
    is_easy = pilot.is_easy & pooled.is_easy(_TO_KEEP) & np.isfinite(changes)
    reason = chains.REASONS.get(np.max(state.status).item(), Reason.NONE)
    return Run(reason, changes, is_easy, deviations)


def _draw_blocks(
    key: Array, source: Source, ratios: Ratios, pilot: Pilot, shape: tuple[int, int]
) -> tuple[Block, Pooled]:
    """A block's value is each fold's ratio, as its departure from the pilot's mean."""
    points, log_weights = source.draw(key, math.prod(shape))
    log_weights = log_weights.astype(float) + source.offset - pilot.log_z
    weights = np.exp(log_weights).reshape(shape) / shape[1]
    sums, masses = ratios(pilot.centre, points, weights), weights.sum(axis=1)
    values = sums.blocks[:, 0] / masses[:, None] / pilot.means[0] - 1
    values[masses == 0] = 0
    return Block(np.log(masses), values), sums.pooled
