"""Check a frozen proposal on fresh draws, and measure what a replicate will be like."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._engine.adapt import Adapted
from jaxuis._engine.mixtures import SET_SIZE, Draws, Mixture
from jaxuis._jax.closures import vary_like
from jaxuis._jax.loop import while_loop
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis.diagnostics import _weights as rules
from jaxuis.diagnostics._tails import judge_small_pilot, num_largest
from jaxuis.proposals._search.problem import Form, Problem, repeat

# So many blocks give a rough variance, and cost a quarter of the shortest run.
PILOT_BLOCKS = 32
PILOT_SIZE = PILOT_BLOCKS * SET_SIZE  # particles from each component
# Few problems need their tail fitted. This `tail` makes the loop give them few lanes.
_RARELY = 1.2


class Pilot(NamedTuple):
    """What the pilot found. Vectors have an entry for each answer, in `Origin`'s units.

    Attributes:
        is_doubtful: Whether a tail is nearly heavy, so that a larger pilot should look.
        log_z: Less the origin's.
        deviation: The spread of f under the target; 1 for log Z.
        varies: Whether an answer is more than a constant with its rounding.
        variance: That of a replicate.
        skewness: That of a replicate.
        kurtosis: That of a block.
    """

    reason: Array
    is_doubtful: Array
    log_z: Array
    mean: Array
    deviation: Array
    varies: Array
    variance: Array
    skewness: Array
    kurtosis: Array


class _Sums(NamedTuple):
    """Over the components so far. Rows are for the weights, and then for weight × f."""

    blocks: Array  # each block's sum of terms
    squares: Array  # the sum of the terms' squares
    largest: Array  # the largest term at each place in a turn, which keeps the tail
    second: Array  # the sum of weight × f²
    typical: Array  # the value of f from which the terms' sizes are measured
    num_zero: Array
    is_invalid: Array
    kept: Draws


def run_pilot(
    key: Array, problem: Problem, adapted: Adapted, count: Any, is_event: Array
) -> tuple[Pilot, Draws]:
    """The findings, and `PILOT_SIZE` of the draws, evenly from all the components.

    Its sets are numbered down from the last, so it can share a key with `adapt`.
    `is_event` says which answers are means of booleans.
    """
    form, (components, origin) = problem.form, adapted
    mixture, sets = Mixture.of(components, count, form.df), jnp.arange(PILOT_BLOCKS)

    def turn(k: Array, sums: _Sums) -> _Sums:
        draws = mixture.sample(
            key, problem, k, ~(k * PILOT_BLOCKS + sets), origin.log_z
        )
        weights, values = jnp.exp(draws.log_weights)[None], origin.measure(draws)
        terms = jnp.vstack([weights, weights * values])
        # About a median, so that a rare event gives a few terms among zeros.
        typical = jnp.where(k == 0, _rough_median(weights, values), sums.typical)
        sizes = jnp.vstack([weights, weights * jnp.abs(values - typical[:, None])])
        is_kept = jnp.repeat(sets % count == k, SET_SIZE)
        return _Sums(
            sums.blocks + terms.reshape(len(terms), PILOT_BLOCKS, -1).sum(axis=2),
            sums.squares + jnp.sum(sizes**2, axis=1),
            jnp.maximum(sums.largest, sizes),
            sums.second + jnp.sum(terms[1:] * values, axis=1),
            typical,
            sums.num_zero + jnp.sum(weights == 0, dtype=jnp.int32),
            sums.is_invalid | ~jnp.all(draws.log_weights < jnp.inf),
            jax.tree.map(
                lambda new, old: jnp.where(
                    jnp.broadcast_to(is_kept, new.shape), new, old
                ),
                draws,
                sums.kept,
            ),
        )

    sums = repeat(count, turn, _no_sums(form), components)
    return _findings(form, adapted, sums, count * PILOT_SIZE, is_event), sums.kept


def varies(form: Form, origin: Any, mean: Any, deviation: Any) -> Any:
    """Whether f is more than a constant with its rounding. In NumPy or JAX."""
    level = form.answers(origin.centre / origin.unit, 0) + mean
    return deviation > 4 * jnp.finfo(form.dtype).eps * abs(level)


def _rough_median(weights: Array, values: Array) -> Array:
    """Of a few draws' values, the one that is nearest to the others on average."""
    weights, values = weights[:, ::7], values[:, ::7]
    options = values[:, ::9]
    distances = jnp.abs(values[:, None] - options[..., None]) * weights[None]
    best = jnp.argmin(distances.sum(axis=2), axis=1, keepdims=True)
    return jnp.take_along_axis(options, best, axis=1)[:, 0]


def _no_draws(form: Form) -> Draws:
    leading = (form.size,), (), (form.num_values,), (), ()
    return Draws(*(jnp.zeros((*x, PILOT_SIZE), form.dtype) for x in leading))


def _no_sums(form: Form) -> _Sums:
    rows = 1 + form.num_values
    shapes = (rows, PILOT_BLOCKS), rows, (rows, PILOT_SIZE), *[form.num_values] * 2
    zeros = [jnp.zeros(shape, form.dtype) for shape in shapes]
    return _Sums._make([*zeros, jnp.int32(0), jnp.bool_(False), _no_draws(form)])


def _findings(
    form: Form, adapted: Adapted, sums: _Sums, size: Any, is_event: Array
) -> Pilot:
    size, mass = jnp.asarray(size, form.dtype), sums.blocks[0].sum()
    shares, terms = sums.blocks[0] / mass, sums.blocks[1:] / mass
    of_f, log_z = terms.sum(axis=1), jnp.log(mass / size)
    mean = form.answers(of_f, log_z)
    deviation = form.answers(jnp.sqrt(jnp.maximum(sums.second / mass - of_f**2, 0)), 1)
    is_random = varies(form, adapted.origin, mean, deviation)
    ess = mass**2 / sums.squares[0]

    # The tail of a bounded f is that of the weights.
    is_judged = jnp.append(True, (is_random & ~is_event)[: form.num_values])
    is_of_f = vary_like(jnp.arange(len(is_judged)) > 0, is_judged)
    is_heavy, is_doubtful = jax.vmap(_judge_tail)(
        sums.largest, sums.squares, is_judged, is_of_f
    )
    is_uneven = rules.is_too_uneven(ess, size, sums.num_zero / size) | ~(ess > 0)
    reason = first_of(
        sums.is_invalid * Reason.INVALID_DENSITY,
        ((ess > 0) & ~jnp.isfinite(of_f).all()) * Reason.NONFINITE_F,
        (is_uneven | is_heavy[0]) * Reason.POOR_WEIGHTS,
        is_heavy.any() * Reason.HEAVY_TAIL,
    )

    # To first order a replicate is the mean of two blocks, and a block a sum of terms.
    centred = terms - of_f[:, None] * shares[None]
    blocks = PILOT_BLOCKS * form.answers(centred.T, shares - 1 / PILOT_BLOCKS)
    variance = jnp.mean(blocks**2, axis=0)
    blocks *= jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))[None]
    skewness, kurtosis = (jnp.mean(blocks**power, axis=0) for power in (3, 4))
    of_replicate = variance / 2, skewness / math.sqrt(2), kurtosis
    of_target = log_z, mean, deviation, is_random
    return Pilot(reason, is_doubtful.any(), *of_target, *of_replicate)


def _judge_tail(
    terms: Array, squares: Array, is_judged: Array, is_of_f: Array
) -> tuple[Array, Array]:
    """`judge_small_pilot`, for those of a batch whose tails could matter."""
    longest = num_largest(PILOT_SIZE)

    def judge(_: Any) -> Any:
        # XLA has a quick kernel for `top_k`, but only if the indexes are used.
        top = terms[jax.lax.top_k(terms, longest)[1]]
        found = judge_small_pilot(top, jnp.count_nonzero(terms), squares, is_of_f)
        return jnp.bool_(False), *found

    # Any level gives a bound on the tail's share, with no sorting. A loop of one turn
    # or none then spares most of a batch the fit.
    level = squares / (3 * longest)
    bound = longest * level + jnp.maximum(terms**2 - level, 0).sum()
    is_suspect = is_judged & ~(bound <= rules.TAIL_SHARE_THAT_MATTERS * squares)
    first = is_suspect, jnp.bool_(False), jnp.bool_(False)
    return while_loop(lambda state: state[0], judge, first, tail=_RARELY)[1:]
