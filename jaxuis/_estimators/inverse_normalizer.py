"""Unbiased 1/Z, computed as a sign and a logarithm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.records import AnyProposal, Block, Estimate, LogDensity, Status
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._blocks.weights import Average
from jaxuis._estimators import mlmc, taylor
from jaxuis._estimators.derivatives import DrawSamples, mean_score, with_rule
from jaxuis._jax.checks import check_count
from jaxuis._jax.compiling import compiled
from jaxuis._kernels.coefficients import Coefficient, at_start, at_step
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS, Move, Tally, run_chains
from jaxuis._kernels.pimh import PIMHInfo

_METHODS = ("coupling", "mlmc", "taylor")


class InverseEstimate(NamedTuple):
    """An `Estimate` of 1/Z that is also given as `sign * exp(log_abs)`.

    Those two fields stay valid under `Status.OVERFLOW`, where `value` does not.
    """

    value: Array
    cost: Array
    meeting_time: Array
    status: Array
    sign: Array
    log_abs: Array


# The coupling's sum for F = G / Ẑ, with G the draws that the block took, which is its
# value here. The total is a `Coefficient` too, since 1/Z may be out of range.


def _sum(*terms: Coefficient) -> Coefficient:
    factors, logs = map(jnp.stack, zip(*terms, strict=True))
    logs = jnp.where(factors == 0, jnp.finfo(logs.dtype).min, logs)  # sets no scale
    return Coefficient(jnp.sum(factors * jnp.exp(logs - logs.max())), logs.max())


def _term(coefficient: Coefficient, block: Block) -> Coefficient:
    factor, log_scale = coefficient
    return Coefficient(factor * block.value, log_scale - block.log_z)


def _start(x: Block, y: Block, _: PIMHInfo) -> Coefficient:
    return _sum(*map(_term, at_start(x, y), (x, y)))


def _update(total: Coefficient, move: Move) -> Coefficient:
    blocks = move.x, move.y, move.proposed
    return _sum(total, *map(_term, at_step(*blocks), blocks))


_TALLY = Tally(_start, _update, after_redraws=lambda one, n: one + n.astype(one.dtype))


def _by_coupling(
    sampler: Sampler, key: Array, limits: Limits
) -> tuple[Estimate, Array]:
    def draw(key: Array) -> Block:
        log_z = sampler.block(key).log_z
        return Block(log_z, jnp.ones_like(log_z))

    run = run_chains(key, draw, _TALLY, limits)
    factor, log_scale = run.total
    return run.estimate(factor, sampler.cost, sampler.proposal_status), -log_scale


def _reciprocal(average: Average, count: Any, log_unit: Array) -> Array:
    inverse = jnp.exp(log_unit - average.shift) * count / average.mass
    return jnp.where(average.mass == 0, 0, inverse)


@compiled()
def inverse_normalizer(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    method: str = "coupling",
    rho: float | None = None,
    variant: str | None = None,
    tuning: taylor.TaylorTuning | None = None,
    max_steps: int = MAX_STEPS,
    max_levels: int = mlmc.MAX_LEVELS,
    max_terms: int = taylor.MAX_TERMS,
    max_redraws: int = MAX_REDRAWS,
) -> InverseEstimate:
    """One unbiased estimate of 1/Z. It can be negative.

    The proposal's `log_prob` must be normalised. The derivative of `value` is
    unbiased for ∇(1/Z), and that of `log_abs` for -∇ log Z.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        num_particles: Particles in a block. For MLMC, a power of two: 2^level.
        method: "coupling", which is the most efficient, "mlmc" or "taylor".
        rho: For MLMC, as in `mlmc_uis`. By default `mlmc_rho(3)`.
        variant: For MLMC, as in `mlmc_uis`.
        tuning: For Taylor, as in `taylor_uis`.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_levels: For MLMC, the deepest level before `Status.TRUNCATED`.
        max_terms: For Taylor's series, the most terms before `Status.TRUNCATED`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `InverseEstimate`, whose `sign` and `log_abs` survive an overflow.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> proposal = uis.proposals.normal(0.0)
        >>> result = uis.inverse_normalizer(
        ...     jax.random.key(0), lambda x: proposal.log_prob(x) - 300, proposal,
        ...     num_particles=4,
        ... )
        >>> round(float(result.log_abs), 2), uis.Status(int(result.status)).name
        (300.0, 'OVERFLOW')
    """
    count = check_count("num_particles", num_particles)
    _check_method(
        method, count, rho is not None or variant is not None, tuning is not None
    )
    limits = Limits(max_steps, max_redraws)
    if method == "mlmc":
        refuse_weighted(proposal, 'method="mlmc"', "the coupling")
        count *= 2  # it draws its blocks in pairs
    sampler, key = prepare(key, log_density, proposal, None, count)

    def scaled(
        sampler: Sampler, key: Array, tuning: taylor.TaylorTuning | None
    ) -> tuple[Estimate, Array]:
        """An estimate of unit / Z, and the log of its unit."""
        if method == "coupling":
            return _by_coupling(sampler, key, limits)
        if method == "taylor":
            return taylor.series(sampler, key, tuning, max_terms, max_redraws)
        sampler.refuse_quasi_random('method="mlmc"', "the coupling")
        law = mlmc.mlmc_rho(3) if rho is None else rho, variant or "russian_roulette"
        return mlmc.multilevel(sampler, key, _reciprocal, *law, max_levels, max_redraws)

    estimator = with_rule(lambda *inputs: _rescaled(*scaled(*inputs)), _rule, limits)
    return estimator(sampler, key, tuning)


def _rescaled(scaled: Estimate, log_unit: Array) -> InverseEstimate:
    """From an estimate of unit / Z to one of 1/Z."""
    sign, log_abs = jnp.sign(scaled.value), jnp.log(jnp.abs(scaled.value)) - log_unit
    size = jnp.exp(log_abs)
    is_lost = jnp.isinf(size) | ((size < jnp.finfo(size.dtype).tiny) & (sign != 0))
    overflow = outcomes.fails_if(is_lost, Status.OVERFLOW)
    outcome = outcomes.make_estimate(
        sign * size, scaled.cost, scaled.meeting_time, scaled.status, overflow
    )
    return InverseEstimate(*outcome, sign, log_abs)


def _rule(
    result: InverseEstimate, sampler: Sampler, tangent: Sampler, draw: DrawSamples
) -> dict[str, Array]:
    """∇(1/Z) = -E[s] / Z, with independent estimates of the two factors."""
    score = mean_score(sampler, tangent, draw)
    if score is None:
        return {}
    failed = jnp.where(jnp.isnan(result.log_abs), jnp.nan, 1).astype(score.dtype)
    return {"value": -score * result.value, "log_abs": -score * failed}


def _check_method(
    method: str, count: int, has_mlmc_option: bool, has_tuning: bool
) -> None:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, but it is {method!r}.")
    if has_mlmc_option and method != "mlmc":
        raise TypeError('rho and variant apply only with method="mlmc".')
    if has_tuning and method != "taylor":
        raise TypeError('tuning applies only with method="taylor".')
    if method == "mlmc" and count & (count - 1):
        raise ValueError(
            f"For MLMC, num_particles must be a power of two, not {count}."
        )
