"""From the top of the climb to the exact maximum, with every error measured.

The chains give the score there without bias. Fixed draws then only add how it changes
over the short way that is left, and their bias mostly cancels in that difference.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxuis._many.mixtures import SET_SIZE
from jaxuis._many.procedure import Request
from jaxuis._mixed.climb import Point, least_blocks, scaled_blocks
from jaxuis._mixed.differences import Stencil, Sums
from jaxuis._mixed.quadratic import SURE, Quadratic, difference_widths
from jaxuis._mixed.surface import Anchor, Goals, Surface
from jaxuis._summaries.summaries import Table
from jaxuis.diagnostics._rounding import NO_FLOAT64

# Goals for the total error of the score and of the log likelihood, over the tolerance. A
# group's run is sized with margins, and so ends with under four fifths of its goal.
_SCORE_GOAL, _LOG_LIKELIHOOD_GOAL = 1.25, 2.0
_MANY_GROUPS = 1000  # with more, the latter grows as their root, so time stays linear
_EXACT_DRAWS = 2500  # that a group's posterior mean is worth, at least
_RELATIVE_ERROR = 0.02  # the aim for a standard error, by a measure that errs high
_LONG_WAY = 0.02  # an error in the log likelihood that is worth another round
_ALIKE = 1.6  # a ratio of two standard errors
_MAX_SURVEYS, _MOST_BLOCKS = 6, 1024
# A third derivative in standard errors. A variance of a seventh of its own error has
# this on the log scale, and a parameter that runs off has over twice as much.
_MOST_BEND = 20
_INVERTIBLE = 0.01  # added to the loadings, which are singular along a ridge


class Summit(NamedTuple):
    """The likelihood around its maximum. Arrays are along the quadratic's basis.

    Attributes:
        bend: The size of the third derivative.
        mismatch: How far the slope of the log likelihood surely is from its score.
        sums: Those of the last survey, whose first contrast is the quadratic's centre.
        basis: The one that they were taken along.
    """

    quadratic: Quadratic
    bend: np.ndarray
    mismatch: np.ndarray
    sums: Sums
    basis: np.ndarray
    drift: np.ndarray
    num_blocks: int

    @property
    def is_degenerate(self) -> np.ndarray:
        """Whether the likelihood has no regular peak along each column."""
        curvatures, errors = map(np.diag, self.quadratic[-2:])
        return (curvatures < np.maximum(0.5, SURE * errors)) | (self.bend > _MOST_BEND)

    def is_like(self, other: Quadratic) -> bool:
        """Whether that has about the same standard errors, where there is a peak."""
        change = np.linalg.solve(other.basis, self.quadratic.basis)
        sizes = np.linalg.svdvals(change[np.ix_(*[~self.is_degenerate] * 2)])
        return bool(np.all(np.abs(np.log(sizes)) < np.log(_ALIKE)))

    @property
    def last_step(self) -> np.ndarray:
        return np.where(self.is_degenerate, 0, self.quadratic.score)

    @property
    def relative_errors(self) -> np.ndarray:
        """Of each parameter's standard error, leaving out degenerate directions."""
        shares = self.quadratic.loadings**2 * ~self.is_degenerate
        noise = np.sum(shares @ self.quadratic.information_error**2 * shares, axis=1)
        return np.sqrt(noise / 2 + shares @ (self.bend * self.last_step / 2) ** 2)


class Finish(NamedTuple):
    """`monte_carlo_errors` and `rounding` are in each parameter's standard errors.

    Attributes:
        was_far: Whether the chains ran too far from the maximum for these errors to hold.
    """

    summit: Summit
    anchor: Anchor
    table: Table
    params: np.ndarray
    monte_carlo_errors: np.ndarray
    rounding: np.ndarray
    log_likelihood: tuple[float, float]  # and its error
    was_far: bool


def goals_at(
    surface: Surface, top: Quadratic, tolerance: float, max_cost: float, is_first: bool
) -> Goals:
    """The score in these units is each group's part of Newton's step, so errors add."""
    count, num_groups = len(top.params), surface.num_groups
    units = (top.loadings + _INVERTIBLE * np.eye(count)) @ top.basis.T
    goal = np.concatenate(
        [
            np.full(surface.size, np.nan),
            # No run is long enough on a plateau. If it is none, a later round makes up.
            np.where(
                top.is_astray & is_first,
                np.inf,
                (_SCORE_GOAL * tolerance) ** 2 / num_groups,
            ),
            [(_LOG_LIKELIHOOD_GOAL * tolerance) ** 2 / min(num_groups, _MANY_GROUPS)],
        ]
    )
    request = Request(
        surface.model.start,
        goal,
        np.zeros(len(goal), bool),
        max_cost,
        _EXACT_DRAWS,
        num_groups,
    )
    return Goals(request, surface.model.rounded(units))


def finish(key: Array, surface: Surface, top: Point, goals: Goals) -> Finish:
    """The log likelihood is NaN if some group's chains gave no answer."""
    table, anchor = surface.solve(key, top.anchor, goals)
    totals = table.mean[:, surface.size :].sum(axis=0)
    errors = np.linalg.norm(table.error[:, surface.size :], axis=0)
    score = np.linalg.solve(goals.units, totals[:-1])
    if not np.isfinite(totals).all():  # simple proposals then stand in
        anchor, score = (
            surface.anchor(anchor.params, top.anchor, None),
            np.zeros_like(score),
        )
    summit = _summit(surface, anchor, top, score, goals.request.max_cost)

    here, step = summit.quadratic, summit.last_step
    way = np.linalg.solve(here.basis, here.params - anchor.params)
    gain = (score @ here.basis + here.score) @ way / 2 + step @ step / 2
    rounding = _rounding(surface, anchor, here.basis, top.num_blocks)
    own = here.score_error**2 + (here.information_error @ step) ** 2
    own += (summit.bend * step**2 / 2) ** 2
    loadings = here.loadings * ~summit.is_degenerate
    moved = np.abs(loadings @ rounding[1:])
    chains = errors[:-1] * here.standard_errors / top.quadratic.standard_errors
    cubic = summit.bend @ np.abs(way) ** 3 / 12
    on_way = np.linalg.norm([cubic, *(here.score_error * way)])
    error = np.linalg.norm([errors[-1], rounding[0], on_way])
    return Finish(
        summit,
        anchor,
        table,
        here.params + here.basis @ step,
        np.sqrt(chains**2 + moved**2 + loadings**2 @ own),
        moved,
        (totals[-1] + gain, float(error)),
        bool(on_way > max(errors[-1], _LONG_WAY)) or not summit.is_like(top.quadratic),
    )


def _summit(
    surface: Surface, anchor: Anchor, top: Point, score: np.ndarray, max_cost: float
) -> Summit:
    """Step on, with more and more draws, until the standard errors are precise."""
    here = top.quadratic._replace(score=score @ top.quadratic.basis)
    step, blocks = here.score * ~here.is_astray, 2 * least_blocks(surface)
    most = min(max_cost / (SET_SIZE * (2 * len(score) + 3)), _MOST_BLOCKS)
    for _ in range(_MAX_SURVEYS):
        params = surface.model.rounded(
            here.params + here.within_reach(step, np.eye(len(step)))
        )
        summit = _expand(surface, anchor, params, here.basis, score, blocks)
        is_settled = summit.is_like(here)
        here, step = summit.quadratic, summit.last_step
        # Mere noise in a direction may still turn out to hide a peak.
        is_open = (summit.bend < _MOST_BEND) & (np.diag(here.information) ** 2 > 0.25)
        noise = np.diag(here.information_error)[is_open].max(initial=0) / 4
        excess = max(summit.relative_errors.max(), noise) / _RELATIVE_ERROR
        more = min(scaled_blocks(blocks, min(excess**2, 4)), scaled_blocks(1, most / 2))
        if is_settled and np.abs(step).max() < 0.1 and (excess < 1 or more <= blocks):
            break
        blocks = max(more, blocks)
    return summit


def _expand(
    surface: Surface,
    anchor: Anchor,
    params: np.ndarray,
    basis: np.ndarray,
    score: np.ndarray,
    num_blocks: int,
) -> Summit:
    """Central differences at `params`, given the unbiased score at the anchor."""
    count, eps = len(params), surface.model.eps
    widths = difference_widths(params, basis, eps)[:, None]
    steps = np.vstack([np.zeros(count), basis.T * widths, -basis.T * widths])
    at_anchor, centre, ahead, behind = np.split(
        np.eye(2 + 2 * count), [1, 2, 2 + count]
    )
    contrasts = np.vstack(
        [
            centre,
            centre - at_anchor,
            (behind - ahead) / (2 * widths),
            (ahead + behind - 2 * centre) / widths**2,
        ]
    )
    stencil = Stencil(params - anchor.params + steps, contrasts, basis, num_blocks)
    sums, _, drift = surface.survey(anchor, stencil)
    # Beside an edge of the parameters' range, a direction seems to have no peak.
    value, error = (
        np.split(np.nan_to_num(x, posinf=0, neginf=0), [1, 2, 2 + count])
        for x in (sums.value, sums.error)
    )
    found = Quadratic(
        params,
        basis,
        score @ basis + value[1][0, 1:],
        error[1][0, 1:],
        value[2][:, 1:],
        error[2][:, 1:],
    ).whitened(sums.complete, eps)

    lengths = np.diag(found.basis) / np.diag(basis)
    bend = np.abs(np.diag(value[3], 1)) - 2 * np.diag(error[3], 1)
    gap = np.abs(value[2][:, 0] + value[0][0, 1:])
    gap -= (
        SURE * (error[2][:, 0] + error[0][0, 1:])
        + eps * abs(value[0][0, 0]) / widths[:, 0]
    )
    return Summit(
        found,
        np.maximum(bend, 0) * lengths**3,
        gap * lengths,
        sums,
        basis,
        drift,
        num_blocks,
    )


def _rounding(
    surface: Surface, anchor: Anchor, basis: np.ndarray, num_blocks: int
) -> np.ndarray:
    """What float64 would change in the totals, where the groups' errors may not cancel."""
    stencil = Stencil(
        0 * basis[:1], np.array([[-1.0, 1]]), basis, num_blocks, is_wide=True
    )
    try:
        return surface.survey(anchor, stencil).sums.value[0]
    except NO_FLOAT64:
        return np.zeros(1 + len(basis))
