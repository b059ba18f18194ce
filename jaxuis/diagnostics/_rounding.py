"""How far float32 moves an answer, measured by weighing the pilot's draws in float64.

All replicates round alike, so their spread does not show it. There are three sources:
the data, the arithmetic, and the grid that the particles lie on. For the last, each
particle stands for its whole cell of the grid, as a pair of points about it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxuis._blocks.records import LogDensity, PyTree, TestFunction
from jaxuis._blocks.sampler import Sampler
from jaxuis._blocks.weights import invalid_as_empty
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure
from jaxuis._jax.layout import as_rows
from jaxuis._jax.memory import HostMap
from jaxuis._jax.widening import Float64Map, wide

_FIRST_DRAWS, _GROWTH = 1024, 6  # more are weighed only while the verdict is open
_SURE = 4  # standard errors of the measurement itself
_PRECISION = 0.1  # of an error that is told, so that its first digit is right
SWAMPED = 0.15  # a spread of errors in the log weights that reshapes the target
_FLOAT32_AT_BEST = 1e-6  # of a value's spread: no error so small is worth a word
_CONSTANT = 1e-13  # a spread, over the value itself, that is float64's own rounding


class Rounding(NamedTuple):
    """What rounding adds to each coordinate of an answer.

    Attributes:
        error: Its measured size, with its sign.
        noise: The standard error of that measurement.
        spread: The standard deviation of the errors in the log weights.
    """

    error: np.ndarray
    noise: np.ndarray
    spread: Any

    @property
    def is_swamped(self) -> Any:
        """Whether the errors are as large as the density's own differences."""
        return self.spread > SWAMPED

    def matters(self, standard_error: np.ndarray) -> np.ndarray:
        """Where it exceeds the standard error, or is too erratic to be ruled out."""
        is_shown = np.abs(self.error) > np.maximum(standard_error, _SURE * self.noise)
        return is_shown | (self.noise > 2 * standard_error) | self.is_swamped

    def is_settled(self, standard_error: np.ndarray) -> bool:
        """Whether more draws could change neither that verdict nor the size to tell."""
        size = np.abs(self.error)
        is_decided = np.abs(size - standard_error) >= _SURE * self.noise
        is_sized = (size <= standard_error) | (self.noise <= _PRECISION * size)
        return bool(np.all(is_decided & is_sized))


def measure_rounding(
    rng: np.random.Generator,
    sampler: Sampler,
    sources: tuple[LogDensity, TestFunction | None],
    draws: tuple[np.ndarray, PyTree],
    standard_error: np.ndarray,
    of_log_z: bool,
) -> Rounding:
    """The error in log Z, or in the mean of f.

    Args:
        sampler: The problem, as it is traced for the run.
        sources: The user's own density and f.
        draws: Positive weights, and their particles.
        standard_error: The run's, against which the error is to be judged.
    """
    example, (shares, particles) = sampler.example(), draws
    target = _in_both(sampler.log_density, example, sources[0])
    proposal = _in_both(sampler.log_prob, example) if sampler.log_prob else None
    f = _Both(lambda x: x, lambda x: x)
    if sampler.f and not of_log_z:
        f = _in_both(sampler.f, example, sources[1])

    order, count = rng.permutation(len(shares)), _FIRST_DRAWS
    while True:
        narrow = trees.take(particles, order[:count])
        pair = _pair_in_cell(rng, narrow)
        rounded, log_ratios = _weigh(target, proposal, narrow, pair)
        # The pilot's own weights have one rounding more than those of the run.
        some = special.softmax(rounded if proposal else np.log(shares[order[:count]]))
        log_mean = special.logsumexp(log_ratios, b=some[None] / 2)
        true = some * np.exp(log_ratios - log_mean) / 2
        if of_log_z:
            error, noise = -log_mean, np.linalg.norm(true.sum(axis=0) - some)
            errors = np.array([[error], [noise]]) * (abs(error) > _FLOAT32_AT_BEST)
        else:
            errors = _of_means(f, some, narrow, true, pair)
        each = np.logaddexp(*log_ratios)
        spread = float(np.sqrt(some @ (each - some @ each) ** 2))
        found = Rounding(errors[0], errors[1], spread)
        if count >= len(order) or found.is_settled(standard_error):
            return found
        count *= _GROWTH


class _Both(NamedTuple):
    """A function of a batch, in each precision."""

    in_float32: Callable[[PyTree], PyTree]
    in_float64: Callable[[PyTree], PyTree]


def _in_both(traced: Closure, example: PyTree, source: Any = None) -> _Both:
    return _Both(HostMap(traced, example), Float64Map(traced, example, source))


def _weigh(
    target: _Both, proposal: _Both | None, narrow: PyTree, pair: list[PyTree]
) -> tuple[np.ndarray, np.ndarray]:
    """The log weights in float32, and how much larger each of a pair's truly is."""
    rounded = target.in_float32(narrow).astype(float)
    exact = np.stack([*map(target.in_float64, pair)])
    with np.errstate(invalid="ignore"):
        if proposal:
            rounded -= proposal.in_float32(narrow)
            # A particle is drawn with the proposal's mass in its whole cell.
            exact -= np.logaddexp(*map(proposal.in_float64, pair)) - np.log(2)
        gaps = exact - rounded
    # A law with atoms, or on a surface, has no density beside its draws.
    is_known = np.isfinite(gaps).all(axis=0)
    typical = np.median(gaps[:, is_known]) if is_known.any() else 0
    return invalid_as_empty(rounded), np.where(is_known, gaps, typical)


def offset_in_cell(points: Any, fractions: np.ndarray) -> Any:
    """These fractions of the gaps between neighbouring floats. In NumPy or JAX."""
    xp = points.__array_namespace__()
    spacing = xp.spacing(xp.abs(points)).astype(float)
    is_count = (points == xp.round(points)) & (spacing < 1)  # some laws hold them so
    return xp.where(is_count, 0, spacing * fractions)


def _pair_in_cell(rng: np.random.Generator, particles: PyTree) -> list[PyTree]:
    """For each particle, two opposite points of all those that round to it."""

    def offset(leaf: Any) -> Any:
        if leaf.dtype != np.float32:
            return 0
        return offset_in_cell(leaf, rng.uniform(-0.5, 0.5, leaf.shape))

    def moved(sign: int, leaf: Any, offset: Any) -> Any:
        is_kept = not jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf if is_kept else leaf.astype(wide(leaf.dtype)) + sign * offset

    offsets = jax.tree.map(offset, particles)
    return [
        jax.tree.map(functools.partial(moved, s), particles, offsets) for s in (1, -1)
    ]


def _of_means(
    f: _Both, shares: np.ndarray, narrow: PyTree, true: np.ndarray, pair: list[PyTree]
) -> np.ndarray:
    """The error in each coordinate's mean and its noise, a few draws at a time."""
    in_float32, in_float64 = f
    first = as_rows(in_float32(trees.take(narrow, slice(64))), len(shares[:64]))
    centre, count = np.median(first, axis=0), len(shares)
    width = sizing.fitting_in_memory(count, 4 * max(centre.nbytes, 1))
    error, square, mean, second = np.zeros((4, len(centre)))
    for rows in map(slice, range(0, count, width), range(width, count + width, width)):
        size = len(shares[rows])
        rounded = as_rows(in_float32(trees.take(narrow, rows)), size) - centre
        terms = shares[rows, None] * rounded
        for weights, points in zip(true[:, rows], pair, strict=True):
            values = as_rows(in_float64(trees.take(points, rows)), size) - centre
            values = np.where(np.isfinite(values), values, rounded)
            terms -= weights[:, None] * values
            mean += weights @ values
            second += weights @ values**2
        error += terms.sum(axis=0)
        square += np.sum(terms**2, axis=0)
    spread = np.sqrt(np.maximum(second - mean**2, 0))
    noise = np.sqrt(np.maximum(square - error**2 / count, 0))
    # A constant, such as a correlation matrix's diagonal, has only its own rounding.
    is_constant = spread <= _CONSTANT * np.abs(centre + mean)
    is_small = np.abs(error) <= _FLOAT32_AT_BEST * np.where(
        is_constant, np.abs(centre), spread
    )
    return np.stack([error, noise]) * ~is_small
