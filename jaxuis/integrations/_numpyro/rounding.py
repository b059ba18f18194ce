"""Find the sites whose mass lies where the floating-point numbers run out."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuis._blocks import weights
from jaxuis._blocks.records import PyTree, TestFunction
from jaxuis._blocks.resampling import systematic
from jaxuis._jax import trees
from jaxuis._jax.layout import as_rows
from jaxuis._jax.memory import HostMap

_TOLERANCE = 1e-3  # of the mass, or of f's standard deviation
_NUM_PROBES = 256  # draws, enough for an error's order of magnitude


def check_sites(
    log_density: Callable[..., Any],
    is_near: Callable[[PyTree], dict[str, Any]],
    particles: PyTree,
    log_weights: np.ndarray,
    f: TestFunction | None,
) -> list[str]:
    """A warning for each site at which rounding changes the density or f.

    Args:
        log_density: Takes a position, and a site whose values to push to the limit.
        is_near: For each site, which coordinates of a position are near that limit.
        particles: Draws from the proposal.
        log_weights: Theirs.
        f: The function that is being averaged, if any.
    """
    shares, particles = weights.live_on_host(log_weights, particles)
    example = trees.take(particles, 0)
    messages = []
    for name, flags in HostMap(is_near, example)(particles).items():
        near_shares = shares * flags.reshape(len(shares), -1).any(axis=1)
        mass = near_shares.sum()
        if mass < _TOLERANCE:
            continue
        rows = _spread_over(near_shares)
        probes = trees.take(particles, rows)
        pushed = HostMap(functools.partial(log_density, to_the_limit=name), example)
        gaps = pushed(probes) - HostMap(log_density, example)(probes)
        harm = np.mean(np.fmin(np.abs(gaps), 1))
        if f is not None and mass * harm < _TOLERANCE:
            typical = trees.take(particles, _spread_over(shares))
            harm = _clipped_change(
                HostMap(f, example), typical, probes, name, flags[rows]
            )
        if mass * harm >= _TOLERANCE:
            messages.append(
                f"About {mass:.1%} of the mass of the site {name!r} lies so near the "
                f"edge of its support that {probes[name].dtype} cannot follow it, so "
                "the estimates are biased. Give it a prior that keeps away from the "
                "edge, write the model in its logarithm or logit, or use float64 "
                "(jax_enable_x64) if you have not."
            )
    return messages


def _spread_over(shares: np.ndarray) -> np.ndarray:
    """Rows at even steps of the cumulative weight."""
    return np.asarray(systematic(0.5, shares, _NUM_PROBES))


def _clipped_change(
    f: HostMap, typical: PyTree, probes: PyTree, name: str, is_near: np.ndarray
) -> float:
    """How far f moves on the way out, in standard deviations, if it then sticks."""

    def values(particles: PyTree) -> np.ndarray:
        return as_rows(f(particles), _NUM_PROBES)

    def outwards(factor: int) -> np.ndarray:
        free = probes[name]
        return values({**probes, name: np.where(is_near, factor * free, free)})

    further, furthest = outwards(4), outwards(8)
    with np.errstate(invalid="ignore"):
        change = np.where(further == furthest, np.abs(further - values(probes)), 0)
    spread = values(typical).std(axis=0)
    return float(np.max(change.mean(axis=0) / np.where(spread > 0, spread, np.inf)))
