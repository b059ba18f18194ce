"""Adapt the proposal for the shared parameters, and choose each group's effort.

A round weighs half a batch twice. The weights move the proposal, as in the engine, and
the differences show each group's variance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._engine.adapt import arrange
from jaxuis._engine.mixtures import SET_SIZE, draw_sets
from jaxuis._hierarchy.far import Far, log_prob, look_far
from jaxuis._hierarchy.program import BATCH, PART_SIZE
from jaxuis._hierarchy.target import Effort, Target, Weighed
from jaxuis._jax import trees
from jaxuis._mixed.last_step import Sizes, allocate
from jaxuis.diagnostics import check_weights
from jaxuis.proposals._adaptive.refine import heavy_df, match
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.search import Peaks

# The aim for the variance of the log of the product of all the groups' Ẑ. With more,
# the run grows faster than the points shrink. With one effect, quasi-random points gain
# so fast that a lower aim pays.
NOISE, _NOISE_IN_ONE_DIMENSION = 0.2, 0.03
# Within this factor of the aim, doubling the points is the cheapest thing to try.
_FAR_OFF = 10
MOST_PARTS = 512  # bounds a group's time
_USABLE = 2  # with less than this variance, weights can move the proposal
_MAX_ROUNDS = 12  # this only bounds the time
_MIXTURE_ROUNDS = 7  # its parts must first spread out
_SETTLED = 0.25  # a move of the proposal, in its own scales
_MIXTURES = 1, 4  # the components to try
_POOR = 0.3  # below this share of effective draws, a larger mixture is tried
# Newton's steps, each with the factor by which it must beat the first's variance.
_STEPS = {1: 1, 0: 2, 5: 1.5, 20: 3}
_WILD = 5  # a larger difference of two log Ẑ counts as this


class Tuned(NamedTuple):
    """What is frozen before the pilot. `variances` are those of each group's log Ẑ."""

    components: Component
    effort: Effort
    variances: np.ndarray

    def num_points(self, target: Target) -> np.ndarray:
        return PART_SIZE * self.effort.num_parts * target.laws.num_components


class Batch(NamedTuple):
    """Sets of parameters, from each component in turn, with their log weights."""

    params: np.ndarray
    log_q: np.ndarray
    weighed: Weighed
    log_weights: np.ndarray


def draw_batch(
    target: Target, tuned: Tuned, left_out: int | None, is_doubled: bool = False
) -> Batch:
    key = jax.random.fold_in(target.key, 2**31 + target.num_passes)
    params, log_q = jax.device_get(_draw(key, tuned.components))
    if is_doubled:
        params, log_q = (np.tile(x[..., : BATCH // 2], 2) for x in (params, log_q))
    weighed = target.at(params, tuned.effort)
    return Batch(params, log_q, weighed, weighed.log_density(left_out) - log_q)


def tune(
    target: Target, tuned: Tuned, left_out: int | None
) -> tuple[Tuned, Batch, Far]:
    """Also its pilot, and its rays. With `left_out`, without that group."""
    while True:
        tuned = _rounds(target, tuned, left_out)
        pilot = draw_batch(target, tuned, left_out)
        far = look_far(target, tuned.components, tuned.effort, left_out)
        report, count = check_weights(pilot.log_weights), len(tuned.components.loc)
        rare = far.rare_variance(weights.shares_and_log_mean(pilot.log_weights)[1])
        is_good = not report.warnings and report.ess_fraction > _POOR * (1 + rare)
        if is_good or count == _MIXTURES[-1]:
            return tuned, pilot, far
        larger = _split(tuned.components, _MIXTURES[_MIXTURES.index(count) + 1])
        tuned = tuned._replace(components=jax.device_get(larger))


def _rounds(target: Target, tuned: Tuned, left_out: int | None) -> Tuned:
    count, has_moved = len(tuned.components.loc), True
    aim = NOISE if target.laws.single.loc.shape[1] > 1 else _NOISE_IN_ONE_DIMENSION
    for number in range(_MAX_ROUNDS):
        batch = draw_batch(target, tuned, left_out, is_doubled=True)
        variances, effort = _variances(batch.weighed, batch.log_weights), tuned.effort
        if (
            has_moved
            and number % 3 == 0
            and variances.sum() > (aim if number else _FAR_OFF * aim)
        ):
            batch, variances, effort = _choose_steps(target, batch, effort, left_out)
            has_moved = False
        if left_out is None:
            target.recentre(batch.weighed)
        else:
            variances[left_out] = 0
        parts = _parts(target, effort, variances, aim)
        components, move = tuned.components, np.inf
        if variances.sum() < _USABLE or np.all(parts <= effort.num_parts):
            logs = batch.log_weights - batch.log_weights.max()
            given = components, batch.params, logs.astype(batch.params.dtype)
            components, move = jax.device_get(_match(*given))
            has_moved |= move > _SETTLED
        is_quiet = variances.sum() < 1.5 * aim or np.all(parts <= effort.num_parts)
        if variances.sum() > aim:
            effort = effort._replace(num_parts=parts)
        tuned = Tuned(components, effort, variances)
        if is_quiet and (move < _SETTLED if count == 1 else number >= _MIXTURE_ROUNDS):
            break
    return tuned


def _variances(weighed: Weighed, log_weights: np.ndarray) -> np.ndarray:
    """The weights are tempered, since a failing proposal makes its own weight small."""
    shares = weights.shares_and_log_mean(np.fmax(*np.split(log_weights, 2)) / 2)[0]
    first, second = np.split(weighed.groups.log_z, 2, axis=1)
    gaps = np.where(first == second, 0, np.fmin(np.abs(first - second), _WILD))
    return gaps**2 @ shares / 2


def _choose_steps(
    target: Target, batch: Batch, effort: Effort, left_out: int | None
) -> tuple[Batch, np.ndarray, Effort]:
    """Each group takes the number of steps that gives it the least variance."""
    options = [np.full_like(effort.num_steps, steps) for steps in _STEPS]
    each = [
        batch.weighed
        if np.all(steps == effort.num_steps)
        else target.at(batch.params, effort._replace(num_steps=steps))
        for steps in options
    ]
    logs = np.max([x.log_density(left_out) for x in each], axis=0) - batch.log_q
    variances = np.array([_variances(x, logs) for x in each])
    # Differences that are negligible in the total are no reason to change.
    floor = NOISE / variances.shape[1] / 10
    best = np.argmin((variances + floor) * np.c_[[*_STEPS.values()]], axis=0)
    log_z = np.choose(best[:, None], [x.groups.log_z for x in each])
    weighed = batch.weighed._replace(groups=batch.weighed.groups._replace(log_z=log_z))
    logs = weighed.log_density(left_out) - batch.log_q
    effort = effort._replace(num_steps=np.choose(best, options))
    return batch._replace(log_weights=logs), np.choose(best, variances), effort


def _parts(
    target: Target, effort: Effort, variances: np.ndarray, aim: float
) -> np.ndarray:
    """The points go where they remove the most variance for their cost."""
    costs = target.laws.num_components * target.compiled.shards.groups.sizes
    sizes, ones = Sizes(effort.num_parts, variances[:, None]), np.ones(len(costs))
    size = target.laws.single.loc.shape[1]
    is_near = variances.sum() < _FAR_OFF * aim
    most = np.minimum(2 * effort.num_parts if is_near else np.inf, MOST_PARTS * ones)
    return allocate(sizes, np.sqrt([aim]), costs, (ones, most), size)


@jax.jit
def _draw(key: Array, components: Component) -> tuple[Array, Array]:
    count, size = components.loc.shape
    numbers = jnp.arange(BATCH // SET_SIZE).reshape(-1, count)
    each = jax.vmap(functools.partial(draw_sets, df=heavy_df(size)), (0, None, 1), 1)
    sets = each(components, key, numbers).reshape(size, count, -1, SET_SIZE)
    params = sets.swapaxes(1, 2).reshape(size, BATCH)
    return params, log_prob(components, params)


@jax.jit
def _match(
    components: Component, params: Array, log_weights: Array
) -> tuple[Component, Array]:
    """Each moves to its own draws' mass. Also the largest move."""
    count = len(components.loc)

    def one(k: Array) -> tuple[Component, Array]:
        old = trees.take(components, k)
        is_own = jnp.arange(BATCH) // SET_SIZE % count == k
        logs = jnp.where(is_own, log_weights, -jnp.inf)
        loc, factor = match(old.loc, old.factor, old.whiten(params), logs, old.width)
        growth = jnp.log(jnp.diagonal(factor) / jnp.diagonal(old.factor))
        move = jnp.abs(jnp.append(old.whiten(loc[:, None]), growth)).max()
        # With few effective draws `match` hardly moves, though it is far from settled.
        is_blind = jnp.sum(weights.normalize(logs) ** 2) * len(loc) > 0.1
        return Component.of(loc, factor, old.width), jnp.where(is_blind, jnp.inf, move)

    moved, moves = jax.lax.map(one, jnp.arange(count))
    return moved, moves.max()


@functools.partial(jax.jit, static_argnums=1)
def _split(components: Component, count: int) -> Component:
    is_rough = jnp.zeros(len(components.loc), bool)
    return arrange(Peaks(components, -components.log_det, is_rough), count, count)[0]
