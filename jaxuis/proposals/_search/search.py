"""Find a problem's modes: Newton's method, and climbs from dispersed starts.

Each mode is surveyed along rays, and the climbs begin at their dips. Newton's method
then finishes any climb that ended where the known modes account for too little density.
The search draws no random numbers, so a second attempt at a problem finds the same.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import Status
from jaxuis._jax import trees
from jaxuis._jax.closures import vary_like
from jaxuis._jax.columnwise import map_columns
from jaxuis._jax.memory import map_in_memory
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._laplace.curvature import value_and_gradient
from jaxuis.proposals._laplace.newton import MAX_ITERATIONS, newton
from jaxuis.proposals._search import rays
from jaxuis.proposals._search.climbing import Ascent
from jaxuis.proposals._search.problem import Form, Problem, repeat
from jaxuis.proposals._search.rays import Rays

# A mode is missed if the weight there is this many times the mean weight.
_UNCOVERED = 20
# A mode with a smaller share of the mass is ignored, as no run could resolve it.
_WORTH_COVERING = 1e-5
# More peaks than this, which Newton's method could not confirm, make a ridge.
_MAX_ROUGH = 4
# The density is read at these distances along each of a peak's axes.
_PROBES = 7.0 ** np.arange(-8, 8)
# A valley is looked for at these fractions of the way to another peak.
_ON_THE_WAY = np.array([0.03, 0.2, 0.5, 0.8])
_LEVEL = 0.5  # log densities that differ by less count as equal
# No proper density stays level for this many of a peak's widths.
_RIDGE = 1000
# Beyond this squared distance from a peak, another one is not the same.
_APART = 9
_SLOWEST_FALL = 1.8  # a density must fall as this power of the distance, or faster


class Effort(NamedTuple):
    """How hard to look around each mode.

    Attributes:
        num_climbs: The most climbs. Each ray gives one start.
        num_steps: Those of a climb. 13 are enough to come near a round mode from a
            thousand standard deviations away.
    """

    num_climbs: int = 16
    num_steps: int = 13


class Peaks(NamedTuple):
    """Local fits, in a fixed number of places.

    Attributes:
        log_densities: Their heights; -inf in an empty place.
        is_rough: Whether Newton's method found no mode. It may have met a kink or a
            bound, or there may be no peak at all.
    """

    fits: Component
    log_densities: Array
    is_rough: Array

    @property
    def num_found(self) -> Array:
        return jnp.sum(self.log_densities > -jnp.inf, axis=-1)

    @property
    def log_masses(self) -> Array:
        """By Laplace's approximation."""
        size = self.fits.loc.shape[-1]
        return self.log_densities + self.fits.log_det + size / 2 * math.log(math.tau)


class Modes(NamedTuple):
    """What the search found.

    Attributes:
        peaks: The heaviest first.
        rays: Those from the heaviest.
        is_unbounded: Whether the density fails to fall along an axis of some peak.
        is_ridge: Whether it has many peaks that Newton's method could not confirm.
        is_unfinished: Whether the search ran out of places for new modes.
        cost: Evaluations along rays and climbs.
    """

    peaks: Peaks
    rays: Rays
    is_unbounded: Array
    is_ridge: Array
    is_unfinished: Array
    cost: Array

    @property
    def is_improper(self) -> Array:
        return self.is_unbounded | self.is_ridge


class _Search(NamedTuple):
    peaks: Peaks
    num_found: Array
    num_surveyed: Array
    ends: Array  # of the latest climbs
    heights: Array  # the log density there; -inf once no more is to be done with one
    rays: Rays
    is_unbounded: Array


def search(
    problem: Problem,
    start: Array,
    most: int,
    is_thorough: Any = True,
    keeps_light: Any = False,
    effort: Effort = Effort(),  # noqa: B008
    guesses: Array | None = None,
) -> Modes:
    """The modes that can be reached from `start`.

    Args:
        most: The most modes that are of any use. The search ends soon after them.
        is_thorough: If false, it ends at the first mode that Newton's method confirms.
        keeps_light: Whether to keep a mode that is too light to move any mean.
        guesses: More points to climb from, of shape (n, d).
    """
    form, places = problem.form, most + _MAX_ROUGH + 1
    guesses = start[None][:0] if guesses is None else guesses
    num_dips = min(effort.num_climbs - 1, rays.num_rays(form.size))
    num_climbs = 1 + num_dips + len(guesses)
    survey = functools.partial(_survey, problem, num_dips, effort.num_steps, guesses)

    def may_go_on(state: _Search) -> Array:
        is_ridge = state.peaks.is_rough.sum() > _MAX_ROUGH
        return (state.num_found < places) & ~is_ridge & ~state.is_unbounded

    def has_open_end(state: _Search) -> Array:
        return state.heights.max() > -jnp.inf

    def needs_survey(state: _Search) -> Array:
        is_wanted = is_thorough | ((state.num_surveyed == 0) & state.peaks.is_rough[0])
        is_due = (state.num_surveyed < state.num_found) & ~has_open_end(state)
        return is_due & is_wanted & may_go_on(state)

    def step(state: _Search) -> _Search:
        # Under `vmap` a member that has finished is still stepped, so it takes no time.
        is_open = has_open_end(state) & may_go_on(state)
        state = _finish_climb(problem, state, is_open, keeps_light)
        state = _while(needs_survey, survey, state)
        is_left = _are_missed(
            form, state.peaks, state.ends.T, state.heights, keeps_light
        )
        return state._replace(heights=jnp.where(is_left, state.heights, -jnp.inf))

    end = _while(
        lambda x: (has_open_end(x) & may_go_on(x)) | needs_survey(x),
        step,
        _first_state(form, start, places, num_climbs),
    )
    peaks = _worth_keeping(form, end.peaks, keeps_light)
    faults = end.is_unbounded, end.peaks.is_rough.sum() > _MAX_ROUGH
    cost = end.num_surveyed * (len(end.rays.log_radii) + num_climbs * effort.num_steps)
    return Modes(peaks, end.rays, *faults, end.num_found == places, cost)


def is_missed(log_weights: Any, log_masses: Any) -> Any:
    """Whether a proposal misses these modes, given their weights and masses over Z."""
    is_heavy = log_masses > math.log(_WORTH_COVERING)
    return is_heavy & (log_weights > math.log(_UNCOVERED))


def _first_state(form: Form, start: Array, places: int, num_climbs: int) -> _Search:
    """As if one climb had ended at the start."""
    units = jnp.tile(jnp.eye(form.size, dtype=form.dtype), (places, 1, 1))
    ones = jnp.ones(places, form.dtype)
    fits = Component(jnp.tile(start, (places, 1)), units, units, 0 * ones, ones)
    heights = jnp.full(num_climbs, -jnp.inf, form.dtype).at[0].set(0)
    zero, ends = jnp.int32(0), jnp.tile(start, (num_climbs, 1))
    peaks = Peaks(fits, -jnp.inf * ones, jnp.zeros(places, bool))
    blank = Rays.blank(form)
    return _Search(peaks, zero, zero, ends, heights, blank, jnp.bool_(False))


def _finish_climb(
    problem: Problem, state: _Search, is_open: Array, keeps_light: Any
) -> _Search:
    """Fit a peak from the highest open end, and keep it if it is new."""
    best, is_first = jnp.argmax(state.heights), state.num_found == 0
    peak, is_unbounded = _fit(problem, state.ends[best], is_open * MAX_ITERATIONS)

    is_new = _is_new(problem.form, state.peaks, peak, keeps_light)
    is_new &= ~_is_on_known_hill(problem, state.peaks, peak)
    is_new = is_open & (is_first | is_new)
    place = jnp.where(is_new, state.num_found, len(state.peaks.is_rough))
    return state._replace(
        peaks=jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"), state.peaks, peak
        ),
        num_found=state.num_found + is_new,
        heights=state.heights.at[best].set(-jnp.inf),
        is_unbounded=state.is_unbounded | (is_new & is_unbounded),
    )


def _fit(problem: Problem, start: Array, limit: Array) -> tuple[Peaks, Array]:
    """A peak, and whether the density fails to fall away from it along some axis."""
    size, dtype = problem.form.size, problem.form.dtype
    info = newton(problem.log_density, start, None, limit).info
    is_smooth = info.status == Status.OK
    loc = jnp.where(jnp.isfinite(info.mode).all(), info.mode, start)

    units = jnp.linalg.norm(info.scale_factor, axis=1)
    units = jnp.where(is_smooth, units, 1 + jnp.abs(loc))
    probes = jnp.asarray(_PROBES, dtype)
    if problem.form.fence:
        probes = jnp.minimum(probes, jnp.where(is_smooth, rays.SOLVER_REACH, 1))
    lines = jnp.kron(jnp.diag(units), jnp.concatenate([probes, -probes])[None])
    points = jnp.hstack([loc[:, None], start[:, None], loc[:, None] + lines])
    logs = map_columns(problem.log_density, points)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    along = logs[2:].reshape(size, 2, -1).max(axis=1)

    # With no Hessian, a peak is as wide as the distance that holds the most mass.
    masses = along + jnp.log(probes)[None]
    is_falling = jnp.pad(~(jnp.diff(masses) > 0), [(0, 0), (0, 1)], constant_values=1)
    steps = jnp.argmax(is_falling & (masses > -jnp.inf), axis=1)
    widths = jnp.where(is_smooth, 1, probes[steps])
    # A search that ends on the edge of the support may round to just outside it.
    has_stepped_out = (logs[0] == -jnp.inf) & (logs[1] > -jnp.inf)
    best = jnp.where(has_stepped_out, jnp.argmax(logs), logs[0] == -jnp.inf)
    top, loc = logs[best], points[:, best]

    least_fall = 1 + _SLOWEST_FALL * jnp.log(probes[-1] / widths)
    is_unbounded = jnp.any(top - along[:, -1] < least_fall) & (top > -jnp.inf)
    is_unbounded &= is_smooth | (not problem.form.fence)  # it was not probed far
    # With no density here, the rays begin close by and look for some.
    scales = units * jnp.where(top > -jnp.inf, widths, _PROBES[6])
    factor = jnp.where(is_smooth, info.scale_factor, jnp.diag(scales))
    fit = Component.of(loc, factor)
    return Peaks(fit, top, ~is_smooth), is_unbounded


def _is_on_known_hill(problem: Problem, known: Peaks, peak: Peaks) -> Array:
    """Whether a climb stalled at a kink, with no valley before the nearest known peak.

    If the line through both stays level very far, they are distinct signs of a ridge.
    """
    loc, df = peak.fits.loc[:, None], problem.form.df
    squares = jax.vmap(lambda fit: fit.seen_from(loc, df)[1][0])(known.fits)
    squares = jnp.where(known.log_densities > -jnp.inf, squares, jnp.inf)
    other = trees.take(known, jnp.argmin(squares))
    beyond = 1 if problem.form.fence else _RIDGE * jax.lax.rsqrt(squares.min())
    fractions = jnp.append(_ON_THE_WAY.astype(loc.dtype), beyond)
    way = (other.fits.loc[:, None] - loc) * fractions[None]
    logs = map_columns(problem.log_density, loc + way)
    lowest = logs[:-1].min()
    heights = jnp.stack([peak.log_densities, other.log_densities])
    is_ridge = (jnp.ptp(heights) < _LEVEL) & (logs[-1] > heights.min() - 10 * _LEVEL)
    has_valley = ~(lowest > heights.min() - _LEVEL) | (heights.min() == -jnp.inf)
    return peak.is_rough & ~has_valley & ~is_ridge


def _survey(
    problem: Problem, num_dips: int, num_steps: int, guesses: Array, state: _Search
) -> _Search:
    """Cast rays from the next peak, and climb from their dips."""
    peak = trees.take(state.peaks, state.num_surveyed)
    seen = rays.cast(problem, peak.fits)
    # The mirror image of a mode is often one, and hard to hit in many dimensions.
    dips = rays.dips(seen, peak.log_densities, num_dips)
    starts = jnp.vstack([-peak.fits.loc[None], dips, guesses])

    slopes = value_and_gradient(problem.log_density, starts[0])
    ascent = Ascent(functools.partial(map_in_memory, slopes), peak.fits.factor)
    if problem.form.fence:
        reach = rays.SOLVER_REACH * jnp.linalg.norm(peak.fits.factor, axis=1)
        ascent = ascent.within(peak.fits.loc - reach, peak.fits.loc + reach)
    end = repeat(num_steps, lambda _, x: ascent.step(x), ascent.start(starts), starts)

    is_seen = jnp.arange(len(state.peaks.is_rough)) < state.num_surveyed
    best_so_far = jnp.max(state.peaks.log_masses, where=is_seen, initial=-jnp.inf)
    return state._replace(
        num_surveyed=state.num_surveyed + 1,
        ends=end.points,
        heights=end.values,
        rays=trees.select(peak.log_masses >= best_so_far, seen, state.rays),
    )


def _worth_keeping(form: Form, peaks: Peaks, keeps_light: Any) -> Peaks:
    """Sorted by mass, and without those that heavier ones cover or make negligible."""
    log_masses = peaks.log_masses

    def is_kept(peak: Peaks) -> Array:
        heights = jnp.where(log_masses > peak.log_masses, peaks.log_densities, -jnp.inf)
        return _is_new(form, peaks._replace(log_densities=heights), peak, keeps_light)

    kept = jnp.where(jax.vmap(is_kept)(peaks), peaks.log_densities, -jnp.inf)
    peaks = peaks._replace(log_densities=kept)
    return trees.take(peaks, jax.lax.top_k(peaks.log_masses, len(kept))[1])


def _is_new(form: Form, known: Peaks, peak: Peaks, keeps_light: Any) -> Array:
    place, height = peak.fits.loc[:, None], peak.log_densities[None]
    return _are_missed(form, known, place, height, keeps_light, peak.log_masses)[0]


def _are_missed(
    form: Form,
    known: Peaks,
    points: Array,
    heights: Array,
    keeps_light: Any,
    log_mass: Array | None = None,
) -> Array:
    """Whether the known peaks miss a mode that matters, at each of these points.

    With no `log_mass` for it, a mode is taken to be as wide as it is far from them.
    """
    logs, squares = jax.vmap(lambda fit: fit.seen_from(points, form.df))(known.fits)
    log_masses = known.log_masses[:, None]
    is_known = log_masses > -jnp.inf
    # The largest term stands for each sum over the peaks.
    covered = jnp.max(logs + log_masses, axis=0, where=is_known, initial=-jnp.inf)
    nearest = jnp.min(squares, axis=0, where=is_known, initial=jnp.inf)
    log_distances = jnp.log1p(nearest / form.size) / 2
    if log_mass is None:
        log_det = jnp.max(known.fits.log_det, where=is_known[:, 0], initial=-jnp.inf)
        log_mass = heights + jnp.nan_to_num(log_det + form.size * log_distances)
    # A far mode moves a mean even if it is light, so its distance counts.
    matters = is_missed(heights - covered, log_mass - log_masses.max() + log_distances)
    return matters | (keeps_light & (nearest > _APART) & (heights > -jnp.inf))


def _while(is_running: Any, step: Any, state: _Search) -> _Search:
    """A plain loop: most batches take one turn, so compacting it would gain nothing."""
    state = vary_like(state, state)
    return jax.lax.while_loop(is_running, lambda x: vary_like(step(x), state), state)
