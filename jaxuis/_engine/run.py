"""Coupling-UIS for some problems, each with its own number of replicates.

The chains and their loop are those of `coupling_uis` and `log_normalizer`. Replicates
are laid end to end, run a chunk at a time, and added up by their owner.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import Block, Status
from jaxuis._engine.adapt import Adapted, Origin
from jaxuis._engine.mixtures import SET_SIZE, Mixture
from jaxuis._engine.pilot import Pilot
from jaxuis._engine.plan import noise_in_mean
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._estimators.tempering import run_tempered, run_with_log_z
from jaxuis._jax import trees
from jaxuis._jax.keys import step_randomness, subkey
from jaxuis._kernels.feeding import Limits, Run
from jaxuis._kernels.lagged import run_chains
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis.proposals._search.problem import Form, Problem, repeat

# A sound problem needs far fewer steps, and a hopeless one soon reaches these limits.
LIMITS = Limits(max_steps=1000, max_redraws=200, has_head_start=False)
FAILURES = {
    Status.INVALID_WEIGHT: Reason.INVALID_DENSITY,
    Status.ZERO_WEIGHTS: Reason.POOR_WEIGHTS,
    Status.MAX_STEPS: Reason.SLOW_CHAINS,
}
_OCTAVES = 2 ** np.arange(LIMITS.max_steps.bit_length())


class Runs(NamedTuple):
    """Of one problem's replicates, in `Origin`'s units. NaN if any of them failed.

    Attributes:
        mean: With noise added, if there are enough replicates for an error.
        deviation: The spread of f under the target.
        long_meetings: How many meeting times exceed 1, 2, 4, ...
        cost: Weight evaluations.
    """

    reason: Array
    mean: Array
    standard_error: Array
    kurtosis: Array
    deviation: Array
    long_meetings: Array
    cost: Array


class _Sums(NamedTuple):
    answers: Array
    squares_of_f: Array
    powers: Array  # the first four, of the answers about the pilot's
    counts: Array  # of blocks, of each kind of failure, and of long meetings


def run(
    keys: Array,
    problem_of: Callable[[Array], Problem],
    adapted: Adapted,
    count: Any,
    pilots: Pilot,
    sizes: Array,
    chunk_size: int,
) -> Runs:
    """All but `problem_of(number)` and `count` have the problems on their first axis.

    Args:
        count: The components of each mixture.
        pilots: They only keep the digits of the errors. No mean depends on them.
        sizes: Each problem's number of replicates.
    """
    form = problem_of(jnp.int32(0)).form

    def draw(owner: Array, key: Array) -> Block:
        mixture = Mixture(
            lambda k: trees.take(adapted.components, (owner, k)), count, form.df
        )
        return block(key, problem_of(owner), mixture, trees.take(adapted.origin, owner))

    # A centre and a scale, about which the powers of a replicate lose no digits.
    scales = jnp.where(pilots.deviation > 0, pilots.deviation, 1)
    frames = jnp.nan_to_num(pilots.mean), scales
    return run_blocks(keys, draw, form, count * SET_SIZE, frames, sizes, chunk_size)


def run_blocks(
    keys: Array,
    draw: Callable[[Array, Array], Block],
    form: Form,
    block_size: Any,
    frames: tuple[Array, Array],
    sizes: Array,
    chunk_size: int,
) -> Runs:
    """`run` on the blocks of `draw(owner, key)`, whose values are as those of `block`.

    `frames` has a rough centre and a scale for each problem's answers.
    """
    ends = jnp.cumsum(sizes)

    def replicate(place: Array) -> tuple[Array, _Sums]:
        # A place past the end draws nothing, and is added to no problem.
        last = jnp.minimum(place, ends[-1] - 1)
        owner = jnp.searchsorted(ends, last, side="right", method="scan_unrolled")
        key = subkey(keys[owner], last - ends[owner] + sizes[owner])
        limits = LIMITS._replace(is_wanted=place < ends[-1])
        found = _replicate(key, functools.partial(draw, owner), form, limits)
        terms = _terms(found, *trees.take(frames, owner))
        return jnp.where(place < ends[-1], owner, len(sizes)), terms

    def add_chunk(number: Array, sums: _Sums) -> _Sums:
        owners, terms = jax.vmap(replicate)(
            number * chunk_size + jnp.arange(chunk_size)
        )
        # By itself first, since float32 loses a small term beside a large total.
        return jax.tree.map(
            lambda total, x: total + jax.ops.segment_sum(x, owners, len(sizes)),
            sums,
            terms,
        )

    width, num_counts = form.num_answers, 1 + len(FAILURES) + len(_OCTAVES)
    shapes = (width,), (form.num_values,), (4, width), (num_counts,)
    zeros = _Sums(*(jnp.zeros((len(sizes), *x), form.dtype) for x in shapes))
    sums = repeat(-(-ends[-1] // chunk_size), add_chunk, zeros, (keys, frames))
    summarize = jax.vmap(lambda *x: _summarize(form, block_size, *x))
    return summarize(keys, sums, frames[1], sizes)


def block(key: Array, problem: Problem, mixture: Mixture, origin: Origin) -> Block:
    """One set from each component. Its value is the average of f, then that of f²."""

    def moments(shares: Array, values: Array) -> Array:
        terms = shares[None] * values
        return jnp.stack([terms.sum(axis=1), jnp.sum(terms * values, axis=1)])

    def add(k: Array, so_far: weights.Average) -> weights.Average:
        draws = mixture.sample(key, problem, k, jnp.reshape(k, 1), origin.log_z)
        found = weights.average(draws.log_weights, origin.measure(draws), moments)
        return weights.merge(so_far, found)

    zero = jnp.zeros((), problem.form.dtype)
    zeros = weights.Average(zero, zero, jnp.zeros((2, len(origin.centre)), zero.dtype))
    total = repeat(mixture.count, add, weights.empty_average(zeros), (key, origin))
    return total.block(jnp.asarray(mixture.count * SET_SIZE, zero.dtype))


def _replicate(
    key: Array, draw: Callable[[Array], Block], form: Form, limits: Limits
) -> Run:
    """Its total is the answers, and then an estimate of E[f²]."""
    if not form.wants_log_z:
        found = run_chains(key, draw, SYMMETRIZED, limits)
        log_z, moments = 0, found.total
    elif not form.num_values:
        found = run_tempered(key, lambda key: draw(key).log_z, limits)
        log_z, moments = found.total, jnp.zeros((2, 0), form.dtype)
    else:
        found = run_with_log_z(key, draw, SYMMETRIZED, limits)
        log_z, moments = found.total
    return found._replace(total=(form.answers(moments[0], log_z), moments[1]))


def _terms(found: Run, guess: Array, scale: Array) -> _Sums:
    answers, squares = found.total
    x = (answers - guess) / scale
    has_failed = found.status == np.array([*FAILURES])
    counts = jnp.hstack([found.draws, has_failed, found.meeting_time > _OCTAVES])
    powers = jnp.stack([x, x**2, x**3, x**4])
    return _Sums(answers, squares, powers, counts.astype(x.dtype))


def _summarize(
    form: Form, block_size: Any, key: Array, sums: _Sums, scale: Array, size: Array
) -> Runs:
    size, block_size = size.astype(form.dtype), jnp.asarray(block_size, form.dtype)
    blocks, failures, long_meetings = jnp.split(sums.counts, [1, 1 + len(FAILURES)])
    reason = first_of(
        *((x > 0) * why for x, why in zip(failures, FAILURES.values(), strict=True)),
        ~jnp.isfinite(sums.answers).all() * Reason.NONFINITE_F,
    )
    # The other replicates would be biased, so one failure spoils the mean.
    mean = jnp.where(reason == 0, sums.answers / size, jnp.nan)
    spread = sums.squares_of_f / size - mean[: form.num_values] ** 2
    deviation = form.answers(jnp.sqrt(jnp.maximum(spread, 0)), 1)

    first, second, third, fourth = sums.powers / size
    fourth += -4 * first * third + 6 * first**2 * second - 3 * first**4
    variance = jnp.maximum(second - first**2, 0)
    noise = deviation * noise_in_mean(block_size, size) * (size > 1)
    with_noise = variance + size * (noise / scale) ** 2
    # Student's t has this spread, so mean ± 1.96 errors covers even in a short run.
    error = jnp.hypot(scale * jnp.sqrt(variance / jnp.maximum(size - 3, 1)), noise)
    error = jnp.where((reason == 0) & (size > 1), error, jnp.nan)
    kurtosis = fourth / jnp.where(with_noise > 0, with_noise, 1) ** 2

    uniforms = step_randomness(key, np.uint32(2**32 - 1), len(mean))[1].astype(
        form.dtype
    )
    mean += noise * jax.scipy.special.ndtri(jnp.maximum(uniforms, 2.0**-25))
    cost = blocks[0] * block_size
    return Runs(reason, mean, error, kurtosis, deviation, long_meetings, cost)
