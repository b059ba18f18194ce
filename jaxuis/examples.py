"""Problems with exact answers, from Deligiannidis, Jacob, Khribch and Wang.

Every target is normalised, so Z = 1, and every particle is a scalar.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis import proposals
from jaxuis._blocks.records import LogDensity, Proposal
from jaxuis._jax.checks import check_count

__all__ = ["Example", "exponential", "gamma", "normal", "polynomial_tail"]


class Example(NamedTuple):
    """A target, a proposal and what is known about them.

    Attributes:
        log_density: The log target.
        proposal: The proposal q.
        cdf: The target's distribution function.
        mean: The target's mean.
        weight_moments: The weight has every moment below this one.
        weight_variance: q(ω²) - 1, the limit of the inefficiency for 1/Z.
        snis_bias: The limit of N times the bias of SNIS for the mean.
        snis_variance: The limit of N times its variance.

    A quantity that diverges is infinite, and one without a closed form is None.
    """

    log_density: LogDensity
    proposal: Proposal
    cdf: Callable[[Any], Array]
    mean: float
    weight_moments: float
    weight_variance: float | None = None
    snis_bias: float | None = None
    snis_variance: float | None = None


def exponential(p: float) -> Example:
    """Target Exp(1) and proposal Exp(k), with k = p / (p - 1): p weight moments.

    Args:
        p: The weight's moments are finite below this order.

    Returns:
        An `Example`: the target, the proposal and their exact answers.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> round(uis.examples.exponential(p=3).weight_variance, 4)
        0.3333
    """
    _check_exponent(p)
    rate = p / (p - 1)
    limits = math.inf, -math.inf, math.inf
    if p > 2:
        # ω² q is `mass` times the exponential density with mean `scale`.
        scale = 1 / (2 - rate)
        mass = scale / rate
        limits = mass - 1, mass * (1 - scale), mass * (scale**2 + (scale - 1) ** 2)
    return Example(
        _exponential_proposal(1.0).log_prob,
        _exponential_proposal(rate),
        lambda x: -jnp.expm1(-jnp.maximum(x, 0)),
        1.0,
        p,
        *limits,
    )


def normal(variance: float) -> Example:
    """Target N(0, 1) and proposal N(0, variance). Below 1, the weight is unbounded.

    Args:
        variance: The proposal's.

    Returns:
        An `Example`: the target, the proposal and their exact answers.

    Examples:
        >>> float(uis.examples.normal(variance=0.75).weight_moments)
        4.0
    """
    if not variance > 0:
        raise ValueError(f"variance must be positive, but it is {variance}.")
    limits = math.inf, 0.0, math.inf
    if variance > 0.5:
        precision = 2 - 1 / variance
        mass = math.sqrt(variance / precision)
        limits = mass - 1, 0.0, mass / precision
    return Example(
        jax.scipy.stats.norm.logpdf,
        proposals.normal(0.0, math.sqrt(variance)),
        jax.scipy.stats.norm.cdf,
        0.0,
        1 / (1 - variance) if variance < 1 else math.inf,
        *limits,
    )


def gamma() -> Example:
    """Target Gamma(2, 1) and proposal Exp(1): ω(x) = x has all moments, no bound.

    Returns:
        An `Example`: the target, the proposal and their exact answers.

    Examples:
        >>> float(uis.examples.gamma().mean)
        2.0
    """
    return Example(
        lambda x: jnp.log(jnp.maximum(x, 0)) - x,
        _exponential_proposal(1.0),
        lambda x: jax.scipy.special.gammainc(2.0, jnp.maximum(x, 0)),
        mean=2.0,
        weight_moments=math.inf,
        weight_variance=1.0,
        snis_bias=-2.0,
        snis_variance=8.0,
    )


def polynomial_tail(p: float, k: int | None = None) -> Example:
    """Target ∝ x^(-p) and proposal ∝ logᵏ(x) x^(-p-1), on x ≥ 2.

    The weight has exactly p moments, and IMH converges no faster than t^(1-p), up to
    logarithms. `k` is an integer above 1 / (p - 1); by default the least.

    Args:
        p: The power of the target's tail.
        k: The power of the logarithm in the proposal.

    Returns:
        An `Example`: the target, the proposal and their exact answers.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> float(uis.examples.polynomial_tail(p=3).mean)
        4.0
    """
    _check_exponent(p)
    least = math.floor(1 / (p - 1)) + 1
    power = least if k is None else check_count("k", k, least)
    # Under the proposal, log(x / 2) is a mixture of Gamma(j + 1, p) for j = 0, ..., k.
    masses = [
        math.perm(power, j) * math.log(2) ** (power - j) / p ** (j + 1)
        for j in range(power + 1)
    ]
    log_mass = math.log(sum(masses)) - p * math.log(2)

    def sample(key: Array, count: int) -> Array:
        shape_key, key = jax.random.split(key)
        shapes = jax.random.categorical(
            shape_key, jnp.log(jnp.array(masses)), shape=(count,)
        )
        is_used = jnp.arange(power + 1)[None] <= shapes[:, None]
        return 2 * jnp.exp(
            jnp.sum(is_used * _exponentials(key, is_used.shape), axis=1) / p
        )

    def log_prob(x: Array) -> Array:
        inside = power * jnp.log(jnp.log(x)) - (p + 1) * jnp.log(x) - log_mass
        return jnp.where(x >= 2, inside, -jnp.inf)

    return Example(
        lambda x: jnp.where(
            x >= 2, math.log((p - 1) / 2) - p * jnp.log(x / 2), -jnp.inf
        ),
        Proposal(sample, log_prob),
        lambda x: 1 - (jnp.maximum(x, 2) / 2) ** (1 - p),
        2 * (p - 1) / (p - 2) if p > 2 else math.inf,
        p,
    )


def _exponential_proposal(rate: float) -> Proposal:
    return Proposal(
        lambda key, count: _exponentials(key, (count,)) / rate,
        lambda x: jnp.where(x >= 0, math.log(rate) - rate * x, -jnp.inf),
    )


def _exponentials(key: Array, shape: tuple[int, ...]) -> Array:
    """Exp(1) draws that use every random bit.

    In float32 `jax.random.exponential` stops at 16, and these targets have mass
    beyond the draws that this allows.
    """
    bits = jax.random.bits(key, shape)
    return -jnp.log((bits.astype(float) + 0.5) * 2.0 ** (-8 * bits.dtype.itemsize))


def _check_exponent(p: float) -> None:
    if not 1 < p < math.inf:
        raise ValueError(f"p must be a finite number above 1, but it is {p}.")
