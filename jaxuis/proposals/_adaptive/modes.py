"""The search for modes, as `fit`, `annealed` and `estimate` use it: from the host."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._jax import sizing
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import UNOPTIMISED, program
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.target import Target
from jaxuis.proposals._distributions.elliptical import Elliptical, default_df
from jaxuis.proposals._laplace.newton import curvature_of
from jaxuis.proposals._search.problem import Form, Problem
from jaxuis.proposals._search.search import Effort, Modes, search

# One problem can afford a longer search than each of a batch can.
_EFFORT = Effort(num_climbs=64, num_steps=40)
_MAX_MODES = 128  # this only bounds the time
# If a density's largest array is no larger than this, a search takes milliseconds.
_CHEAP_BYTES = 4096
_LIGHTEST = 16  # in log mass below the heaviest: 10⁻⁷, which no run could resolve
_FAR_AWAY = 1e10  # a search that ends beyond this was running off to infinity
UNBOUNDED = (
    "The density does not fall away in some direction, or hardly does. So the target "
    "may be improper, and then no estimate means anything. Use a proper prior, and put "
    "no floor under the likelihood."
)


class Mode(NamedTuple):
    """A local maximum of the target.

    Attributes:
        position: Where it is, shaped like a particle.
        log_density: The target there.
        share: Its part of the mass, by Laplace's approximation.
    """

    position: PyTree
    log_density: float
    share: float


class Peak(NamedTuple):
    """A mode on flat coordinates, with the Cholesky factor of its Laplace fit."""

    position: np.ndarray
    factor: np.ndarray
    log_density: float

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return self.log_density + np.log(math.tau**0.5 * np.diag(self.factor)).sum()

    def squares(self, points: np.ndarray) -> np.ndarray:
        offsets = np.atleast_2d(points) - self.position
        return np.sum(np.linalg.solve(self.factor, offsets.T) ** 2, axis=0)


@dataclasses.dataclass(frozen=True)
class Found:
    """What the search found, the heaviest first.

    Attributes:
        rough: Peaks that Newton's method could not confirm, as at a kink or a bound.
        is_unfinished: Whether it was still finding new modes when it ended.
        is_unbounded: Whether the density fails to fall in some direction.
    """

    target: Target
    peaks: list[Peak]
    rough: list[Peak]
    is_unfinished: bool
    is_unbounded: bool

    def shares(self) -> np.ndarray:
        return special.softmax([peak.log_mass for peak in self.peaks])

    def mixture(self, power: float = 1) -> Elliptical:
        """The Laplace fits, with shares in proportion to this power of their masses."""
        df = default_df(self.target.size)
        parts = [mixtures.single(peak.position, peak.factor, df) for peak in self.peaks]
        return mixtures.blend(list(zip(self.shares() ** power, parts, strict=True)))

    def modes(self) -> tuple[Mode, ...]:
        """`peaks`, as the user sees them."""
        shares = self.shares().tolist() if self.peaks else []
        return tuple(
            Mode(self.target.particle(peak.position), peak.log_density, share)
            for peak, share in zip(self.peaks, shares, strict=True)
        )


def find_modes(
    target: Target,
    starts: Sequence[np.ndarray],
    is_thorough: bool = True,
    fence: bool = False,
    guesses: np.ndarray | None = None,
) -> Found:
    """`search` from each start. A density with no derivative has none to find."""
    density, dtype = target.flat_density, target.dtype
    starts = [np.asarray(start, dtype) for start in starts]
    # Each place holds two matrices, of which a loop keeps several copies.
    most = sizing.fitting_in_memory(_MAX_MODES, 16 * target.size**2 * dtype.itemsize)
    is_cheap = sizing.footprint(density.program.jaxpr, [True]) <= _CHEAP_BYTES
    results = []
    with contextlib.suppress(*DERIVATIVE_ERRORS):
        form = Form(target.size, dtype, 0, wants_log_z=True, fence=fence)
        identity = curvature_of(density, starts[0])
        run = program(
            _search,
            density,
            form,
            most,
            identity=identity,
            effort=UNOPTIMISED if is_cheap else None,
        )
        given = (
            np.bool_(is_thorough),
            None if guesses is None else guesses.astype(dtype),
        )
        results = jax.device_get([run(start, *given) for start in starts])

    smooth: list[Peak] = []
    rough: list[Peak] = []
    for found in results:
        peaks = found.peaks
        target.cost += int(found.cost)
        for k in np.flatnonzero(peaks.log_densities > -np.inf):
            parts = peaks.fits.loc[k], peaks.fits.factor[k], peaks.log_densities[k]
            peak = Peak(*(x.astype(float) for x in parts))
            is_lost = found.is_improper or np.abs(peak.position).max() > _FAR_AWAY
            kind = rough if peaks.is_rough[k] else smooth
            is_new = all(other.squares(peak.position) > 1 for other in kind)
            if is_new and not (is_lost and kind is rough):
                kind.append(peak)
    is_unfinished = any(found.is_unfinished for found in results)
    is_unbounded = any(found.is_unbounded for found in results)
    return Found(
        target, _heaviest(smooth), _heaviest(rough), is_unfinished, is_unbounded
    )


def _heaviest(peaks: list[Peak]) -> list[Peak]:
    """Sorted by mass. Another start may have led to one that has next to none."""
    peaks = sorted(peaks, key=lambda peak: -peak.log_mass)
    return [x for x in peaks if x.log_mass > peaks[0].log_mass - _LIGHTEST]


def _search(
    density: Closure,
    form: Form,
    most: int,
    start: Array,
    is_thorough: Array,
    guesses: Array | None,
) -> Modes:
    problem = Problem(density, hoist(lambda x: (density(x), x[:0]), start), form)
    found = search(problem, start, most, is_thorough, False, _EFFORT, guesses)
    return found._replace(rays=None)  # type: ignore[arg-type]
