"""From the top of the climb to the exact maximum, with every error measured."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxuis._engine.plan import Goal
from jaxuis._jax.widening import unless_no_float64
from jaxuis._mixed.climb import Point
from jaxuis._mixed.differences import Stencil
from jaxuis._mixed.objective import Anchor, Goals, Objective
from jaxuis._mixed.optimum import Optimum, find_optimum
from jaxuis._mixed.quadratic import Quadratic
from jaxuis._summaries.summaries import Table

# Goals for the total error of the score and of the log likelihood, over the tolerance.
# A group's run is sized with margins, and so ends with under four fifths of its goal.
_SCORE_GOAL, _LOG_LIKELIHOOD_GOAL = 1.1, 2.0
_MANY_GROUPS = 1000  # with more, the latter grows as their root, so time stays linear
_EXACT_DRAWS = 2500  # that a group's posterior mean is worth, at least
_LEAST_SHARE = 0.5  # of the fewest replicates that a problem on its own gets
_LONG_WAY = 0.02  # an error in the log likelihood that is worth another round
_INVERTIBLE = 0.01  # added to the loadings, which are singular along a ridge


class Finish(NamedTuple):
    """`monte_carlo_errors` and `rounding` are in each parameter's standard errors.

    Attributes:
        was_far: Whether the chains ran too far from the top for these errors to hold.
    """

    optimum: Optimum
    anchor: Anchor
    table: Table
    params: np.ndarray
    monte_carlo_errors: np.ndarray
    rounding: np.ndarray
    log_likelihood: tuple[float, float]  # and its error
    was_far: bool


def goals_at(
    objective: Objective,
    top: Quadratic,
    tolerance: float,
    max_cost: float,
    is_first: bool,
) -> Goals:
    """The score in these units is each group's part of Newton's step, so errors add."""
    count, num_groups = len(top.params), objective.num_groups
    units = (top.loadings + _INVERTIBLE * np.eye(count)) @ top.basis.T
    of_score = _SCORE_GOAL * tolerance / num_groups**0.5
    of_log_z = _LOG_LIKELIHOOD_GOAL * tolerance / min(num_groups, _MANY_GROUPS) ** 0.5
    # No run is long enough on a plateau. If it is none, a later round makes up.
    of_scores = np.where(top.is_far_off & is_first, np.inf, of_score)
    errors = np.r_[np.full(objective.size, np.nan), of_scores, of_log_z]
    # The interval of a sum rests on the replicates of all its groups.
    share = max(num_groups**-0.25, _LEAST_SHARE)
    goal = Goal(errors, np.zeros(len(errors), bool), max_cost, _EXACT_DRAWS, share)
    return Goals(goal, objective.model.rounded(units))


def finish(key: Array, objective: Objective, top: Point, goals: Goals) -> Finish:
    """The log likelihood is NaN if some group's chains gave no answer."""
    table, anchor = objective.solve(key, top.anchor, goals)
    totals = table.mean[:, objective.size :].sum(axis=0)
    errors = np.linalg.norm(table.error[:, objective.size :], axis=0)
    score = np.linalg.solve(goals.units, totals[:-1])
    if not np.isfinite(totals).all():  # simple proposals then stand in
        anchor = objective.anchor(anchor.params, top.anchor, None)
        score = np.zeros_like(score)
    optimum = find_optimum(objective, anchor, top.quadratic, score, goals.each.max_cost)

    here, step = optimum.quadratic, optimum.last_step
    rounding = _rounding(objective, anchor, here.basis, top.num_blocks)
    # The estimates' errors: of the chains, of rounding, and of the way from the anchor.
    chains = errors[:-1] * here.standard_errors / top.quadratic.standard_errors
    loadings = here.loadings * ~optimum.is_degenerate
    moved = np.abs(loadings @ rounding[1:])
    own = here.score_error**2 + (here.information_error @ step) ** 2
    own += (optimum.third_derivative * step**2 / 2) ** 2
    # The log likelihood follows that way by the trapezoid rule.
    way = np.linalg.solve(here.basis, here.params - anchor.params)
    gain = (score @ here.basis + here.score) @ way / 2 + step @ step / 2
    cubic = optimum.third_derivative @ np.abs(way) ** 3 / 12
    on_way = np.linalg.norm([cubic, *(here.score_error * way)])
    error = np.linalg.norm([errors[-1], rounding[0], on_way])
    return Finish(
        optimum,
        anchor,
        table,
        here.params + here.basis @ step,
        np.sqrt(chains**2 + moved**2 + loadings**2 @ own),
        moved,
        (totals[-1] + gain, float(error)),
        bool(on_way > max(errors[-1], _LONG_WAY)) or not optimum.is_like(top.quadratic),
    )


def _rounding(
    objective: Objective, anchor: Anchor, basis: np.ndarray, num_blocks: int
) -> np.ndarray:
    """What float64 would change in the totals: the groups' errors may not cancel."""
    stencil = Stencil(
        0 * basis[:1], np.array([[-1.0, 1]]), basis, num_blocks, is_wide=True
    )
    with unless_no_float64():
        return objective.survey(anchor, stencil).sums.value[0]
    return np.zeros(1 + len(basis))
