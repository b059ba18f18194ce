"""Find each problem's modes: Newton's method, then climbs from dispersed starts."""

import math

import numpy as np

from jaxuis._jax import trees
from jaxuis._many import mixtures, rays
from jaxuis._many.mixtures import Components
from jaxuis._many.peaks import Atlas, Peaks
from jaxuis._many.pilot import Pilot
from jaxuis._many.rays import Rays
from jaxuis._many.wave import Proposals, Wave
from jaxuis.proposals._adaptive import modes
from jaxuis.proposals._laplace.newton import MAX_ITERATIONS

_NUM_STARTS = 16  # of the climbs, for each problem
_FAR = 1e6  # standard deviations, where a proper density has long fallen away
_PROBES = 7.0 ** np.arange(-8, 8)  # distances at which to look for a peak's width
_DROP = 2  # in log density, at the edge of a peak


def first_peaks(wave: Wave, start: np.ndarray) -> Peaks:
    """One for each problem of the wave. They may share a start, or each have one."""
    members = np.arange(len(wave.numbers))
    starts = np.broadcast_to(start, (len(members), size := start.shape[-1]))
    peaks = _fit(wave, members, starts, MAX_ITERATIONS)
    # The start may be a saddle, or lie outside the support.
    if (lost := np.flatnonzero(~peaks.is_smooth)).size:
        units = np.tile(np.eye(size, dtype=start.dtype), (len(lost), 1, 1, 1))
        around = mixtures.components(starts[lost, None], units)
        seen = rays.cast(wave, lost, around, nearest=0.1)
        highest = np.argsort(-seen.log_densities, axis=1)[:, :_NUM_STARTS]
        ends, values = _climb(wave, lost, around, rays.pick(seen, highest))
        best = ends[np.arange(len(lost)), values.argmax(axis=1)]
        again = _fit(wave, lost, best, MAX_ITERATIONS)
        is_better = again.log_densities > peaks.log_densities[lost]
        trees.put_rows(peaks, lost[is_better], trees.take(again, is_better))
    return peaks


def sweep(
    wave: Wave, proposals: Proposals, pilot: Pilot, seen: Rays, atlas: Atlas
) -> np.ndarray:
    """Add the peaks that the proposals miss to the atlas, and say who has any."""
    members, parts, df = proposals.members, proposals.parts, wave.targets.df
    # The mirror image of a mode is often one, and hard to hit in many dimensions.
    hints = np.stack([-parts.locs[:, 0], pilot.heaviest], axis=1)
    starts = np.hstack([hints, rays.dips(seen, pilot.top, _NUM_STARTS - 2)])
    ends, values = _climb(wave, members, parts, starts)
    values -= pilot.log_z[:, None]
    log_q, log_distances = _seen_from(parts, ends, df)
    # A peak is no wider than its distance. If it is far, even a light one moves a mean.
    log_widths = mixtures.log_dets(np, parts).max(axis=1, keepdims=True)
    bounds = values + log_widths + (ends.shape[-1] + 1) * log_distances

    has_new, dead_ends = np.zeros(len(members), bool), np.zeros(len(members), int)
    for _ in range(_NUM_STARTS):
        is_open = modes.is_missed(values - log_q, bounds)
        rows = np.flatnonzero(is_open.any(axis=1) & (dead_ends < modes.MAX_DEAD_ENDS))
        if not rows.size:
            break
        best = np.where(is_open, values, -np.inf)[rows].argmax(axis=1)
        peaks = _fit(wave, members[rows], ends[rows, best], modes.NEWTON_STEPS)
        values[rows, best] = -np.inf
        log_q[rows] = np.fmax(
            log_q[rows], _seen_from(peaks.as_components, ends[rows], df)[0]
        )

        covering, levers = _seen_from(trees.take(parts, rows), peaks.locs[:, None], df)
        is_new = modes.is_missed(
            peaks.log_densities - pilot.log_z[rows] - covering[:, 0],
            peaks.log_masses - pilot.log_z[rows] + levers[:, 0],
        )
        is_new[is_new] = atlas.add(members[rows[is_new]], trees.take(peaks, is_new))
        has_new[rows] |= is_new
        dead_ends[rows] += ~is_new
    return has_new


def is_unbounded(wave: Wave, members: np.ndarray, peaks: Peaks) -> np.ndarray:
    """Whether, far along some axis, the density still holds a noticeable mass."""
    if wave.targets.is_solver:
        return np.zeros(len(members), bool)
    steps = _along_axes(np.linalg.norm(peaks.factors, axis=2), np.array([_FAR]))
    far = wave.at(members, peaks.locs[..., None] + steps)[0]
    log_masses = far - peaks.log_densities[:, None] + math.log(_FAR)
    return np.any(np.isfinite(far) & modes.is_missed(np.inf, log_masses), axis=1)


def _fit(wave: Wave, members: np.ndarray, starts: np.ndarray, limit: int) -> Peaks:
    limits = np.full(len(members), limit)
    locs, factors, is_smooth = wave.search(wave.targets.newton, members, starts, limits)
    locs = np.where(np.isfinite(locs).all(axis=1, keepdims=True), locs, starts)
    ends, values = wave.at(members, np.dstack([locs, starts]))[0].T
    # A search that ends on the edge of the support may round to just outside it.
    locs = np.where(np.isfinite(ends[:, None]), locs, starts)
    values = np.select(
        [np.isfinite(ends), np.isfinite(values)], [ends, values], -np.inf
    )
    peaks = Peaks(
        locs.astype(float), factors.astype(float), values.astype(float), is_smooth
    )
    if (rough := np.flatnonzero(~is_smooth)).size:
        peaks.factors[rough] = _widths(wave, members[rough], trees.take(peaks, rough))
    return peaks


def _widths(wave: Wave, members: np.ndarray, peaks: Peaks) -> np.ndarray:
    """Diagonal factors, from how far along each axis the density stays high."""
    count, size = peaks.locs.shape
    probes = _PROBES[_PROBES <= 1] if wave.targets.is_solver else _PROBES
    units = 1 + np.abs(peaks.locs)
    around = wave.at(members, peaks.locs[..., None] + _along_axes(units, probes))[0]
    is_high = around > peaks.log_densities[:, None] - _DROP
    reached = np.cumprod(is_high.reshape(count, size, 2, -1), axis=-1).sum(axis=-1)
    widths = units * probes[np.maximum(reached.max(axis=-1) - 1, 0)]
    return widths[..., None] * np.eye(size)


def _along_axes(units: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Steps of shape (problem, d, n): for each axis, forwards and then backwards."""
    both_ways = np.concatenate([distances, -distances])
    return units[..., None] * np.kron(np.eye(units.shape[1]), both_ways)


def _climb(
    wave: Wave, members: np.ndarray, parts: Components, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the climbs, and the log density there."""
    basis = parts.factors[:, 0]
    reach = np.linalg.norm(basis, axis=2) * rays.SOLVER_REACH
    reach = reach if wave.targets.is_solver else np.full_like(reach, 1e18)
    box = np.stack([parts.locs.min(axis=1) - reach, parts.locs.max(axis=1) + reach], 1)
    starts = np.clip(starts, box[:, :1], box[:, 1:])
    ends, values = wave.search(wave.targets.climb, members, starts, basis, box)
    return ends, values.astype(float)


def _seen_from(
    parts: Components, points: np.ndarray, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """A mixture's log density at points (problem, n, d), and their log distances."""
    squares, log_q = mixtures.seen_from(parts, points.swapaxes(1, 2).astype(float), df)
    return log_q, np.log1p(squares / points.shape[-1]) / 2
