"""Measure each group's variance, and choose its steps and its points."""

import numpy as np

from jaxuis._blocks.weights import shares_and_log_mean
from jaxuis._hierarchy.program import Effort, Integrals
from jaxuis._hierarchy.target import Target, Weighed
from jaxuis._mixed.last_step import Sizes, allocate

# The aim for the variance of the log of the product of all the groups' Ẑ. With more,
# the run grows faster than the points shrink. With one effect, quasi-random points gain
# so fast that a lower aim pays.
NOISE, _NOISE_IN_ONE_DIMENSION = 0.2, 0.03
# Within this factor of the aim, doubling the points is the cheapest thing to try.
_FAR_OFF = 10
# Further off they grow by this factor at most, since their gain is only roughly known.
_MOST_GROWTH = 4
_MOST_PARTS = 512  # bounds a group's time
_WILD = 5  # a larger difference of two log Ẑ counts as this
# Newton's steps: one, which is exact for a normal group; none; and enough to converge.
# Each has a factor on its variance, for its cost.
_STEPS, _HANDICAPS = np.array([1, 0, 20]), np.array([2, 1, 6])
_STEPS_FOR_A_TREND = 4
# One step gives rare wild frames unless it has converged. It has if more steps change
# log Ẑ by less than this, in root mean square.
_CONVERGED = 0.01
_NOISY = 0.03  # only a group with more variance than this tries the costly steps


def aim_for(target: Target) -> float:
    return NOISE if target.laws.single.loc.shape[1] > 1 else _NOISE_IN_ONE_DIMENSION


def variance_of_pairs(logs: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Of log estimates at a doubled batch, averaged over the posterior.

    The weights are tempered, since a failing proposal makes its own weight small.
    """
    shares = shares_and_log_mean(np.fmax(*np.split(log_weights, 2)) / 2)[0]
    first, second = np.split(logs, 2, axis=-1)
    gaps = np.fmin(np.abs(first - second), _WILD)
    return gaps**2 @ shares / 2


def choose_steps(
    target: Target,
    params: np.ndarray,
    log_q: np.ndarray,
    weighed: Weighed,
    effort: Effort,
    left_out: int | None,
) -> tuple[Weighed, np.ndarray, Effort]:
    """Each group takes the frames that give it the least variance."""
    zeros, count = 0 * effort.trend, len(effort.trend)

    def trial(steps: np.ndarray | int, trend: np.ndarray) -> Integrals:
        """On the same random numbers, so that luck does not choose."""
        tried = Effort(np.broadcast_to(steps, count), effort.num_parts, trend)
        return target.at(params, tried, is_fresh=False).groups

    def judge() -> tuple[np.ndarray, np.ndarray]:
        pooled = np.logaddexp.reduce(each)  # it has weight wherever any one does
        logs = weighed.having(pooled).log_density(left_out) - log_q
        found = variance_of_pairs(np.array(each), logs)
        costs = _HANDICAPS[: len(each), None] * found
        # Steps are the safer far out, so a bare trend must gain what matters in all.
        costs[1] += NOISE / count
        costs[0, ~has_converged] = np.inf
        return costs.argmin(axis=0), np.choose(costs.argmin(axis=0), found)

    few = trial(_STEPS_FOR_A_TREND, zeros)
    trend = np.nan_to_num(few.trend, posinf=0, neginf=0)
    # Newton's method follows one mode, so a mixture's way to do without is to stay put.
    trend[target.laws.num_components > 1] = 0
    one = weighed.groups if np.all(effort.num_steps == 1) else trial(1, zeros)
    has_converged = np.mean((one.log_z - few.log_z) ** 2, axis=1) < _CONVERGED**2
    each = [one.log_z, trial(0, trend).log_z]
    best, variances = judge()
    if (may_gain := variances > _NOISY).any():
        each.append(trial(_STEPS[2] * may_gain, trend).log_z)
        each[2][~may_gain] = each[1][~may_gain]
        best, variances = judge()
    trend[best == 0] = 0
    effort = Effort(_STEPS[best], effort.num_parts, trend)
    return weighed.having(np.choose(best[:, None], each)), variances, effort


def choose_parts(
    target: Target, effort: Effort, variances: np.ndarray, aim: float
) -> np.ndarray:
    """The points go where they remove the most variance for their cost."""
    costs = target.laws.num_components * target.compiled.shards.groups.sizes
    sizes, ones = Sizes(effort.num_parts, variances[:, None]), np.ones(len(costs))
    growth = 2 if variances.sum() < _FAR_OFF * aim else _MOST_GROWTH
    most = np.minimum(growth * effort.num_parts, _MOST_PARTS)
    size = target.laws.single.loc.shape[1]
    return allocate(sizes, np.sqrt([aim]), costs, (ones, most), size)
