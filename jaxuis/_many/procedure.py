"""From a wave's data to its verdicts.

Every problem begins with one component. One that fails a check, or would need a long
run, tries again with a larger mixture, and so with larger blocks. Its answer comes from
fresh draws, once its proposal and the size of its run are frozen.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxuis._inference import planning
from jaxuis._inference.estimate import is_unseen
from jaxuis._jax import trees
from jaxuis._many import mixtures, rays, search
from jaxuis._many.chains import Runs, run_chains
from jaxuis._many.peaks import Atlas
from jaxuis._many.pilot import PILOT_BLOCKS, Pilot, adapted, run_pilot, varies
from jaxuis._many.rounding import measure_rounding
from jaxuis._many.wave import MAX_COMPONENTS, Proposals, Wave, stretches
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Table
from jaxuis._summaries.summary import is_dominated

# Tried in turn. They are few, since each size is compiled.
_NUM_COMPONENTS = 1, 4, MAX_COMPONENTS
# With fewer, Student's t alone would put one mean in a million over 6 errors off.
MIN_REPLICATES = 64
_LEAST_SHARE = 0.5  # of those, for a problem that is one of many in a sum
_LONG_RUN = 8 * MIN_REPLICATES  # costs more than adapting and running the next mixture
_EXACT_DRAWS = 11_000  # 10,000, and room for the error in the posterior's own variance
_EFFECTIVE_PARTICLES = 8  # in a block; with fewer, the chains are slow to meet
_MAX_ROUGH_PEAKS = 4  # that Newton's method could not confirm; more make a ridge
_UNREACHED = 0.25  # of the goal, or of f's variance: the most that a far tail may hold
_OUTLIER_MARGIN = 2  # on an error that rests on one replicate, of a kind seen only once
_RARE_MARGIN = 3  # on the variance from rare particles, which comes all at once
# Quasi-random blocks can be so even that all their error comes from events too rare
# for the run to see. So noise is added, which moves the mean as much as this many
# effective particles would. The interval is then honest, and still very short.
_DITHER = 2
HOPELESS = Reason.NO_START, Reason.IMPROPER, Reason.INVALID_DENSITY, Reason.NONFINITE_F


class Request(NamedTuple):
    """What the user asked for.

    Attributes:
        start: The initial position as a vector, or a row for each problem.
        goal: The squared standard error to reach in each answer; NaN for the default.
        is_event: Whether each answer is the mean of a boolean.
        exact_draws: The default is the error of so many.
        num_summed: The problems whose answers will be added up, if only that matters.
    """

    start: np.ndarray
    goal: np.ndarray
    is_event: np.ndarray
    max_cost: float
    exact_draws: float = _EXACT_DRAWS
    num_summed: int = 1

    def goal_for(self, deviation: np.ndarray, is_random: np.ndarray) -> np.ndarray:
        """Each problem's, given the spread of f under its posterior."""
        default = np.where(is_random, deviation**2 / self.exact_draws, np.inf)
        return np.where(np.isnan(self.goal), default, self.goal)


class Plans(NamedTuple):
    """Some problems' runs. `unreached` is the error that a far tail may add."""

    proposals: Proposals
    pilot: Pilot
    sizes: np.ndarray
    unreached: np.ndarray
    reasons: np.ndarray


def solve(wave: Wave, request: Request) -> Table:
    """Every problem's answer and verdict."""
    return carry_out(wave, request, *make_plans(wave, request))


@np.errstate(all="ignore")  # a failed problem's NaN stays in its own row
def make_plans(wave: Wave, request: Request) -> tuple[list[Plans], np.ndarray]:
    """Those for each size of mixture, and the reasons of the problems that get none."""
    members, found = np.arange(len(wave.numbers)), []
    atlas = Atlas(search.first_peaks(wave, request.start), members)
    reasons = _first(
        (atlas.peaks.log_densities == -np.inf) * Reason.NO_START,
        search.is_unbounded(wave, members, atlas.peaks) * Reason.IMPROPER,
    )

    is_open = reasons == Reason.NONE
    for size in _NUM_COMPONENTS:
        is_last = size == MAX_COMPONENTS
        fits = is_last | (atlas.count(members) < max(size, 2))
        if not (chosen := members[is_open & fits]).size:
            continue
        # A few at a time, since the rays of a whole wave could fill the memory.
        at_once = stretches(len(chosen), max(wave.targets.num_sets // size // 4, 1))
        plans = trees.concatenate(
            [_plan(wave, request, atlas, chosen[rows], size) for rows in at_once]
        )
        if (is_final := is_last | ~_may_gain(plans)).any():
            found.append(trees.take(plans, is_final))
            is_open[chosen[is_final]] = False
    return found, reasons


@np.errstate(all="ignore")
def carry_out(
    wave: Wave, request: Request, plans: list[Plans], reasons: np.ndarray
) -> Table:
    table = Table.blank(len(reasons), wave.targets.num_answers)
    table.mean[:] = table.error[:] = table.deviation[:] = np.nan
    table.reasons[:] = reasons
    for some in plans:
        trees.put_rows(table, some.proposals.members, _run(wave, request, some))
    return table._replace(cost=wave.cost)


def _plan(
    wave: Wave, request: Request, atlas: Atlas, members: np.ndarray, size: int
) -> Plans:
    """Adapt a mixture of this size for each of these problems, check it, size a run."""
    targets, (fits, is_free) = wave.targets, atlas.arrange(members, size)
    parts = mixtures.components(*(x.astype(targets.dtype) for x in fits[:2]))
    first = Proposals.of(wave, members, parts, fits.log_masses.max(axis=1))
    proposals = adapted(wave, first, is_free)
    pilot = run_pilot(wave, proposals, request.is_event)
    seen = rays.cast(wave, members, proposals.parts)
    has_new_peak = search.sweep(wave, proposals, pilot, seen, atlas)

    tail = rays.Tail.of(seen, proposals.parts, targets.df, pilot)
    goal = request.goal_for(pilot.deviation, pilot.varies)
    sizes = _sizes(pilot, tail, goal, proposals.block_size, request.num_summed)
    chance = 1 / (proposals.block_size * sizes)
    unreached, its_variance = tail.unreached(
        mixtures.furthest(targets.size, targets.df, chance)
    )
    unreached *= pilot.deviation
    has_far_tail = (unreached**2 > _UNREACHED * goal) | (its_variance > _UNREACHED)
    reasons = _first(
        (atlas.count(members, only_rough=True) > _MAX_ROUGH_PEAKS) * Reason.IMPROPER,
        (has_new_peak | (atlas.count(members) >= MAX_COMPONENTS)) * Reason.MANY_MODES,
        pilot.reasons,
        has_far_tail.any(axis=1) * Reason.HEAVY_TAIL,
    )
    return Plans(proposals, pilot, sizes, unreached, reasons)


def _sizes(
    pilot: Pilot, tail: rays.Tail, goal: np.ndarray, block_size: int, num_summed: int
) -> np.ndarray:
    """The replicates that reach the goal, with an interval that covers."""
    # A sum's interval rests on the replicates of all its problems.
    share = max(num_summed**-0.25, _LEAST_SHARE)
    least = round(share * MIN_REPLICATES)
    noise = (pilot.deviation * _dither(pilot, block_size, least)) ** 2
    variance = planning.cautious(pilot.variance, pilot.kurtosis, PILOT_BLOCKS) + noise
    variance += (
        _RARE_MARGIN * pilot.deviation**2 * tail.rare_variance() / (2 * block_size)
    )
    skewness = pilot.skewness * (pilot.variance / (pilot.variance + noise)) ** 1.5
    for_skew = planning.enough_for_skew(np.where(pilot.varies, skewness, 0))
    return np.fmax(
        np.fmax(planning.enough(variance, goal), np.ceil(share * for_skew)), least
    )


def _dither(pilot: Pilot, block_size: int, sizes: Any) -> np.ndarray:
    """Its standard deviation in a replicate, over that of f."""
    effective = 2 * block_size * pilot.ess_fraction
    return pilot.varies * (_DITHER / (effective * np.sqrt(sizes)))[:, None]


def _may_gain(plans: Plans) -> np.ndarray:
    """Whether a larger mixture is worth trying."""
    effective = plans.pilot.ess_fraction * plans.proposals.block_size
    is_slow = (plans.sizes > _LONG_RUN) | (effective < _EFFECTIVE_PARTICLES)
    return (is_slow | (plans.reasons != 0)) & ~np.isin(plans.reasons, HOPELESS)


def _run(wave: Wave, request: Request, plans: Plans) -> Table:
    """A problem with a fault runs only briefly, and a hopeless one not at all."""
    (proposals, pilot, sizes, unreached, reasons), dtype = plans, wave.targets.dtype
    cost = planning.TYPICAL_BLOCKS * proposals.block_size * sizes
    reasons = _first(reasons, (cost > request.max_cost) * Reason.OVER_BUDGET)
    is_run = ~np.isin(reasons, HOPELESS)
    sizes = np.where(reasons == 0, sizes, MIN_REPLICATES).astype(int) * is_run
    unit = np.where(pilot.deviation >= np.finfo(dtype).tiny, pilot.deviation, 1)
    centre, unit = np.array([pilot.centre, unit], dtype)[..., : wave.targets.num_values]
    proposals = proposals._replace(origin=(proposals.origin[0], centre, unit))

    runs = Runs(np.zeros_like(reasons), *np.full((4, *unreached.shape), np.nan))
    if is_run.any():
        dither = np.nan_to_num(_dither(pilot, proposals.block_size, sizes))
        found = run_chains(wave, *trees.take((proposals, sizes, dither), is_run))
        trees.put_rows(runs, is_run, found)
    error, faults = _verdict(
        wave, request, plans._replace(proposals=proposals, sizes=sizes), runs
    )
    reasons = _first(
        faults * (faults == Reason.ROUNDING), reasons, runs.reasons, faults
    )
    return Table(runs.mean, error, runs.deviation, reasons, sizes, np.zeros(len(sizes)))


def _verdict(
    wave: Wave, request: Request, plans: Plans, runs: Runs
) -> tuple[np.ndarray, np.ndarray]:
    """The whole standard errors, and the faults that only they show."""
    pilot = plans.pilot
    # A large weight inflates the run's estimate of f's spread, along with its error.
    lesser = np.minimum(pilot.deviation, runs.deviation)
    deviation = np.where(pilot.varies, lesser, runs.deviation)
    is_random = pilot.varies | varies(runs.mean, deviation, wave.targets.dtype)
    goal = request.goal_for(deviation, is_random)
    is_outlying = is_dominated(runs.kurtosis, plans.sizes[:, None])
    error = runs.standard_error * np.where(is_outlying, _OUTLIER_MARGIN, 1)

    # Rounding and a far tail move all replicates alike, and so are not in their spread.
    rounding = measure_rounding(wave, plans.proposals, error)
    rounded = rounding.error**2 + rounding.noise**2
    variance = error**2 + plans.unreached**2 + rounded
    is_imprecise = ~(variance <= goal)
    is_rounded = rounding.is_swamped | is_imprecise & (rounded > variance / 2)
    unseen = is_unseen(runs.mean, error, request.is_event)
    return np.sqrt(variance), _first(
        is_rounded.any(axis=1) * Reason.ROUNDING,
        unseen.any(axis=1) * Reason.UNSEEN_EVENT,
        is_imprecise.any(axis=1) * Reason.IMPRECISE,
    )


def _first(*reasons: Any) -> np.ndarray:
    """For each problem, the first of these that is not `Reason.NONE`."""
    return np.select([x != 0 for x in reasons], reasons)
