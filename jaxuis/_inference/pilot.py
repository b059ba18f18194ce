"""The pilot: a look at the weights, the proposal and f before the run."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.distributions import as_proposal
from jaxuis._blocks.records import (
    AnyProposal,
    LogDensity,
    Proposal,
    PyTree,
    Status,
    TestFunction,
    WeightedProposal,
)
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._jax import checks, sizing, trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.keys import host_generator
from jaxuis._jax.layout import Layout, is_boolean
from jaxuis._jax.memory import HostMap
from jaxuis._runs.replicate import replicate
from jaxuis._summaries.text import name_coordinates
from jaxuis.diagnostics import WeightReport, check_weights
from jaxuis.diagnostics._agreement import check_agreement
from jaxuis.diagnostics._model import model_warnings
from jaxuis.diagnostics._normalisation import check_normalisation
from jaxuis.diagnostics._values import InParts, check_values
from jaxuis.proposals._distributions.elliptical import is_one_ready_law
from jaxuis.proposals._distributions.quasi import is_ready_density
from jaxuis.proposals._search.problem import needs_fence

# The second of each pair applies if memory holds no more.
_DRAWS, _MIN_DRAWS = 32_768, 1024  # a Pareto k from the first has an error near 0.06
_BLOCKS, _MIN_BLOCKS = 1024, 128  # as many as the shortest run has replicates
_FIRST_SIZE, _MAX_SIZE = 32, 4096  # of a block from a `WeightedProposal`
# A particle that costs this much is worth many plain ones, so blocks start smaller.
_COSTLY, _FIRST_COSTLY_SIZE = 16, 2
_MOST_PROBED = 300  # coordinates; with more, a search costs more than the run
_EVEN_BLOCKS = 0.85  # their effective share, from which the chains meet quickly


class Problem(NamedTuple):
    """What the user gave."""

    log_density: LogDensity
    proposal: AnyProposal
    f: TestFunction | None


class Pilot(NamedTuple):
    """What the pilot found.

    Attributes:
        problem: What it looked at.
        sampler: The same, as it was traced.
        particles: Its draws; of a `WeightedProposal`, one from each block.
        log_weights: Theirs: of particles, or of whole blocks.
        weights: The state of those.
        centre: A typical value of f. It and the variances are flat, as in `layout`.
        target_variance: That of f under the target.
        snis_variance: N times that of SNIS with N particles.
        cost: Weight evaluations spent.
        warnings: Reasons to distrust the run.
        about_log_prob: Those among them that rounding could cause as well.
    """

    problem: Problem
    sampler: Sampler
    particles: PyTree
    log_weights: np.ndarray
    weights: WeightReport
    centre: np.ndarray
    target_variance: np.ndarray
    snis_variance: np.ndarray
    cost: float
    warnings: tuple[str, ...]
    about_log_prob: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        """The shape of f's value."""
        return _layout(self.sampler)

    @property
    def is_event(self) -> np.ndarray:
        """Whether each coordinate of f is boolean."""
        return is_boolean(_value_types(self.sampler))

    @property
    def num_particles(self) -> int | None:
        """The N of its blocks; None if it drew single particles."""
        return self.sampler.num_particles if self.sampler.log_prob is None else None

    @property
    def is_quasi_random(self) -> bool:
        """Whether the proposal draws quasi-random points."""
        return self.sampler.is_quasi_random

    @property
    def log_z(self) -> float:
        """The log of its mean weight."""
        return weights.log_mean_on_host(self.log_weights)

    @property
    def may_probe(self) -> bool:
        """Whether the density may be read far from the draws.

        The user's own kind of proposal may keep to a support outside which the density
        means nothing. And a wild point could hang a density that needs a fence.
        """
        proposal, sampler = self.problem.proposal, self.sampler
        return (
            isinstance(proposal, Proposal)
            and is_ready_density(proposal.log_prob)
            and sum(x.size for x in jax.tree.leaves(sampler.example())) <= _MOST_PROBED
            and not needs_fence(sampler.log_density)
        )

    @property
    def may_probe_with_f(self) -> bool:
        """Whether f may be read there too, and the proposal has no fence."""
        f, fence = self.sampler.f, caveats_of(self.problem.proposal).fence
        return self.may_probe and fence is None and not (f and needs_fence(f))

    def f_in_parts(self, particles: PyTree) -> InParts:
        return _f_in_parts(self.sampler, particles)


def run_pilot(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None,
    num_particles: int | None = None,
    max_block_cost: float = math.inf,
    needs_normalised: bool = False,
) -> Pilot:
    """Draw the pilot and check it. Raise if no run could succeed.

    A `WeightedProposal` has to be tried in whole blocks: of `num_particles`, or else of
    growing sizes up to `max_block_cost`.
    """
    problem = Problem(log_density, proposal, f)
    size = _DRAWS
    if isinstance(proposal, WeightedProposal):
        first_size = _FIRST_SIZE if proposal.cost < _COSTLY else _FIRST_COSTLY_SIZE
        size = num_particles or first_size
    sampler, key = prepare(key, *problem, size)
    if trees.is_traced((sampler, key)) or trees.is_staging():
        raise TypeError(
            "estimate and evidence run on the host. Under jit, vmap or grad, use "
            "coupling_uis or log_normalizer with replicate."
        )
    checks.check_real(_value_types(sampler))
    if not isinstance(proposal, WeightedProposal):
        return _of_particles(key, problem, sampler, needs_normalised)
    largest = num_particles or min(_MAX_SIZE, max_block_cost / proposal.cost)
    return _of_blocks(key, problem, sampler, largest)


def _of_particles(
    key: Array, problem: Problem, sampler: Sampler, needs_normalised: bool
) -> Pilot:
    example, caveats = sampler.example(), caveats_of(problem.proposal)
    count = max(sizing.fitting_in_memory(_DRAWS, _num_bytes(example)), _MIN_DRAWS)
    rng = host_generator(key)
    if count < sampler.num_particles:
        sampler, key = prepare(key, *problem, count)
    particles, log_weights, status = trees.to_host(compiled()(sampler.weighted)(key))
    _check_status(Status(int(status)), count, caveats.warnings)
    report = dataclasses.replace(
        check_weights(log_weights), mass_at_stake=float(caveats.mass_at_stake)
    )

    shares, live = weights.live_on_host(log_weights, particles)
    spread = check_values(_f_in_parts(sampler, live), shares)
    assert sampler.log_prob is not None
    log_prob = HostMap(sampler.log_prob, example)
    target = HostMap(sampler.log_density, example)
    plain, about_log_prob = as_proposal(problem.proposal), []
    if not is_one_ready_law(plain):
        about_log_prob = check_agreement(rng, particles, log_weights, log_prob, target)
    if needs_normalised and not is_ready_density(plain.log_prob):
        about_log_prob += check_normalisation(
            rng, particles, log_weights, log_prob, target
        )
    warnings = [
        *report.warnings,
        *about_log_prob,
        *model_warnings(problem.log_density, particles, log_weights, problem.f),
        *_tail_warning(report, _layout(sampler), spread.has_heavy_tail),
        *caveats.warnings,
    ]
    return Pilot(
        problem,
        sampler,
        particles,
        log_weights,
        report,
        spread.centre,
        spread.target_variance,
        count * spread.snis_variance,
        count + target.num_calls,
        tuple(dict.fromkeys(warnings)),
        tuple(about_log_prob),
    )


def _of_blocks(key: Array, problem: Problem, sampler: Sampler, largest: float) -> Pilot:
    """Weights within a block say nothing, as resampling makes them equal. Ẑ does."""
    item_bytes = _num_bytes((sampler.example(), _value_types(sampler)))
    count = max(sizing.fitting_in_memory(_BLOCKS, item_bytes), _MIN_BLOCKS)
    cost = 0.0

    def diagnosis() -> str | None:
        """A filter can name the time at which it fails."""
        assert isinstance(problem.proposal, WeightedProposal)
        diagnose = getattr(problem.proposal.draw, "diagnose", None)
        return diagnose and diagnose(jax.random.fold_in(key, 0))

    while True:
        size = sampler.num_particles
        log_zs, averages, picks = trees.to_host(
            replicate(
                block_and_pick,
                jax.random.fold_in(key, size),
                count,
                args=(sampler,),
                progress=False,
            )
        )
        cost += count * sampler.cost
        if not np.all(log_zs < np.inf):
            _check_status(Status.INVALID_WEIGHT, count * size, cause=diagnosis())
        report = check_weights(log_zs)
        if report.ess_fraction >= _EVEN_BLOCKS or 2 * size > largest:
            break
        # The effective share is about exp(-var log Ẑ), and that variance falls as 1/N.
        growth = math.log(max(report.ess_fraction, 1 / count)) / math.log(_EVEN_BLOCKS)
        doublings = min(math.ceil(math.log2(growth)), int(math.log2(largest / size)))
        sampler, _ = prepare(key, *problem, size * 2 ** max(doublings, 1))
    if report.ess == 0:
        _check_status(Status.ZERO_WEIGHTS, count * size, cause=diagnosis())

    shares, (averages, live_picks) = weights.live_on_host(log_zs, (averages, picks))
    between = check_values(lambda: [(slice(0, len(shares)), averages)], shares)
    overall = check_values(_f_in_parts(sampler, live_picks), shares)
    about_weights = [*_uneven_warning(report, size, log_zs), *report.warnings]
    if about_weights and (cause := diagnosis()):
        # The usual advice is for other proposals.
        about_weights = [cause, *_uneven_warning(report, size, log_zs)]
    warnings = [
        *about_weights,
        *model_warnings(problem.log_density, picks, log_zs, problem.f),
        *_tail_warning(report, _layout(sampler), between.has_heavy_tail),
        *caveats_of(problem.proposal).warnings,
    ]
    return Pilot(
        problem,
        sampler,
        picks,
        log_zs,
        report,
        overall.centre,
        np.maximum(overall.target_variance, between.target_variance),
        size * count * between.snis_variance,
        cost,
        tuple(warnings),
    )


def block_and_pick(key: Array, sampler: Sampler) -> tuple[Array, PyTree, PyTree]:
    """A block, and one of its particles by weight, which stands for all of them."""
    draw_key, pick_key = jax.random.split(key)
    particles, log_weights = sampler.particles(draw_key)
    block = sampler.average(particles, log_weights).block(sampler.num_particles)
    pick = jax.random.categorical(pick_key, log_weights - log_weights.max())
    return block.log_z, block.value, trees.take(particles, pick)


def _value_types(sampler: Sampler) -> PyTree:
    return sampler.example() if sampler.f is None else sampler.f.output_types()


def _layout(sampler: Sampler) -> Layout:
    return Layout.of(_value_types(sampler))


def _f_in_parts(sampler: Sampler, particles: PyTree) -> InParts:
    f = HostMap(sampler.f or (lambda particle: particle), sampler.example())
    return lambda: f.in_parts(particles)


def _num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _check_status(
    status: Status, count: int, known: tuple[str, ...] = (), cause: str | None = None
) -> None:
    if cause:
        raise ValueError(f"The pilot failed with {status.name}. {cause}")
    if status == Status.ZERO_WEIGHTS:
        raise ValueError(
            f"ZERO_WEIGHTS: none of the pilot's {count:,} draws reached the target's "
            "support. Move the proposal onto it."
        )
    outcomes.check_pilot(status, *known)


def _uneven_warning(report: WeightReport, size: int, log_zs: np.ndarray) -> list[str]:
    if report.ess_fraction >= math.exp(-1):  # log Ẑ varies by less than 1
        return []
    spread = np.std(log_zs[log_zs > -np.inf], dtype=float)
    return [
        f"At N = {size}, Ẑ varies so much that the blocks' effective sample size is "
        f"only {report.ess_fraction:.0%}: log Ẑ has a standard deviation of "
        f"{spread:.2g}. The chains are then slow to meet, and the intervals cannot be "
        "trusted. Raise num_particles and max_cost, or improve the sampler."
    ]


def _tail_warning(
    report: WeightReport, layout: Layout, is_heavy: np.ndarray
) -> list[str]:
    if report.warnings or not is_heavy.any():  # bad weights put all of f in doubt
        return []
    return [
        "The weight times f has a heavy tail for "
        f"{name_coordinates(layout, is_heavy)}. There the variance may be infinite, "
        "and the interval cannot be trusted. Use a proposal with heavier tails where f "
        "is large, or a bounded f; and check that the mean exists."
    ]
