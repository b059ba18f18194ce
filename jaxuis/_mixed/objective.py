"""The log likelihood and its score, summed over the groups.

On fixed draws they are smooth, so that their differences are precise, but they have the
bias of self-normalised importance sampling. From the chains they are unbiased.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._engine.plan import Goal
from jaxuis._jax import trees
from jaxuis._jax.sizing import doubled
from jaxuis._many.job import Shards
from jaxuis._many.programs import MAX_COMPONENTS
from jaxuis._many.shard import Shard, stretches
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.point import Laws, Point, Terms
from jaxuis._mixed.programs import NUM_REPLICATES, Call, FitPrograms, Survey
from jaxuis._summaries.summaries import Table
from jaxuis.proposals._distributions.component import unit_components

# A law has lost its posterior if its efficiency falls to this share of what it was.
_LOST = 0.4
# Once a gradient has been NaN, fixed draws with less than this share are left out.
_LEAST_SHARE = 1e-4
# A mixture is chosen as if a mean were to be worth so many exact draws, in a run with
# this share of the usual replicates.
_EXACT_DRAWS, _SHARE = 2500, 0.25


class Checked(NamedTuple):
    """What the engine found of each group. `rounding` is that of its log Z."""

    reasons: np.ndarray
    rounding: np.ndarray
    is_swamped: np.ndarray
    cost: np.ndarray


class Objective:
    """Passes over the groups. `key` is that of the fixed draws.

    Attributes:
        tick: Called before each pass.
        deadline: After this `time.monotonic()`, a pass raises `TimeoutError`.
        runs_chains: Whether `unbiased` will be called, and so should be compiled.
    """

    runs_chains = True

    def __init__(
        self, model: MixedModel, shards: Shards, weights: np.ndarray, key: Array
    ) -> None:
        self.model, self.shards, self.weights, self.key = model, shards, weights, key
        self.tick: Callable[[], Any] = lambda: None
        self.deadline = np.inf
        self.num_groups, self.size = len(shards.groups), len(model.start)
        self.least_parts = doubled(1, self.size / 4)  # as moments take draws to match
        self._least_share = model.dtype.type(model.eps**2)
        self._programs = {x: FitPrograms(x) for x in shards.programs}
        defaults = np.full(self.size + 1, np.nan), np.zeros(self.size + 1, bool), np.inf
        self._goal = Goal(*defaults, _EXACT_DRAWS, _SHARE, heeds_doubts=False)

    def first_point(self) -> Point:
        """At the initial parameters. All the programs begin to compile."""
        model, ones = self.model, np.ones(self.num_groups, int)
        single = unit_components(model.start, ones.shape)
        laws, units = Laws(single, ones, ones < 0, {}), np.eye(len(model.params))

        def compile_ahead(shard: Shard) -> None:
            shard.search_ahead()
            programs = self._programs[shard.programs]
            _, call = next(self._calls(shard, ones[:1] - 1, laws, 1, ones))
            programs.survey(
                call, call.log_z > 0, np.int32(0), self._least_share, ahead=True
            )
            shard.prepare_ahead(self._goal)
            if self.runs_chains:
                programs.run(call, units.astype(model.dtype), np.True_, ahead=True)

        self._each(self.key, compile_ahead, model.params)
        return self._survey(model.params, laws, self.least_parts, ones > 0, None)

    def at(
        self, params: np.ndarray, near: Point, parts: int = 0, is_smooth: bool = False
    ) -> Point:
        """On the same random numbers at every call, with laws that follow from `near`.

        With `is_smooth`, a law stays still if its draws could cross an edge.
        """
        is_moving = ~(near.laws.has_modes | is_smooth & near.has_edge)
        parts = parts or near.num_parts
        return self._survey(params, near.laws, parts, is_moving, near.efficiency)

    def check(self, point: Point) -> tuple[Laws, Checked]:
        """The engine's whole search, its mixtures, and its verdicts."""
        starts, mixtures = point.laws.single.loc, {}
        laws = jax.tree.map(np.zeros_like, point.laws._replace(mixtures={}))
        found = Checked(*(np.zeros(len(starts), x) for x in (int, float, bool, float)))

        def work(shard: Shard) -> None:
            for trial in shard.trials(starts[shard.numbers], self._goal):
                members, components = trial.proposals()
                numbers, count = shard.numbers[members], components.loc.shape[1]
                reasons, num_modes = trial.fetch(
                    (trial.prepared.plan.reason, trial.prepared.num_modes)
                )
                rounding, cost = shard.rounding(trial, None), shard.cost[members]
                errors = rounding.error[:, -1], rounding.is_swamped[:, 0]
                trees.put_rows(found, numbers, Checked._make([reasons, *errors, cost]))
                first = trees.take(components, np.s_[:, 0])
                trees.put_rows(laws[:3], numbers, (first, count, num_modes > 1))
                for i, number in enumerate(numbers if count > 1 else ()):
                    mixtures[number] = trees.take(components, i)

        self._each(self.key, work, point.params)
        laws, found = self.shards.workers.gather((laws, found))
        return laws._replace(mixtures=mixtures), found

    def unbiased(
        self, key: Array, point: Point, parts: np.ndarray, units: np.ndarray | None
    ) -> Table:
        """Each group's mean of x, then `units @ score`, and then log Z; unweighted.

        With no `units`, only log Z is computed, which is several times quicker.
        """
        count, dtype = len(point.params), self.model.dtype
        table = Table.blank(self.num_groups, self.size + count + 1)
        log_z = point.own[:, 0].astype(dtype)
        matrix = (np.eye(count) if units is None else units).astype(dtype)

        def work(shard: Shard) -> None:
            run = self._programs[shard.programs].run
            everyone = np.arange(len(shard.numbers))
            for numbers, call in self._calls(shard, everyone, point.laws, parts, log_z):
                runs = jax.device_get(run(call, matrix, np.bool_(units is not None)))
                runs = trees.take(runs, slice(len(numbers)))
                answers = runs.mean, runs.standard_error, runs.deviation, runs.reason
                rows = Table._make([*answers, NUM_REPLICATES, runs.cost])
                trees.put_rows(table, numbers, rows)
                centres = call.components.loc[:: call.num_components]
                table.mean[numbers, : self.size] += centres[: len(numbers)]
                table.mean[numbers, -1] += log_z[numbers]

        self._each(key, work, point.params)
        return self.shards.workers.gather(table)

    def _survey(
        self,
        params: np.ndarray,
        laws: Laws,
        parts: int,
        is_moving: np.ndarray,
        efficiency: np.ndarray | None,
    ) -> Point:
        """A group searches for its mode if it lost its `efficiency`, or had none."""
        params, count = params.astype(self.model.dtype).astype(float), self.num_groups
        given = laws.for_fixed_draws()._replace(
            single=jax.tree.map(np.copy, laws.single)
        )
        halves, moments = (
            np.zeros((count, 2, x)) for x in (1 + len(params), self.size)
        )
        zeros, others = np.zeros(count), (is_moving, laws.single)
        found = Survey(halves, moments, zeros, *jax.tree.map(np.zeros_like, others))

        def measure(shard: Shard, members: np.ndarray) -> None:
            survey, started = self._programs[shard.programs].survey, []
            for numbers, call in self._calls(shard, members, given, parts, zeros):
                moves = is_moving[call.tile.numbers]
                options = np.int32(not moves.any()), self._least_share
                started.append((numbers, survey(call, moves, *options)))
            for numbers, rows in jax.device_get(started):
                trees.put_rows(found, numbers, trees.take(rows, slice(len(numbers))))

        def work(shard: Shard) -> None:
            numbers, members = shard.numbers, np.arange(len(shard.numbers))
            if efficiency is not None:
                measure(shard, members)
                is_kept = found.efficiency[numbers] > _LOST * efficiency[numbers]
                members = members[~is_kept & is_moving[numbers]]
            if members.size:
                modes = shard.first_modes(members, given.single.loc[numbers[members]])
                trees.put_rows(given.single, numbers[members], modes)
                measure(shard, members)

        self._each(self.key, work, params)
        found = self.shards.workers.gather(found)
        is_finite = np.isfinite(found.halves)
        larger = self.model.dtype.type(_LEAST_SHARE)
        if np.any(is_finite[..., :1] & ~is_finite) and self._least_share < larger:
            self._least_share = larger
            return self._survey(params, laws, parts, is_moving, efficiency)
        about = found.moments, np.nan_to_num(found.efficiency), found.has_edge
        laws = laws._replace(single=found.law)
        own = Terms.of(found.halves)
        terms = Terms(*(self.weights[:, None] * x for x in own))
        return Point(params, terms, own.value, self.weights, *about, laws, parts)

    def _calls(
        self, shard: Shard, members: np.ndarray, laws: Laws, parts: Any, log_z: Any
    ) -> Iterator[tuple[np.ndarray, Call]]:
        """These groups of a shard, by the size of their blocks, with their numbers."""
        capacity, own = self._programs[shard.programs].capacity, shard.numbers[members]
        counts = laws.num_components[own]
        parts = np.broadcast_to(parts, self.num_groups)[own]
        for count, size in sorted({*zip(counts.tolist(), parts.tolist(), strict=True)}):
            alike = members[(counts == count) & (parts == size)]
            # Large blocks go in smaller calls, so that Ctrl-C never waits long.
            length = capacity // min(count * -(-size // 16), MAX_COMPONENTS)
            for rows in stretches(len(alike), length):
                shard.check_stop()
                numbers = shard.numbers[alike[rows]]
                components = trees.take_rows(laws.single, numbers)
                if count > 1:
                    components = trees.concatenate([laws.mixtures[x] for x in numbers])
                tile = shard.tile(trees.fill(alike[rows], capacity), shard.key)
                rough = log_z[tile.numbers].astype(self.model.dtype)
                sizes = map(np.int32, (len(rows), count, size))
                yield (
                    numbers,
                    Call(tile, trees.fill(components, capacity), rough, *sizes),
                )

    def _each(self, key: Array, work: Callable[[Shard], None], params: Any) -> None:
        # All the hosts must stop together.
        if self.shards.workers.gather(np.array([time.monotonic() > self.deadline]))[0]:
            raise TimeoutError
        self.tick()
        quiet = np.errstate(all="ignore")  # a wild step gives NaN, and is then refused
        shared = (params.astype(self.model.dtype),)
        self.shards.run(self.shards.tasks(key, quiet(work), shared), lambda _: None)
