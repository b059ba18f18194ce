"""The spread of f and the tail of ω·f, in memory that is linear in f's size."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import PyTree, Status
from jaxuis._jax.layout import as_rows
from jaxuis.diagnostics._tails import is_heavy_in_f, num_largest

_MAX_TAIL_FITS = 512  # coordinates, the worst first; this bounds the time

# Gives f's values for one stretch of the draws after another, each time it is called.
InParts = Callable[[], Iterable[tuple[slice, PyTree]]]


class ValueReport(NamedTuple):
    """For each coordinate of f, in the order of its leaves.

    Attributes:
        centre: A typical value of f: its median over the first draws.
        target_variance: The variance of f under the target.
        snis_variance: The variance of SNIS from these draws.
        has_heavy_tail: Whether ω·f looks to have an infinite variance.
    """

    centre: np.ndarray
    target_variance: np.ndarray
    snis_variance: np.ndarray
    has_heavy_tail: np.ndarray


def check_values(f: InParts, shares: np.ndarray) -> ValueReport:
    """Judge the values of f, whose weights `shares` are positive and sum to one."""
    # About the median, so that a rare event gives a few terms among exact zeros.
    centre = np.median(next(_rows(f))[1], axis=0)
    mean, square, drift, second, fourth = np.zeros((5, len(centre)))
    for rows, values in _rows(f):
        values -= centre
        terms = shares[rows, None] * values  # first, as a huge f may have a tiny weight
        mean += terms.sum(axis=0)
        square += np.einsum("ni,ni->i", terms, values)
        drift += shares[rows] @ terms
        terms *= terms
        second += terms.sum(axis=0)
        fourth += np.einsum("ni,ni->i", terms, terms)
    target_variance = square - mean**2
    snis_variance = second - 2 * mean * drift + mean**2 * (shares @ shares)

    # A heavy tail holds most of the sum of squares in a few terms, and so it shows in
    # the fourth powers. Only there is a fit needed.
    concentration = fourth / np.where(second > 0, second, 1) ** 2
    suspects = np.flatnonzero(concentration * num_largest(len(shares)) > 0.4)
    suspects = suspects[np.argsort(-concentration[suspects])]
    has_heavy_tail = np.zeros(len(centre), bool)
    if suspects.size:
        fitted = suspects[:_MAX_TAIL_FITS]
        values = np.vstack([values[:, fitted] for _, values in _rows(f)])
        terms = shares * np.abs(values - centre[fitted]).T
        verdicts = [*map(_has_heavy_tail, terms)]
        has_heavy_tail[suspects] = verdicts[-1]  # stands in for those that are milder
        has_heavy_tail[fitted] = verdicts
    variances = np.maximum([target_variance, snis_variance], 0)
    return ValueReport(centre, variances[0], variances[1], has_heavy_tail)


def _rows(f: InParts) -> Iterator[tuple[slice, np.ndarray]]:
    for rows, values in f():
        flat = as_rows(values, rows.stop - rows.start)
        if not np.isfinite(flat).all():
            outcomes.check_pilot(Status.NONFINITE_VALUE)
        yield rows, flat


@np.errstate(all="ignore")
def _has_heavy_tail(terms: np.ndarray) -> bool:
    if len(terms) < 100:
        return False
    terms = np.sort(terms)[::-1] / terms.max()
    top, count = terms[: num_largest(len(terms))], int(np.count_nonzero(terms))
    return is_heavy_in_f(top, count, terms @ terms)
