"""The last step: Newton's, by unbiased totals whose blocks are sized for each group."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._engine.mixtures import MOST_PARTS, PART_SIZE
from jaxuis._engine.plan import TYPICAL_BLOCKS
from jaxuis._mixed.curvature import MAX_THIRD_DERIVATIVE, loadings
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.peak import RELATIVE_ERROR, Peak
from jaxuis._mixed.point import Point
from jaxuis._mixed.programs import NUM_REPLICATES
from jaxuis._summaries.summaries import Table

# Goals over the tolerance: for the estimates, and for the log likelihood. With more
# than so many groups the latter grows as their root, so that the time stays linear.
_SCORE_GOAL, _LOG_LIKELIHOOD_GOAL, _MANY_GROUPS = 0.75, 1.5, 5000
_LEAST_PARTS = 2  # a group's posterior mean then rests on over 4,000 draws
_AIM = 0.75  # the share of the allowed variance that a run is sized for
_MAX_GROWTH = 16  # of a block, from one run to the next
_MAX_RUNS = 5  # this only bounds the time


class End(NamedTuple):
    """A step from `start` to `params`. It is NaN if a group has no answer.

    Attributes:
        peak: Measured at one end of the step or the other.
        table: The groups at the start.
        step: In standard errors.
        errors: Those of Monte Carlo, in each parameter's standard errors.
    """

    peak: Peak
    start: Point
    table: Table
    step: np.ndarray
    params: np.ndarray
    errors: np.ndarray
    log_likelihood: tuple[float, float]

    @property
    def drift(self) -> np.ndarray:
        """The relative change of each standard error, from the peak to `params`."""
        peak = self.peak
        gap = self.params - peak.point.params
        return peak.drift(np.linalg.solve(peak.curvature.basis, gap))


class Sizes(NamedTuple):
    """Each group's parts in a block, and the variances of its answers with those."""

    num_parts: np.ndarray
    variances: np.ndarray


def log_likelihood_goal(tolerance: float, num_groups: float) -> float:
    return _LOG_LIKELIHOOD_GOAL * tolerance * max(num_groups / _MANY_GROUPS, 1) ** 0.5


def last_step(
    key: Array, objective: Objective, peak: Peak, tolerance: float, max_cost: float
) -> End:
    """If the step is short, the log likelihood is brought to its own goal too."""
    # In these units a group's score is its part of Newton's step, so errors add.
    shares, size, keys = loadings(peak.basis), objective.size, jax.random.split(key)
    units = shares @ peak.basis.T
    run = functools.partial(_run, objective, peak.point, max_cost)
    # An error in the estimates moves the standard errors too.
    steepest = np.linalg.norm(peak.sensitivity[peak.has_peak], axis=1).max(initial=0)
    steepest = np.minimum(steepest, MAX_THIRD_DERIVATIVE / 2)
    goal = np.fmin(_SCORE_GOAL * tolerance, RELATIVE_ERROR / steepest)
    goals = np.append(np.full(len(units), goal), np.inf)
    table, sizes = run(keys[0], _guess_sizes(peak.point, units), units, goals)

    weights = objective.weights
    step = np.linalg.pinv(shares) @ (weights @ table.mean[:, size:-1])
    on_way = (
        peak.curvature.error**2 @ step**2 + (step**2 @ peak.curvature.third / 2) ** 2
    )
    errors = np.sqrt(sizes.variances[:, :-1].sum(axis=0) + shares**2 @ on_way)

    goals[:-1], goals[-1] = np.inf, log_likelihood_goal(tolerance, weights.sum())
    if sizes.variances[:, -1].sum() > goals[-1] ** 2 and not peak.is_long(step):
        finer, sizes = run(keys[1], sizes, None, goals)
        reasons = np.maximum(table.reasons, finer.reasons)
        table = table._replace(reasons=reasons, cost=table.cost + finer.cost)
        table.mean[:, -1] = finer.mean[:, -1]
    value = weights @ table.mean[:, -1] + step @ step / 2
    error = np.sqrt(sizes.variances[:, -1].sum() + step @ step * errors.max() ** 2)
    params = peak.point.params + peak.basis @ step
    return End(peak, peak.point, table, step, params, errors, (value, error))


def _guess_sizes(point: Point, units: np.ndarray) -> Sizes:
    """From the halves of the fixed draws, for `units @ score` and then log Z."""
    noise = point.terms.noise
    variances = np.column_stack([noise[:, 1:] @ units.T, noise[:, 0]]) ** 2
    # One pair of halves says little about a group, so all of them vote.
    variances = (variances + variances.mean(axis=0)) / (2 * NUM_REPLICATES)
    return Sizes(np.full(len(noise), point.num_parts), variances)


def _run(
    objective: Objective,
    point: Point,
    max_cost: float,
    key: Array,
    sizes: Sizes,
    units: np.ndarray | None,
    goals: np.ndarray,
) -> tuple[Table, Sizes]:
    """Runs on fresh draws, each sized by the last, until the totals meet the goals."""
    costs = NUM_REPLICATES * TYPICAL_BLOCKS * PART_SIZE * point.laws.num_components
    most = 2 ** np.floor(np.log2(np.clip(max_cost / costs, 1, MOST_PARTS)))
    spent = np.zeros(len(costs))
    for number in range(_MAX_RUNS):
        least = np.minimum(sizes.num_parts if number else _LEAST_PARTS, most)
        parts = allocate(sizes, goals, costs, (least, most), objective.size)
        if number and np.all(parts <= sizes.num_parts):
            break
        table = objective.unbiased(jax.random.fold_in(key, number), point, parts, units)
        errors = objective.weights[:, None] * table.error[:, objective.size :]
        sizes = Sizes(parts, errors**2)
        spent += table.cost
        if not np.any(sizes.variances.sum(axis=0) > goals**2):
            break
    return table._replace(cost=spent), sizes


def allocate(
    sizes: Sizes,
    goals: np.ndarray,
    costs: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    size: int,
) -> np.ndarray:
    """Neyman's allocation, in powers of two, for the answer that is furthest off."""
    shares, old = np.nan_to_num(sizes.variances / goals**2), sizes.num_parts
    power = 1 + 1 / (size + 1)  # the variance of quasi-random points falls about so
    merits = (shares.max(axis=1) * old**power / costs) ** (1 / (power + 1))
    merits = np.log2(np.maximum(merits / np.maximum(merits.mean(), 1e-300), 1e-30))
    bounds = limits[0], np.minimum(_MAX_GROWTH * old, limits[1])
    for level in np.arange(0, np.log2(MOST_PARTS) + 4, 0.125):
        parts = np.clip(2 ** np.round(level + merits), *bounds)
        if np.all((old / parts) ** power @ shares <= _AIM):
            break
    return parts.astype(int)
