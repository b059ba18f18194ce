"""The last steps of `fit`: make the tails safe, and record what is still wrong."""

import dataclasses
import math
import warnings

import jax.numpy as jnp
import numpy as np

from jaxuis._blocks.findings import Findings
from jaxuis._blocks.records import LogDensity, PyTree
from jaxuis._jax.layout import Layout
from jaxuis.diagnostics import WeightReport, check_weights, effective_sample_size
from jaxuis.diagnostics._model import model_warnings
from jaxuis.proposals import _em
from jaxuis.proposals._adaptation import Candidate, Draws, degrees_of_freedom
from jaxuis.proposals._em import Mixture
from jaxuis.proposals._incremental import cover_large_weights, may_have_huge_weights
from jaxuis.proposals._survey import Survey, survey
from jaxuis.proposals._target import Target

FROM_FIT = "From proposals.fit: "  # before a warning about the weights
_NUM_LARGEST = 128
_SAFE_WEIGHT = 5  # times the mean
_AFFORDABLE_ESS = 0.75  # of that with the lighter tails
# Shares of the target's mass.
_NEGLIGIBLE = 1e-6  # no run could resolve it
_NOTICEABLE = 1e-4  # a long run could
_HARMFUL = 2e-3  # a run with default settings would


def with_safe_tails(target: Target, candidate: Candidate) -> tuple[Draws, Survey]:
    """Draws from the final proposal, and a survey of its tails.

    Large weights far out hardly show in the variance of a sample. Yet they spoil the
    mean of any f that grows there, so heavier tails are worth a small loss.
    """
    draws = target.draw(candidate.defended())
    if stretched := _along_large_weights(candidate.overall, draws):
        candidate = candidate._replace(stretched=stretched)
        draws = target.draw(candidate.defended())
    tails = survey(target, draws)
    least_ess = _AFFORDABLE_ESS * effective_sample_size(draws.log_weights())
    options = degrees_of_freedom(draws.points.shape[1])[::-1]
    for df in [df for df in options if df < candidate.core.df]:
        if tails.largest_weight < _SAFE_WEIGHT:
            break
        heavier = target.draw(candidate.with_df(df).defended())
        if effective_sample_size(heavier.log_weights()) < least_ess:
            break
        heavier_tails = survey(target, heavier)
        if heavier_tails.largest_weight < tails.largest_weight / 2:
            draws, tails = heavier, heavier_tails
    if may_have_huge_weights(draws.log_weights(), draws.points.shape[1]) and (
        covered := cover_large_weights(target, draws.proposal)
    ):
        draws = target.draw(covered)
        tails = survey(target, draws)
    return draws, tails


def _along_large_weights(overall: Mixture, draws: Draws) -> Mixture | None:
    """`overall`, stretched along the few directions in which large weights lie, if any.

    The log of a scale often has one long tail. A component that is wider in every
    direction spreads its draws too thinly to cover that.
    """
    log_weights, factor = draws.log_weights(), overall.factors[0]
    weights = np.exp(log_weights - log_weights.max())
    rows = np.argsort(weights)[-_NUM_LARGEST:]
    if weights[rows[-1]] < _SAFE_WEIGHT * weights.mean():
        return None
    white = np.linalg.solve(factor, (draws.points[rows] - overall.locs[0]).T)
    spreads, axes = np.linalg.eigh(
        white * weights[rows] @ white.T / weights[rows].sum()
    )
    # Noise alone would spread the eigenvalues this far.
    noise = (1 + math.sqrt(len(factor) / effective_sample_size(log_weights[rows]))) ** 2
    is_long = spreads > 2 * noise * max(np.median(spreads), 1)
    if not is_long.any():
        return None
    root = factor @ axes * np.sqrt(np.where(is_long, 2 * spreads, 1))
    return _em.single(overall.locs[0], _em.cholesky(root @ root.T), overall.df)


def judge(
    target: Target,
    draws: Draws,
    tails: Survey,
    log_density: LogDensity,
    layout: Layout,
    on_nan: str,
    has_all_modes: bool,
) -> tuple[WeightReport, Findings]:
    """The state of the weights, and what later estimates must know."""
    log_weights = draws.log_weights()
    at_stake = tails.undefined + tails.fenced
    report = dataclasses.replace(check_weights(log_weights), mass_at_stake=at_stake)

    def on_device(vector: np.ndarray) -> PyTree:
        return layout.unflatten(jnp.asarray(vector, target.dtype))

    particles = layout.unflatten(draws.points.astype(target.dtype))
    biases = [
        *_lost_mass_warnings(tails, on_nan),
        *model_warnings(log_density, particles, log_weights),
    ]
    if not has_all_modes:
        biases.append(
            "proposals.fit was still finding new modes when its search ended, so it "
            "has probably missed some. Remove the target's symmetries, by an "
            "ordering constraint for example, or give the modes as other_starts."
        )
    failures = []
    if report._fits_poorly:
        failures.append(
            f"proposals.fit gave up: only {report.ess_fraction:.2%} of its draws "
            "count. Pass its result, or that of laplace, to proposals.annealed; or "
            "reparametrise the model, so that it is nearer to a normal."
        )
    for message in biases + failures:
        warnings.warn(message, stacklevel=3)
    level, box = _nan_level(tails, draws, on_nan), target.fence
    return report, Findings(
        nan_level=None if level is None else jnp.asarray(level, target.dtype),
        fence=(on_device(box.lower), on_device(box.upper)) if box else None,
        mass_at_stake=at_stake,
        warnings=(*biases, *(FROM_FIT + w for w in report.warnings)),
    )


def _nan_level(tails: Survey, draws: Draws, on_nan: str) -> float | None:
    """The proposal's log density below which NaN is to count as empty."""
    if on_nan == "empty":
        return math.inf
    if on_nan == "fail" or not tails.nan_points.size or tails.undefined > _NEGLIGIBLE:
        return None
    # With a margin, since the rays may have missed the region's nearest point.
    nearest = draws.proposal.log_prob(tails.nan_points).max()
    typical = np.median(draws.proposal.log_prob(draws.points))
    return max(nearest + 3, (nearest + typical) / 2)


def _lost_mass_warnings(tails: Survey, on_nan: str) -> list[str]:
    messages = []
    if tails.undefined > (_NOTICEABLE if on_nan == "empty" else _NEGLIGIBLE):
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
    if tails.fenced > _NOTICEABLE:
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
