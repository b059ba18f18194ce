"""What the meeting times of lagged chains say about convergence."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import AnyProposal, LogDensity, Status
from jaxuis._jax import checks, trees
from jaxuis._jax.data import read_array
from jaxuis._kernels.lagged import MAX_STEPS, lagged_chains
from jaxuis._runs.replicate import replicate

# Meeting times to fit a tail to: as few as give a steady exponent, and the least.
_TAIL_SIZE, _MIN_EXCEEDANCES = 200, 50


class MonteCarlo(NamedTuple):
    """A Monte Carlo estimate with its standard error."""

    value: Any
    standard_error: Any


def meeting_times(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int = 1,
    num_replicates: int = 10_000,
    max_steps: int = MAX_STEPS,
) -> Array:
    """Independent meeting times of `lagged_chains`, as floats.

    A failed replicate raises in an eager call, and is NaN in a traced one.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        num_particles: N, the particles in a block.
        num_replicates: How many pairs of chains to run.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.

    Returns:
        A vector with a time for each replicate.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> times = uis.diagnostics.meeting_times(key, *problem, num_replicates=1000)
        >>> float(jnp.median(times))
        1.0
    """

    def one(key: Array) -> tuple[Array, Array]:
        run = lagged_chains(
            key,
            log_density,
            proposal,
            lambda _: (),
            num_particles=num_particles,
            max_steps=max_steps,
        )
        return jnp.where(run.status == Status.OK, run.meeting_time, jnp.nan), run.status

    times, statuses = replicate(one, key, num_replicates)
    if not trees.is_traced(statuses):
        outcomes.check_all_ok(statuses)
    return times


def tv_upper_bound(meeting_times: Any, steps: Any) -> MonteCarlo:
    """E[max(0, τ - 1 - t)], which bounds the total variation distance after t steps.

    The distance is from PIMH, started at the proposal, to its stationary law. Take
    τ from `meeting_times` or `lagged_chains`, and not from `coupling_uis`. Beyond the
    largest τ seen, both the bound and its error read 0, for want of data.

    Args:
        meeting_times: A vector of independent meeting times.
        steps: t, a number or an array.

    Returns:
        The bound at each step, with its standard error.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> uis.diagnostics.tv_upper_bound([1, 1, 2, 4], [0, 1, 3]).value.tolist()
        [1.0, 0.5, 0.0]
    """
    xp, times = as_times(meeting_times, steps)
    steps, count = xp.asarray(steps), len(times)
    # Sums over the times above each t, without an array of times by steps.
    ordered = xp.sort(times - 1)[::-1]
    above = count - xp.searchsorted(ordered[::-1], steps, side="right")
    first, second = (xp.pad(xp.cumsum(ordered**n), (1, 0))[above] for n in (1, 2))
    mean = (first - steps * above) / count
    square = (second - 2 * steps * first + steps * (steps * (1.0 * above))) / count
    error = xp.sqrt(xp.maximum(square - mean**2, 0) / max(count - 1, 1))
    has_failed = xp.isnan(times).any()
    return MonteCarlo(*(xp.where(has_failed, xp.nan, x)[()] for x in (mean, error)))


def burn_in(meeting_times: Any, distance: float = 0.01) -> Any:
    """The fewest steps at which the estimated `tv_upper_bound` is at most `distance`.

    Use many more than 1 / `distance` meeting times. Under `jit` the result is a
    float, so that it can be NaN after a failure.

    Args:
        meeting_times: Those of `diagnostics.meeting_times`.
        distance: The total variation distance to reach.

    Returns:
        The number of steps.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> times = jnp.array([1] * 900 + [3] * 100)
        >>> int(uis.diagnostics.burn_in(times, distance=0.15))
        1
    """
    xp, times = as_times(meeting_times)
    distance = checks.check_probability("distance", distance)
    # Σ max(0, τ - 1 - t) is the largest of the sums of τ - 1 - t over the top k.
    tops = xp.cumsum(xp.sort(times - 1)[::-1])
    needed = (tops - distance * len(times)) / xp.arange(1, len(times) + 1)
    steps = xp.maximum(xp.ceil(needed.max()), 0)
    return int(steps) if xp is np else steps


def meeting_time_tail(meeting_times: Any) -> MonteCarlo:
    """The exponent p in P(τ > t) ≈ C t^(-p), fitted to the longest meeting times.

    It estimates the number of finite moments of the weight. It is inf when the times
    are too short to have a tail. Runs on the host.

    Args:
        meeting_times: Those of `diagnostics.meeting_times`.

    Returns:
        The exponent, with its standard error.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> key = jax.random.key(0)
        >>> times = jnp.ceil(jax.random.pareto(key, 2.0, (100_000,)))
        >>> round(float(uis.diagnostics.meeting_time_tail(times)[0]))
        2
    """
    return tail_exponent(dyadic_counts(np.asarray(as_times(meeting_times)[1])))


def dyadic_counts(meeting_times: np.ndarray) -> np.ndarray:
    """How many meeting times exceed 1, 2, 4, ..., 2³¹."""
    long = meeting_times[meeting_times > 1]
    octaves = np.ceil(np.log2(long)).astype(int) - 1
    return np.bincount(octaves, minlength=32)[::-1].cumsum()[::-1]


def tail_exponent(counts: np.ndarray) -> MonteCarlo:
    """Under a power law, each doubling of t is survived with the chance 2^(-p)."""
    return MonteCarlo(*map(float, _power_law(counts)))


def are_slow(counts: Any) -> Any:
    """Whether meeting times with these `dyadic_counts` seem of infinite variance."""
    exponent, error = _power_law(counts)
    return exponent + 2 * error < 2


def _power_law(counts: Any) -> tuple[Any, Any]:
    """The exponent and its error. In NumPy or JAX, along the last axis."""
    xp = counts.__array_namespace__()
    first = xp.maximum(xp.sum(counts >= _TAIL_SIZE, axis=-1, keepdims=True) - 1, 1)
    octaves = xp.broadcast_to(xp.arange(counts.shape[-1]), counts.shape)
    trials = xp.sum(counts, axis=-1, where=octaves >= first)
    survivals = xp.sum(counts, axis=-1, where=octaves > first)
    is_known = (trials - survivals >= _MIN_EXCEEDANCES) & (survivals > 0)
    trials, survivals = xp.maximum(trials, 1), xp.maximum(survivals, 1)
    error = xp.sqrt(1 / survivals - 1 / trials) / math.log(2)
    return xp.where(is_known, xp.log2(trials / survivals), xp.inf), error * is_known


def as_times(meeting_times: Any, *others: Any) -> tuple[Any, Any]:
    xp: Any = jnp if trees.is_traced((meeting_times, others)) else np
    times = xp.asarray(read_array("meeting_times", meeting_times), float)
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"meeting_times must be a non-empty vector, not of shape {times.shape}."
        )
    if xp is np and not np.all(times >= 1):
        raise ValueError(
            "Every meeting time must be at least 1. NaN marks a failed replicate, and "
            "0 a method without a coupling: draw them with diagnostics.meeting_times."
        )
    return xp, times
