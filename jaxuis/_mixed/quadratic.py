"""The log likelihood as a quadratic, in coordinates that whiten its Hessian."""

from typing import NamedTuple

import numpy as np

_WIDTH = 0.03  # of a difference, in standard errors
# Of a step, as a share of 1 + |parameter|: where the likelihood is flat, as it is in
# the log of a tiny variance, a standard error is much too far. And of a difference.
_REACH, _DIFFERENCE_REACH = 1.0, 0.05
_PLATEAU = 2  # a standard error, over that reach
_LEAST_DIGITS = 100  # a difference spans so many of the parameters' last digits
_LEAST_CURVATURE = 1e-4  # in the last basis, which thus grows at most a hundredfold
_BISECTIONS = 24  # for the log of the least damping that keeps a step within reach
SURE = 4  # standard errors of Monte Carlo


class Quadratic(NamedTuple):
    """Its score and information are along the basis.

    Attributes:
        basis: Lower triangular. At a regular peak, basis @ basis.T is the covariance.
        information: So it is the identity, unless it is negative or next to nothing.
    """

    params: np.ndarray
    basis: np.ndarray
    score: np.ndarray
    score_error: np.ndarray
    information: np.ndarray
    information_error: np.ndarray

    def whitened(self, complete: np.ndarray, eps: float) -> "Quadratic":
        """`complete` is the information if x were seen. Its rounding is the least."""
        information = (self.information + self.information.T) / 2
        variance = (self.information_error**2 + self.information_error.T**2) / 2
        curvatures, axes = np.linalg.eigh(information)
        scales = np.diag(complete)
        scales = np.where(scales > 0, scales, reach(self.params) ** -2)
        least = np.maximum(
            eps / 16 * scales @ (self.basis @ axes) ** 2, _LEAST_CURVATURE
        )
        change = axes / np.sqrt(np.maximum(np.abs(curvatures), least))
        rotation, upper = np.linalg.qr((self.basis @ change).T)
        signs = np.where(np.diag(upper) < 0, -1, 1)
        change = change @ rotation * signs
        return Quadratic(
            self.params,
            upper.T * signs,
            self.score @ change,
            np.sqrt(self.score_error**2 @ change**2),
            change.T @ information @ change,
            np.sqrt(change.T**2 @ variance @ change**2),
        )

    @property
    def standard_errors(self) -> np.ndarray:
        return np.linalg.norm(self.basis, axis=1)

    @property
    def loadings(self) -> np.ndarray:
        """How each parameter moves along the basis, in its own standard errors."""
        return self.basis / self.standard_errors[:, None]

    @property
    def is_far_off(self) -> np.ndarray:
        """Whether each parameter may be on a plateau."""
        is_wide = self.standard_errors > _PLATEAU * reach(self.params)
        return is_wide | self.involved(np.diag(self.information_error) > 1)

    def involved(self, columns: np.ndarray) -> np.ndarray:
        """The parameters that mostly move along these, and the one that leads each."""
        return columns | (self.loadings**2 @ columns > 0.5)

    def uphill(self) -> tuple[np.ndarray, np.ndarray]:
        """The score and information to step by.

        Only a curvature that is surely negative stays so. Its direction gets a slope,
        since a saddle has none. A noisy one counts as large, to keep its step short.
        """
        curvatures, axes = np.linalg.eigh(self.information)
        errors = np.sqrt(np.sum(self.information_error**2 @ axes**2 * axes**2, axis=0))
        slopes = self.score @ axes
        is_convex = curvatures < -np.maximum(0.5, SURE * errors)
        slopes = np.copysign(np.maximum(np.abs(slopes), is_convex), slopes)
        return axes @ slopes, axes * np.where(
            is_convex, -1, np.maximum(errors, 1)
        ) @ axes.T

    def within_reach(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Newton's change of the parameters, damped as by Levenberg and Marquardt."""
        relative = self.basis / reach(self.params)[:, None]
        step, bounds = 0 * score, [-60.0, 60.0]
        for _ in range(_BISECTIONS):
            middle = sum(bounds) / 2
            curvatures, axes = np.linalg.eigh(
                information + np.exp(middle) * relative.T @ relative
            )
            trial = axes @ (score @ axes / curvatures)
            if is_near := bool(
                curvatures[0] > 0 and np.abs(relative @ trial).max() <= 1
            ):
                step = trial
            bounds[is_near] = middle
        return self.basis @ step


def resolution(params: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """The parameters' last digits, in units of each column of the basis."""
    return eps * np.linalg.norm(np.linalg.inv(basis) * params, axis=1)


def difference_widths(params: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """Along each column."""
    furthest = in_reach(params, basis)
    wanted = np.minimum(_WIDTH, _DIFFERENCE_REACH * furthest)
    # One that the score's rounding would swamp may be a few times longer.
    wanted = np.maximum(
        wanted, np.minimum(4 * eps**0.5, 4 * _DIFFERENCE_REACH * furthest)
    )
    return np.maximum(wanted, _LEAST_DIGITS * resolution(params, basis, eps))


def reach(params: np.ndarray) -> np.ndarray:
    return _REACH * (1 + np.abs(params))


def in_reach(params: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The longest step along each column."""
    return 1 / np.abs(basis / reach(params)[:, None]).max(axis=0)
