"""The log likelihood and its score, summed over the groups.

On fixed draws they are smooth, so that their differences are precise, but they have the
bias of self-normalised importance sampling. From the chains they are unbiased.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxuis._engine.plan import Goal
from jaxuis._jax import trees
from jaxuis._jax.sizing import doubled
from jaxuis._many.job import Shards
from jaxuis._many.shard import Shard, stretches
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.programs import NUM_REPLICATES, Call, FitPrograms, Survey
from jaxuis._summaries.summaries import Table
from jaxuis.proposals._distributions.component import Component

# A law has lost its posterior if its efficiency falls to this share of what it was.
_LOST = 0.4
# A mixture is chosen as if a mean were to be worth so many exact draws, in a run with
# this share of the usual replicates.
_EXACT_DRAWS, _SHARE = 2500, 0.25


class Laws(NamedTuple):
    """The groups' proposals. Fixed draws take a mixture only for several modes.

    Attributes:
        single: One law for each group, which follows its posterior.
        num_components: What the engine chose, and so what the chains take.
        mixtures: Those of this host's groups that have several, by their numbers.
    """

    single: Component
    num_components: np.ndarray
    has_modes: np.ndarray
    mixtures: dict[int, Component]

    def for_fixed_draws(self) -> "Laws":
        return self._replace(
            num_components=np.where(self.has_modes, self.num_components, 1)
        )


class Terms(NamedTuple):
    """A row for each group, of its log Ẑ and then its score. Or differences of those.

    Attributes:
        noise: Half the gap between the two halves of the draws.
        bias: Their mean, less the value.
    """

    value: np.ndarray
    noise: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, halves: np.ndarray) -> "Terms":
        shares = special.softmax(halves[..., :1], axis=1)
        value = np.sum(shares * halves, axis=1)
        value[:, 0] = np.logaddexp(*halves[..., 0].T) - np.log(2)
        # A half with no weight says nothing of the noise.
        one, other = np.where(shares > 0, halves, value[:, None]).swapaxes(0, 1)
        return cls(value, (one - other) / 2, (one + other) / 2 - value)

    def total(self, basis: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The sum over the groups, and its error; with the score along some columns."""
        value, noise, bias = self.value.sum(axis=0), self.noise, self.bias.sum(axis=0)
        if basis is not None:
            value, noise, bias = (
                np.concatenate([x[..., :1], x[..., 1:] @ basis], -1)
                for x in (value, noise, bias)
            )
        return value, np.sqrt(np.sum(noise**2, axis=0) + bias**2)


def contrast(*pairs: tuple[float, "Point"]) -> Terms:
    """A weighted sum of some points' terms."""
    each = ([weight * x for x in point.terms] for weight, point in pairs)
    return Terms(*map(sum, zip(*each, strict=True)))  # type: ignore[arg-type]


class Point(NamedTuple):
    """The groups at some parameters, on fixed draws.

    Attributes:
        moments: The mean and the standard deviation of each group's x.
        efficiency: Each one's effective sample size, for each draw.
        num_parts: The parts in each half of the draws, from each component.
    """

    params: np.ndarray
    terms: Terms
    moments: np.ndarray
    efficiency: np.ndarray
    has_edge: np.ndarray
    laws: Laws
    num_parts: int

    @property
    def log_likelihood(self) -> float:
        return self.terms.value[:, 0].sum()

    @property
    def score(self) -> np.ndarray:
        return self.terms.value[:, 1:].sum(axis=0)

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.terms.value).all(axis=1)


class Checked(NamedTuple):
    """What the engine found of each group. `rounding` is that of its log Z."""

    laws: Laws
    reasons: np.ndarray
    rounding: np.ndarray
    is_swamped: np.ndarray
    cost: np.ndarray


@dataclasses.dataclass(eq=False)
class Objective:
    """`key` is the fixed draws'. `tick` is called before each pass over the groups.

    Past `deadline`, on the clock of `time.monotonic`, a pass raises `TimeoutError`.
    """

    model: MixedModel
    shards: Shards
    key: Array
    tick: Callable[[], Any] = lambda: None
    deadline: float = np.inf

    def __post_init__(self) -> None:
        self.num_groups, self.size = len(self.shards.groups), len(self.model.start)
        self._programs = {x: FitPrograms(x) for x in self.shards.programs}
        self.least_parts = doubled(1, self.size / 4)  # as moments take draws to match
        width = self.size + 1
        no_events = np.zeros(width, bool)
        self._goal = Goal(
            np.full(width, np.nan), no_events, np.inf, _EXACT_DRAWS, _SHARE, False
        )

    def first_point(self) -> Point:
        size, count, dtype = self.size, self.num_groups, self.model.dtype
        units = np.tile(np.eye(size, dtype=dtype), (count, 1, 1))
        ones = np.ones(count, dtype)
        first = Component(
            np.tile(self.model.start, (count, 1)), units, units, 0 * ones, ones
        )
        laws, params = Laws(first, np.ones(count, int), ones < 0, {}), self.model.params

        def compile_ahead(shard: Shard) -> None:
            shard.search_ahead()
            programs, members = self._programs[shard.programs], np.zeros(1, int)
            ((_, call),) = self._calls(shard, members, laws, 1, ones)
            programs.survey(call, call.log_z > 0, np.int32(0), ahead=True)
            shard.prepare_ahead(self._goal)
            programs.run(call, np.eye(len(params), dtype=dtype), np.True_, ahead=True)

        self._each(self.key, compile_ahead, params)
        return self._survey(params, laws, self.least_parts, ones > 0, None)

    def at(
        self,
        params: np.ndarray,
        near: Point,
        num_parts: int = 0,
        is_smooth: bool = False,
    ) -> Point:
        """On the same random numbers at every call, with laws that follow from `near`.

        With `is_smooth`, a law stays still if its draws could cross an edge.
        """
        is_moving = ~(near.laws.has_modes | is_smooth & near.has_edge)
        return self._survey(
            params, near.laws, num_parts or near.num_parts, is_moving, near.efficiency
        )

    def check(self, point: Point) -> Checked:
        """The engine's whole search, its mixtures, and its verdicts."""
        count, counts, mixtures = self.num_groups, np.zeros(self.num_groups, int), {}
        first, has_modes = jax.tree.map(
            np.zeros_like, (point.laws.single, point.has_edge)
        )
        found = (
            np.zeros(count, np.uint8),
            np.zeros(count),
            np.zeros(count, bool),
            np.zeros(count),
        )

        def work(shard: Shard) -> None:
            for trial in shard.trials(point.laws.single.loc[shard.numbers], self._goal):
                members, components = trial.proposals()
                numbers, rounding = shard.numbers[members], shard.rounding(trial, None)
                reasons = trial.fetch(trial.prepared.plan.reason)
                errors = rounding.error[:, -1], rounding.is_swamped[:, 0]
                trees.put_rows(found, numbers, (reasons, *errors, shard.cost[members]))
                trees.put_rows(first, numbers, trees.take(components, np.s_[:, 0]))
                has_modes[numbers] = trial.fetch(trial.prepared.num_modes) > 1
                counts[numbers] = size = components.loc.shape[1]
                for i, number in enumerate(numbers if size > 1 else ()):
                    mixtures[number] = trees.take(components, i)

        self._each(self.key, work, point.params)
        first, counts, has_modes, found = self.shards.workers.gather(
            (first, counts, has_modes, found)
        )
        return Checked(Laws(first, counts, has_modes, mixtures), *found)

    def unbiased(
        self, key: Array, point: Point, num_parts: np.ndarray, units: np.ndarray | None
    ) -> Table:
        """Each group's mean of x, then `units @ score`, and then log Z.

        With no `units`, only log Z is computed, which is several times quicker.
        """
        count, dtype = len(point.params), self.model.dtype
        table = Table.blank(self.num_groups, self.size + count + 1)
        log_z = point.terms.value[:, 0].astype(dtype)
        matrix = (np.eye(count) if units is None else units).astype(dtype)

        def work(shard: Shard) -> None:
            run, members = (
                self._programs[shard.programs].run,
                np.arange(len(shard.numbers)),
            )
            for numbers, call in self._calls(
                shard, members, point.laws, num_parts, log_z
            ):
                runs = jax.device_get(run(call, matrix, np.bool_(units is not None)))
                runs = trees.take(runs, slice(len(numbers)))
                answers = runs.mean, runs.standard_error, runs.deviation
                rows = Table(*answers, runs.reason, NUM_REPLICATES, runs.cost)
                trees.put_rows(table, numbers, rows)
                table.mean[numbers, : self.size] += call.components.loc[
                    :: call.num_components
                ][: len(numbers)]
                table.mean[numbers, -1] += log_z[numbers]

        self._each(key, work, point.params)
        return self.shards.workers.gather(table)

    def _survey(
        self,
        params: np.ndarray,
        laws: Laws,
        num_parts: int,
        is_moving: np.ndarray,
        efficiency: np.ndarray | None,
    ) -> Point:
        count, dtype = self.num_groups, self.model.dtype
        params, laws = (
            params.astype(dtype).astype(float),
            laws._replace(single=jax.tree.map(np.copy, laws.single)),
        )
        shapes = (count, 2, 1 + len(params)), (count, 2, self.size), count
        found = Survey._make(
            [
                *map(np.zeros, shapes),
                np.zeros(count, bool),
                jax.tree.map(np.zeros_like, laws.single),
            ]
        )

        def measure(shard: Shard, members: np.ndarray) -> None:
            survey, started = self._programs[shard.programs].survey, []
            for numbers, call in self._calls(
                shard, members, laws.for_fixed_draws(), num_parts, found.efficiency
            ):
                moves = is_moving[call.tile.numbers]
                started.append(
                    (numbers, survey(call, moves, np.int32(not moves.any())))
                )
            for numbers, rows in jax.device_get(started):
                trees.put_rows(found, numbers, trees.take(rows, slice(len(numbers))))

        def work(shard: Shard) -> None:
            numbers, members = shard.numbers, np.arange(len(shard.numbers))
            if efficiency is not None:
                measure(shard, members)
                is_lost = ~(found.efficiency[numbers] > _LOST * efficiency[numbers])
                members = members[is_lost & is_moving[numbers]]
            if members.size:
                modes = shard.first_modes(members, laws.single.loc[numbers[members]])
                trees.put_rows(laws.single, numbers[members], modes)
                measure(shard, members)

        self._each(self.key, work, params)
        halves, moments, efficiency, has_edge, first = self.shards.workers.gather(found)
        laws = laws._replace(single=first)
        return Point(
            params,
            Terms.of(halves),
            moments,
            np.nan_to_num(efficiency),
            has_edge,
            laws,
            num_parts,
        )

    def _calls(
        self,
        shard: Shard,
        members: np.ndarray,
        laws: Laws,
        num_parts: Any,
        log_z: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, Call]]:
        """These groups of a shard, by the size of their blocks, with their numbers."""
        capacity, own = self._programs[shard.programs].capacity, shard.numbers[members]
        counts = laws.num_components[own]
        parts = np.broadcast_to(num_parts, self.num_groups)[own]
        for count, size in sorted({*zip(counts.tolist(), parts.tolist(), strict=True)}):
            alike = members[(counts == count) & (parts == size)]
            # Large blocks go in smaller calls, so that Ctrl-C never waits long.
            for rows in stretches(
                len(alike), capacity // min(count * -(-size // 16), 16)
            ):
                shard.check_stop()
                numbers = shard.numbers[alike[rows]]
                components = trees.take_rows(laws.single, numbers)
                if count > 1:
                    components = trees.concatenate([laws.mixtures[x] for x in numbers])
                tile = shard.tile(trees.fill(alike[rows], capacity), shard.key)
                rough = log_z[tile.numbers].astype(self.model.dtype)
                sizes = np.int32([len(rows), count, size])
                yield (
                    numbers,
                    Call(tile, trees.fill(components, capacity), rough, *sizes),
                )

    def _each(
        self, key: Array, work: Callable[[Shard], None], params: np.ndarray
    ) -> None:
        # All the hosts must stop together.
        if self.shards.workers.gather(np.array([time.monotonic() > self.deadline]))[0]:
            raise TimeoutError
        self.tick()
        quiet = np.errstate(all="ignore")  # a wild step gives NaN, and is then refused
        shared = (params.astype(self.model.dtype),)
        self.shards.run(self.shards.tasks(key, quiet(work), shared), lambda _: None)
