"""From a pilot to the size of a run, or to the reason why no run could be trusted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxuis._engine.adapt import Adapted, Origin
from jaxuis._engine.mixtures import SET_SIZE, Mixture
from jaxuis._engine.pilot import PILOT_BLOCKS, Pilot
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis.proposals._distributions.radius import radius
from jaxuis.proposals._search.problem import Form
from jaxuis.proposals._search.rays import SOLVER_REACH, ends_of_rays
from jaxuis.proposals._search.search import Modes

# With fewer replicates, Student's t alone would put one mean in a million over 6
# standard errors off.
MIN_REPLICATES = 64
# A replicate draws about this many blocks.
TYPICAL_BLOCKS = 2.1
# We promise the precision of 10,000 exact draws. The rest allows for the error in the
# posterior's own variance.
EXACT_DRAWS = 11_000
# A pilot's variance is mostly too low, so a run is this much longer than it suggests.
_VARIANCE_MARGIN = 1.6
# A 95% interval from R replicates loses about skewness² / 4R of its coverage.
_REPLICATES_PER_SQUARED_SKEW = 100
# A longer run than this costs more than adapting and running a larger mixture.
_LONG_RUN = 8 * MIN_REPLICATES
# A tail that the run cannot reach may hold this share of the goal.
_UNREACHED = 0.25
# The variance from rare particles comes all at once, so it counts this many times.
_RARE_MARGIN = 3
# A particle's term is its weight times f, in standard deviations. A large term moves
# its block by a quarter of a standard deviation, and a huge one moves a whole run so.
_LARGE_TERM, _HUGE_TERM = 8, 4096
# Quasi-random blocks can be so even that all their error comes from events too rare for
# a run to see. So noise is added to a mean, which moves it as much as this many of its
# particles would. The interval is then honest, and still very short.
_NOISE = 3


class Goal(NamedTuple):
    """What the user asked for. Vectors have an entry for each answer.

    Attributes:
        tolerance: The standard error to reach; NaN for that of `exact_draws`.
        is_event: Whether it is the mean of a boolean.
        share: The part of the fewest replicates that is enough for one term of a sum.
        heeds_doubts: Whether a tail of f that is only nearly heavy calls for a mixture.
        levels: Those of the quantiles of f.
    """

    tolerance: Any
    is_event: Any
    max_cost: Any
    exact_draws: Any = EXACT_DRAWS
    share: Any = 1.0
    heeds_doubts: Any = True
    levels: Any = ()

    def variance(self, unit: Any, deviation: Any, is_random: Any) -> Any:
        """The squared error to reach, in that unit. It works in NumPy or JAX."""
        xp = deviation.__array_namespace__()
        default = xp.where(is_random, deviation**2 / self.exact_draws, xp.inf)
        return xp.where(xp.isnan(self.tolerance), default, (self.tolerance / unit) ** 2)


class Plan(NamedTuple):
    """A run. One with a fault is brief, and a hopeless one has no replicates.

    Attributes:
        unreached: The error that a far tail may add to each answer.
        may_gain: Whether a larger mixture is worth trying.
    """

    num_replicates: Array
    unreached: Array
    reason: Array
    may_gain: Array


def make_plan(
    form: Form,
    modes: Modes,
    adapted: Adapted,
    count: Any,
    pilot: Pilot,
    goal: Goal,
    for_quantiles: Any = 0,
) -> Plan:
    """The run that reaches the goal, with an interval that covers."""
    tail = _Tail.of(form, modes, adapted, count, pilot)
    unit = form.answers(adapted.origin.unit, 1)
    wanted = goal.variance(unit, pilot.deviation, pilot.varies)
    block_size = jnp.asarray(count * SET_SIZE, form.dtype)
    least = jnp.round(goal.share * MIN_REPLICATES)

    noise = least * (noise_in_mean(block_size, least) * pilot.deviation) ** 2
    rare = rare_variance(tail.weights, tail.sizes, tail.masses)
    rare = _RARE_MARGIN * pilot.deviation**2 * rare / (2 * block_size)
    # Among thousands of pilots, some are three standard errors low.
    variance = cautious(pilot.variance, pilot.kurtosis, PILOT_BLOCKS, 3) + noise + rare
    skewness = pilot.skewness * (pilot.variance / (pilot.variance + noise)) ** 1.5
    for_skew = goal.share * enough_for_skew(jnp.where(pilot.varies, skewness, 0))
    size = jnp.fmax(jnp.fmax(enough(variance, wanted), jnp.ceil(for_skew)), least)
    size = jnp.fmax(size, jnp.ceil(for_quantiles))

    chance = jnp.maximum(1 / (block_size * size), 1e-9).astype(form.dtype)
    unreached = pilot.deviation * tail.beyond(radius(chance, form.size, form.df))
    has_far_tail = (unreached**2 > _UNREACHED * wanted) | tail.has_no_variance()
    reason = first_of(
        reason_from(modes),
        (modes.is_unfinished | (modes.peaks.num_found > count)) * Reason.MANY_MODES,
        pilot.reason,
        has_far_tail.any() * Reason.HEAVY_TAIL,
    )
    is_hopeless = are_hopeless(reason)
    is_doubtful = jnp.logical_and(pilot.is_doubtful, goal.heeds_doubts)
    may_gain = ((size > _LONG_RUN) | is_doubtful | (reason != 0)) & ~is_hopeless

    is_costly = TYPICAL_BLOCKS * block_size * size > goal.max_cost
    reason = first_of(reason, is_costly * Reason.OVER_BUDGET)
    size = jnp.where(reason == 0, size, MIN_REPLICATES * ~is_hopeless)
    return Plan(size.astype(jnp.int32), unreached, reason, may_gain)


def reason_from(modes: Modes) -> Array:
    """Why the search found nothing to fit a proposal to, if it did not."""
    has_no_start = modes.peaks.num_found == 0
    return first_of(has_no_start * Reason.NO_START, modes.is_improper * Reason.IMPROPER)


def are_hopeless(reasons: Any) -> Any:
    """Whether no proposal could give an answer."""
    is_lost = (reasons == Reason.NO_START) | (reasons == Reason.IMPROPER)
    return (
        is_lost | (reasons == Reason.INVALID_DENSITY) | (reasons == Reason.NONFINITE_F)
    )


def noise_in_mean(block_size: Any, num_replicates: Any) -> Any:
    """Its standard deviation, over that of f."""
    return _NOISE / (2 * block_size * num_replicates)


class _Tail(NamedTuple):
    """The rays' points, as a weighted sample of what a pilot is too short to see.

    Attributes:
        squares: Their squared distances from the nearest component.
        masses: The shares of Z that they stand for.
        weights: Their importance weights, over the mean weight.
        sizes: |f - its mean| for each answer, in standard deviations; 1 for log Z.
        is_last: Whether each ends a ray, far from every mode.
    """

    squares: Array
    masses: Array
    weights: Array
    sizes: Array
    is_last: Array

    @classmethod
    def of(
        cls, form: Form, modes: Modes, adapted: Adapted, count: Any, pilot: Pilot
    ) -> "_Tail":
        rays, (components, origin) = modes.rays, adapted
        as_drawn = components._replace(width=jnp.ones_like(components.width))
        log_q, squares = Mixture.of(as_drawn, count, form.df).seen_from(rays.points)
        logs = rays.log_densities - origin.log_z - pilot.log_z
        masses, weights = jnp.exp(logs + rays.log_volumes), jnp.exp(logs - log_q)
        # The first components are at the modes, and the others may have spread far.
        is_at_mode = jnp.arange(len(components.width)) < modes.peaks.num_found
        at_modes = components._replace(
            width=jnp.where(is_at_mode, as_drawn.width, jnp.inf)
        )
        to_mode = Mixture.of(at_modes, count, form.df).seen_from(rays.points)[1]
        is_last = ends_of_rays(form.size) & (to_mode > SOLVER_REACH**2)
        sizes = _sizes(form, rays.values, origin, pilot)
        return cls(squares, masses, weights, sizes, is_last)

    def has_no_variance(self) -> Array:
        """Whether it is still growing where the rays end, however wide the proposal."""
        terms = self.sizes**2 * self.masses[None]
        at_ends = jnp.sum(terms * self.is_last[None], axis=1)
        return (at_ends > _UNREACHED * terms.sum(axis=1)) & (at_ends > 1 / EXACT_DRAWS)

    def beyond(self, distance: Array) -> Array:
        """The part of the mean size that lies further out."""
        masses = jnp.where(self.squares > distance**2, self.masses, 0)
        return jnp.sum(self.sizes * masses[None], axis=1)


def _sizes(form: Form, values: Array, origin: Origin, pilot: Pilot) -> Array:
    of_f = slice(form.num_values)
    centre = origin.centre + origin.unit * pilot.mean[of_f]
    spread = origin.unit * jnp.where(pilot.varies, pilot.deviation, jnp.inf)[of_f]
    sizes = jnp.abs(values - centre[:, None]) / spread[:, None]
    ones = jnp.ones((int(form.wants_log_z), values.shape[1]), form.dtype)
    return jnp.vstack([jnp.where(jnp.isfinite(sizes), sizes, 0), ones])


# These rules work in NumPy or JAX, with the answers on the last axis.


def rare_variance(weights: Any, sizes: Any, masses: Any) -> Any:
    """What points with large terms add to a particle's variance. Points are last."""
    xp, terms = sizes.__array_namespace__(), weights[None] * sizes
    terms = xp.where(terms > _LARGE_TERM, xp.minimum(terms, _HUGE_TERM), 0)
    return xp.sum(terms * sizes * masses[None], axis=1)


def cautious(variance: Any, kurtosis: Any, size: int, margin: int = 2) -> Any:
    """A few long meetings make up much of it, so add some of its standard errors."""
    return variance * (1 + margin * (kurtosis / size) ** 0.5)


def enough(variance: Any, goal: Any) -> Any:
    """The replicates that reach the goal."""
    xp = variance.__array_namespace__()
    return xp.ceil(_VARIANCE_MARGIN * shortfall(variance, goal))


def enough_for_skew(skewness: Any) -> Any:
    """The replicates with which an interval covers."""
    xp = skewness.__array_namespace__()
    return xp.ceil(_REPLICATES_PER_SQUARED_SKEW * xp.max(skewness**2, -1, initial=0))


def shortfall(variance: Any, goal: Any) -> Any:
    """How many times the goal a replicate's variance is, in the worst coordinate."""
    xp = variance.__array_namespace__()
    is_random = (goal > 0) & xp.isfinite(variance)
    ratios = variance / xp.where(is_random, goal, 1)
    return xp.max(ratios, axis=-1, initial=0, where=is_random)
