"""The engine's steps, compiled for a tile of problems whose data have one shape.

They take the data as arguments, and the size of the mixture too. So a larger mixture,
new data and new shared parameters compile nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine import rounding
from jaxuis._engine.adapt import Adapted, Origin, adapt, arrange
from jaxuis._engine.draws import Chain, draw
from jaxuis._engine.knots import Knots, plan_quantiles
from jaxuis._engine.mixtures import Draws
from jaxuis._engine.pilot import PILOT_SIZE, Pilot, run_pilot
from jaxuis._engine.plan import Goal, Plan, make_plan
from jaxuis._engine.run import Runs, run
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import QUICK_TO_COMPILE, fingerprint, threaded_program
from jaxuis._jax.keys import subkey
from jaxuis._jax.widening import unless_no_float64, wide, widened
from jaxuis._many.model import Model
from jaxuis.diagnostics._rounding import Rounding
from jaxuis.proposals._adaptive.refine import particles_for
from jaxuis.proposals._laplace.newton import curvature_of
from jaxuis.proposals._search import rays
from jaxuis.proposals._search.problem import Form, Problem
from jaxuis.proposals._search.search import Modes, search

# Every draw is weighed under each component, so more would be slow.
MAX_COMPONENTS = 16
# A tile runs this many replicates at once, for each of its problems.
_CHUNK = 80
# So many draws are enough to bound the error of rounding.
_FEWEST_DRAWS = 64


class Tile(NamedTuple):
    """Problems that are solved side by side.

    Attributes:
        numbers: Their places among all the problems, which seed their draws.
        items: Their data.
        shared: What they all share.
    """

    key: Array
    numbers: Any
    items: PyTree
    shared: PyTree


class Attempt(NamedTuple):
    """One try at a tile's problems.

    Attributes:
        is_last: If not, a problem that may gain from a larger mixture is not run.
    """

    num_components: Any
    num_rounds: Any
    is_last: Any


class Prepared(NamedTuple):
    """All that is frozen before the run. The pilot's `draws` stay on the device."""

    adapted: Adapted
    pilot: Pilot
    plan: Plan
    grid: Array
    draws: Draws
    num_modes: Array
    knots: Knots | None
    levels: Array


class Programs:
    """A model, traced once.

    Attributes:
        tile_size: The problems in one call. It is no more than the job needs.
        traced: The log density and f, of a position, an item and what is shared.
        draw: Gives the program for a number of draws.
    """

    def __init__(
        self, model: Model, item: PyTree, num_problems: int, fence: bool | None
    ) -> None:
        self.example = example = trees.as_jax((model.start, item, model.shared))
        self.traced = hoist(model, example)
        self.form = form = Form.of(
            self.traced, len(model.start), model.wants_log_z, fence
        )
        self.num_problems = num_problems
        self.tile_size = sizing.problems_in_a_tile(num_problems, self._problem_bytes())

        density = hoist(model.density, example)
        self.code = code = Code(density, self.traced)
        self.identity = fingerprint(Closure.__call__, self.traced, example)
        curvature = curvature_of(density, *example)
        both = self.identity and curvature and (self.identity, curvature)
        options: dict[str, Any] = {"identity": both, "effort": QUICK_TO_COMPILE}
        self.search = threaded_program(_search, code, form, **options)
        self.prepare = threaded_program(_prepare, code, form, **options)
        self.run = threaded_program(_run, code, form, **options)
        self.draw = functools.cache(
            lambda count: threaded_program(_draw, code, form, count, **options)
        )
        self.exact: tuple[Closure, Any] | None = None
        if form.dtype == jnp.float32:
            with jax.enable_x64(), unless_no_float64():
                example = in_float64(jax.device_get(example))
                exact = widened(self.traced, example, model)
                self.exact = exact, fingerprint(Closure.__call__, exact, example)
        self.bound_rounding, self.measure_rounding = (
            self.in_float64(_rounding, form, size)
            for size in (_FEWEST_DRAWS, PILOT_SIZE)
        )

    def problem(self, item: PyTree, shared: PyTree) -> Problem:
        return self.code.problem(self.form, item, shared)

    def in_float64(self, function: Callable[..., Any], *options: Any) -> Any:
        """A program of the model's float64 form. It raises if there is none."""
        if self.exact is None:
            return _no_float64
        return threaded_program(
            function, self.exact[0], *options, identity=self.exact[1]
        )

    @property
    def point_bytes(self) -> int:
        """The largest array that the user's code makes for each point."""
        others = [False] * len(jax.tree.leaves(self.example[1:]))
        return sizing.footprint(self.traced.program.jaxpr, [True, *others])

    def _problem_bytes(self) -> int:
        size = self.form.size
        points = max(PILOT_SIZE, rays.num_points(size), particles_for(size))
        least = self.form.dtype.itemsize * (size + self.form.num_values)
        return points * max(self.point_bytes, least)


def in_float64(tree: PyTree) -> PyTree:
    """Floats with all their digits. Integers are as the code was traced for them."""
    with jax.enable_x64(False):
        types = jax.tree.map(lambda x: jax.dtypes.canonicalize_dtype(x.dtype), tree)
    return jax.tree.map(lambda x, dtype: x.astype(wide(dtype)), tree, types)


def _no_float64(*_: Any) -> Any:
    raise NotImplementedError


class Code(NamedTuple):
    """The parts of a `Problem`, of a position, an item and what is shared."""

    log_density: Closure
    evaluate: Closure

    def problem(self, form: Form, item: PyTree, shared: PyTree) -> Problem:
        x = jnp.zeros(form.size, form.dtype)
        parts = (hoist(lambda x, f=f: f((x, item, shared)), x) for f in self)
        return Problem(*parts, form)  # type: ignore[call-arg, arg-type]


def _keys(tile: Tile) -> Array:
    return jax.vmap(subkey, (None, 0))(tile.key, tile.numbers)


def _search(
    code: Code,
    form: Form,
    tile: Tile,
    starts: Array,
    is_thorough: Array,
    keeps_light: Array,
) -> Modes:
    def one(item: PyTree, start: Array) -> Modes:
        problem = code.problem(form, item, tile.shared)
        return search(problem, start, MAX_COMPONENTS, is_thorough, keeps_light)

    return jax.vmap(one)(tile.items, starts)


def _prepare(
    code: Code, form: Form, tile: Tile, modes: Modes, attempt: Attempt, goal: Goal
) -> Prepared:
    count = attempt.num_components

    def one(key: Array, item: PyTree, modes: Modes) -> Prepared:
        problem = code.problem(form, item, tile.shared)
        first = arrange(modes.peaks, count, MAX_COMPONENTS)
        adapted = adapt(key, problem, *first, count, attempt.num_rounds)
        pilot, draws = run_pilot(key, problem, adapted, count, goal.is_event)
        knots, size = None, jnp.zeros(())
        if len(goal.levels):
            knots, size = plan_quantiles(draws, goal.levels, count)
        plan = make_plan(form, modes, adapted, count, pilot, goal, size)
        plan = plan._replace(may_gain=plan.may_gain & ~attempt.is_last)
        return Prepared(
            adapted,
            pilot,
            plan,
            rounding.grid_of(adapted),
            draws,
            modes.peaks.num_found,
            knots,
            jnp.asarray(goal.levels),
        )

    return jax.vmap(one)(_keys(tile), tile.items, modes)


def _run(
    code: Code,
    form: Form,
    tile: Tile,
    prepared: Prepared,
    count: Array,
    is_run: Array,
) -> Runs:
    sizes = prepared.plan.num_replicates * is_run

    def problem_of(owner: Array) -> Problem:
        return code.problem(form, trees.take(tile.items, owner), tile.shared)

    frozen = prepared.adapted, count, prepared.pilot
    knots = prepared.knots and prepared.knots.values, prepared.levels[0]
    return run(_keys(tile), problem_of, *frozen, sizes, _CHUNK * len(sizes), *knots)


def _draw(
    code: Code, form: Form, num_draws: int, tile: Tile, adapted: Adapted, count: Array
) -> Chain:
    def one(key: Array, item: PyTree, adapted: Adapted) -> Chain:
        problem = code.problem(form, item, tile.shared)
        return draw(key, problem, adapted, count, num_draws)

    return jax.vmap(one)(_keys(tile), tile.items, adapted)


def _rounding(
    exact: Closure,
    form: Form,
    size: int,
    items: PyTree,
    shared: PyTree,
    draws: Draws,
    origin: Origin,
) -> tuple[Rounding, Array]:
    """From `size` of the pilot's draws."""

    def one(item: PyTree, draws: Draws, origin: Origin) -> tuple[Rounding, Array]:
        at = hoist(lambda x: exact((x, item, shared)), jnp.zeros(form.size))
        some = trees.take(draws, (..., slice(None, None, PILOT_SIZE // size)))
        return rounding.against_float64(form, at, some, origin)

    return jax.vmap(one)(items, draws, origin)
