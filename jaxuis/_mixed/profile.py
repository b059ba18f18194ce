"""What the likelihood does far along a direction in which it has no regular peak."""

from typing import NamedTuple

import numpy as np

from jaxuis._mixed.differences import Stencil
from jaxuis._mixed.finish import Finish
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.quadratic import in_reach

# How far a probe goes at most: in steps' reaches, and in standard errors.
_FURTHEST, _MOST_ERRORS = 2, 1000
# The fall that it looks for is above the noise, but where a quadratic still holds.
_CLEAR_FALL, _SMALL_FALL = 0.5, 2.5
# These only bound the time.
_BISECTIONS, _NUM_BLOCKS = 12, 8
_MADE_UP = 0.75  # the share of a fall that other parameters must recover, on a ridge
_STRETCHES = 0.7, 1, 1.5  # of their Newton step, whose curvature is that at the top


class Side(NamedTuple):
    """`partners` is the parameters that can make up for its fall, if it has one."""

    is_flat: bool
    partners: np.ndarray


def sides(objective: Objective, end: Finish, column: int) -> tuple[Side, Side]:
    """Forwards and backwards along this column of the basis."""
    here, is_regular = end.optimum.quadratic, ~end.optimum.is_degenerate
    is_regular[column] = False
    stencil = Stencil(here.basis[:0], np.ones((1, 1)), here.basis, _NUM_BLOCKS)

    def at(offset: np.ndarray) -> np.ndarray:
        anchor = objective.anchor(end.params + offset, end.anchor, None)
        return objective.survey(anchor, stencil).sums.value[0]

    def side(direction: np.ndarray) -> Side:
        bounds, share, nobody = [0.0, 1.0], 1.0, np.zeros_like(is_regular)
        for _ in range(_BISECTIONS):
            change = at(share * direction) - top
            if -change[0] < _CLEAR_FALL and share == 1:
                return Side(True, nobody)
            if _CLEAR_FALL <= -change[0] <= _SMALL_FALL:
                step = change[1:] * is_regular
                ends = (share * direction + x * here.basis @ step for x in _STRETCHES)
                left = top[0] - np.nanmax([at(offset)[0] for offset in ends])
                is_ridge = left < -(1 - _MADE_UP) * change[0]
                return Side(False, is_ridge & here.involved(np.abs(step) > 0.5))
            bounds[not -change[0] < _CLEAR_FALL] = share
            share = sum(bounds) / 2
        return Side(False, nobody)

    length = min(_FURTHEST * in_reach(end.params, here.basis)[column], _MOST_ERRORS)
    top, far = at(0 * end.params), length * here.basis[:, column]
    return side(far), side(-far)
