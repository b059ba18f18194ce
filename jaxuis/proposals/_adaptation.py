"""Rounds of drawing from a mixture and refitting it to the weighted draws."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxuis.diagnostics import WeightReport, check_weights, effective_sample_size
from jaxuis.proposals import _em
from jaxuis.proposals._elliptical import DEFAULT_DF, default_df
from jaxuis.proposals._em import Mixture

_POOLED_ROUNDS = 4
_EM_POINTS = 16_384
# A smaller gain in mean log density means that the fit has arrived.
_SETTLED_GAIN = 0.3
# A mixture is fitted to this power of the target, to reach its tails.
_FLATTENING = 0.75
_GOOD_ESS = 0.4
_PATIENCE = 6
_ESS_PER_ENTRY = 4  # of a covariance matrix, from which its noise is harmless
_HOPELESS_ESS = 0.01
_FEW_DRAWS = 10  # an effective size below this says nothing


def degrees_of_freedom(size: int) -> list[float]:
    """Never lighter than the default: a sample cannot show that this would be safe."""
    return sorted({2.0, 4.0, float(DEFAULT_DF), float(default_df(size))})


class Draws(NamedTuple):
    """Points from a proposal, and the log target there."""

    proposal: Mixture
    points: np.ndarray
    log_target: np.ndarray

    def log_weights(self) -> np.ndarray:
        return self.log_target - self.proposal.log_prob(self.points)


class Candidate(NamedTuple):
    """A fit to the target, before its defensive components are added."""

    core: Mixture
    overall: Mixture  # one component with the target's mean and covariance
    anchors: Mixture | None = None  # a component at each mode, if there are several
    stretched: Mixture | None = None  # long in the directions of the largest weights

    def defended(self) -> Mixture:
        """The core, with a share for wide components that bound the weights."""
        wide = [(0.08, self.overall.scaled(1.4)), (0.02, self.overall.scaled(3))]
        if len(self.core.shares) > 1:  # a curved target needs defending locally too
            wide.append((0.15, self.core.scaled(1.6)))
        if self.anchors:  # the core may drop a mode that has little mass
            wide.append((0.1, self.anchors))
        if self.stretched:
            wide.append((0.1, self.stretched))
        return _em.blend([(0.9, self.core), *wide])

    def with_df(self, df: float) -> "Candidate":
        return self._replace(core=dataclasses.replace(self.core, df=df))


class _Sample(NamedTuple):
    """Weighted points to fit to."""

    points: np.ndarray
    weights: np.ndarray
    log_target: np.ndarray
    ess: float
    is_tempered: bool


def adapt(
    rng: np.random.Generator,
    draw: Callable[[Mixture], Draws],
    first: Mixture,
    at_modes: Candidate | None,
    max_rounds: int,
    max_components: int,
    advance: Callable[[int, str], Any],
) -> tuple[Candidate, int]:
    """The best candidate, and the rounds that it took.

    It goes on until one is good, or none has been clearly better for a while.

    Args:
        first: The mixture for the first draws.
        at_modes: The Laplace fits. They stand unless a later candidate is better.
    """
    best, best_score = at_modes, -1.0
    rounds = [draw(first)]
    if at_modes:
        rounds.append(draw(at_modes.defended()))
        best_score = _score(check_weights(rounds[-1].log_weights()))
    bar, waited = -np.inf, 0
    candidates = _candidates(rng, draw, rounds, at_modes, max_components)
    for number, (candidate, log_weights, is_settled) in enumerate(candidates, start=1):
        report = check_weights(log_weights)
        score, count = _score(report), report.num_draws
        # While almost no draw counts, progress shows only in the size of the weights.
        height, next_bar = _height_and_bar(log_weights, is_near_mode=bool(at_modes))
        is_climbing = height >= bar
        bar = next_bar if is_climbing else bar
        is_moving = is_climbing if best_score < _HOPELESS_ESS else not is_settled
        is_better = score > max(1.1 * best_score, 3 * _FEW_DRAWS / count)
        waited = 0 if is_better or is_moving else waited + 1
        if score > best_score or best_score * count < _FEW_DRAWS:
            best, best_score = candidate, score
        advance(1, f"effective sample size {report.ess_fraction:.1%}")
        # The Laplace fit gets two rivals, since moments often suit the tails better.
        is_good = score >= _GOOD_ESS or (best_score >= _GOOD_ESS and number > 1)
        if is_good or waited == _PATIENCE or number == max_rounds:
            break
    assert best is not None
    return best, number


def _height_and_bar(log_weights: np.ndarray, is_near_mode: bool) -> tuple[float, float]:
    """The larger log weights, and what they must reach for that to count as progress.

    A fit that began at a mode has no way to travel. If it gains less than the weights'
    own spread, it is only creeping along a shape that it cannot match.
    """
    live = log_weights[log_weights > -np.inf]
    if not live.size:
        return -np.inf, -np.inf
    middle, height = np.quantile(live, [0.5, 0.95])
    return height, height + max(1, 2 * (height - middle) * is_near_mode)


def _score(report: WeightReport) -> float:
    # Stricter than the warning, so that a later pilot has room for bad luck.
    has_tail = report.pareto_k > 0.4 and report.tail_share > 0.25
    return report.ess_fraction / (2 if has_tail else 1)


def _candidates(
    rng: np.random.Generator,
    draw: Callable[[Mixture], Draws],
    rounds: list[Draws],
    candidate: Candidate | None,
    max_components: int,
) -> Iterator[tuple[Candidate, np.ndarray, bool]]:
    """Each fit in turn, its log weights on fresh draws, and whether it has settled."""
    size = rounds[0].points.shape[1]
    ess_per_component, is_settled = max(100, size * (size + 3)), False
    while True:
        count = 1 if candidate is None else len(candidate.core.shares)
        wanted_ess = min(2 * count * ess_per_component, len(rounds[0].points) / 4)
        sample = _pool(rng, rounds, wanted_ess, 1 if count == 1 else _FLATTENING)
        if is_settled:
            count = min(max_components, int(sample.ess / ess_per_component))
        candidate = _refit(candidate, sample, count)

        old, new = rounds[-1].proposal, candidate.defended()
        gain = sample.weights @ (
            new.log_prob(sample.points) - old.log_prob(sample.points)
        )
        # The new fit has seen these points, which flatters it by about this much.
        overfit = size * (size + 3) / (2 * sample.ess)
        is_settled = gain < _SETTLED_GAIN + overfit
        rounds = [*rounds[1 - _POOLED_ROUNDS :], draw(new)]
        yield candidate, rounds[-1].log_weights(), is_settled


def _pool(
    rng: np.random.Generator, rounds: list[Draws], wanted_ess: float, power: float
) -> _Sample:
    """The rounds' points, weighted for a power of the target, with ω^β if need be."""
    points = np.concatenate([one.points for one in rounds])
    log_target = np.concatenate([one.log_target for one in rounds])
    is_live = log_target > -np.inf
    if is_live.sum() <= points.shape[1]:
        raise ValueError(
            "proposals.fit found almost no point where log_density is finite. Give an "
            "initial_position well inside the support, and transform constrained "
            "parameters to the real line. If log_density is NaN there, try float64 "
            "(jax_enable_x64)."
        )
    points, log_target = points[is_live], power * log_target[is_live]
    log_pool = _em.log_total_density([one.proposal for one in rounds], points)
    log_weights = log_target - log_pool
    log_weights -= log_weights.max()

    beta, wanted_ess = 1.0, min(wanted_ess, len(points) / 2)
    while (ess := effective_sample_size(beta * log_weights)) < wanted_ess:
        beta *= 0.7
    weights = np.exp(beta * log_weights)

    # Thin the light points at random, which keeps every weighted mean.
    floor = weights.sum() / _EM_POINTS
    kept = rng.random(len(weights)) * floor < weights
    weights = np.maximum(weights[kept], floor)
    return _Sample(
        points[kept], weights / weights.sum(), log_target[kept], ess, beta < 1
    )


def _refit(
    previous: Candidate | None, sample: _Sample, max_components: int
) -> Candidate:
    points, weights = sample.points, sample.weights
    df, anchors = default_df(points.shape[1]), previous and previous.anchors
    if previous is None:
        core = overall = _em.match_moments(points, weights, df)
    else:
        overall = _em.shrunk_moments(points, weights, previous.overall.factors[0], df)
        core = previous.with_df(df).core if len(previous.core.shares) > 1 else overall
    if max_components > len(core.shares):
        core = _em.split(core, points, weights, max_components)
    # EM would bring back the noise that was shrunk away.
    if len(core.shares) > 1 or sample.ess > _ESS_PER_ENTRY * points.shape[1] ** 2:
        core = _em.refine(core, points, weights)
    candidate = Candidate(core, overall, anchors)
    if not sample.is_tempered:
        return _choose_tails(candidate, sample)
    if previous is None or len(candidate.core.shares) > 1:
        return candidate
    # Widen along the last move, so that a travelling fit does not shrink and stall.
    move, factor = overall.locs[0] - previous.overall.locs[0], overall.factors[0]
    factor = _em.cholesky(factor @ factor.T + np.outer(move, move))
    stretched = _em.single(overall.locs[0], factor, df)
    return Candidate(stretched, stretched, anchors)


def _choose_tails(candidate: Candidate, sample: _Sample) -> Candidate:
    """The degrees of freedom and the width that make the weights' variance smallest."""

    def log_second_moment(option: Candidate) -> np.ndarray:
        log_weights = sample.log_target - option.defended().log_prob(sample.points)
        return _em.log_sum(np.log(sample.weights) + log_weights)

    tails = [candidate.with_df(df) for df in degrees_of_freedom(sample.points.shape[1])]
    best = tails[np.argmin([*map(log_second_moment, tails)])]
    widths = [best._replace(core=best.core.scaled(scale)) for scale in (0.85, 1, 1.1)]
    return widths[np.argmin([*map(log_second_moment, widths)])]
