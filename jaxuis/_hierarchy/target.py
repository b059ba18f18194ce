"""The posterior density of the shared parameters, as an unbiased estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.weights import invalid_as_empty
from jaxuis._hierarchy.program import BATCH, Call, Effort, Integrals, integrals
from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import fingerprint, threaded_program
from jaxuis._jax.layout import Layout
from jaxuis._many.job import Shards
from jaxuis._many.model import Model
from jaxuis._many.programs import MAX_COMPONENTS, Programs
from jaxuis._many.shard import Shard, stretches
from jaxuis._mixed.point import Laws
from jaxuis.proposals._distributions.component import Component

_GROUPS_IN_A_CALL = 32


class Weighed(NamedTuple):
    """A batch of values of the parameters.

    Attributes:
        log_prior: The log of the hyperprior at each.
        values: What is reported of each, as rows.
    """

    log_prior: np.ndarray
    values: np.ndarray
    groups: Integrals

    def log_density(self, left_out: int | None = None) -> np.ndarray:
        logs = self.groups.log_z
        logs = logs if left_out is None else np.delete(logs, left_out, axis=0)
        return invalid_as_empty(self.log_prior + logs.sum(axis=0, dtype=float))

    def having(self, log_z: np.ndarray) -> "Weighed":
        return self._replace(groups=self.groups._replace(log_z=log_z))

    def without_each(self) -> np.ndarray:
        """The same, with a row for each group that is left out."""
        is_empty = ~np.isfinite(self.groups.log_z)
        logs = np.where(is_empty, 0, self.groups.log_z)
        rest = invalid_as_empty(self.log_prior + logs.sum(axis=0, dtype=float)) - logs
        return np.where(is_empty.sum(axis=0) > is_empty, -np.inf, rest)


class Compiled:
    """The program for the groups of each width. `reported` has f for each group."""

    def __init__(self, shards: Shards, reported: Model) -> None:
        self.shards, example = shards, shards.programs[0].example
        self.layout = Layout.of(hoist(reported.value, example).output_types())
        self.run = {x: self._program(x, reported) for x in shards.programs}

    def _program(self, programs: Programs, reported: Model) -> Callable[..., Integrals]:
        both = hoist(reported, programs.example)
        self.width = both.output_types()[1].size
        own = programs.identity, fingerprint(Closure.__call__, both, programs.example)
        code, identity = (programs.code.log_density, both), own if all(own) else None
        return threaded_program(integrals, code, programs.form, identity=identity)


@dataclasses.dataclass(eq=False)
class Target:
    """Passes over the groups.

    Attributes:
        of_params: Gives the log hyperprior, and the values to report, for rows.
        home: The parameters at which the groups' `laws` were fitted.
        centres: Rough values of what is reported of each group.
        tick: Called before each pass.
        num_passes: So far. Each has random numbers of its own.
    """

    key: Array
    compiled: Compiled
    of_params: Callable[[np.ndarray], Any]
    home: np.ndarray
    laws: Laws
    tick: Callable[[], Any]
    num_passes: int = 0

    def __post_init__(self) -> None:
        shape = len(self.laws.num_components), self.compiled.width
        self.centres = np.zeros(shape, self.laws.single.loc.dtype)

    def least_effort(self) -> Effort:
        """One step and one part."""
        count, size = self.laws.single.loc.shape
        trend = np.zeros((count, size, len(self.home)), self.centres.dtype)
        return Effort(np.ones(count, int), np.ones(count, int), trend)

    def compile_ahead(self) -> None:
        self.at(np.tile(self.home[:, None], BATCH), self.least_effort(), ahead=True)

    def recentre(self, weighed: Weighed) -> None:
        """Move `centres` to the groups' means at the best of these parameters."""
        means = weighed.groups.first[..., weighed.log_density().argmax()]
        self.centres = self.centres + np.nan_to_num(means, posinf=0, neginf=0)

    def at(
        self,
        params: np.ndarray,
        effort: Effort,
        ahead: bool = False,
        is_fresh: bool = True,
    ) -> Weighed:
        """For parameters as columns. With `ahead`, it only begins to compile.

        A pass that is not fresh has the random numbers of the last one.
        """
        self.tick()
        self.num_passes += is_fresh
        shards, dtype = self.compiled.shards, self.centres.dtype
        regression = _regression(np.nan_to_num(params - self.home[:, None]))
        params, regression = params.astype(dtype), regression.astype(dtype)
        found = Integrals.zeros(self.centres, effort.trend)

        def work(shard: Shard) -> None:
            run, last = self.compiled.run[shard.programs], None
            for members in stretches(len(shard.numbers), _GROUPS_IN_A_CALL):
                shard.check_stop()
                call = self._call(shard, members, effort)
                result = run(call, params, regression, ahead=ahead)
                if ahead:
                    return
                # One call runs while the last one's result is fetched.
                store(last)
                last = shard.numbers[members], result
            store(last)

        def store(pair: Any) -> None:
            if pair:
                rows = trees.take(jax.device_get(pair[1]), slice(len(pair[0])))
                trees.put_rows(found, pair[0], rows)

        key = jax.random.fold_in(self.key, self.num_passes)
        shards.run(shards.tasks(key, work, (self.home.astype(dtype),)), lambda _: None)
        log_prior, values = self.of_params(params.T)
        parts = (x.astype(float) for x in (log_prior, values))
        return Weighed(*parts, shards.workers.gather(found))  # type: ignore[call-arg]

    def _call(self, shard: Shard, members: np.ndarray, effort: Effort) -> Call:
        tile = shard.tile(trees.fill(members, _GROUPS_IN_A_CALL), shard.key)
        counts = self.laws.num_components[tile.numbers]
        places = np.repeat(tile.numbers[:, None], MAX_COMPONENTS, axis=1)
        components: Component = trees.take(self.laws.single, places)
        for i in np.flatnonzero(counts > 1):
            own = self.laws.mixtures[int(tile.numbers[i])]
            trees.put_rows(components, np.s_[i, : counts[i]], own)
        steps, parts, trend = trees.take(effort, tile.numbers)
        effort = Effort(steps.astype(np.int32), parts.astype(np.int32), trend)
        given = counts.astype(np.int32), effort, self.centres[tile.numbers]
        return Call(tile, components, *given, np.int32(len(members)))


def _regression(offsets: np.ndarray) -> np.ndarray:
    """Least squares on the nearer half, as Newton's method may fail further out."""
    leverages = np.sum(np.linalg.pinv(offsets).T * offsets, axis=0)
    return np.linalg.pinv(offsets * (leverages <= np.median(leverages)))
