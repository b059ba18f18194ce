"""Are the importance weights even enough to trust?"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.outcomes import check_status
from jaxuis._blocks.records import AnyProposal, LogDensity, Status
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.data import read_array

MIN_TAIL = 5  # the fewest weights to which a tail is fitted
_ZERO_WEIGHT = 1e-30  # a weight this far below the largest counts as zero
_FEW_EFFECTIVE_DRAWS = 100  # with fewer, the sample cannot vouch for its own tail
_LOW_ESS_FRACTION = 0.01  # a block of the largest size then has five effective draws
TAIL_SHARE_THAT_MATTERS = 2 / 3  # about that of an exact Pareto law with k = ½
NO_VARIANCE = 0.5  # weights with a larger Pareto k have no finite variance
_BETTER_PROPOSAL = (
    "Use proposals.fit, or a wider proposal with heavier tails; if that is not enough, "
    "use proposals.annealed or reparametrise the model."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightReport:
    """The state of a sample of weights.

    Attributes:
        num_draws: The size of the sample.
        ess: Its effective size, (Σω)² / Σω².
        pareto_k: The shape of its upper tail; -inf if the largest weights are equal.
        tail_share: The part of Σω² that comes from that tail.
        zero_fraction: The share of the weights that are zero. They are not in the fit.
        mass_at_stake: The share of the target that may lie where `proposals.fit` found
            it undefined, or fenced it off.
        modes: The modes that `proposals.fit` found.
    """

    num_draws: int
    ess: float
    pareto_k: float
    tail_share: float
    zero_fraction: float = 0.0
    mass_at_stake: float = 0.0
    modes: tuple[Any, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @property
    def ess_fraction(self) -> float:
        """The effective sample size for each draw."""
        return self.ess / self.num_draws

    @property
    def num_finite_moments(self) -> float:
        """The weight has the moments below 1 / k, and all of them if k ≤ 0."""
        return 1 / self.pareto_k if self.pareto_k > 0 else math.inf

    @property
    def has_heavy_tail(self) -> bool:
        """Whether the variance looks infinite."""
        # k ignores scale: nearly equal weights can have a large k and do no harm.
        return self.pareto_k > NO_VARIANCE and self.tail_share > TAIL_SHARE_THAT_MATTERS

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong, with the cure; empty if nothing is."""
        found = []
        if is_too_uneven(self.ess, self.num_draws, self.zero_fraction):
            found.append(
                "The proposal fits poorly: its effective sample size is only "
                f"{self.ess_fraction:.2%}, so the intervals cannot be trusted. "
                + _BETTER_PROPOSAL
            )
        if self.has_heavy_tail:
            found.append(
                f"The weights have a heavy tail (Pareto k = {self.pareto_k:.2f}, so "
                f"about {self.num_finite_moments:.1f} finite moments, where 2 are "
                f"needed), and the intervals cannot be trusted. {_BETTER_PROPOSAL}"
            )
        return tuple(found)

    def __str__(self) -> str:
        tail = f"Pareto k {self.pareto_k:.2f}"
        if self.pareto_k == -math.inf:
            tail = "no tail: the largest weights are equal"
        elif math.isnan(self.pareto_k):
            tail = "too few nonzero weights to fit a tail"
        elif self.pareto_k > NO_VARIANCE and not self.has_heavy_tail:
            tail += " (harmless: the tail holds little weight)"
        if self.mass_at_stake > 0:
            tail += f", mass at stake {self.mass_at_stake:.0e}"
        if len(self.modes) > 1:
            tail += f", {len(self.modes)} modes"
        return f"effective sample size {self.ess_fraction:.1%}, {tail}"


@compiled(jax.lax.stop_gradient)
def log_weights(
    key: Array, log_density: LogDensity, proposal: AnyProposal, num_draws: int = 32_768
) -> Array:
    """The log weights of `num_draws` fresh draws from the proposal.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        num_draws: How many to draw.

    Returns:
        A vector, with -inf where the target has no density.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> draws = uis.diagnostics.log_weights(key, *problem)
        >>> round(float(jnp.exp(draws).mean()), 1)  # Z
        1.0
    """
    refuse_weighted(proposal, "log_weights", "the log Ẑ of many importance_block calls")
    sampler, key = prepare(key, log_density, proposal, None, num_draws)
    return sampler.particles(key)[1]


def effective_sample_size(log_weights: Any) -> Any:
    """(Σω)² / Σω² of a vector of log weights; 0 if all the weights are zero.

    Args:
        log_weights: A vector of log weights, such as `log_weights` gives.

    Returns:
        How many equally weighted draws the sample is worth.

    Examples:
        >>> float(uis.diagnostics.effective_sample_size([-1e10, -1e10, -jnp.inf]))
        2.0
    """
    xp, weights = _relative(log_weights)
    return weights.sum() ** 2 / xp.maximum(xp.sum(weights**2), 1)


def pareto_k(log_weights: Any, tail_length: int | None = None) -> Any:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    The weight has about 1 / k finite moments. The fit is that of Pareto smoothed
    importance sampling (Vehtari et al., 2024): Zhang and Stephens' posterior mean,
    drawn slightly towards ½. If the largest weights are equal, k is -inf. Zero weights
    are left out, and if too few others remain, k is NaN.

    Args:
        log_weights: A vector of log weights.
        tail_length: How many to fit. By default ⌈min(n / 5, 3 √n)⌉ of the n that are
            not zero, as in R's loo.

    Returns:
        The shape. Above ½, the weights' variance is infinite.

    Examples:
        >>> key = jax.random.key(0)
        >>> weights = jax.random.pareto(key, 2.0, (100_000,))  # k is ½
        >>> round(float(uis.diagnostics.pareto_k(jnp.log(weights), 10_000)), 1)
        0.5
    """
    xp, weights = _relative(log_weights)
    longest = int(
        default_tail_length(len(weights)) if tail_length is None else tail_length
    )
    if not MIN_TAIL <= longest < len(weights):
        raise ValueError(
            f"A tail of {longest} among {len(weights)} weights cannot be fitted: it "
            f"needs at least {MIN_TAIL}, and fewer than all. Draw more."
        )
    count = xp.sum(weights > _ZERO_WEIGHT)
    length = default_tail_length(count, xp) if tail_length is None else longest
    length = xp.clip(xp.minimum(length, count - 1), MIN_TAIL, longest).astype(int)
    shape = shape_of_tail(xp, xp.sort(weights)[::-1][: longest + 1], length)
    return xp.where(count <= MIN_TAIL, xp.nan, shape)[()]


def shape_of_tail(xp: Any, top: Any, length: Any) -> Any:
    """`pareto_k` of the first `length` of these falling weights, all at most 1."""
    is_tied = top[MIN_TAIL - 1] == top[0]
    excess = xp.where(is_tied, 1.0, top - top[length])
    # Under `jit` the arrays keep their longest size. Zeros add nothing to the sums.
    excess = xp.where(xp.arange(len(top)) < length, excess, 0)
    shape = (length * _pareto_shape(xp, excess, length) + 5) / (length + 10)
    return xp.where(is_tied, -xp.inf, shape).astype(top.dtype)


def _pareto_shape(xp: Any, excess: Any, length: Any) -> Any:
    """Zhang and Stephens' estimate from `length` falling values, followed by zeros."""
    mean = excess.sum() / length
    quartile = excess[length - (length + 2) // 4]
    quartile = xp.maximum(xp.where(quartile > 0, quartile, mean), 1e-30)
    grid = xp.arange(30 + math.isqrt(len(excess)))
    grid_size = 30 + xp.floor(length**0.5)
    spread = 1 - xp.sqrt(xp.maximum(grid_size / (grid + 0.5), 1))
    thetas = 1 / excess[0] + xp.where(grid < grid_size, spread, -1) / (3 * quartile)
    shapes = xp.log1p(-thetas[:, None] * excess[None]).sum(axis=1) / length
    # θ = 0 is the exponential law, where the ratio below has this limit.
    rates = xp.where(shapes == 0, 1 / mean, -thetas / xp.where(shapes == 0, 1, shapes))
    log_likelihoods = length * (xp.log(rates) - shapes - 1)
    log_likelihoods = xp.where(grid < grid_size, log_likelihoods, -xp.inf)
    posterior = xp.exp(log_likelihoods - log_likelihoods.max())
    return xp.log1p(-(posterior @ thetas / posterior.sum()) * excess).sum() / length


def check_weights(log_weights: Any) -> WeightReport:
    """Judge a vector of log weights, on the host.

    Args:
        log_weights: A vector of log weights, such as `log_weights` gives.

    Returns:
        A `WeightReport`: the effective sample size, Pareto k and any warnings.

    Examples:
        >>> heavy = uis.examples.exponential(p=1.5)
        >>> draws = uis.diagnostics.log_weights(
        ...     jax.random.key(0), heavy.log_density, heavy.proposal
        ... )
        >>> "heavy tail" in uis.diagnostics.check_weights(draws).warnings[-1]
        True
    """
    _, weights = _relative(np.asarray(read_array("log_weights", log_weights)))
    squares = np.sort(weights) ** 2
    count = np.sum(weights > _ZERO_WEIGHT)
    tail_share = squares[-default_tail_length(count) :].sum() / max(squares.sum(), 1)
    return WeightReport(
        len(weights),
        float(effective_sample_size(log_weights)),
        float(pareto_k(log_weights)),
        float(tail_share),
        float(1 - count / len(weights)),
    )


def is_too_uneven(ess: Any, num_draws: Any, zero_fraction: Any) -> Any:
    """Whether an effective sample size is too small, in Python's numbers or JAX's."""
    least = _LOW_ESS_FRACTION * num_draws
    # Draws that miss the support are wasted, but leave the others trustworthy.
    is_scarce = (ess < least) & (ess < _FEW_EFFECTIVE_DRAWS)
    return (ess < least * (1 - zero_fraction)) | is_scarce


def default_tail_length(count: Any, xp: Any = np) -> Any:
    return xp.ceil(xp.minimum(count / 5, 3 * xp.sqrt(count))).astype(int)


def _relative(log_weights: Any) -> tuple[Any, Any]:
    """The weights over the largest; in NumPy and float64 unless they are traced."""
    xp: Any = jnp if trees.is_traced(log_weights) else np
    log_weights = xp.asarray(read_array("log_weights", log_weights), float)
    if log_weights.ndim != 1:
        raise ValueError(
            f"log_weights must be a vector, but it has shape {log_weights.shape}. "
            "Flatten it, or map over its rows."
        )
    if xp is np and not np.all(log_weights < np.inf):
        check_status(Status.INVALID_WEIGHT)
    top = log_weights.max()
    return xp, xp.exp(log_weights - xp.where(top == -xp.inf, 0, top))
