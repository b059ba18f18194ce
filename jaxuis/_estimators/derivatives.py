"""Unbiased derivatives of the estimators.

Differentiating through accept/reject is biased. Instead, with s = ∇ log_density,

    ∇ log Z = E[s],        ∇ E[f] = E[∇f] + Cov(f, s),

and signed samples, thinned to 2N particles, estimate the right-hand sides. They have a
fixed shape, so reverse mode stores nothing of the loop, and parameters that a batch
shares get one gradient and not one for each replicate. They are drawn afresh, so that
a derivative is independent of its value. The truth does not depend on the proposal,
whose parameters get none.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import PyTree, Status
from jaxuis._blocks.sampler import Sampler
from jaxuis._estimators.signed import SignedSample, draw_signed
from jaxuis._estimators.thinning import thin
from jaxuis._jax import trees
from jaxuis._jax.batching import call_in_tiles
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.guards import (
    DERIVATIVE_ERRORS,
    is_perturbed,
    moving_parts,
    no_derivative,
)
from jaxuis._jax.keys import side_key, step_randomness
from jaxuis._jax.memory import call_in_memory, weighted_total
from jaxuis._kernels.feeding import Limits

Result = TypeVar("Result", bound=Any)
DrawSamples = Callable[[int], SignedSample]
Rule = Callable[[Any, Sampler, Sampler, DrawSamples], dict[str, PyTree]]

first_order_only = no_derivative(
    "second derivatives",
    "Write the Hessian as expectations, such as E[∇s] + Cov(s, s) for log Z with "
    "s = ∇ log_density, and estimate those with independent signed samples.",
)


def with_rule(
    estimator: Callable[..., Result], rule: Rule, limits: Limits
) -> Callable[..., Result]:
    """Give `estimator(sampler, key, ...)` the derivative that `rule` computes.

    `rule(result, sampler, tangent, draw)` returns the tangents of the result's
    fields by name. `draw(n)` gives it n independent signed samples.
    """
    function = jax.custom_jvp(lambda *args: estimator(*args))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        sampler, key = first_order_only(primals[0]), primals[1]
        result = with_rule(estimator, rule, limits)(sampler, *primals[1:])

        drawn: list[SignedSample] = []

        def draw(count: int) -> SignedSample:
            keys = jax.random.split(side_key(key, 1), count)
            samples = jax.vmap(
                lambda key: for_derivative(key, draw_signed(sampler, key, limits))
            )(keys)
            drawn.append(trees.take(samples, 0))
            return samples

        fields = rule(result, sampler, tangents[0], draw)
        for sample in drawn:
            result = check_gradient(result, sampler, tangents[0], sample)
        return result, tangent_of(result, **fields)

    return function


def for_derivative(key: Array, sample: SignedSample) -> SignedSample:
    """Two thirds of the sample that `key` gave: all that counts if the chains met."""
    # Number 0 on this side key is the exponent of the tempered chains.
    uniform = step_randomness(side_key(key), 1)[1][0]
    return thin(uniform, sample, 2 * len(sample.weights) // 3)


def check_gradient(
    result: Result, sampler: Sampler, tangent: Sampler, sample: SignedSample
) -> Result:
    """The result, failed if the density's gradient is not finite at one particle.

    A plain proposal's weights show that the density is sound at its particles. A
    filter's weights do not, as they leave out the moves.
    """
    if sampler.log_prob is not None or not moves(tangent.log_density):
        return result
    particle = trees.take(sample.particles, jnp.argmax(sample.weights))
    moved, start, _ = moving_parts(sampler.log_density, tangent.log_density)

    def is_finite() -> Array:
        return trees.all_finite(jax.grad(lambda x: moved(x)(particle))(start))

    try:
        is_broken = ~call_in_tiles(is_finite) & (sample.status == Status.OK)
    except DERIVATIVE_ERRORS:  # it has forward derivatives only
        return result
    broken = outcomes.fails_if(is_broken, Status.NONFINITE_GRADIENT)
    return result._replace(
        value=outcomes.nan_unless_ok(result.value, broken),
        status=outcomes.first_failure(result.status, broken),
    )


def tangent_of(result: Result, **fields: PyTree) -> Result:
    """A tangent for `result` that is zero but for these fields."""
    return jax.tree.map(_zero_tangent, result)._replace(**fields)


def expectation_rule(
    result: Any, sampler: Sampler, tangent: Sampler, draw: DrawSamples
) -> dict[str, PyTree]:
    """The tangent of E[f]: E[∇f] + ½ [μ₁((f - μ₂f) s) + μ₂((f - μ₁f) s)].

    One sample used twice would bias the covariance. If only f moves, one is enough.
    """
    density_moves, f_moves = moves(tangent.log_density), moves(tangent.f)
    if not (density_moves or f_moves):
        return {}
    count = 2 if density_moves else 1
    samples = draw(count)
    particles, weights = trees.merge_axes((samples.particles, samples.weights))
    f = sampler.f or hoist(lambda particle: particle, trees.take(particles, 0))
    means = None
    if density_moves:
        means = jax.vmap(lambda w, x: call_in_tiles(lambda: weighted_total(f, w, x)))(
            samples.weights, samples.particles
        )

    def term(log_density: Closure, moving_f: Closure | None, item: Any) -> PyTree:
        """Its tangent is this particle's term. Its value means nothing."""
        particle, other = item
        values = trees.as_floats((moving_f or f)(particle), weights.dtype)
        if means is None:
            return values
        log_target = log_density(particle)

        def with_score(value: Array, mean: Array) -> Array:
            return value + jax.lax.stop_gradient(value - mean) * log_target

        return jax.tree.map(with_score, values, trees.take(means, other))

    others = jnp.repeat(jnp.arange(count)[::-1], len(weights) // count)
    total = _tangent_of_total(
        term,
        (sampler.log_density, sampler.f),
        (tangent.log_density, tangent.f),
        weights / count,
        (particles, others),
    )
    total = trees.cast_like(total, result.value)
    return {"value": outcomes.nan_unless_ok(total, result.status)}


def mean_score(sampler: Sampler, tangent: Sampler, draw: DrawSamples) -> Array | None:
    """The tangent of log Z, E[s]; None if the density does not move."""
    if not moves(tangent.log_density):
        return None
    sample = trees.take(draw(1), 0)
    return mean_tangent(sampler.log_density, tangent.log_density, sample)


def mean_tangent(function: Closure, tangent: Closure, sample: SignedSample) -> Array:
    """The sample's average of a scalar function's tangent."""
    return _tangent_of_total(
        Closure.__call__, (function,), (tangent,), sample.weights, sample.particles
    )


def moves(tangent: Closure | None) -> bool:
    """Whether a derivative is asked for in anything that a function captured."""
    return any(map(is_perturbed, jax.tree.leaves(tangent)))


def _tangent_of_total(
    term: Callable[..., PyTree],
    functions: tuple[Closure | None, ...],
    tangents: tuple[Closure | None, ...],
    weights: Array,
    items: PyTree,
) -> PyTree:
    """That of Σ weight · term(*functions, item), through the constants that move."""
    moved, start, dots = moving_parts(functions, tangents)

    def total(consts: dict[int, Array]) -> PyTree:
        each = hoist(functools.partial(term, *moved(consts)), trees.take(items, 0))
        return weighted_total(each, weights, items)

    return call_in_memory(lambda: jax.jvp(total, (start,), (dots,))[1])


def _zero_tangent(primal: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())
