"""Give the engine's answers the unbiased derivatives of `coupling_uis`.

The search, the adaptation and the run are constants to a derivative. It comes from
fresh signed samples of the frozen proposal, two for each replicate.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import Estimate, LogDensity, Proposal, Status, TestFunction
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._engine.mixtures import SET_SIZE
from jaxuis._engine.run import LIMITS
from jaxuis._engine.verdict import Answers
from jaxuis._estimators import derivatives
from jaxuis._estimators.signed import SignedSample
from jaxuis._jax import trees
from jaxuis.proposals._distributions.quasi import quasi_random


def with_derivatives(
    key: Array,
    log_density: LogDensity,
    f: TestFunction,
    proposal: Proposal,
    found: Answers,
    num_replicates: int,
    num_components: int,
) -> Answers:
    """`found` has the means of the vector f, and then log Z."""
    mean, deviation = found.mean[:-1], found.deviation[:-1]
    unit = jnp.where(deviation > 0, deviation, 1)

    def moments(x: Array) -> tuple[Array, Array]:
        values = f(x)
        return values, ((values - mean) / unit) ** 2

    size = num_components * SET_SIZE
    sampler, key = prepare(key, log_density, quasi_random(proposal), moments, size)
    rule = functools.partial(_rule, num_replicates)
    return derivatives.with_rule(lambda *given: given[2], rule, LIMITS)(
        sampler, key, found
    )


def _rule(
    num_replicates: int,
    found: Answers,
    sampler: Sampler,
    tangent: Sampler,
    draw: derivatives.DrawSamples,
) -> dict[str, Array]:
    zeros = jnp.zeros_like(found.mean)
    like = Estimate((zeros[:-1],) * 2, *jnp.int32([0, 0, Status.OK]))

    def of_replicate(pair: SignedSample) -> tuple[Array, Array]:
        given = sampler, tangent, lambda count: trees.take(pair, slice(count))
        fields = {"value": like.value} | derivatives.expectation_rule(like, *given)
        of_f, of_square = fields["value"]
        score = derivatives.mean_score(*given)
        of_log_z = zeros[-1] if score is None else score
        return jnp.append(of_f, of_log_z), jnp.append(of_square, zeros[-1])

    pairs = trees.split_axis(draw(2 * num_replicates), (num_replicates, 2))
    means, squares = (x.mean(axis=0) for x in jax.vmap(of_replicate)(pairs))
    # An answer that is NaN must not have a finite derivative.
    return {
        "mean": means * jnp.where(jnp.isnan(found.mean), jnp.nan, 1),
        "deviation": squares * found.deviation / 2,
    }
