"""The log likelihood and its score near some parameters, summed over the groups.

On fixed draws they are smooth, so that their differences are precise, but they have the
bias of self-normalised importance sampling. From the chains they are unbiased.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine.plan import Goal
from jaxuis._jax import trees
from jaxuis._many.job import Shards
from jaxuis._many.shard import Proposals, Shard
from jaxuis._mixed.differences import Stencil, Sums, Survey, survey
from jaxuis._mixed.fixed_draws import Evaluator
from jaxuis._mixed.model import ScoreModel
from jaxuis._summaries.summaries import Table


class Anchor(NamedTuple):
    """Proposals for some parameters, by the number of each shard's first group."""

    params: np.ndarray
    proposals: dict[int, list[Proposals]]
    centres: np.ndarray


class Goals(NamedTuple):
    """What to ask of each group's chains, with the score in these units."""

    each: Goal
    units: np.ndarray


@dataclasses.dataclass(eq=False)
class Objective:
    """`key` is the fixed draws'. `report` takes the size of each shard that ends."""

    model: ScoreModel
    shards: Shards
    key: Array
    report: Callable[[int], Any]

    def __post_init__(self) -> None:
        self.num_groups, self.size = len(self.shards.groups), len(self.model.start)
        self._evaluators = {x: Evaluator(x) for x in self.shards.programs}

    def first_anchor(self) -> Anchor:
        """One with no proposals yet."""
        return Anchor(
            self.model.params, {}, np.tile(self.model.start, (self.num_groups, 1))
        )

    def anchor(self, params: np.ndarray, near: Anchor, goals: Goals | None) -> Anchor:
        """A refined Laplace fit for each group; given goals, all that they call for."""
        found = Anchor(self.model.rounded(params), {}, near.centres.copy())
        width = self.size + len(params) + 1
        no_goal = Goal(np.full(width, np.inf), np.zeros(width, bool), np.inf)

        def work(shard: Shard) -> None:
            starts, goal = near.centres[shard.numbers], goals.each if goals else no_goal
            trials = shard.trials(starts, goal, is_quick=goals is None)
            _keep(found, shard, [trial.proposals() for trial in trials])

        self._run(self.key, work, self.model.at(params, goals.units if goals else None))
        return found

    def solve(self, key: Array, near: Anchor, goals: Goals) -> tuple[Table, Anchor]:
        """Each group's unbiased answers and verdict, and the proposals for them."""
        table = Table.blank(self.num_groups, len(goals.each.tolerance))
        found = Anchor(near.params, {}, near.centres.copy())

        def work(shard: Shard) -> None:
            proposals: list[Proposals] = []
            answers = shard.solve(near.centres[shard.numbers], goals.each, proposals)
            trees.put_rows(table, shard.numbers, answers)
            _keep(found, shard, proposals)

        self._run(key, work, self.model.at(near.params, goals.units))
        return self.shards.workers.gather(table), found

    def survey(self, anchor: Anchor, stencil: Stencil) -> Survey:
        """On the same random numbers at every call."""
        count, places = len(anchor.params), self.shards.firsts
        shapes = [(len(stencil.contrasts), 1 + count)] * 4
        shapes += [(count, count), (self.size, self.size)]
        found = Survey(
            Sums(*(np.zeros((len(places), *shape)) for shape in shapes)),
            np.zeros(self.num_groups, bool),
            np.zeros((self.num_groups, 2, self.size)),
        )

        shared = [self.model.at(anchor.params + x) for x in stencil.offsets]

        def work(shard: Shard) -> None:
            place, code = (
                places.index(shard.numbers[0]),
                self._evaluators[shard.programs],
            )
            for proposals in anchor.proposals[shard.numbers[0]]:
                # A larger block has the same number of particles in fewer blocks.
                blocks = max(stencil.num_blocks // proposals.components.loc.shape[1], 2)
                for own, points, log_q in code.draw(shard, proposals, blocks):
                    at = functools.partial(code.at, shard, own.members)
                    part = survey(
                        at, own, points, log_q, stencil, [shard.shared, *shared]
                    )
                    trees.put_rows(found[1:], shard.numbers[own.members], part[1:])
                    for total, more in zip(found.sums, part.sums, strict=True):
                        total[place] += more

        self._run(self.key, work, self.model.at(anchor.params))
        sums, *others = self.shards.workers.gather(found)
        return Survey(Sums(*(x.sum(axis=0) for x in sums)), *others)

    def _run(self, key: Array, work: Callable[[Shard], None], shared: PyTree) -> None:
        @np.errstate(all="ignore")  # a wild step gives NaN, and is then refused
        def counted(shard: Shard) -> int:
            work(shard)
            return len(shard.numbers)

        self.shards.run(self.shards.tasks(key, counted, shared), self.report)


def _keep(anchor: Anchor, shard: Shard, proposals: list[Proposals]) -> None:
    """Those with the same number of components are put together."""

    def size(some: Proposals) -> int:
        return some.components.loc.shape[1]

    joined = [trees.concatenate([*x]) for _, x in itertools.groupby(proposals, size)]
    anchor.proposals[shard.numbers[0]] = joined
    for some in joined:
        anchor.centres[shard.numbers[some.members]] = some.components.loc[:, 0]
