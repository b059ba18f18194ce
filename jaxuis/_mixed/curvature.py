"""The observed information, by central differences of the score on fixed draws.

So the density needs only one derivative: it may call a solver, or have a kink. Each
group's law follows its posterior. Fixed in place, the draws would give Louis's
identity, which is a difference of two huge terms if the data say very much about x, or
very little.
"""

from typing import NamedTuple

import numpy as np

from jaxuis._mixed.climb import reach
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point, contrast

SURE = 4  # standard errors of Monte Carlo
COARSEST_DIGIT = 0.01  # the last of a parameter in standard errors, or of a log Z
_WIDTH = 0.05  # of a difference: in standard errors, and at most this share of a reach
_LEAST_DIGITS = 100  # a difference spans so many of the parameters' last digits
# A third derivative in standard errors. A variance of a seventh of its own error has
# this on the log scale, and a parameter that runs off has more.
MAX_THIRD_DERIVATIVE = 20
_ALIKE = 4  # a ratio of standard errors, within which the differences were as wide


class Curvature(NamedTuple):
    """The likelihood around a point, along the columns of a basis.

    Column k moves the parameter `order[k]`, and the earlier ones as far as they make up
    for that. The best determined come first. So leaving out the last columns holds
    their parameters fixed. At a regular peak, `basis @ basis.T` is the covariance.

    Attributes:
        information: The identity, unless it is negative or next to nothing.
        third: In row k, the second derivative of the score along column k, as far as
            that is not noise.
        mismatch: How far the slope of the log likelihood surely is from its score.
        is_settled: Whether the differences were taken along a basis much like this.
    """

    basis: np.ndarray
    order: np.ndarray
    information: np.ndarray
    error: np.ndarray
    third: np.ndarray
    mismatch: np.ndarray
    is_settled: bool

    @property
    def is_skewed(self) -> np.ndarray:
        """Whether the likelihood is far from a quadratic along each column."""
        return np.linalg.norm(self.third, axis=1) > MAX_THIRD_DERIVATIVE

    @property
    def is_doubtful(self) -> np.ndarray:
        """Whether it may have no regular peak along each column."""
        least = np.maximum(0.5, SURE * np.diag(self.error))
        return (np.diag(self.information) < least) | self.is_skewed

    @property
    def in_own_units(self) -> np.ndarray:
        """The information of the parameters themselves, made positive."""
        inverse = np.linalg.inv(self.basis)
        return inverse.T @ inverse

    def involved(self, columns: np.ndarray) -> np.ndarray:
        """The parameters that lead these columns, or mostly move along them."""
        is_leader = np.isin(np.arange(len(columns)), self.order[columns])
        return is_leader | (loadings(self.basis) ** 2 @ columns > 0.5)


def sure(value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """What is left of it beyond two of its errors."""
    return np.sign(value) * np.maximum(np.abs(value) - 2 * error, 0)


def loadings(basis: np.ndarray) -> np.ndarray:
    """How each parameter moves along the columns, in its own standard errors."""
    return np.nan_to_num(basis / np.linalg.norm(basis, axis=1, keepdims=True))


def resolution(params: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """The parameters' last digits, in units of each column of the basis."""
    return eps * np.linalg.norm(np.linalg.inv(basis) * params, axis=1)


def in_reach(params: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The longest step along each column."""
    return 1 / np.abs(basis / reach(params)[:, None]).max(axis=0)


def whiten(
    vectors: np.ndarray, information: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns made orthonormal under the information, and the order of taking them.

    This is Gram and Schmidt's method, with the most curved of those left as the pivot.
    """
    vectors, images = vectors.copy(), information @ vectors
    floors = np.maximum(eps / 16 * np.abs(np.sum(vectors * images, axis=0)), 1e-30)
    order, left = [], np.ones(len(vectors), bool)
    for _ in range(len(vectors)):
        curvatures = np.sum(vectors * images, axis=0)
        order.append(k := np.where(left, curvatures, -np.inf).argmax())
        left[k] = False
        if curvatures[k] > floors[k]:
            shares = left * (images[:, k] @ vectors) / curvatures[k]
            vectors -= np.outer(vectors[:, k], shares)
            images -= np.outer(images[:, k], shares)
        vectors[:, k] /= np.sqrt(max(abs(curvatures[k]), floors[k]))
    return vectors[:, order], np.array(order)


def measure(
    objective: Objective, point: Point, basis: np.ndarray, num_parts: int
) -> Curvature:
    """From differences along this basis, which should nearly whiten the information."""
    params, eps = point.params, objective.model.eps
    widths = _WIDTH * np.minimum(in_reach(params, basis), 1)
    widths = np.maximum(widths, _LEAST_DIGITS * resolution(params, basis, eps))
    centre, rows = objective.at(params, point, num_parts, is_smooth=True), []
    for step, width in zip((basis * widths).T, widths, strict=True):
        ahead, behind = (
            objective.at(params + x, point, num_parts, is_smooth=True)
            for x in (step, -step)
        )
        # Beside an edge of the parameters' range, the difference is on one side.
        ahead, behind = (x if x.is_finite.all() else centre for x in (ahead, behind))
        span = width * (1 if ahead is centre or behind is centre else 2)
        fall = contrast((1 / span, behind), (-1 / span, ahead))
        second = contrast(
            (width**-2, behind), (width**-2, ahead), (-2 * width**-2, centre)
        )
        rows.append([fall.total(basis), second.total(basis)])
    fall, second = np.moveaxis(np.nan_to_num(rows, posinf=0, neginf=0), 0, 2)

    score, score_error = (x[1:] for x in centre.terms.total(basis))
    rounding = eps * np.linalg.norm(centre.terms.value[:, 0]) / widths
    gap = np.abs(fall[0, :, 0] + score) - SURE * (
        fall[1, :, 0] + score_error + rounding
    )
    third = sure(*second)

    # Of the two differences that show each entry, the less noisy one counts for more.
    variances = fall[1, :, 1:] ** 2 + 1e-300
    shares = variances.T / (variances + variances.T)
    information = shares * fall[0, :, 1:] + (shares * fall[0, :, 1:]).T
    change, order = whiten(
        np.linalg.solve(basis, np.diag(reach(params))), information, eps
    )
    found = Curvature(
        basis @ change,
        order,
        change.T @ information @ change,
        np.sqrt(change.T**2 @ (shares * variances) @ change**2),
        change.T**2 @ third[:, 1:] @ change,
        np.maximum(gap, 0) @ np.abs(change),
        True,
    )
    is_regular = ~found.is_doubtful
    sizes = np.linalg.svdvals(change[:, is_regular]) if is_regular.any() else np.ones(1)
    return found._replace(
        is_settled=bool(np.all(np.abs(np.log(sizes)) < np.log(_ALIKE)))
    )
