"""The likelihood around its maximum, from an unbiased score nearby.

Fixed draws add how the score changes over the short way from there, and their bias
mostly cancels in that difference. They also give the Hessian.
"""

from typing import NamedTuple

import numpy as np

from jaxuis._engine.mixtures import SET_SIZE
from jaxuis._jax.sizing import doubled
from jaxuis._mixed.climb import least_blocks
from jaxuis._mixed.differences import Stencil, Sums
from jaxuis._mixed.objective import Anchor, Objective
from jaxuis._mixed.quadratic import SURE, Quadratic, difference_widths

_RELATIVE_ERROR = 0.02  # the aim for a standard error, by a measure that errs high
_ALIKE = 1.6  # a ratio of two standard errors
_SHORT_STEP = 0.1  # in standard errors, over which they hardly change
_MAX_SURVEYS, _MOST_BLOCKS = 6, 1024  # these only bound the time
# A third derivative in standard errors. A variance of a seventh of its own error has
# this on the log scale, and a parameter that runs off has over twice as much.
_MAX_THIRD_DERIVATIVE = 20


class Optimum(NamedTuple):
    """The likelihood around its maximum. Arrays are along the quadratic's basis.

    Attributes:
        third_derivative: The size of the third derivative.
        mismatch: How far the slope of the log likelihood surely is from its score.
        sums: Those of the last survey, whose first contrast is the quadratic's centre.
        basis: The one that they were taken along.
        drift: The change in each x's mean and deviation, from the anchor to here.
    """

    quadratic: Quadratic
    third_derivative: np.ndarray
    mismatch: np.ndarray
    sums: Sums
    basis: np.ndarray
    drift: np.ndarray
    num_blocks: int

    @property
    def is_degenerate(self) -> np.ndarray:
        """Whether the likelihood has no regular peak along each column."""
        least = np.maximum(0.5, SURE * np.diag(self.quadratic.information_error))
        return (np.diag(self.quadratic.information) < least) | (
            self.third_derivative > _MAX_THIRD_DERIVATIVE
        )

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
        return np.sqrt(
            noise / 2 + shares @ (self.third_derivative * self.last_step / 2) ** 2
        )


def find_optimum(
    objective: Objective,
    anchor: Anchor,
    top: Quadratic,
    score: np.ndarray,
    max_cost: float,
) -> Optimum:
    """Step on, with more and more draws, until the standard errors are precise."""
    here, blocks = top, 2 * least_blocks(objective)
    step = score @ top.basis * ~top.is_far_off
    most = min(max_cost / (SET_SIZE * (2 * len(score) + 3)), _MOST_BLOCKS)
    for _ in range(_MAX_SURVEYS):
        params = here.params + here.within_reach(step, np.eye(len(step)))
        optimum = _expand(objective, anchor, params, here.basis, score, blocks)
        is_settled = (
            optimum.is_like(here) and np.abs(optimum.last_step).max() < _SHORT_STEP
        )
        here, step = optimum.quadratic, optimum.last_step
        # Mere noise in a direction may still turn out to hide a peak.
        is_open = (optimum.third_derivative < _MAX_THIRD_DERIVATIVE) & (
            np.abs(np.diag(here.information)) > 0.5
        )
        noise = np.diag(here.information_error)[is_open].max(initial=0) / SURE
        excess = max(optimum.relative_errors.max(), noise) / _RELATIVE_ERROR
        more = min(doubled(blocks, min(excess**2, 4)), doubled(1, most / 2))
        if is_settled and (excess < 1 or more <= blocks):
            break
        blocks = max(more, blocks)
    return optimum


def _expand(
    objective: Objective,
    anchor: Anchor,
    params: np.ndarray,
    basis: np.ndarray,
    score: np.ndarray,
    num_blocks: int,
) -> Optimum:
    """Central differences at `params`, given the unbiased score at the anchor."""
    params, count, eps = (
        objective.model.rounded(params),
        len(params),
        objective.model.eps,
    )
    widths = difference_widths(params, basis, eps)[:, None]
    steps = np.vstack([np.zeros(count), basis.T * widths, -basis.T * widths])
    kinds = [1, 2, 2 + count]
    at_anchor, centre, ahead, behind = np.split(np.eye(2 + 2 * count), kinds)
    contrasts = np.vstack(
        [
            centre,
            centre - at_anchor,
            (behind - ahead) / (2 * widths),
            (ahead + behind - 2 * centre) / widths**2,
        ]
    )
    stencil = Stencil(params - anchor.params + steps, contrasts, basis, num_blocks)
    sums, _, drift = objective.survey(anchor, stencil)
    # Beside an edge of the parameters' range, a direction then seems to have no peak.
    both = np.nan_to_num([sums.value, sums.error], posinf=0, neginf=0)
    # Each of these has a value and then its error, of log Z and then of the score.
    own, change, fall, second = np.split(both, kinds, axis=1)
    moved, moved_error = change[:, 0, 1:]
    found = Quadratic(params, basis, score @ basis + moved, moved_error, *fall[..., 1:])
    found = found.whitened(sums.complete, eps)

    lengths = np.diag(found.basis) / np.diag(basis)
    third_derivative = np.maximum(
        np.abs(np.diag(second[0], 1)) - 2 * np.diag(second[1], 1), 0
    )
    gap, gap_error = fall[..., 0] + own[:, 0, 1:]
    gap = np.abs(gap) - SURE * gap_error - eps * abs(own[0, 0, 0]) / widths[:, 0]
    return Optimum(
        found,
        third_derivative * lengths**3,
        gap * lengths,
        sums,
        basis,
        drift,
        num_blocks,
    )
