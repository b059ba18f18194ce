"""Say so if a tail that the run did not reach moves an answer.

The search's rays are a rough quadrature, which goes on where the draws have ended.
"""

import numpy as np

from jaxuis._blocks import weights
from jaxuis._inference.pilot import Pilot
from jaxuis._jax import trees
from jaxuis._jax.layout import Layout, as_rows, as_vector
from jaxuis._jax.memory import HostMap
from jaxuis._summaries.summary import Summary
from jaxuis._summaries.text import name_coordinates
from jaxuis.proposals._adaptive import em
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search import rays

# The rays overstate a tail, as they count some of it twice and let none of it cancel.
# So it must exceed this many standard errors.
LEEWAY = 3


@np.errstate(all="ignore")
def far_tail_warning(pilot: Pilot, summary: Summary, of_log_z: bool) -> list[str]:
    """A warning with the error's rough size; none if it does not matter."""
    if pilot.warnings or not pilot.may_probe_with_f:
        return []
    particles, masses = _out_of_reach(pilot, summary.cost)
    if not masses.size:
        return []
    mean, standard_error = as_vector(summary.mean), as_vector(summary.standard_error)
    error, deviation = np.log1p(masses.sum(keepdims=True)), np.ones(1)
    if not of_log_z:
        error, deviation = np.zeros_like(mean), np.sqrt(pilot.target_variance)
        for rows, values in pilot.f_in_parts(particles)():
            sizes = np.abs(as_rows(values, rows.stop - rows.start) - mean)
            error += masses[rows] @ np.nan_to_num(sizes, posinf=0)
    last_digit = np.finfo(pilot.log_weights.dtype).eps * (np.abs(mean) + deviation)
    matters = error > LEEWAY * standard_error + last_digit
    if not matters.any():
        return []
    what = "log Z"
    if not of_log_z:
        what = f"the mean of {name_coordinates(pilot.layout, matters)}"
    return [
        f"The draws do not reach a far tail of the target, which may move {what} by "
        f"{error[matters].max():.1g} or more. Check that the target is proper, and "
        "that the mean exists. Then use a mixture with a much wider component."
    ]


def _out_of_reach(pilot: Pilot, num_draws: int) -> tuple[trees.PyTree, np.ndarray]:
    """Points that so many draws would miss, and the shares of Z that are lost."""
    sampler, example = pilot.sampler, pilot.sampler.example()
    assert sampler.log_prob is not None
    points, log_volumes, _ = rays.lay_out(_bulk_of(pilot), fence=False)
    particles = trees.cast_like(Layout.of(example).unflatten(points.T), example)
    logs, log_q = (
        weights.invalid_as_empty(HostMap(function, example)(particles).astype(float))
        for function in (sampler.log_density, sampler.log_prob)
    )
    far, masses = beyond_reach(logs - pilot.log_z, log_q, log_volumes, num_draws)
    return trees.take(particles, far), masses


def beyond_reach(
    logs: np.ndarray, log_q: np.ndarray, log_volumes: np.ndarray, num_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """The places of the points that are missed, and their shares of Z."""
    masses, chances = np.exp(np.array([logs, log_q]) + log_volumes)
    thinnest = np.argsort(log_q)
    far = thinnest[np.cumsum(chances[thinnest]) < 1 / num_draws]
    # A run that never draws there still counts the proposal's own mass in its total.
    far = far[masses[far] > chances[far]]
    return far, (masses - chances)[far]


def _bulk_of(pilot: Pilot) -> Component:
    """A law with the mean and covariance of the pilot's weighted draws."""
    shares, live = weights.live_on_host(pilot.log_weights, pilot.particles)
    law = em.match_moments(as_rows(live, len(shares)), shares, np.inf)
    return trees.take(law.components, 0)
