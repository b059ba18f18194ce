"""The last step of `fit`: say what is still wrong, now and in every later estimate."""

import dataclasses
import math
import warnings

import jax.numpy as jnp
import numpy as np

from jaxuis._blocks.caveats import Caveats
from jaxuis._jax import trees
from jaxuis.diagnostics import WeightReport, check_weights
from jaxuis.diagnostics._model import model_warnings
from jaxuis.diagnostics._weights import is_too_uneven
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.modes import UNBOUNDED, Found
from jaxuis.proposals._adaptive.necks import has_hidden_mass
from jaxuis.proposals._adaptive.survey import Survey
from jaxuis.proposals._adaptive.tails import SAFE_WEIGHT
from jaxuis.proposals._adaptive.target import Draws, Target

FROM_FIT = "From proposals.fit: "  # before a warning about the weights
# Shares of the target's mass.
_UNRESOLVABLE = 1e-6  # no run could resolve it
NOTICEABLE = 1e-4  # a long run could
_HARMFUL = 2e-3  # a run with default settings would


def diagnose(
    target: Target, draws: Draws, tails: Survey, on_nan: str, search: Found
) -> tuple[WeightReport, Caveats]:
    """The state of the weights, and what later estimates must know."""
    log_weights = draws.log_weights()
    at_stake = tails.undefined + tails.fenced
    report = dataclasses.replace(check_weights(log_weights), mass_at_stake=at_stake)
    biases = [
        *_lost_mass_warnings(tails, on_nan),
        *model_warnings(target.log_density, target.particle(draws.points), log_weights),
    ]
    if search.is_unbounded:
        biases.append(UNBOUNDED)
    if search.is_unfinished:
        biases.append(
            "proposals.fit was still finding new modes when its search ended, so it "
            "has probably missed some. Remove the target's symmetries, by an "
            "ordering constraint for example, or give the modes as other_starts."
        )
    failures = []
    if is_too_uneven(report.ess, report.num_draws, report.zero_fraction):
        failures.append(
            "proposals.fit gave up: its effective sample size is only "
            f"{report.ess_fraction:.2%}. Pass its result, or that of laplace, to "
            "proposals.annealed; or reparametrise the model, so that it is nearer to a "
            "normal."
        )
    level, box = _nan_level(tails, draws, on_nan), target.box
    corners = box and (target.particle(box.lower), target.particle(box.upper))
    # Last, since it may move the fence beyond what was surveyed.
    necks = [] if report.warnings else _neck_warnings(target, draws, tails)
    for message in biases + failures + necks:
        warnings.warn(message, stacklevel=3)
    return report, Caveats(
        nan_level=None if level is None else jnp.asarray(level, target.dtype),
        fence=trees.as_jax(corners),
        mass_at_stake=at_stake,
        warnings=(*biases, *(FROM_FIT + w for w in [*report.warnings, *necks])),
    )


def _neck_warnings(target: Target, draws: Draws, tails: Survey) -> list[str]:
    is_open = tails.largest_weight > SAFE_WEIGHT and tails.out_of_reach <= _HARMFUL
    if not (is_open and has_hidden_mass(target, draws, _HARMFUL)):
        return []
    return [
        "The proposal hardly ever draws from a part of the target that has noticeable "
        "mass, such as the neck of a funnel, so the intervals cannot be trusted. "
        "Reparametrise the model, or pass the proposal to proposals.annealed."
    ]


def _nan_level(tails: Survey, draws: Draws, on_nan: str) -> float | None:
    """The proposal's log density below which NaN is to count as empty."""
    if on_nan == "empty":
        return math.inf
    if on_nan == "fail" or not tails.nan_points.size or tails.undefined > _UNRESOLVABLE:
        return None
    # With a margin, since the rays may have missed the region's nearest point.
    nearest = mixtures.log_prob(draws.proposal, tails.nan_points).max()
    typical = np.median(draws.log_prob(draws.proposal))
    return max(nearest + 3, (nearest + typical) / 2)


def _lost_mass_warnings(tails: Survey, on_nan: str) -> list[str]:
    messages = []
    if tails.undefined > (NOTICEABLE if on_nan == "empty" else _UNRESOLVABLE):
        cure = "Make it finite there, or -inf if that is outside its support."
        if on_nan != "empty":
            cure += (
                ' To count the region as empty, pass on_nan="empty" to proposals.fit.'
            )
        messages.append(
            "log_density is NaN or +inf in a region that may hold "
            f"{tails.undefined:.1g} of the target's mass, which no estimate can "
            f"include. {cure}"
        )
    if tails.fenced > NOTICEABLE:
        messages.append(
            f"About {tails.fenced:.1g} of the target's mass may lie beyond the fence "
            "that keeps its solver from wild points. Pass fence=False to proposals.fit."
        )
    if tails.out_of_reach > _HARMFUL:
        messages.append(
            f"About {tails.out_of_reach:.1g} of the target's mass lies where the "
            "proposal hardly ever draws, so the intervals cannot be trusted. Check "
            "that the target is proper, and reparametrise it to have lighter tails."
        )
    return messages
