"""All that a summary needs of its replicates, in constant memory and float64."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxuis._blocks.records import Status
from jaxuis._jax.data import read_array
from jaxuis.diagnostics._meetings import dyadic_counts


class Moments(NamedTuple):
    """Moments of each coordinate, and counts.

    The higher moments are standardised, so that values like 1e200 cannot overflow.
    """

    mean: np.ndarray
    spread: np.ndarray  # the root mean square deviation
    skewness: np.ndarray
    kurtosis: np.ndarray
    statuses: np.ndarray  # replicates with each Status
    long_meetings: np.ndarray  # meeting times above 1, 2, 4, ...
    totals: np.ndarray  # of the cost and of the meeting time

    @property
    def size(self) -> int:
        """The number of replicates."""
        return int(self.statuses.sum())

    def first(self, count: int) -> "Moments":
        """Those of the first coordinates."""
        return Moments._make([*(x[:count] for x in self[:4]), *self[4:]])


def measure(estimates: Any) -> Moments:
    """The moments of a batch of estimates, pooled over all its batch axes."""
    statuses = np.ravel(estimates.status)
    # Coordinates go first, so that NumPy sums along memory, pairwise.
    rows = [
        np.reshape(read_array("value", leaf), (len(statuses), -1)).T
        for leaf in jax.tree.leaves(estimates.value)
    ]
    values = np.concatenate([np.empty((0, len(statuses))), *rows], dtype=float)

    # A value that the caller computed from good estimates can still be NaN.
    is_spoilt = (statuses == Status.OK) & ~np.isfinite(values).all(axis=0)
    statuses = np.where(is_spoilt, Status.NONFINITE_VALUE, statuses)
    values[:, statuses != Status.OK] = 0  # counted, and raised before anyone reads them

    mean = values.mean(axis=1)
    values -= mean[:, None]
    unit = _nonzero(np.abs(values).max(axis=1))
    values /= unit[:, None]
    squares = values * values
    powers = [x.mean(axis=1) for x in (squares, squares * values, squares * squares)]
    times = np.ravel(estimates.meeting_time)
    return Moments(
        mean,
        *_standardise(unit, *powers),
        np.bincount(statuses, minlength=len(Status)).astype(float),
        dyadic_counts(times).astype(float),
        np.array(
            [np.sum(np.asarray(estimates.cost), dtype=float), times.sum(dtype=float)]
        ),
    )


def merge(first: Moments, second: Moments) -> Moments:
    """The moments of both sets of replicates together."""
    count = first.size + second.size
    gap = second.mean - first.mean
    mean = first.mean + gap * (second.size / count)
    unit = _nonzero(np.max([first.spread, second.spread, np.abs(gap)], axis=0))

    def powers(part: Moments) -> np.ndarray:
        d, s = (part.mean - mean) / unit, part.spread / unit
        third, fourth = part.skewness * s**3, part.kurtosis * s**4
        about_mean = [
            s**2 + d**2,
            third + 3 * d * s**2 + d**3,
            fourth + 4 * d * third + 6 * d**2 * s**2 + d**4,
        ]
        return part.size / count * np.array(about_mean)

    return Moments(
        mean,
        *_standardise(unit, *(powers(first) + powers(second))),
        _all_statuses(first) + _all_statuses(second),
        first.long_meetings + second.long_meetings,
        first.totals + second.totals,
    )


def _all_statuses(moments: Moments) -> np.ndarray:
    """A stored summary has no count for a `Status` that is newer than it."""
    return np.pad(moments.statuses, (0, len(Status) - len(moments.statuses)))


def _standardise(
    unit: np.ndarray, *central: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread, skewness and kurtosis, from central moments in this unit."""
    second, third, fourth = central
    return (
        unit * np.sqrt(second),
        third / _nonzero(second) ** 1.5,
        fourth / _nonzero(second) ** 2,
    )


def _nonzero(divisor: np.ndarray) -> np.ndarray:
    return np.where(divisor == 0, 1, divisor)
