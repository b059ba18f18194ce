"""Moment matching with fixed shapes, so that it works under `jit` and `vmap`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.records import LogDensity, Proposal, Status
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import vary_like
from jaxuis._jax.compiling import compiled
from jaxuis._jax.trees import matmul
from jaxuis.proposals._distributions.elliptical import (
    Diagonal,
    Elliptical,
    check_df,
    from_factor,
    law_behind,
)
from jaxuis.proposals._distributions.quasi import is_convertible, quasi_random

# Enough for a few dimensions' moments, and no more than a round of `fit` draws.
_MIN_PARTICLES, _MAX_PARTICLES = 256, 16_384


def refine(
    key: Array,
    log_density: LogDensity,
    proposal: Proposal,
    *,
    num_particles: int | None = None,
    num_rounds: int = 3,
    df: float | None = None,
) -> Proposal:
    """A Student-t that is moved to the target's mean, and a little beyond its spread.

    It repairs a Laplace fit of a skewed target. Each round weighs quasi-random draws,
    and moves ESS / (ESS + d + 2) of the way to their moments. It works under `jit` and
    `vmap`, and is a constant to `jax.grad`. It neither looks for other modes nor checks
    the result: `fit` and `estimate_each` do.

    Args:
        key: A PRNG key. Give the estimator another.
        log_density: The unnormalised log target. It needs no derivative.
        proposal: From `normal`, `student_t` or `laplace`, or any other ready proposal
            of one component.
        num_particles: The draws in a round. By default 256, or 4 d² if that is more.
        num_rounds: How many. Take more if the proposal is far from the target.
        df: The result's degrees of freedom. By default 4, or half the dimension if that
            is more, but no more than the proposal's own.

    Returns:
        A proposal with independent draws and the same `info`. `quasi_random` takes it.
        If `proposal` had failed, or a draw's density was NaN, an eager call raises.
        A traced one gives that status to every estimate from the result.

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.

    Examples:
        >>> def log_density(x):  # the log of an exponential, whose mean is -0.58
        ...     return x - jnp.exp(x)
        >>> at_mode = uis.proposals.laplace(log_density, 0.0)
        >>> refined = uis.proposals.refine(jax.random.key(0), log_density, at_mode)
        >>> round(float(jnp.median(refined.sample(jax.random.key(1), 100_000))), 1)
        -0.6
    """
    refined = _refine(key, log_density, proposal, num_particles, num_rounds, df)
    if not trees.is_traced(refined):
        outcomes.check_status(caveats_of(refined).status)
    return refined


@compiled(jax.lax.stop_gradient)
def _refine(
    key: Array,
    log_density: LogDensity,
    proposal: Proposal,
    num_particles: int | None,
    num_rounds: int,
    df: float | None,
) -> Proposal:
    law, caveats = _one_component(proposal), caveats_of(proposal)
    df = check_df(min(heavy_df(law.size), law.df) if df is None else df)
    count = particles_for(law.size) if num_particles is None else num_particles
    keys = jax.random.split(
        checks.check_key(key), checks.check_count("num_rounds", num_rounds)
    )

    def one_round(law: Elliptical, key: Array) -> tuple[Elliptical, Array]:
        current = quasi_random(law.proposal(caveats=caveats))
        sampler, key = prepare(key, log_density, current, None, count)
        particles, log_weights = sampler.particles(key)
        points = jax.vmap(law.layout.flatten, out_axes=1)(particles)
        whitened = trees.take(law.components, 0).whiten(points)
        loc, factor = match(law.locs[0], law.factors[0], whitened, log_weights)
        is_invalid = weights.is_invalid(weights.log_mean(log_weights))
        return from_factor(loc, factor, law.layout, df), is_invalid

    law = dataclasses.replace(law, df=df)
    traced = prepare(key, log_density, law.proposal(), None, 1)
    law, is_invalid = jax.lax.scan(one_round, vary_like(law, traced), keys)
    invalid = outcomes.fails_if(is_invalid.any(), Status.INVALID_WEIGHT)
    status = outcomes.first_failure(caveats.status, invalid).astype(law.dtype)
    return law.proposal(proposal.info, dataclasses.replace(caveats, status=status))


def match(
    loc: Array,
    factor: Array,
    whitened: Array,
    log_weights: Array,
    width: ArrayLike = 1,
) -> tuple[Array, Array]:
    """The next centre and Cholesky factor, given draws of shape (d, n) in their units.

    There the matrix to factorise is near the identity, however the target is scaled.
    With no usable weight, nothing moves.
    """
    size = len(loc)
    shares = weights.normalize(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))
    shares = shares.astype(loc.dtype)
    whitened = jnp.where(shares[None] > 0, whitened, 0)
    step = shares.sum() / (1 + (size + 2) * jnp.sum(shares**2))
    mean = jnp.sum(shares[None] * whitened, axis=1)
    spread = jnp.sqrt(shares)[None] * (whitened - mean[:, None])
    matched = (width * width_for(size)) ** 2 * matmul(spread, spread.T)
    scale = (1 - step) * jnp.eye(size, dtype=loc.dtype) + step * matched
    change = jnp.linalg.cholesky(scale)
    # Rounding can spoil the factor of a very thin cloud.
    change = jnp.where(
        jnp.isfinite(change).all(), change, jnp.eye(size, dtype=loc.dtype)
    )
    return loc + step * matmul(factor, mean), matmul(factor, change)


def heavy_df(size: int) -> int:
    """Tails that cover a skewed target's longer side."""
    return max(4, 2 * (size // 4))


def particles_for(size: int) -> int:
    """A covariance from n draws costs about d² / 4n in log effective sample size."""
    return min(
        max(2 ** math.ceil(math.log2(4 * size**2)), _MIN_PARTICLES), _MAX_PARTICLES
    )


def width_for(size: int) -> float:
    """The scale over the target's. More keeps weights small, but wastes draws."""
    return 1 + 2 / (size + 1)


def _one_component(proposal: Proposal) -> Elliptical:
    law = law_behind(proposal.log_prob) if is_convertible(proposal) else None
    if law is None or law.num_components > 1:
        raise TypeError(
            "refine takes a ready proposal of one component, such as that of laplace, "
            "student_t or normal. Use proposals.fit for a mixture."
        )
    if isinstance(law, Diagonal):
        return from_factor(law.loc, jnp.diag(law.scale), law.layout, law.df)
    return law
