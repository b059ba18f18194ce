"""Follow rays through a proposal's tails, as far as the longest run could draw.

Each ray is cut into shells by the proposal's tail probability, with one point in each.
That is a stratified importance sample which sees one part in 10¹¹. Where the density is
undefined, the weight is taken to stay as it was at the edge of that region.
"""

from typing import NamedTuple

import numpy as np

from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.target import Draws, Target

_TAILS = np.geomspace(1, 1e-11, 17)  # the probability beyond each shell's inner edge
_OUT_OF_REACH = 1e-6  # a tail that an ordinary run hardly draws from
_BISECTIONS = 5  # place a region's edge to within 3% of a shell


class Survey(NamedTuple):
    """What lies in the tails. The first three are shares of the target's mass.

    Attributes:
        undefined: What may lie where the density is NaN or +inf.
        fenced: What may lie beyond the fence.
        out_of_reach: What lies where the proposal hardly ever draws.
        largest_weight: The largest weight seen, over the mean weight.
        nan_points: Points where the density is NaN or +inf.
    """

    undefined: float
    fenced: float
    out_of_reach: float
    largest_weight: float
    nan_points: np.ndarray


def survey(target: Target, draws: Draws) -> Survey:
    """Survey the tails of the proposal that made these ordinary draws."""
    proposal = draws.proposal
    log_z = draws.log_z()
    rng, num_shells = target.rng, len(_TAILS) - 1
    num_rays = target.num_draws // num_shells
    picks = rng.choice(proposal.num_components, num_rays, p=proposal.shares)
    widths = -np.diff(_TAILS)
    tails = _TAILS[:-1] - widths * rng.random((num_rays, num_shells))
    directions = mixtures.directions(proposal, rng, picks)
    points = (
        proposal.locs[picks, None]
        + mixtures.radii(proposal, tails)[..., None] * directions[:, None]
    )

    flat, log_target = target.at(points.reshape(tails.size, -1))
    is_unknown = ~(log_target < np.inf).reshape(tails.shape)
    is_nan = is_unknown & target.reaches(flat).reshape(tails.shape)
    log_weights = (log_target - mixtures.log_prob(proposal, flat)).reshape(
        tails.shape
    ) - log_z

    last_point, last_log_weight = proposal.locs[picks], np.zeros(num_rays)
    was_known = (target.at(proposal.locs)[1] < np.inf)[picks]
    for shell in range(num_shells):
        rays = np.flatnonzero(is_unknown[:, shell] & was_known)
        if rays.size:
            edge, at_edge = _edge(target, last_point[rays], points[rays, shell])
            last_log_weight[rays] = at_edge - mixtures.log_prob(proposal, edge) - log_z
        was_known, last_point = ~is_unknown[:, shell], points[:, shell]
        last_log_weight[was_known] = log_weights[was_known, shell]
        log_weights[:, shell] = last_log_weight

    weights = np.exp(np.minimum(log_weights, 100))
    shares = weights * widths / num_rays
    regions = is_nan, is_unknown & ~is_nan, ~is_unknown & (tails < _OUT_OF_REACH)
    undefined, fenced, far = (float(shares[region].sum()) for region in regions)
    return Survey(
        undefined / (1 + undefined),
        fenced / (1 + fenced),
        far / (1 + far),
        weights[~is_unknown].max(initial=0),
        points[is_nan],
    )


def _edge(
    target: Target, inside: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last point with a density between each pair, and that density."""
    inside, log_target = target.at(inside)
    for _ in range(_BISECTIONS):
        middle, found = target.at((inside + outside) / 2)
        is_defined = found < np.inf
        inside = np.where(is_defined[:, None], middle, inside)
        outside = np.where(is_defined[:, None], outside, middle)
        log_target = np.where(is_defined, found, log_target)
    return inside, log_target
