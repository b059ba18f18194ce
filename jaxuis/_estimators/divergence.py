"""An objective for training a proposal."""

from typing import Any

import jax
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.distributions import as_proposal, refuse_weighted
from jaxuis._blocks.records import AnyProposal, Block, Estimate, LogDensity, PyTree
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._blocks.weights import Average
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._estimators.derivatives import expectation_rule, with_rule
from jaxuis._estimators.tempering import run_with_log_z
from jaxuis._jax.compiling import compiled
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS


@compiled()
def kl_divergence(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    max_steps: int = MAX_STEPS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of KL(target ‖ proposal) = E[log ω] - log Z.

    Its gradient in the proposal's parameters is unbiased for -E[∇ log q]. Descending
    it makes the proposal cover the target, which is what importance sampling needs.
    The proposal need not be reparametrisable. The arguments, the cost and the guarantee
    for derivatives are those of `coupling_uis`.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        num_particles: N, the particles in a block.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` of the divergence.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> target, proposal = uis.proposals.normal(1.0), uis.proposals.normal(0.0)
        >>> def one(key):
        ...     return uis.kl_divergence(
        ...         key, target.log_prob, proposal, num_particles=8
        ...     )
        >>> batch = uis.replicate(one, jax.random.key(0), 20_000)
        >>> round(float(batch.value.mean()), 1)
        0.5
    """
    refuse_weighted(proposal, "kl_divergence")
    proposal, limits = as_proposal(proposal), Limits(max_steps, max_redraws)

    def log_weight(particle: PyTree) -> Array:
        """Serves the derivative alone, where ∇ log Z cancels that of the density."""
        return jax.lax.stop_gradient(log_density(particle)) - proposal.log_prob(
            particle
        )

    def estimator(sampler: Sampler, key: Array) -> Estimate:
        def block(key: Array) -> Block:
            total = sampler.fold(key, _mean_log_weight, weights.merge)
            return total.block(sampler.num_particles)

        run = run_with_log_z(key, block, SYMMETRIZED, limits)
        log_z, mean = run.total
        return run.estimate(mean - log_z, sampler.cost, sampler.proposal_status)

    sampler, key = prepare(key, log_density, proposal, log_weight, num_particles)
    return with_rule(estimator, expectation_rule, limits)(sampler, key)


def _mean_log_weight(_index: Any, _particles: PyTree, log_weights: Array) -> Average:
    return weights.average(log_weights, log_weights)
