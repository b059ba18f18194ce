"""The log likelihood and its score near some parameters, summed over the groups.

On fixed draws they are smooth, so that their differences are precise, but they have the
bias of self-normalised importance sampling. From the chains they are unbiased.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._many import search
from jaxuis._many.job import Waves
from jaxuis._many.pilot import adapted
from jaxuis._many.procedure import Request, carry_out, make_plans
from jaxuis._many.wave import Proposals, Stream, Wave
from jaxuis._mixed.differences import Stencil, Sums, Survey, survey
from jaxuis._mixed.model import ScoreModel
from jaxuis._summaries.summaries import Table


class Anchor(NamedTuple):
    """Proposals for some parameters. Each wave's are under its first group's number."""

    params: np.ndarray
    proposals: dict[int, list[Proposals]]
    centres: np.ndarray


class Goals(NamedTuple):
    """What to ask of each group's chains, with the score in these units."""

    request: Request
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

    def first_anchor(self) -> Anchor:
        """One with no proposals yet."""
        return Anchor(
            self.model.params, {}, np.tile(self.model.start, (self.num_groups, 1))
        )

    def anchor(self, params: np.ndarray, near: Anchor, goals: Goals | None) -> Anchor:
        """A refined Laplace fit for each group; given goals, all that they call for."""
        found = Anchor(self.model.rounded(params), {}, near.centres.copy())

        def work(wave: Wave) -> None:
            starts = near.centres[wave.numbers]
            if goals is None:
                _keep(found, wave, [_refined(wave, starts)])
            else:
                plans, _ = make_plans(wave, goals.request._replace(start=starts))
                _keep(found, wave, [plan.proposals for plan in plans])

        self._run(self.key, work, self.model.at(params, goals.units if goals else None))
        return found

    def solve(self, key: Array, near: Anchor, goals: Goals) -> tuple[Table, Anchor]:
        """Each group's unbiased answers and verdict, and the proposals for them."""
        table = Table.blank(self.num_groups, len(goals.request.goal))
        found = Anchor(near.params, {}, near.centres.copy())

        def work(wave: Wave) -> None:
            own = goals.request._replace(start=near.centres[wave.numbers])
            plans, reasons = make_plans(wave, own)
            _keep(found, wave, [plan.proposals for plan in plans])
            trees.put_rows(table, wave.numbers, carry_out(wave, own, plans, reasons))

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
            place = places.index(wave.numbers[0])
            for proposals in anchor.proposals[wave.numbers[0]]:
                # A larger block has the same number of particles in fewer blocks.
                blocks = max(stencil.num_blocks // proposals.num_components, 2)
                for rows, draws in wave.survey(proposals, blocks, Stream.RUN):
                    own = trees.take(proposals, rows)
                    part = survey(wave, own, draws, stencil, shared)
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


def _refined(wave: Wave, starts: np.ndarray) -> Proposals:
    peaks, members = search.first_peaks(wave, starts), np.arange(len(starts))
    parts = jax.tree.map(lambda x: x.astype(starts.dtype), peaks.as_components)
    first = Proposals.of(wave, members, parts, peaks.log_masses)
    return adapted(wave, first, np.ones((len(members), 1), bool), num_rounds=1)


def _keep(anchor: Anchor, wave: Wave, proposals: list[Proposals]) -> None:
    anchor.proposals[wave.numbers[0]] = proposals
    for some in proposals:
        anchor.centres[wave.numbers[some.members]] = some.parts.locs[:, 0]
