"""How far float32 moves an answer, measured by weighing the pilot's draws in float64.

All replicates round alike, so their spread does not show it. There are three sources:
the data, the arithmetic, and the grid that the particles lie on. For the last, each
particle stands for its whole cell of the grid, as a pair of points about it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxuis._blocks.records import LogDensity, PyTree, TestFunction
from jaxuis._blocks.sampler import Sampler
from jaxuis._jax import sizing, trees
from jaxuis._jax.layout import as_rows
from jaxuis._jax.memory import HostMap
from jaxuis._jax.widening import Float64Map, wide

_FIRST_DRAWS, _GROWTH = 1024, 6  # more are weighed only while the verdict is open
_SURE = 4  # standard errors of the measurement itself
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
    spread: float

    @property
    def is_swamped(self) -> bool:
        """Whether the errors are as large as the density's own differences."""
        return self.spread > SWAMPED

    def matters(self, standard_error: np.ndarray) -> np.ndarray:
        """Where it exceeds the standard error, or is too erratic to be ruled out."""
        is_shown = np.abs(self.error) > np.maximum(standard_error, _SURE * self.noise)
        return is_shown | (self.noise > 2 * standard_error) | self.is_swamped

    def is_settled(self, standard_error: np.ndarray) -> bool:
        """Whether more draws could not change that verdict."""
        margin = np.abs(np.abs(self.error) - standard_error)
        return bool(np.all(margin >= _SURE * self.noise))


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
    target = (
        HostMap(sampler.log_density, example),
        Float64Map(sampler.log_density, example, sources[0]),
    )
    law = sampler.log_prob
    proposal = law and (HostMap(law, example), Float64Map(law, example))
    f_maps: Any = (lambda x: x, lambda x: x)
    if sampler.f and not of_log_z:
        f_maps = HostMap(sampler.f, example), Float64Map(sampler.f, example, sources[1])

    order, count = rng.permutation(len(shares)), _FIRST_DRAWS
    while True:
        rows = order[:count]
        narrow = trees.take(particles, rows)
        pair = _pair_in_cell(rng, narrow)
        rounded, exact = (
            target[0](narrow).astype(float),
            np.stack([*map(target[1], pair)]),
        )
        some = shares[rows] / shares[rows].sum()
        with np.errstate(invalid="ignore"):
            if proposal:
                rounded -= proposal[0](narrow)
                # A particle is drawn with the proposal's mass in its whole cell.
                exact -= np.logaddexp(*map(proposal[1], pair)) - np.log(2)
                some = special.softmax(rounded)
            # A law with atoms, or on a surface, has no density beside its draws.
            log_ratios = np.where(
                np.isfinite(exact - rounded).all(axis=0), exact - rounded, 0
            )
        log_mean = special.logsumexp(log_ratios, b=some[None] / 2)
        true = some * np.exp(log_ratios - log_mean) / 2
        if of_log_z:
            error, noise = -log_mean, np.linalg.norm(true.sum(axis=0) - some)
            errors = np.array([[error], [noise]]) * (abs(error) > _FLOAT32_AT_BEST)
        else:
            errors = _of_means(f_maps, some, narrow, true, pair)
        each = np.logaddexp(*log_ratios)
        spread = float(np.sqrt(some @ (each - some @ each) ** 2))
        found = Rounding(errors[0], errors[1], spread)
        if count >= len(order) or found.is_settled(standard_error):
            return found
        count *= _GROWTH


def _pair_in_cell(rng: np.random.Generator, particles: PyTree) -> list[PyTree]:
    """For each particle, two opposite points of all those that round to it."""

    def offset(leaf: Any) -> Any:
        if leaf.dtype != np.float32:
            return None
        spacing = np.spacing(np.abs(leaf)).astype(float)
        is_count = (leaf == np.round(leaf)) & (spacing < 1)  # some laws hold them so
        return np.where(is_count, 0, spacing * rng.uniform(-0.5, 0.5, leaf.shape))

    leaves, structure = jax.tree.flatten(particles)
    offsets = [*map(offset, leaves)]
    return [
        jax.tree.unflatten(
            structure,
            [
                (x.astype(wide(x.dtype)) if isinstance(x, np.ndarray) else x)
                if u is None
                else x + sign * u
                for x, u in zip(leaves, offsets, strict=True)
            ],
        )
        for sign in (1, -1)
    ]


def _of_means(
    f_maps: Any,
    shares: np.ndarray,
    narrow: PyTree,
    true: np.ndarray,
    pair: list[PyTree],
) -> np.ndarray:
    """The error in each coordinate's mean and its noise, a few draws at a time."""
    in_float32, in_float64 = f_maps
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
