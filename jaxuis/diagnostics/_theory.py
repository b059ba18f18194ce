"""Estimates of the quantities in the theory of SNIS and IMH."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.records import AnyProposal, LogDensity, PyTree, Status, TestFunction
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.compiling import compiled
from jaxuis._jax.memory import weighted_total
from jaxuis._kernels.pimh import pimh
from jaxuis._runs.replicate import replicate
from jaxuis.diagnostics._meetings import MonteCarlo


class SnisAsymptotics(NamedTuple):
    """The limits of N times the bias and the variance of SNIS, shaped like f.

    Attributes:
        bias: -q(ω² (f - E[f])), with ω normalised.
        variance: q(ω² (f - E[f])²).
        status: A `Status`. On failure the other fields are NaN.
    """

    bias: PyTree
    variance: PyTree
    status: Array


@compiled(jax.lax.stop_gradient)
def snis_asymptotics(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_draws: int = 100_000,
) -> SnisAsymptotics:
    """Plug-in estimates of SNIS's asymptotic bias and variance.

    M replicates of SNIS with N particles have a bias that is small beside their
    standard error if M is well below N `variance` / `bias`². The estimates settle
    slowly unless the weight has more than four moments.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_draws: The draws to estimate them from.

    Returns:
        A `SnisAsymptotics`, whose fields are shaped like f's value.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> limits = uis.diagnostics.snis_asymptotics(key, *problem)
        >>> bool(limits.bias < 0 < limits.variance)
        True
    """
    refuse_weighted(proposal, "snis_asymptotics")
    sampler, key = prepare(key, log_density, proposal, f, num_draws)
    sampler.refuse_quasi_random("snis_asymptotics", "replicates of snis")
    particles, log_weights = sampler.particles(key)
    shares = weights.normalize(log_weights)
    mean = sampler.average(particles, log_weights).value

    def powers(particle: PyTree) -> tuple[PyTree, PyTree]:
        value = particle if sampler.f is None else sampler.f(particle)
        shortfall = jax.tree.map(jnp.subtract, mean, value)
        return shortfall, jax.tree.map(jnp.square, shortfall)

    live = weights.replace_weightless(particles, log_weights)
    bias, variance = weighted_total(
        hoist(powers, trees.take(live, 0)), num_draws * shares**2, live
    )
    status = sampler.status_of(log_weights)
    outcome = outcomes.make_estimate((bias, variance), jnp.zeros(()), 0, status)
    return SnisAsymptotics(outcome.value[0], outcome.value[1], outcome.status)


@compiled(jax.lax.stop_gradient)
def rejection_probability(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    position: PyTree,
    *,
    num_particles: int | None = None,
    num_draws: int = 10_000,
) -> MonteCarlo:
    """r(x), the chance that the chain rejects its next proposal; NaN on failure.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        position: x: one particle, for IMH; or with `num_particles`, a block of
            particles on a leading axis, for PIMH.
        num_particles: The size of the block.
        num_draws: Proposals to average over.

    Returns:
        The chance, with its standard error.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> far_out = uis.diagnostics.rejection_probability(key, *problem, 20.0)
        >>> round(float(far_out[0]), 1)
        1.0
    """
    refuse_weighted(proposal, "rejection_probability", "meeting_times")
    if num_particles is None:
        position = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], position)
    count = 1 if num_particles is None else num_particles
    kernel = pimh(log_density, proposal, lambda _: (), num_particles=count)
    state = kernel.init(particles=position)

    def rejection(key: Array) -> Array:
        after, info = kernel.step(key, state)
        # A start outside the support is fine here: it accepts anything.
        is_valid = (after.status == Status.OK) | (after.status == Status.ZERO_WEIGHTS)
        return jnp.where(is_valid, 1 - info.acceptance_rate, jnp.nan)

    chances = replicate(rejection, key, num_draws)
    return MonteCarlo(chances.mean(), chances.std(ddof=1) / num_draws**0.5)
