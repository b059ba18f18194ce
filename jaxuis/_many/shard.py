"""A shard: the problems that one thread solves, a tile at a time, on one device.

Every problem begins with one component. Those that fail a check, or would need a long
run, are gathered and try again with a larger mixture. The host sees only a few numbers
for each problem.
"""

import concurrent.futures
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine import verdict
from jaxuis._engine.adapt import num_rounds
from jaxuis._engine.draws import num_blocks
from jaxuis._engine.mixtures import SET_SIZE
from jaxuis._engine.pilot import PILOT_SIZE
from jaxuis._engine.plan import Goal
from jaxuis._engine.rounding import from_size_alone
from jaxuis._jax import trees
from jaxuis._jax.keys import subkey
from jaxuis._jax.widening import unless_no_float64
from jaxuis._many.posteriors import is_spoiling, with_draws, with_quantiles
from jaxuis._many.programs import (
    MAX_COMPONENTS,
    Attempt,
    Prepared,
    Programs,
    Tile,
    in_float64,
)
from jaxuis._summaries.posterior import QuantilesAndDraws
from jaxuis._summaries.reasons import first_of
from jaxuis._summaries.summaries import Table
from jaxuis.diagnostics._rounding import Rounding
from jaxuis.proposals._adaptive.refine import particles_for
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.search import Modes

_ATTEMPTS = [
    Attempt(np.int32(k), np.int32(num_rounds(k)), np.bool_(k == MAX_COMPONENTS))
    for k in (1, 4, MAX_COMPONENTS)
]
# One call runs about this many replicates times components for each problem, so that
# Ctrl-C never waits long.
_LONGEST_CALL = 2048
# A rounding error of so many standard errors would add only 3% to them.
_NEGLIGIBLE = 0.25
_subkey = jax.jit(subkey)


class Proposals(NamedTuple):
    """Those of the problems at these places in a shard, by problem and component."""

    members: np.ndarray
    components: Component


class Trial(NamedTuple):
    """An attempt at the problems of one tile. Its arrays are on the device.

    Attributes:
        members: Their places in the shard. The tile repeats the last to fill up.
        is_final: For which of them this is the last attempt.
    """

    members: np.ndarray
    tile: Tile
    attempt: Attempt
    prepared: Prepared
    is_final: np.ndarray

    def fetch(self, tree: PyTree) -> PyTree:
        """The rows of the problems that are final, on the host."""
        return trees.take(jax.device_get(tree), np.flatnonzero(self.is_final))

    def proposals(self) -> Proposals:
        components = self.fetch(self.prepared.adapted.components)
        used = np.s_[:, : self.attempt.num_components]
        return Proposals(self.members[self.is_final], trees.take(components, used))


@dataclasses.dataclass(eq=False)
class Shard:
    """Some problems, with their data on the host.

    Attributes:
        numbers: Their places among all the problems.
        stop: Once it is set, the next tile raises.
        cost: Each one's weight evaluations so far.
    """

    programs: Programs
    key: Array
    numbers: np.ndarray
    items: PyTree
    shared: PyTree
    stop: threading.Event

    def __post_init__(self) -> None:
        self.cost = np.zeros(len(self.numbers))

    @np.errstate(all="ignore")  # a failed problem's NaN stays in its own row
    def solve(
        self,
        starts: np.ndarray,
        goal: Goal,
        num_draws: int = 0,
        visit: Callable[["Shard", Trial], None] = lambda *_: None,
    ) -> tuple[Table, QuantilesAndDraws]:
        """Every problem's answer and verdict. `visit` sees each trial that is run."""
        sizes = len(self.numbers), self.programs.form.num_answers
        table = Table.blank(*sizes)
        posterior = QuantilesAndDraws.blank(*sizes, goal.levels, num_draws)
        tile, prepared = self.prepare_ahead(goal)
        is_run = np.zeros(len(tile.numbers), bool)
        self.programs.run(tile, prepared, np.int32(0), is_run, ahead=True)
        for trial in self.trials(starts, goal):
            rows = trial.members[trial.is_final]
            found = self._run(trial, goal, trees.take(posterior, rows))
            if num_draws:
                found = self._draw(trial, *found)
            trees.put_rows((table, posterior), rows, found)
            visit(self, trial)
        return table._replace(cost=table.cost + self.cost), posterior

    def trials(
        self, starts: np.ndarray, goal: Goal, keeps_light: bool = False
    ) -> Iterator[Trial]:
        """Those that are final for some problem.

        Args:
            starts: One position for all the problems, or one for each.
            keeps_light: Whether to keep a mode that is too light to move any mean.
        """
        form, members = self.programs.form, np.arange(len(self.numbers))
        starts = np.broadcast_to(starts, (len(members), form.size)).astype(form.dtype)
        self.prepare_ahead(goal)
        goal = _for_device(goal, form.dtype)
        for attempt in _ATTEMPTS:
            left = [members[:0]]
            for rows in stretches(len(members), self.programs.tile_size):
                trial = self._try(members[rows], starts, attempt, goal, keeps_light)
                left.append(trial.members[~trial.is_final])
                if trial.is_final.any():
                    yield trial
            members = np.concatenate(left)

    def rounding(self, trial: Trial, errors: np.ndarray | None) -> Rounding:
        """For the final problems, given their standard errors in the origin's units.

        A few draws bound the error. Only where that could matter is it measured. With
        no `errors`, the result is what those few show, which is enough for a total.
        """
        programs, prepared = self.programs, trial.prepared
        origin = prepared.adapted.origin
        with unless_no_float64(), jax.enable_x64():
            given = *in_float64(trial.tile[2:]), prepared.draws, origin
            found, bounds = trial.fetch(programs.bound_rounding(*given))
            if errors is None:
                return found
            is_open = np.any((bounds > _NEGLIGIBLE * errors) | found.is_swamped, axis=1)
            found.error[:], found.noise[:] = 0, 0
            if is_open.any():
                closer = trial.fetch(programs.measure_rounding(*given)[0])
                trees.put_rows(found, is_open, trees.take(closer, is_open))
            return found
        return from_size_alone(programs.form, *trial.fetch((origin, prepared.grid)))

    def search_ahead(self) -> tuple[Tile, Modes]:
        """Begin to compile the search in another thread. Only types are returned."""
        form, size = self.programs.form, self.programs.tile_size
        tile, starts = (
            self.tile(np.zeros(size, int), self.key),
            np.zeros((size, form.size), form.dtype),
        )
        return tile, self.programs.search(tile, starts, np.True_, np.True_, ahead=True)

    def prepare_ahead(self, goal: Goal) -> tuple[Tile, Prepared]:
        """The same for the search and then the next step, which is traced meanwhile."""
        tile, modes = self.search_ahead()
        given = _ATTEMPTS[0], _for_device(goal, self.programs.form.dtype)
        return tile, self.programs.prepare(tile, modes, *given, ahead=True)

    def tile(self, members: np.ndarray, key: Array) -> Tile:
        numbers = self.numbers[members].astype(np.uint32)
        return Tile(key, numbers, trees.take_rows(self.items, members), self.shared)

    def first_modes(self, members: np.ndarray, starts: np.ndarray) -> Component:
        """The Laplace fit at the first mode that each of these problems finds."""
        programs, found = self.programs, []
        for rows in stretches(len(members), programs.tile_size):
            self.check_stop()
            filled = trees.fill(rows, programs.tile_size)
            tile = self.tile(members[filled], self.key)
            modes = programs.search(tile, starts[filled], np.False_, np.False_)
            found.append(
                trees.take(jax.device_get(modes.peaks.fits), np.s_[: len(rows), 0])
            )
        return trees.concatenate(found)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise concurrent.futures.CancelledError

    def _try(
        self,
        members: np.ndarray,
        starts: np.ndarray,
        attempt: Attempt,
        goal: Goal,
        keeps_light: bool,
    ) -> Trial:
        self.check_stop()
        programs, filled = self.programs, trees.fill(members, self.programs.tile_size)
        tile = self.tile(filled, _subkey(self.key, attempt.num_components))
        modes = programs.search(tile, starts[filled], np.True_, np.bool_(keeps_light))
        prepared = programs.prepare(tile, modes, attempt, goal)

        found = jax.device_get((prepared.plan.may_gain, modes.cost))
        may_gain, cost = trees.take(found, slice(len(members)))
        each = attempt.num_rounds * particles_for(programs.form.size) + PILOT_SIZE
        self.cost[members] += cost + attempt.num_components * each
        return Trial(members, tile, attempt, prepared, ~may_gain)

    def _run(
        self, trial: Trial, goal: Goal, posterior: QuantilesAndDraws
    ) -> tuple[Table, QuantilesAndDraws]:
        prepared, count = trial.prepared, trial.attempt.num_components
        frozen = trial.fetch((prepared.adapted.origin, prepared.pilot, prepared.plan))
        origin, pilot, plan = jax.tree.map(_widened, frozen)
        tile = trial.tile._replace(key=_subkey(self.key, np.int32(0)))
        places, parts = np.flatnonzero(trial.is_final), []
        # Long runs take turns, so that Ctrl-C never waits for many of them.
        sets = np.cumsum(plan.num_replicates, dtype=int) * count
        turns = sets // (_LONGEST_CALL * len(tile.numbers))
        for turn in np.unique(turns):
            self.check_stop()
            is_run = np.isin(np.arange(len(tile.numbers)), places[turns == turn])
            found = jax.device_get(self.programs.run(tile, prepared, count, is_run))
            parts.append(trees.take(found, is_run))
        runs = jax.tree.map(_widened, trees.concatenate(parts))

        rounding = self.rounding(trial, verdict.monte_carlo_error(plan, runs))
        found = verdict.conclude(
            self.programs.form, origin, pilot, plan, runs, rounding, goal
        )
        if goal.levels:
            knots = trial.fetch(prepared.knots)
            rounded = origin.unit * np.hypot(rounding.error, rounding.noise)
            posterior, reasons = with_quantiles(posterior, knots, runs.chances, rounded)
            found = found._replace(reason=first_of(found.reason, reasons))
        return Table(*found, plan.num_replicates, runs.cost), posterior

    def _draw(
        self, trial: Trial, table: Table, posterior: QuantilesAndDraws
    ) -> tuple[Table, QuantilesAndDraws]:
        self.check_stop()
        count, num_draws = trial.attempt.num_components, posterior.draws.shape[1]
        tile = trial.tile._replace(key=_subkey(self.key, np.int32(-1)))
        chains = self.programs.draw(num_draws)(tile, trial.prepared.adapted, count)
        posterior, reasons = with_draws(posterior, trial.fetch(chains))
        # A fault of the draws outranks one that would leave them standing.
        reasons = first_of(table.reasons * is_spoiling(table.reasons), reasons)
        cost = table.cost + num_blocks(num_draws) * int(count) * SET_SIZE
        reasons = first_of(reasons, table.reasons)
        return table._replace(reasons=reasons, cost=cost), posterior


def stretches(count: int, length: int) -> Iterator[np.ndarray]:
    """The numbers below `count`, at most `length` at a time."""
    for start in range(0, count, length):
        yield np.arange(start, min(start + length, count))


def _for_device(goal: Goal, dtype: np.dtype) -> Goal:
    """With fixed types, and a budget whose replicates 32 bits can count."""
    goal = goal._replace(max_cost=min(goal.max_cost, SET_SIZE * 2.0**31))
    typed = Goal._make(np.asarray(x, dtype) for x in goal)
    return typed._replace(is_event=goal.is_event)


def _widened(array: Any) -> np.ndarray:
    """A mean is its origin plus a small change, and float64 has room for both."""
    return array.astype(float) if array.dtype.kind == "f" else array
