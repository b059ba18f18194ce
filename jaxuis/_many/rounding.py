"""How far float32 moves each answer, measured by weighing some draws in float64."""

import numpy as np

from jaxuis._blocks.weights import invalid_as_empty
from jaxuis._jax import trees
from jaxuis._jax.widening import unless_no_float64
from jaxuis._many import mixtures
from jaxuis._many.pilot import PILOT_BLOCKS, shares_of
from jaxuis._many.wave import Draws, Proposals, Stream, Wave
from jaxuis.diagnostics._rounding import Rounding, offset_in_cell

_NEGLIGIBLE = 0.25  # of a standard error, to which it would add 3%


def measure_rounding(wave: Wave, proposals: Proposals, errors: np.ndarray) -> Rounding:
    """For each problem, with `spread` as a column. `errors` are their standard errors.

    One block bounds the error. Only where that could matter is it measured.
    """
    first = None
    if wave.targets.dtype != np.float64:
        with unless_no_float64():
            first = _measure(wave, proposals, 1)
    if first is None:
        return _from_size_alone(proposals, errors)
    found, bounds = first
    is_open = np.any(bounds > _NEGLIGIBLE * errors, axis=1) | found.is_swamped[:, 0]
    found.error[:], found.noise[:] = 0, 0
    if is_open.any():
        closer = _measure(wave, trees.take(proposals, is_open), PILOT_BLOCKS)[0]
        trees.put_rows(found, is_open, closer)
    return found


def _measure(
    wave: Wave, proposals: Proposals, num_blocks: int
) -> tuple[Rounding, np.ndarray]:
    found = []
    for rows, draws in wave.survey(proposals, num_blocks, Stream.ROUNDING):
        # A particle stands for all the points that round to it.
        points = np.asarray(draws.points)
        uniforms = np.random.default_rng(0).uniform(-0.5, 0.5, points.shape[1:])
        moved = points + offset_in_cell(points, uniforms)
        own = trees.take(proposals, rows)
        log_densities, values = wave.at(own.members, moved, is_wide=True)
        log_q = mixtures.seen_from(own.parts, points, wave.targets.df)[1]
        exact = log_densities - own.origin[0][:, None] - log_q
        found.append(_compare(draws, log_densities, exact, values))
    # Log Z has the last column, whether or not it is wanted.
    return trees.take(trees.concatenate(found), np.s_[:, : wave.targets.num_answers])


def _compare(
    draws: Draws, log_densities: np.ndarray, exact: np.ndarray, values: np.ndarray
) -> tuple[Rounding, np.ndarray]:
    """The errors, and bounds on them, given log densities and weights in float64."""
    log_weights = invalid_as_empty(draws.log_weights.astype(float))
    gaps = log_densities - draws.log_densities
    gaps = np.where(np.isfinite(gaps), gaps, 0)  # as at the edge of the support
    # In float32, an underflow can cut off a tail.
    is_lost = (log_weights == -np.inf) & np.isfinite(exact)
    shares, log_z = shares_of(log_weights)
    true, true_log_z = shares_of(np.where(is_lost, exact, log_weights + gaps))
    shift = np.sum(shares * gaps, axis=1, keepdims=True)
    spread = np.sqrt(np.sum(shares * (gaps - shift) ** 2, axis=1, keepdims=True))

    rounded = np.where(np.isfinite(draws.values), draws.values, 0).astype(float)
    values = np.where(np.isfinite(values), values, rounded)
    centre = rounded @ shares[..., None]
    terms = shares[:, None] * (rounded - centre) - true[:, None] * (values - centre)
    errors = np.column_stack([terms.sum(axis=2), log_z - true_log_z])
    bounds = np.column_stack(
        [
            2 * np.abs(terms).sum(axis=2),
            np.abs(errors[:, -1]) + np.abs(true - shares).sum(axis=1),
        ]
    )
    noise = np.linalg.norm(np.hstack([terms, (true - shares)[:, None]]), axis=2)
    return Rounding(errors, noise, spread), bounds


def _from_size_alone(proposals: Proposals, errors: np.ndarray) -> Rounding:
    """With nothing finer to compare with, only the last digit's rounding is known."""
    offset, centre, _ = proposals.origin
    parts = trees.take(proposals.parts, np.s_[:, 0])
    half = np.finfo(offset.dtype).eps / 2
    grid = np.abs(parts.locs) / np.diagonal(parts.factors, axis1=1, axis2=2)
    spread = half * (np.abs(offset) + grid.max(axis=1))[:, None].astype(float)
    error = np.hstack([half * np.abs(centre), spread])[:, : errors.shape[1]]
    return Rounding(error, np.zeros_like(errors), spread)
