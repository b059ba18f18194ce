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
from jaxuis._many.posteriors import blank_out
from jaxuis._many.programs import Programs
from jaxuis._many.reading import Reading, check_integers, read_model
from jaxuis._many.shard import Shard, Trial
from jaxuis._many.tables import Source
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._runs.workers import Task, Workers
from jaxuis._summaries.posterior import QuantilesAndDraws, read_levels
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
    quantiles: Any = ()
    num_draws: int = 0

    def __post_init__(self) -> None:
        read_levels(self.quantiles)
        checks.check_count("num_draws", self.num_draws, minimum=0)

    def run(
        self,
        key: Array,
        model: Model,
        source: Source,
        chosen: np.ndarray | None = None,
        visit: Callable[[Shard, Trial], None] = lambda *_: None,
    ) -> Summaries:
        """`chosen` is the numbers of the problems to solve. The others keep zeros."""
        with jax.set_mesh(None):  # each shard stays on one device
            return self._run(key, model, source, chosen, visit)

    def _run(
        self,
        key: Array,
        model: Model,
        source: Source,
        chosen: np.ndarray | None,
        visit: Callable[[Shard, Trial], None],
    ) -> Summaries:
        key, reading = (
            checks.check_key(key),
            read_model(model, source, self.allow_missing),
        )
        groups, goal = reading.groups, self._goal(model, reading)
        sizes = len(groups), len(reading.is_event)
        table = Table.blank(*sizes)
        posterior = QuantilesAndDraws.blank(*sizes, goal.levels, self.num_draws)
        is_done = np.zeros(len(groups), bool)
        has_gaps = groups.have_any(groups.has_gap)
        overflows = check_integers(model, groups, ~has_gaps)

        def work(shard: Shard) -> int:
            found, own = shard.solve(model.start, goal, self.num_draws, visit)
            found.reasons[overflows[shard.numbers]] = Reason.ROUNDING
            found.reasons[has_gaps[shard.numbers]] = Reason.MISSING_DATA
            blank_out(own, found.reasons)
            trees.put_rows((table, posterior), shard.numbers, (found, own))
            is_done[shard.numbers] = True
            return len(shard.numbers)

        def summaries(table: Table, posterior: QuantilesAndDraws) -> Summaries:
            about = (
                "value" if model.f else "log Z",
                reading.warnings,
                groups.sorting.names,
                posterior if goal.levels or self.num_draws else None,
            )
            return Summaries(groups.labels, table, reading.layout, *about)

        try:
            shards = Shards(model, groups, self.fence, self.devices)
            total = len(groups if chosen is None else chosen)
            with progress_bar(total, self.progress, "problems") as advance:
                shards.run(shards.tasks(key, work, chosen=chosen), advance)
        except KeyboardInterrupt:
            partial = summaries(table, posterior)[is_done] if is_done.any() else None
            advice = "its `labels` say which problems those are"
            raise Interrupted(partial, None, advice) from None
        return summaries(*shards.workers.gather((table, posterior)))

    def _goal(self, model: Model, reading: Reading) -> Goal:
        checks.check_positive("max_cost", self.max_cost)
        if not model.f and (self.tolerance is None or np.ndim(self.tolerance)):
            raise ValueError(
                f"tolerance must be one number, but it is {self.tolerance}."
            )
        tolerance = np.full(len(reading.is_event), np.nan)
        if self.tolerance is not None:
            tolerance = flat_tolerance(self.tolerance, reading.layout)
        levels = read_levels(self.quantiles)
        return Goal(tolerance, reading.is_event, self.max_cost, levels=levels)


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
