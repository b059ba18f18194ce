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
from jaxuis._many.job import Waves
from jaxuis._many.wave import Proposals, Wave
from jaxuis._mixed.differences import Stencil, Sums, Survey, survey
from jaxuis._mixed.fixed_draws import Evaluator
from jaxuis._mixed.model import ScoreModel
from jaxuis._summaries.summaries import Table


class Anchor(NamedTuple):
    """Proposals for some parameters. Each wave's are under its first group's number."""

    params: np.ndarray
    proposals: dict[int, list[Proposals]]
    centres: np.ndarray


class Goals(NamedTuple):
    """What to ask of each group's chains, with the score in these units."""

    each: Goal
    units: np.ndarray


@dataclasses.dataclass(eq=False)
class Surface:
    """`key` is the fixed draws'. `report` takes the size of each wave that ends."""

    model: ScoreModel
    waves: Waves
    key: Array
    report: Callable[[int], Any]

    def __post_init__(self) -> None:
        self.num_groups, self.size = len(self.waves.groups), len(self.model.start)
        self._evaluators = {x: Evaluator(x) for x in self.waves.programs}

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

        def work(wave: Wave) -> None:
            starts, goal = near.centres[wave.numbers], goals.each if goals else no_goal
            trials = wave.trials(starts, goal, is_quick=goals is None)
            _keep(found, wave, [trial.proposals() for trial in trials])

        self._run(self.key, work, self.model.at(params, goals.units if goals else None))
        return found

    def solve(self, key: Array, near: Anchor, goals: Goals) -> tuple[Table, Anchor]:
        """Each group's unbiased answers and verdict, and the proposals for them."""
        table = Table.blank(self.num_groups, len(goals.each.tolerance))
        found = Anchor(near.params, {}, near.centres.copy())

        def work(wave: Wave) -> None:
            proposals: list[Proposals] = []
            answers = wave.solve(near.centres[wave.numbers], goals.each, proposals)
            trees.put_rows(table, wave.numbers, answers)
            _keep(found, wave, proposals)

        self._run(key, work, self.model.at(near.params, goals.units))
        return self.waves.workers.gather(table), found

    def survey(self, anchor: Anchor, stencil: Stencil) -> Survey:
        """On the same random numbers at every call."""
        count, places = len(anchor.params), self.waves.firsts
        shapes = [(len(stencil.contrasts), 1 + count)] * 4
        shapes += [(count, count), (self.size, self.size)]
        found = Survey(
            Sums(*(np.zeros((len(places), *shape)) for shape in shapes)),
            np.zeros(self.num_groups, bool),
            np.zeros((self.num_groups, 2, self.size)),
        )

        shared = [self.model.at(anchor.params + x) for x in stencil.offsets]

        def work(wave: Wave) -> None:
            place, code = places.index(wave.numbers[0]), self._evaluators[wave.programs]
            for proposals in anchor.proposals[wave.numbers[0]]:
                # A larger block has the same number of particles in fewer blocks.
                blocks = max(stencil.num_blocks // proposals.components.loc.shape[1], 2)
                for own, points, log_q in code.draw(wave, proposals, blocks):
                    at = functools.partial(code.at, wave, own.members)
                    part = survey(
                        at, own, points, log_q, stencil, [wave.shared, *shared]
                    )
                    trees.put_rows(found[1:], wave.numbers[own.members], part[1:])
                    for total, more in zip(found.sums, part.sums, strict=True):
                        total[place] += more

        self._run(self.key, work, self.model.at(anchor.params))
        sums, *others = self.waves.workers.gather(found)
        return Survey(Sums(*(x.sum(axis=0) for x in sums)), *others)

    def _run(self, key: Array, work: Callable[[Wave], None], shared: PyTree) -> None:
        @np.errstate(all="ignore")  # a wild step gives NaN, and is then refused
        def counted(wave: Wave) -> int:
            work(wave)
            return len(wave.numbers)

        self.waves.run(self.waves.tasks(key, counted, shared), self.report)


def _keep(anchor: Anchor, wave: Wave, proposals: list[Proposals]) -> None:
    """Those with the same number of components are put together."""

    def size(some: Proposals) -> int:
        return some.components.loc.shape[1]

    joined = [trees.concatenate([*x]) for _, x in itertools.groupby(proposals, size)]
    anchor.proposals[wave.numbers[0]] = joined
    for some in joined:
        anchor.centres[wave.numbers[some.members]] = some.components.loc[:, 0]
