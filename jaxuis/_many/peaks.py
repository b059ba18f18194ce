"""The peaks that are known of each problem, and a first mixture to cover them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxuis._jax import trees
from jaxuis._many import mixtures
from jaxuis._many.mixtures import Components

_SAME_PEAK = 4  # a squared distance, in standard deviations: one fit covers both
_ANCHOR_WIDTH = 1.3  # over Laplace's, since too narrow a start costs more than too wide


class Peaks(NamedTuple):
    """Local fits, on the first axis.

    Attributes:
        log_densities: At their centres; -inf where there is no fit.
        is_smooth: Whether Newton's method found a mode. If not, it may have met a kink
            or a bound, or there may be no peak at all.
    """

    locs: np.ndarray
    factors: np.ndarray
    log_densities: np.ndarray
    is_smooth: np.ndarray

    @property
    def log_masses(self) -> np.ndarray:
        """By Laplace's approximation."""
        scales = math.tau**0.5 * np.diagonal(self.factors, axis1=-2, axis2=-1)
        return self.log_densities + np.log(scales).sum(axis=-1)

    @property
    def as_components(self) -> Components:
        """Each as a mixture of one."""
        return mixtures.components(self.locs[:, None], self.factors[:, None])


@dataclasses.dataclass
class Atlas:
    """A wave's peaks, and whose they are. Each problem's first is at its own place."""

    peaks: Peaks
    owners: np.ndarray

    def add(self, members: np.ndarray, peaks: Peaks) -> np.ndarray:
        """Record one for each of these problems, and say which were not known."""
        known = np.flatnonzero(np.isin(self.owners, members))
        rows = np.searchsorted(members, self.owners[known])
        fits = trees.take(self.peaks, known).as_components
        squares = mixtures.squares(np, fits, peaks.locs[rows, :, None]).ravel()
        is_new = ~np.isin(np.arange(len(members)), rows[squares < _SAME_PEAK])
        self.peaks = trees.concatenate([self.peaks, trees.take(peaks, is_new)])
        self.owners = np.append(self.owners, members[is_new])
        return is_new

    def count(self, members: np.ndarray, only_rough: bool = False) -> np.ndarray:
        """How many peaks each of these problems has."""
        is_counted = ~self.peaks.is_smooth if only_rough else None
        return np.bincount(self.owners, is_counted)[members]

    def arrange(self, members: np.ndarray, size: int) -> tuple[Peaks, np.ndarray]:
        """`size` components for each problem, and which of them are to be adapted.

        In a mixture, one stays at each peak. The others begin as copies, in proportion
        to √mass, and spread about.
        """
        slots = np.repeat(members[:, None], size, axis=1)
        if size == 1:
            return trees.take(self.peaks, slots), np.ones(slots.shape, bool)
        counts, log_masses = self.count(members), self.peaks.log_masses
        for row in np.flatnonzero(counts > 1):
            own = np.flatnonzero(self.owners == members[row])
            slots[row] = own[_allot(log_masses[own], size)]
        is_copy = np.arange(size) >= np.minimum(counts, size - 1)[:, None]
        fits = trees.take(self.peaks, slots)
        noise = np.random.default_rng(0).standard_normal((*fits.locs.shape[1:], 1))
        steps = fits.factors @ (noise / np.linalg.norm(noise, axis=1, keepdims=True))
        locs = fits.locs + is_copy[..., None] * steps[..., 0]
        return fits._replace(locs=locs, factors=_ANCHOR_WIDTH * fits.factors), is_copy


def _allot(log_masses: np.ndarray, size: int) -> list[int]:
    """The peak of each component. The last, defensive one is always a copy."""
    order = np.argsort(-log_masses)[: size - 1]
    shares, counts = special.softmax(log_masses[order] / 2), np.ones(len(order))
    slots = [*order]
    while len(slots) < size:
        neediest = np.argmax(shares / counts)
        counts[neediest] += 1
        slots.append(order[neediest])
    return slots
