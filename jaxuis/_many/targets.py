"""The compiled programs that hold the user's code, for problems of one shape.

There are only four, and they take the problems' data as an argument. All else that is
compiled is the library's own, and so is shared between widths, models and calls.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree, Status
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure, has_open_ended_work, hoist
from jaxuis._jax.compiling import fingerprint, threaded_program
from jaxuis._jax.memory import map_first, map_in_memory
from jaxuis._jax.widening import unless_no_float64, wide, widened
from jaxuis._many.mixtures import SET_SIZE
from jaxuis._many.model import Model
from jaxuis.proposals._adaptive.climbing import Ascent
from jaxuis.proposals._adaptive.refine import heavy_df, particles_for
from jaxuis.proposals._distributions.elliptical import default_df
from jaxuis.proposals._laplace.curvature import value_and_gradient
from jaxuis.proposals._laplace.newton import curvature_of, newton

_CLIMB_STEPS = 13  # enough to near a mode from a thousand standard deviations away
_MIN_SETS = 128  # a round of adaptation for the largest mixture
_SEARCHES = 16  # calls for a full wave, so that searching for a few problems is cheap


class Targets:
    """A model, traced once, and what is to be done with it.

    Attributes:
        num_values: The coordinates of f.
        num_answers: The same, and one more if log Z is wanted. That comes last.
        num_sets: The sets of particles in one call.
        capacity: The most problems in a wave, and the length of their table of data.
        search_size: The problems in one call of `newton` or `climb`.
        is_solver: Whether a wild point could take for ever to evaluate.
    """

    def __init__(self, model: Model, item: PyTree, most_sets: float = math.inf) -> None:
        example = trees.as_jax((model.start, item, model.shared))
        self.traced, density = hoist(model, example), hoist(model.density, example)
        self.dtype, self.size = model.start.dtype, len(model.start)
        self.num_values = self.traced.output_types()[1].size
        self.num_answers = self.num_values + model.wants_log_z
        self.is_solver = has_open_ended_work(self.traced.program.jaxpr)
        self.df = (default_df if self.is_solver else heavy_df)(self.size)

        word, jaxpr = self.dtype.itemsize, self.traced.program.jaxpr
        is_own = jax.tree.map(lambda _: True, example[:2])
        is_batched = jax.tree.leaves(
            (is_own, jax.tree.map(lambda _: False, example[2]))
        )
        set_bytes = SET_SIZE * sizing.footprint(jaxpr, is_batched)
        numbers = max(SET_SIZE * (self.size + self.num_values) + 2 * self.size**2, 512)
        least = max(_MIN_SETS, particles_for(self.size) // SET_SIZE)
        self.num_sets = max(
            int(min(sizing.in_a_tile(word * numbers), most_sets)), least
        )
        self.capacity = min(self.num_sets, 4 * sizing.in_a_tile(set_bytes))
        self.search_size = max(self.capacity // _SEARCHES, 1)
        tile = min(self.num_sets, sizing.in_cache(set_bytes))

        identity = curvature_of(density, *example)
        self.newton = threaded_program(_newton, density, identity=identity)
        self.climb = threaded_program(_climb, density, identity=identity)
        self.evaluate = _evaluator(self.traced, example, tile)
        self.evaluate_wide: Callable[..., Any] = _no_float64
        if self.dtype == np.float32:
            with jax.enable_x64(), unless_no_float64():
                example = in_float64(jax.device_get(example))
                exact = widened(self.traced, example, model)
                self.evaluate_wide = _evaluator(exact, example, tile)


def in_float64(tree: PyTree) -> PyTree:
    """Floats with all their digits. Integers are as the code was traced for them."""
    with jax.enable_x64(False):
        types = jax.tree.map(lambda x: jax.dtypes.canonicalize_dtype(x.dtype), tree)
    return jax.tree.map(lambda x, dtype: x.astype(wide(dtype)), tree, types)


def _no_float64(*_: Any) -> Any:
    raise NotImplementedError


def _evaluator(function: Closure, example: PyTree, tile: int) -> Callable[..., Any]:
    identity = fingerprint(Closure.__call__, function, example)
    return threaded_program(_evaluate, function, tile, identity=identity)


def _evaluate(
    function: Closure,
    tile: int,
    table: PyTree,
    shared: PyTree,
    members: Array,
    points: Array,
    count: Array,
) -> tuple[Array, Array]:
    """The density and f at the first `count` sets, each of shape (d, n)."""

    def of_set(item: PyTree, points: Array) -> tuple[Array, Array]:
        at = hoist(lambda x: function((x, item, shared)), points[:, 0])
        log_densities, values = map_in_memory(at, points.T)
        return log_densities, values.T

    return map_first(of_set, table, members, points, count, tile)


def _newton(
    function: Closure,
    table: PyTree,
    shared: PyTree,
    members: Array,
    starts: Array,
    limits: Array,
) -> tuple[Array, Array, Array]:
    """Where each search ends, the Laplace fit's factor, and whether it is a mode."""

    def search(item: PyTree, start: Array, limit: Array) -> tuple[Array, Array, Array]:
        info = newton(lambda x: function((x, item, shared)), start, None, limit).info
        return info.mode, info.scale_factor, info.status == Status.OK

    return jax.vmap(search)(trees.take(table, members), starts, limits)


def _climb(
    function: Closure,
    table: PyTree,
    shared: PyTree,
    members: Array,
    starts: Array,
    bases: Array,
    boxes: Array,
) -> tuple[Array, Array]:
    """The ends of the climbs from each problem's starts, and the density there."""

    def of_problem(item: PyTree, starts: Array, basis: Array, box: Array) -> Any:
        slopes = value_and_gradient(lambda x: function((x, item, shared)), starts[0])
        at = functools.partial(map_in_memory, slopes)
        ascent = Ascent(jnp, at, basis, (box[0][None], box[1][None]))
        first = ascent.start(starts)
        end = jax.lax.fori_loop(0, _CLIMB_STEPS, lambda _, x: ascent.step(x), first)
        return end.points, end.values

    return jax.vmap(of_problem)(trees.take(table, members), starts, bases, boxes)
