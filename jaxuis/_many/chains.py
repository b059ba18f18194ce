"""Coupling-UIS for every problem of a wave, with its own number of replicates.

The chains are those of `coupling_uis` and `log_normalizer`. Only their loop is on the
host, so that the user's code is compiled once, and no replicate waits for another.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block, Status
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._estimators.tempering import OF_LOG_Z, temper
from jaxuis._jax import trees
from jaxuis._jax.keys import as_uniforms
from jaxuis._kernels import feeding
from jaxuis._kernels.feeding import Limits, Progress
from jaxuis._kernels.lagged import rules_of
from jaxuis._many.mixtures import random_words
from jaxuis._many.wave import Proposals, Stream, Wave, stretches
from jaxuis._summaries.moments import standardise
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summary import slow_meetings
from jaxuis.diagnostics._meetings import dyadic_counts

# Far beyond what a sound problem needs, and soon reached by a hopeless one.
_LIMITS = Limits(max_steps=1000, max_redraws=200)
_CALLS_AT_ONCE = 128  # whose replicates are held, and finish together
REASONS = {
    Status.MAX_STEPS: Reason.SLOW_CHAINS,
    Status.ZERO_WEIGHTS: Reason.POOR_WEIGHTS,
    Status.INVALID_WEIGHT: Reason.INVALID_DENSITY,
}


class Runs(NamedTuple):
    """Of each problem's replicates. `deviation` is that of f under the target."""

    reasons: np.ndarray
    mean: np.ndarray
    standard_error: np.ndarray
    kurtosis: np.ndarray
    deviation: np.ndarray


def run_chains(
    wave: Wave, proposals: Proposals, sizes: np.ndarray, dither: np.ndarray
) -> Runs:
    """Each problem's answers, from `sizes` replicates.

    Each gets uniform noise, with `dither` as its standard deviation in f's unit.
    """
    count, width = len(sizes), wave.targets.num_answers
    ends, statuses = np.cumsum(sizes), np.zeros(count, int)
    sums, long_meetings = np.zeros((5, count, width)), np.zeros((count, 32), int)
    for flat in stretches(ends[-1], _CALLS_AT_ONCE * wave.targets.num_sets):
        owners = np.searchsorted(ends, flat, side="right")
        replicates = flat - (ends - sizes)[owners]
        found, its_square, times, status = _replicates(
            wave, proposals, owners, replicates
        )
        np.maximum.at(statuses, owners, status)
        uniforms = wave.uniforms(proposals.members[owners], replicates, width)
        x = found + 12**0.5 * dither[owners] * (uniforms - 0.5)
        squares, firsts = x * x, np.flatnonzero(np.diff(owners, prepend=-1))
        terms = x, squares, squares * x, squares**2, its_square
        sums[:, owners[firsts]] += [np.add.reduceat(term, firsts) for term in terms]
        long = np.flatnonzero(times > 2)  # shorter ones are no part of a tail
        for owner in np.unique(owners[long]):
            long_meetings[owner] += dyadic_counts(times[long[owners[long] == owner]])

    reasons = np.zeros(count, np.uint8)
    reasons[~np.isfinite(sums[0]).all(axis=1)] = Reason.NONFINITE_F
    for failure, reason in REASONS.items():
        reasons[statuses == failure] = reason
    sums[:, reasons != Reason.NONE] = np.nan  # the other replicates would be biased
    for row in np.flatnonzero(long_meetings[:, 0] * (reasons == Reason.NONE)):
        if slow_meetings(long_meetings[row]) is not None:
            reasons[row] = Reason.SLOW_CHAINS
    return Runs(reasons, *_from_sums(sums, sizes[:, None], proposals))


def _from_sums(
    sums: np.ndarray, sizes: np.ndarray, proposals: Proposals
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Given those of four powers of the replicates, and of their estimates of f²."""
    mean, second, third, fourth, mean_square = sums / sizes
    # The values were centred by the pilot, so these differences lose few digits.
    offset, centre, unit = proposals.origin
    centre = np.column_stack([centre, offset])[:, : mean.shape[1]]
    unit = np.column_stack([unit, np.ones_like(offset)])[:, : mean.shape[1]]
    fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    variances = np.maximum([second - mean**2, mean_square - mean**2], 0)
    spread, _, kurtosis = standardise(unit, variances[0], third, fourth)
    # Student's t has this spread, so mean ± 1.96 errors covers even in a short run.
    error = spread / np.sqrt(sizes - 3)
    return centre + unit * mean, error, kurtosis, unit * np.sqrt(variances[1])


def _replicates(
    wave: Wave, proposals: Proposals, owners: np.ndarray, replicates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Their answers, their estimates of f², their meeting times and their statuses."""
    ends, count = (
        _until_met(wave, proposals, owners, replicates),
        wave.targets.num_values,
    )
    totals = np.hstack([end.chains.total for end in ends], dtype=float)
    found = np.delete(totals, np.s_[count : 2 * count], axis=1)
    times, statuses = np.max([(end.chains.time, end.status) for end in ends], axis=0)
    return found, totals[:, count:], times, statuses


def _until_met(
    wave: Wave, proposals: Proposals, owners: np.ndarray, replicates: np.ndarray
) -> list[Progress]:
    """Every replicate takes two blocks, and then one more for as long as it needs.

    The mean of f has one pair of chains, and log Z another. They share their blocks.
    """
    targets = wave.targets
    length = targets.num_sets // proposals.num_components
    kinds = [False] * (targets.num_values > 0)
    kinds += [True] * (targets.num_answers > targets.num_values)

    def advance(
        rows: np.ndarray, state: list[Progress], turns: range
    ) -> list[Progress]:
        _, sample = wave.sampler(proposals, owners[rows], Stream.RUN)
        members, own = proposals.members[owners[rows]], replicates[rows]
        filled = trees.fill((members, own), targets.num_sets)
        for turn in turns:
            counters = wave.counters(filled[0], 1, Stream.ACCEPT, filled[1], turn)
            blocks = sample(own, np.full_like(own, turn))[1]
            state = [
                feed(wave.key_words, counters[..., 0], pair, blocks, is_log_z)
                for pair, is_log_z in zip(state, kinds, strict=True)
            ]
        return state

    def on_host(states: list[list[Progress]], count: int) -> list[Progress]:
        whole = trees.concatenate(
            [trees.take(trees.to_host(x), slice(length)) for x in states]
        )
        return trees.take(whole, slice(count))

    def is_running(state: list[Progress]) -> np.ndarray:
        return np.any([feeding.is_running(pair) for pair in state], axis=0)

    widths = [1 if is_log_z else 2 * targets.num_values for is_log_z in kinds]
    first = [fresh(targets.num_sets, width, targets.dtype) for width in widths]
    states = [advance(rows, first, range(2)) for rows in stretches(len(owners), length)]
    progress = on_host(states, len(owners))
    running, turn = np.flatnonzero(is_running(progress)), 2
    while running.size:
        states = []
        for part in stretches(len(running), length):
            rows = running[part]
            state = trees.take_rows(progress, trees.fill(rows, targets.num_sets))
            states.append(advance(rows, state, range(turn, turn + 1)))
        after = on_host(states, len(running))
        trees.put_rows(progress, running, after)
        running, turn = running[is_running(after)], turn + 1
    return progress


def fresh(count: int, width: int, dtype: np.dtype) -> Progress:
    """Replicates before their first block."""
    value = jax.device_put(np.zeros((count, width), dtype))
    empty = Block(jax.device_put(np.full(count, -np.inf, dtype)), value)
    zero, no = jax.device_put((np.zeros(count, np.int32), np.zeros(count, bool)))
    return Progress(feeding.Chains(empty, empty, value, zero, no), zero, zero, zero)


@functools.partial(jax.jit, static_argnames="is_log_z")
def feed(
    key_words: Array, counters: Array, progress: Progress, blocks: Block, is_log_z: bool
) -> Progress:
    """One more block for each replicate that is still running."""
    rules = rules_of(OF_LOG_Z if is_log_z else SYMMETRIZED)
    is_wide = blocks.log_z.dtype == jnp.float64

    def uniforms(counters: Array) -> Array:
        return as_uniforms(random_words(key_words, counters, 1 + is_wide), is_wide)

    if is_log_z:  # the first block only waits, so its uniform is free to be β
        beta = 1 - uniforms(counters.at[3].set(0))[0]
        blocks = temper(beta, Block(blocks.log_z, blocks.log_z[:, None]))
    fed = jax.vmap(functools.partial(feeding.feed, rules, _LIMITS))(
        progress, blocks, uniforms(counters).T
    )
    return trees.select(feeding.is_running(progress), fed, progress)
