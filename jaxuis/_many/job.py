"""Share the problems out in shards, and collect their answers."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine.plan import Goal
from jaxuis._inference.estimate import flat_tolerance
from jaxuis._jax import checks, trees
from jaxuis._many.groups import Groups
from jaxuis._many.model import Model
from jaxuis._many.programs import Programs
from jaxuis._many.reading import Reading, check_integers, read_model
from jaxuis._many.shard import Shard
from jaxuis._many.tables import Source
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._runs.workers import Task, Workers
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Summaries, Table

MAX_COST = 1e7  # for one problem: about a second, if it is small
# A shard has this many tiles, so that the few problems that try again fill their own.
_TILES = 64


@dataclasses.dataclass(frozen=True)
class Job:
    """The user's options, which `estimate_each` describes."""

    tolerance: PyTree
    max_cost: float = MAX_COST
    allow_missing: bool = False
    fence: bool | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def run(self, key: Array, model: Model, source: Source) -> Summaries:
        with jax.set_mesh(None):  # each shard stays on one device
            return self._run(key, model, source)

    def _run(self, key: Array, model: Model, source: Source) -> Summaries:
        key, reading = (
            checks.check_key(key),
            read_model(model, source, self.allow_missing),
        )
        groups, goal = reading.groups, self._goal(model, reading)
        table = Table.blank(len(groups), len(reading.is_event))
        is_done = np.zeros(len(groups), bool)
        has_gaps = groups.have_any(groups.has_gap)
        overflows = check_integers(model, groups, ~has_gaps)

        def work(shard: Shard) -> int:
            found = shard.solve(model.start, goal)
            found.reasons[overflows[shard.numbers]] = Reason.ROUNDING
            found.reasons[has_gaps[shard.numbers]] = Reason.MISSING_DATA
            trees.put_rows(table, shard.numbers, found)
            is_done[shard.numbers] = True
            return len(shard.numbers)

        def summaries(table: Table) -> Summaries:
            about = (
                "value" if model.f else "log Z",
                reading.warnings,
                groups.sorting.names,
            )
            return Summaries(groups.labels, table, reading.layout, *about)

        try:
            shards = Shards(model, groups, self.fence, self.devices)
            with progress_bar(len(groups), self.progress, "problems") as advance:
                shards.run(shards.tasks(key, work), advance)
        except KeyboardInterrupt:
            partial = summaries(table)[is_done] if is_done.any() else None
            advice = "its `labels` say which problems those are"
            raise Interrupted(partial, None, advice) from None
        return summaries(shards.workers.gather(table))

    def _goal(self, model: Model, reading: Reading) -> Goal:
        checks.check_positive("max_cost", self.max_cost)
        if not model.f and (self.tolerance is None or np.ndim(self.tolerance)):
            raise ValueError(
                f"tolerance must be one number, but it is {self.tolerance}."
            )
        tolerance = np.full(len(reading.is_event), np.nan)
        if self.tolerance is not None:
            tolerance = flat_tolerance(self.tolerance, reading.layout)
        return Goal(tolerance, reading.is_event, self.max_cost)


class Shards:
    """Even shares of the groups of each width, and the workers that take them."""

    def __init__(
        self,
        model: Model,
        groups: Groups,
        fence: bool | None,
        devices: Sequence[Any] | None,
        most_at_once: float = math.inf,
    ) -> None:
        self.model, self.groups, self.workers = model, groups, Workers(devices)
        self._widths = []
        for width, numbers in groups.by_width().items():
            count = self._share(numbers, most_at_once)
            programs = Programs(model, groups.example(width), count, fence)
            self._widths.append((programs, width, numbers))
        self.programs = [programs for programs, *_ in self._widths]

    def tasks(
        self,
        key: Array,
        work: Callable[[Shard], Any],
        shared: PyTree = None,
        chosen: np.ndarray | None = None,
    ) -> list[Task]:
        """`work` on each shard, whose data are laid out only when it begins.

        `chosen` is the numbers of the groups to take, if not all.
        """
        words, impl = trees.to_host(jax.random.key_data(key)), jax.random.key_impl(key)
        shared = self.model.shared if shared is None else shared

        def task(
            programs: Programs, width: int, numbers: np.ndarray, stop: threading.Event
        ) -> Any:
            own = jax.random.wrap_key_data(words, impl=impl)  # on this thread's device
            items = self.groups.padded(numbers, width)
            return work(Shard(programs, own, numbers, items, shared, stop))

        return [functools.partial(task, *share) for share in self._shares(chosen)]

    def run(self, tasks: list[Task], advance: Callable[[int], Any]) -> None:
        """Each task returns how many groups it finished, which goes to `advance`."""
        with contextlib.closing(self.workers.run(tasks)) as counts:
            for count in counts:
                advance(count)

    def _share(self, numbers: np.ndarray, most: float) -> int:
        """How many of these problems one worker could take at once."""
        return int(min(-(-len(numbers) // len(self.workers)), most))

    def _shares(
        self, chosen: np.ndarray | None
    ) -> Iterator[tuple[Programs, int, np.ndarray]]:
        for programs, width, numbers in self._widths:
            numbers = numbers if chosen is None else np.intersect1d(numbers, chosen)
            tiles = -(-len(numbers) // programs.tile_size)
            count = len(self.workers) * -(-tiles // (_TILES * len(self.workers)))
            for part in np.array_split(numbers, min(count, tiles)) if tiles else ():
                yield programs, width, part
