"""Measure each group's variance, and choose its steps and its points."""

import numpy as np

from jaxuis._blocks.weights import shares_and_log_mean
from jaxuis._hierarchy.program import Effort
from jaxuis._hierarchy.target import Target, Weighed
from jaxuis._mixed.last_step import Sizes, allocate

# The aim for the variance of the log of the product of all the groups' Ẑ. With more,
# the run grows faster than the points shrink. With one effect, quasi-random points gain
# so fast that a lower aim pays.
NOISE, _NOISE_IN_ONE_DIMENSION = 0.3, 0.03
# Within this factor of the aim, doubling the points is the cheapest thing to try.
FAR_OFF = 10
# Further off they grow by this factor at most, since their gain is only roughly known.
_MOST_GROWTH = 4
_MOST_PARTS = 512  # bounds a group's time
_WILD = 5  # a larger difference of two log Ẑ counts as this
# Newton's steps, each with a factor on its variance. That stands for its cost, and for
# the rare wild frames of steps that have not converged. With none, the trend is used.
_ONE, _FEW, _MANY = 1, 7, 20
_HANDICAPS = {_ONE: 4, 0: 1, _FEW: 4, _MANY: 6}


def aim_for(target: Target) -> float:
    return NOISE if target.laws.single.loc.shape[1] > 1 else _NOISE_IN_ONE_DIMENSION


def variance_of_pairs(logs: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Of log estimates at a doubled batch, averaged over the posterior.

    The weights are tempered, since a failing proposal makes its own weight small.
    """
    shares = shares_and_log_mean(np.fmax(*np.split(log_weights, 2)) / 2)[0]
    first, second = np.split(logs, 2, axis=-1)
    gaps = np.where(first == second, 0, np.fmin(np.abs(first - second), _WILD))
    return gaps**2 @ shares / 2


def choose_steps(
    target: Target,
    params: np.ndarray,
    log_q: np.ndarray,
    weighed: Weighed,
    effort: Effort,
    left_out: int | None,
) -> tuple[Weighed, np.ndarray, Effort]:
    """Each group takes the steps, or the trend, that give it the least variance."""
    plain = effort._replace(trend=0 * effort.trend)
    # Steps are the safer far out, so a trend must gain what matters in the total.
    floor = NOISE / len(effort.num_steps) / 10

    def trial(steps: np.ndarray | int, effort: Effort = plain) -> Weighed:
        steps = np.broadcast_to(steps, effort.num_steps.shape)
        return target.at(params, effort._replace(num_steps=steps))

    def judge() -> tuple[np.ndarray, np.ndarray]:
        logs = np.max([x.log_density(left_out) for x in each.values()], axis=0) - log_q
        found = [variance_of_pairs(x.groups.log_z, logs) for x in each.values()]
        pairs = zip(each, found, strict=True)
        costs = np.array([_HANDICAPS[k] * x + floor * (k == 0) for k, x in pairs])
        return costs.argmin(axis=0), np.choose(costs.argmin(axis=0), found)

    is_known = np.all(effort.num_steps == _ONE)
    each = {_ONE: weighed if is_known else trial(_ONE), _FEW: trial(_FEW)}
    # Newton's method follows one mode, so a mixture's way to do without is to stay put.
    trend = np.nan_to_num(each[_FEW].groups.trend, posinf=0, neginf=0)
    trend[target.laws.num_components > 1] = 0
    each[0] = trial(0, effort._replace(trend=trend))
    best, variances = judge()
    # The many steps are costly, so only groups that are far noisier than most try them.
    may_gain = variances > min(_HANDICAPS[_MANY] * variances.mean(), NOISE / 2)
    if may_gain.any():
        each[_MANY] = trial(_MANY * may_gain)
        each[_MANY].groups.log_z[~may_gain] = each[0].groups.log_z[~may_gain]
        best, variances = judge()

    log_z = np.choose(best[:, None], [x.groups.log_z for x in each.values()])
    steps = np.array([*each])[best]
    trend[steps > 0] = 0
    weighed = weighed._replace(groups=weighed.groups._replace(log_z=log_z))
    return weighed, variances, Effort(steps, effort.num_parts, trend)


def choose_parts(
    target: Target, effort: Effort, variances: np.ndarray, aim: float
) -> np.ndarray:
    """The points go where they remove the most variance for their cost."""
    costs = target.laws.num_components * target.compiled.shards.groups.sizes
    sizes, ones = Sizes(effort.num_parts, variances[:, None]), np.ones(len(costs))
    growth = 2 if variances.sum() < FAR_OFF * aim else _MOST_GROWTH
    most = np.minimum(growth * effort.num_parts, _MOST_PARTS)
    size = target.laws.single.loc.shape[1]
    return allocate(sizes, np.sqrt([aim]), costs, (ones, most), size)
