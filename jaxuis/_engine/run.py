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
from jaxuis._engine.knots import Chances, below
from jaxuis._engine.mixtures import SET_SIZE, Draws, Mixture
from jaxuis._engine.pilot import Pilot
from jaxuis._engine.plan import noise_in_mean
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._estimators.tempering import run_tempered, run_with_log_z
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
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


class Values(NamedTuple):
    """The value of a block.

    Attributes:
        moments: The average of f, and then that of f².
        chances: That of f ≤ knot, less the knot's level; None if there are no knots.
    """

    moments: Array
    chances: Array | None = None


class Runs(NamedTuple):
    """Of one problem's replicates, in `Origin`'s units. NaN if any of them failed.

    Attributes:
        mean: With noise added, if there are enough replicates for an error.
        deviation: The spread of f under the target.
        long_meetings: How many meeting times exceed 1, 2, 4, ...
        cost: Weight evaluations.
        chances: Those of the knots, less their levels.
    """

    reason: Array
    mean: Array
    standard_error: Array
    kurtosis: Array
    deviation: Array
    long_meetings: Array
    cost: Array
    chances: Chances | None


class _Sums(NamedTuple):
    answers: Array
    squares_of_f: Array
    powers: Array  # the first four, of the answers about the pilot's
    counts: Array  # of blocks, of each kind of failure, and of long meetings
    chances: Array | None  # those, their squares, and their products with the next


def run(
    keys: Array,
    problem_of: Callable[[Array], Problem],
    adapted: Adapted,
    count: Any,
    pilots: Pilot,
    sizes: Array,
    chunk_size: int,
    knots: Array | None = None,
    levels: Any = None,
) -> Runs:
    """The arrays have the problems on their first axis, except `count` and `levels`.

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
        origin, own = trees.take((adapted.origin, knots), owner)
        return block(key, problem_of(owner), mixture, origin, own, levels)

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
    """`run` on the blocks of `draw(owner, key)`, whose values are `Values`.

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

    def chunk(number: Array) -> _Sums:
        """It is added up by itself, since float32 loses a small term in a large sum."""
        places = number * chunk_size + jnp.arange(chunk_size)
        owners, terms = jax.vmap(replicate)(places)
        return jax.tree.map(lambda x: jax.ops.segment_sum(x, owners, len(sizes)), terms)

    traced = hoist(chunk, ends[-1])
    sums = repeat(
        -(-ends[-1] // chunk_size),
        lambda number, sums: jax.tree.map(jnp.add, sums, traced(number)),
        traced.zeros(),
        (keys, frames),
    )
    summarize = jax.vmap(lambda *x: _summarize(form, block_size, *x))
    return summarize(keys, sums, frames[1], sizes)


def block(
    key: Array,
    problem: Problem,
    mixture: Mixture,
    origin: Origin,
    knots: Array | None = None,
    levels: Any = None,
) -> Block:
    """One set from each component."""

    def totals(shares: Array, draws: Draws) -> Values:
        values = origin.measure(draws)
        terms = shares[None] * values
        moments = jnp.stack([terms.sum(axis=1), jnp.sum(terms * values, axis=1)])
        if knots is None:
            return Values(moments)
        expected = levels[:, None, None] * shares.sum()
        return Values(moments, below(knots, shares, draws.values) - expected)

    def add(k: Array, so_far: weights.Average) -> weights.Average:
        draws = mixture.sample(key, problem, k, jnp.reshape(k, 1), origin.log_z)
        return weights.merge(so_far, weights.average(draws.log_weights, draws, totals))

    zero = jnp.zeros((), problem.form.dtype)
    moments = jnp.zeros((2, len(origin.centre)), zero.dtype)
    zeros = Values(moments, jax.tree.map(jnp.zeros_like, knots))
    nothing = weights.empty_average(weights.Average(zero, zero, zeros))
    total = repeat(mixture.count, add, nothing, (key, origin))
    return total.block(jnp.asarray(mixture.count * SET_SIZE, zero.dtype))


def _replicate(
    key: Array, draw: Callable[[Array], Block], form: Form, limits: Limits
) -> Run:
    """Its total is the answers, and then its `Values`."""
    if not form.wants_log_z:
        found = run_chains(key, draw, SYMMETRIZED, limits)
        log_z, values = 0, found.total
    elif not form.num_values:
        found = run_tempered(key, lambda key: draw(key).log_z, limits)
        log_z, values = found.total, Values(jnp.zeros((2, 0), form.dtype))
    else:
        found = run_with_log_z(key, draw, SYMMETRIZED, limits)
        log_z, values = found.total
    return found._replace(total=(form.answers(values.moments[0], log_z), values))


def _terms(found: Run, guess: Array, scale: Array) -> _Sums:
    answers, (moments, chances) = found.total
    x = (answers - guess) / scale
    has_failed = found.status == np.array([*FAILURES])
    counts = jnp.hstack([found.draws, has_failed, found.meeting_time > _OCTAVES])
    powers = jnp.stack([x, x**2, x**3, x**4])
    products = jax.tree.map(
        lambda y: jnp.stack([y, y**2, y * jnp.roll(y, -1, -1)]), chances
    )
    return _Sums(answers, moments[1], powers, counts.astype(x.dtype), products)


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
    chances = None
    if sums.chances is not None:
        first, squares, products = jnp.where(reason == 0, sums.chances / size, jnp.nan)
        spreads = squares - first**2, products - first * jnp.roll(first, -1, -1)
        chances = Chances(first, *(x / (size - 3) for x in spreads))
    return Runs(reason, mean, error, kurtosis, deviation, long_meetings, cost, chances)
