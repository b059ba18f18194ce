"""Look along the search's rays for mass that the parameters' draws do not reach."""

from typing import NamedTuple

import numpy as np

from jaxuis._engine.plan import rare_variance
from jaxuis._hierarchy.program import BATCH, Effort
from jaxuis._hierarchy.proposal import Proposal
from jaxuis._hierarchy.target import Target
from jaxuis._inference.far_tail import beyond_reach
from jaxuis._jax import trees
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search import rays

_LEAST_STEPS = 5  # of Newton's, since the groups were fitted far from these parameters


class Far(NamedTuple):
    """Points on the rays, as a rough quadrature. `values` is what is reported there."""

    params: np.ndarray
    values: np.ndarray
    logs: np.ndarray
    log_q: np.ndarray
    log_volumes: np.ndarray

    def missed(self, log_z: float, num_draws: int) -> tuple[np.ndarray, np.ndarray]:
        """The values at the points that a run does not reach, and their shares of Z."""
        far, masses = beyond_reach(self.logs - log_z, *self[3:], num_draws)
        return self.values[far], masses

    def rare_variance(self, log_z: float) -> float:
        """What large weights, too rare for a pilot to see, add to that of a weight."""
        masses, weights = np.exp(self.logs - log_z + [self.log_volumes, -self.log_q])
        return float(rare_variance(weights, np.ones((1, BATCH)), masses)[0])


def look_far(
    target: Target, proposal: Proposal, effort: Effort, left_out: int | None
) -> Far:
    fence = target.compiled.shards.programs[0].form.fence
    points, log_volumes = _far_points(proposal.bulk(), fence)
    # Newton's method follows one mode, so it can only harm a mixture that does without.
    has_steps = (effort.num_steps > 0) | (target.laws.num_components == 1)
    steps = np.maximum(effort.num_steps, _LEAST_STEPS) * has_steps
    weighed = target.at(points, Effort(steps, effort.num_parts, 0 * effort.trend))
    logs = weighed.log_density(left_out)
    return Far(points, weighed.values, logs, proposal.log_prob(points), log_volumes)


def _far_points(law: Component, fence: bool) -> tuple[np.ndarray, np.ndarray]:
    """One batch: as many rays as fit, and the mode with each sign changed."""
    size, (points, log_volumes, _) = len(law.loc), rays.lay_out(law, fence)
    length, num_axes = (
        rays.num_points(size) // rays.num_rays(size),
        2 * size * (size > 1),
    )
    num_pairs = (rays.num_rays(size) - num_axes) // 2
    kept = min(((BATCH - size) // length - num_axes) // 2, num_pairs)
    pairs = np.linspace(0, num_pairs, kept, endpoint=False).astype(int)
    is_kept = np.isin(np.arange(num_pairs), pairs).repeat(2 * length)
    log_volumes[: len(is_kept)] += np.log(num_pairs / kept)
    is_kept = np.append(is_kept, np.ones(num_axes * length, bool))

    # A scale or a loading that may be negative gives the posterior a mirror image.
    mirrors = law.loc[:, None] * (1 - 2 * np.eye(size))
    of_a_mode = law.log_det + size * np.log(2 * np.pi) / 2
    points = np.hstack([points[:, is_kept], mirrors]).astype(law.loc.dtype)
    log_volumes = np.append(log_volumes[is_kept], np.full(size, of_a_mode))
    padding = np.full(BATCH - len(log_volumes), -np.inf)
    return trees.fill(points.T, BATCH).T, np.append(log_volumes, padding)
