"""A loss that trains a latent-variable model and its proposal from one run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import AnyProposal, Estimate, LogDensity
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._estimators import derivatives, signed
from jaxuis._estimators.signed import SignedSample
from jaxuis._estimators.tempering import run_with_log_z
from jaxuis._jax.compiling import compiled
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS


@compiled()
def likelihood_loss(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    train_proposal: bool = True,
    max_steps: int = MAX_STEPS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of -log Z, whose gradient trains model and proposal.

    The gradient of its value is unbiased for -∇ log Z in the parameters of
    `log_density`, and for ∇ KL(target ‖ proposal) in those of the proposal, which need
    not be reparametrisable. A parameter that both use gets the sum of the two. A
    `WeightedProposal` has no density, and is not trained.

    Value and gradient come from the same particles. So add up or average such losses;
    for any other function of log Z, use `log_normalizer`.

    Args:
        key: A PRNG key.
        log_density: The log joint density of the data and one latent particle.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
            Its `log_prob` must be normalised.
        num_particles: N. The cost is that of `coupling_uis`; when differentiated, 2N
            more, for the particles at which the density's derivative is taken.
        train_proposal: False leaves out the gradient of the KL divergence. Use it when
            the proposal is made from the model's parameters, as a prior is.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` whose `value` is the loss.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> def loss(parameters, key):  # z ~ N(mean, 1), and 2 is seen from N(z, 1)
        ...     def log_joint(z):
        ...         return -(z - parameters["mean"]) ** 2 / 2 - (2 - z) ** 2 / 2
        ...     proposal = uis.proposals.normal(parameters["guess"])
        ...     return uis.likelihood_loss(
        ...         key, log_joint, proposal, num_particles=4
        ...     ).value
        >>> keys = jax.random.split(jax.random.key(0), 20_000)
        >>> start = {"mean": 0.0, "guess": 0.5}
        >>> slopes = jax.vmap(jax.grad(loss), (None, 0))(start, keys)
        >>> [round(float(slopes[name].mean()), 1) for name in start]
        [-1.0, -0.5]
    """
    limits = Limits(max_steps, max_redraws)
    loss = jax.custom_jvp(lambda sampler, key: _run(sampler, key, limits)[0])
    loss.defjvp(functools.partial(_jvp, limits, train_proposal), symbolic_zeros=True)
    return loss(*prepare(key, log_density, proposal, None, num_particles))


def _run(sampler: Sampler, key: Array, limits: Limits) -> tuple[Estimate, SignedSample]:
    draw = functools.partial(signed.whole_block, sampler)
    run = run_with_log_z(key, draw, signed.TALLY, limits)
    log_z, kept = run.total
    return (
        run.estimate(-log_z, sampler.cost, sampler.proposal_status),
        signed.as_sample(sampler, run._replace(total=kept)),
    )


def _jvp(
    limits: Limits,
    train_proposal: bool,
    primals: tuple[Sampler, Array],
    tangents: tuple[Sampler, Any],
) -> tuple[Estimate, Estimate]:
    """-μ(∇ log_density) - μ(∇ log q), with μ the signed sample of the value's run."""
    sampler, key = derivatives.first_order_only(primals[0]), primals[1]
    tangent = tangents[0]
    result, sample = _run(sampler, key, limits)
    sample = derivatives.for_derivative(key, sample)
    result = derivatives.check_gradient(result, sampler, tangent, sample)
    scores = []
    if derivatives.moves(tangent.log_density):
        scores.append(
            derivatives.mean_tangent(sampler.log_density, tangent.log_density, sample)
        )
        result = result._replace(cost=result.cost + len(sample.weights))
    if train_proposal and derivatives.moves(tangent.log_prob):
        assert sampler.log_prob is not None and tangent.log_prob is not None
        scores.append(
            derivatives.mean_tangent(sampler.log_prob, tangent.log_prob, sample)
        )
    if not scores:
        return result, derivatives.tangent_of(result)
    slope = jnp.asarray(-sum(scores), result.value.dtype)
    return result, derivatives.tangent_of(
        result, value=outcomes.nan_unless_ok(slope, result.status)
    )
