"""Share the problems out in waves, and collect their answers."""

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
from jaxuis._many.tables import Source
from jaxuis._many.wave import Wave
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._runs.workers import Task, Workers
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Summaries, Table

MAX_COST = 1e7  # for one problem: about a second, if it is small
_TILES = (
    64  # in a wave, so that the few problems that try again fill tiles of their own
)


@dataclasses.dataclass(frozen=True)
class Job:
    """The user's options, which `estimate_each` describes."""

    tolerance: PyTree
    max_cost: float = MAX_COST
    allow_missing: bool = False
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def run(self, key: Array, model: Model, source: Source) -> Summaries:
        with jax.set_mesh(None):  # each wave stays on one device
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

        def work(wave: Wave) -> int:
            found = wave.solve(model.start, goal)
            found.reasons[overflows[wave.numbers]] = Reason.ROUNDING
            found.reasons[has_gaps[wave.numbers]] = Reason.MISSING_DATA
            trees.put_rows(table, wave.numbers, found)
            is_done[wave.numbers] = True
            return len(wave.numbers)

        def summaries(table: Table) -> Summaries:
            about = (
                "value" if model.f else "log Z",
                reading.warnings,
                groups.sorting.names,
            )
            return Summaries(groups.labels, table, reading.layout, *about)

        try:
            waves = Waves(model, groups, self.devices)
            with progress_bar(len(groups), self.progress, "problems") as advance:
                waves.run(waves.tasks(key, work), advance)
        except KeyboardInterrupt:
            partial = summaries(table)[is_done] if is_done.any() else None
            advice = "its `labels` say which problems those are"
            raise Interrupted(partial, None, advice) from None
        return summaries(waves.workers.gather(table))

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


class Waves:
    """Even shares of the groups of each width, and the workers that take them.

    Attributes:
        firsts: The number of each wave's first group.
    """

    def __init__(
        self,
        model: Model,
        groups: Groups,
        devices: Sequence[Any] | None,
        most_at_once: float = math.inf,
    ) -> None:
        self.model, self.groups, self.workers = model, groups, Workers(devices)
        self._widths = [
            (
                Programs(
                    model, groups.example(width), self._share(numbers, most_at_once)
                ),
                width,
                numbers,
            )
            for width, numbers in groups.by_width().items()
        ]
        self.programs = [programs for programs, *_ in self._widths]
        self.firsts = [numbers[0] for *_, numbers in self._shares(None)]

    def tasks(
        self,
        key: Array,
        work: Callable[[Wave], Any],
        shared: PyTree = None,
        chosen: np.ndarray | None = None,
    ) -> list[Task]:
        """`work` on each wave, whose data are laid out only when it begins.

        `chosen` is the numbers of the groups to take, if not all.
        """
        words, impl = trees.to_host(jax.random.key_data(key)), jax.random.key_impl(key)
        shared = self.model.shared if shared is None else shared

        def task(
            programs: Programs, width: int, numbers: np.ndarray, stop: threading.Event
        ) -> Any:
            own = jax.random.wrap_key_data(words, impl=impl)  # on this thread's device
            items = self.groups.padded(numbers, width)
            return work(Wave(programs, own, numbers, items, shared, stop))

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
