"""Unbiased log Z. The method is in `tempering`."""

import functools

from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import AnyProposal, Estimate, LogDensity
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._estimators.derivatives import DrawSamples, mean_score, with_rule
from jaxuis._estimators.tempering import run_tempered
from jaxuis._jax.compiling import compiled
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS


@compiled()
def log_normalizer(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    max_steps: int = MAX_STEPS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of log Z, where Z is the integral of exp(log_density).

    The proposal's `log_prob` must be normalised. The other arguments, and the
    guarantee for derivatives, are those of `coupling_uis`. To maximise a likelihood,
    `likelihood_loss` is cheaper.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        num_particles: N, the particles in a block.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` of log Z.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> proposal = uis.proposals.student_t(0.0, 1.5)
        >>> def log_z(variance, key):  # the truth is log(2π variance) / 2
        ...     return uis.log_normalizer(
        ...         key, lambda x: -x**2 / (2 * variance), proposal, num_particles=2
        ...     ).value
        >>> keys = jax.random.split(jax.random.key(0), 50_000)
        >>> values, slopes = jax.vmap(jax.value_and_grad(log_z), (None, 0))(1.0, keys)
        >>> round(float(values.mean()), 1), round(float(slopes.mean()), 1)
        (0.9, 0.5)
    """
    limits = Limits(max_steps, max_redraws)
    estimator = functools.partial(log_z, limits=limits)
    sampler, key = prepare(key, log_density, proposal, None, num_particles)
    return with_rule(estimator, _rule, limits)(sampler, key)


def log_z(sampler: Sampler, key: Array, *, limits: Limits) -> Estimate:
    """`log_normalizer` for a prepared sampler, with no rule for derivatives."""
    run = run_tempered(key, lambda key: sampler.block(key).log_z, limits)
    return run.estimate(run.total, sampler.cost, sampler.proposal_status)


def _rule(
    result: Estimate, sampler: Sampler, tangent: Sampler, draw: DrawSamples
) -> dict[str, Array]:
    score = mean_score(sampler, tangent, draw)
    return (
        {} if score is None else {"value": outcomes.nan_unless_ok(score, result.status)}
    )
