"""Mixture population Monte Carlo: draw from a mixture, refit it to the weighted draws.

Each round pools the last few, as adaptive multiple importance sampling does, and
tempers weights that are too uneven to fit to.

References:
    Cornuet, Marin, Mira and Robert (2012). Adaptive multiple importance sampling.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxuis.diagnostics import WeightReport, check_weights, effective_sample_size
from jaxuis.proposals._adaptive import em, mixtures
from jaxuis.proposals._adaptive.target import Draws, Target
from jaxuis.proposals._distributions.elliptical import (
    DEFAULT_DF,
    Elliptical,
    default_df,
)

# A round.
_POOLED_ROUNDS = 4  # each one more costs its density at every pooled point
_EM_POINTS = 16_384  # thinned to about this many, which bounds the time of an EM step
_FLATTENING = 0.75  # the power of the target that a mixture fits, to reach its tails
_ESS_PER_ENTRY = 4  # of a covariance matrix, from which its noise is harmless
_SETTLED_GAIN = 0.3  # in mean log density; with less, only more components can help
# When to stop. ESS is the effective sample size, here as a share of the draws.
_GOOD_ESS = 0.4  # even a perfect proposal would then save only a factor of 2.5
_HOPELESS_ESS = 0.01  # where `WeightReport` warns
FEW_DRAWS = 10  # an effective size below this says nothing
_PATIENCE = 6  # rounds with no gain; the ESS of one round is noisy


def degrees_of_freedom(size: int) -> list[float]:
    """Never lighter than the default: a sample cannot show that this would be safe."""
    return sorted({2.0, 4.0, float(DEFAULT_DF), float(default_df(size))})


def tempering_exponent(
    log_weights: np.ndarray, min_ess: float, most: float, ratio: float = 0.7
) -> float:
    """The largest β = `most` · ratioᵏ for which ω^β has this effective sample size."""
    while effective_sample_size(most * log_weights) < min_ess:
        most *= ratio
    return most


class Candidate(NamedTuple):
    """A fit to the target, before its defensive components are added."""

    core: Elliptical
    overall: Elliptical  # one component with the target's mean and covariance
    anchors: Elliptical | None = None  # a component at each mode, if there are several

    def defended(self) -> Elliptical:
        """The core, with a share for wide components that bound the weights."""
        wide = [(0.08, self.overall.scaled(1.4)), (0.02, self.overall.scaled(3))]
        if self.core.num_components > 1:  # a curved target needs defending locally too
            wide.append((0.15, self.core.scaled(1.6)))
        if self.anchors:  # the core may drop a mode that has little mass
            wide.append((0.1, self.anchors))
        return mixtures.blend([(0.9, self.core), *wide])

    def with_df(self, df: float) -> "Candidate":
        return self._replace(core=dataclasses.replace(self.core, df=float(df)))


class _Sample(NamedTuple):
    """Weighted points to fit to."""

    points: np.ndarray
    weights: np.ndarray
    log_target: np.ndarray
    ess: float
    is_tempered: bool


def adapt(
    target: Target,
    first: Elliptical,
    at_modes: Candidate | None,
    max_rounds: int,
    max_components: int,
    advance: Callable[[int, str], object],
) -> tuple[Candidate, int]:
    """The best candidate, and the rounds that it took.

    It goes on until one is good, or none has been clearly better for a while.

    Args:
        first: The mixture for the first draws.
        at_modes: The Laplace fits. They stand unless a later candidate is better.
    """
    best, best_score = at_modes, -1.0
    rounds = [target.draw(first)]
    if at_modes:
        rounds.append(target.draw(at_modes.defended()))
        best_score = _score(check_weights(rounds[-1].log_weights()))
    bar, waited, most_components = -np.inf, 0.0, 1
    candidates = _candidates(target, rounds, at_modes, max_components)
    for number, (candidate, log_weights, is_settled) in enumerate(candidates, start=1):
        report = check_weights(log_weights)
        score, count = _score(report), report.num_draws
        # While the ESS is next to nothing, progress shows only in the weights' size.
        quantile, next_bar = _quantile_and_bar(log_weights, is_near_mode=bool(at_modes))
        is_climbing = quantile >= bar
        bar = next_bar if is_climbing else bar
        # Or not at all: a curved target may need several splits before its ESS stirs.
        is_growing = candidate.core.num_components > most_components
        most_components = max(most_components, candidate.core.num_components)
        is_hopeless = best_score < _HOPELESS_ESS
        is_better = score > max(1.1 * best_score, 3 * FEW_DRAWS / count)
        if is_better or (is_hopeless and (is_climbing or is_growing)):
            waited = 0
        else:  # noise alone can keep a fit from settling, so that only buys time
            waited += 1 if is_settled or is_hopeless else 0.5
        if score > best_score or best_score * count < FEW_DRAWS:
            best, best_score = candidate, score
        advance(1, f"effective sample size {report.ess_fraction:.1%}")
        if best_score >= _GOOD_ESS or waited >= _PATIENCE or number == max_rounds:
            break
    assert best is not None
    return best, number


def _quantile_and_bar(
    log_weights: np.ndarray, is_near_mode: bool
) -> tuple[float, float]:
    """The 95% point of the log weights, and what it must reach to count as progress.

    A fit that began at a mode has no way to travel. If it gains less than the weights'
    own spread, it is only creeping along a shape that it cannot match.
    """
    live = log_weights[log_weights > -np.inf]
    if not live.size:
        return -np.inf, -np.inf
    median, upper = np.quantile(live, [0.5, 0.95])
    return upper, upper + max(1, 2 * (upper - median) * is_near_mode)


def _score(report: WeightReport) -> float:
    # Stricter than the warning, so that a later pilot has room for bad luck.
    has_tail = report.pareto_k > 0.4 and report.tail_share > 0.25
    return report.ess_fraction / (2 if has_tail else 1)


def _candidates(
    target: Target,
    rounds: list[Draws],
    candidate: Candidate | None,
    max_components: int,
) -> Iterator[tuple[Candidate, np.ndarray, bool]]:
    """Each fit in turn, its log weights on fresh draws, and whether it has settled."""
    num_parameters = target.size * (target.size + 3) / 2  # of a component
    ess_per_component, is_settled = max(100, 2 * num_parameters), False
    while True:
        count = 1 if candidate is None else candidate.core.num_components
        wanted_ess = min(2 * count * ess_per_component, target.num_draws / 4)
        sample = _pool(target, rounds, wanted_ess, 1 if count == 1 else _FLATTENING)
        if is_settled:
            # Tempering overshoots its aim, which is no evidence for more components.
            ess = min(sample.ess, wanted_ess) if sample.is_tempered else sample.ess
            count = min(max_components, int(ess / ess_per_component))
        candidate = _refit(candidate, sample, count)

        laws = rounds[-1].proposal, candidate.defended()
        old, new = (mixtures.log_prob(law, sample.points) for law in laws)
        is_settled = sample.weights @ (new - old) < _SETTLED_GAIN
        rounds = [*rounds[1 - _POOLED_ROUNDS :], target.draw(laws[1])]
        yield candidate, rounds[-1].log_weights(), is_settled


def _pool(
    target: Target, rounds: list[Draws], wanted_ess: float, power: float
) -> _Sample:
    """The rounds' points, weighted for a power of the target, with ω^β if need be."""
    log_target = np.concatenate([one.log_target for one in rounds])
    is_live = log_target > -np.inf
    if is_live.sum() <= target.size:
        raise ValueError(
            "proposals.fit found almost no point where log_density is finite. Give an "
            "initial_position well inside the support, and transform constrained "
            "parameters to the real line. If log_density is NaN there, try float64 "
            "(jax_enable_x64)."
        )
    under_each = [
        np.concatenate([one.log_prob(other.proposal) for one in rounds])
        for other in rounds
    ]
    log_target = power * log_target[is_live]
    log_weights = log_target - np.logaddexp.reduce(under_each)[is_live]
    beta = tempering_exponent(log_weights, min(wanted_ess, len(log_target) / 2), 1.0)
    weights = special.softmax(beta * log_weights)
    ess = 1 / (weights @ weights)

    # Thin the light points at random, which keeps every weighted mean.
    kept = target.rng.random(len(weights)) < _EM_POINTS * weights
    weights = np.maximum(weights[kept], 1 / _EM_POINTS)
    points = np.concatenate([one.points for one in rounds])[is_live.nonzero()[0][kept]]
    return _Sample(points, weights / weights.sum(), log_target[kept], ess, beta < 1)


def _refit(
    previous: Candidate | None, sample: _Sample, max_components: int
) -> Candidate:
    points, weights = sample.points, sample.weights
    df, anchors = default_df(points.shape[1]), previous and previous.anchors
    if previous is None:
        core = overall = em.match_moments(points, weights, df)
    else:
        overall = em.shrunk_moments(points, weights, previous.overall.factors[0], df)
        is_mixture = previous.core.num_components > 1
        core = previous.with_df(df).core if is_mixture else overall
    if max_components > core.num_components:
        core = em.split(core, points, weights, max_components)
    # EM would bring back the noise that was shrunk away.
    if core.num_components > 1 or sample.ess > _ESS_PER_ENTRY * core.size**2:
        core = em.improve(core, points, weights)
    candidate = Candidate(core, overall, anchors)
    return candidate if sample.is_tempered else _choose_tails(candidate, sample)


def _choose_tails(candidate: Candidate, sample: _Sample) -> Candidate:
    """The degrees of freedom and the width that make the weights' variance smallest."""

    def log_second_moment(option: Candidate) -> float:
        log_prob = mixtures.log_prob(option.defended(), sample.points)
        return special.logsumexp(sample.log_target - log_prob, b=sample.weights)

    tails = map(candidate.with_df, degrees_of_freedom(candidate.core.size))
    best = min(tails, key=log_second_moment)
    widths = [best._replace(core=best.core.scaled(scale)) for scale in (0.85, 1, 1.1)]
    return min(widths, key=log_second_moment)
