"""A wave: the problems that one device works on at a time.

Compiled programs have fixed shapes. So the host hands them full rows of work, and
decides between calls which problems need more.
"""

import concurrent.futures
import dataclasses
import enum
import functools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block, PyTree
from jaxuis._jax import trees
from jaxuis._jax.keys import as_uniforms
from jaxuis._many import mixtures
from jaxuis._many.mixtures import SET_SIZE, Components
from jaxuis._many.targets import Targets, in_float64
from jaxuis.proposals._distributions.elliptical import AnyArray

MAX_COMPONENTS = 16  # every draw is weighed under each one


class Stream(enum.IntEnum):
    """What random numbers are for. Round r of adaptation has `ADAPT + r`."""

    PILOT = 0
    RUN = 1
    ACCEPT = 2
    ROUNDING = 3
    DITHER = 4
    ADAPT = 5


class Proposals(NamedTuple):
    """Those of some problems, on the host.

    Attributes:
        members: The problems' places in the wave.
        parts: With the leading axes (problem, component).
        origin: Typical sizes, which keep float32's digits: see `mixtures.weigh`.
    """

    members: np.ndarray
    parts: Components
    origin: tuple[np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls, wave: "Wave", members: np.ndarray, parts: Components, log_z: np.ndarray
    ) -> "Proposals":
        """Given a guess at log Z, and none at f."""
        zeros = np.zeros((len(members), wave.targets.num_values), wave.targets.dtype)
        return cls(members, parts, (log_z.astype(zeros.dtype), zeros, zeros + 1))

    @property
    def num_components(self) -> int:
        return self.parts.locs.shape[1]

    @property
    def block_size(self) -> int:
        return self.num_components * SET_SIZE


class Draws(NamedTuple):
    """Particles are on the last axis of each."""

    points: AnyArray
    log_densities: AnyArray
    values: AnyArray
    log_weights: AnyArray


@dataclasses.dataclass(eq=False)
class Wave:
    """Some problems, with their data on the device.

    Attributes:
        numbers: Their places among all the problems, which seed their draws.
        items: Their data on the host, padded to the targets' capacity.
        shared: What they all share.
        stop: Once it is set, the next call of the user's code raises.
        cost: Each one's weight evaluations so far.
    """

    targets: Targets
    key_words: np.ndarray
    numbers: np.ndarray
    items: PyTree
    shared: PyTree
    stop: threading.Event

    def __post_init__(self) -> None:
        self._table = jax.device_put(self.items)
        self.cost = np.zeros(len(self.numbers))

    def counters(
        self,
        members: np.ndarray,
        num_components: int,
        stream: int,
        replicates: np.ndarray,
        blocks: np.ndarray | int,
    ) -> np.ndarray:
        """What `mixtures.random_words` takes, of shape (4, block, component)."""
        counters = np.empty((4, len(members), num_components), np.uint32)
        counters[0] = self.numbers[members, None]
        first = (stream * MAX_COMPONENTS + num_components - 1) * MAX_COMPONENTS
        counters[1] = first + np.arange(num_components)
        counters[2] = replicates[:, None]
        counters[3] = np.reshape(blocks, (-1, 1))
        return counters

    def uniforms(
        self, members: np.ndarray, replicates: np.ndarray, count: int
    ) -> np.ndarray:
        """`count` for each replicate, on the host."""

        def call(_: int, members: np.ndarray, replicates: np.ndarray) -> Array:
            counters = self.counters(members, 1, Stream.DITHER, replicates, 0)
            return _uniforms(self.key_words, counters[..., 0], count)

        return self._in_calls(call, self.targets.num_sets, members, replicates)

    def sampler(
        self, proposals: Proposals, owners: np.ndarray, stream: int
    ) -> tuple[Components, Callable[..., tuple[Draws, Block]]]:
        """The components of one call, and `sample(replicates, blocks)`.

        That draws a block for each of `owners`, which are places in `proposals`.
        """
        targets, size = self.targets, proposals.num_components
        length = targets.num_sets // size
        members, parts, origin = trees.take_rows(proposals, trees.fill(owners, length))
        parts = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), parts)
        of_sets = np.repeat(members, size).astype(np.int32)
        count = np.int32(len(owners) * size)

        def sample(replicates: np.ndarray, blocks: np.ndarray) -> tuple[Draws, Block]:
            self._check_stop()
            np.add.at(self.cost, members[: len(owners)], float(size * SET_SIZE))
            counters = self.counters(
                members, size, stream, *trees.fill((replicates, blocks), length)
            )
            points = mixtures.draw(
                self.key_words, counters.reshape(4, -1), parts, targets.df
            )
            logs, values = targets.evaluate(
                self._table, self.shared, of_sets, points, count
            )
            log_weights, made = mixtures.weigh(
                parts, points, logs, values, origin, size, targets.df
            )
            return Draws(points, logs, values, log_weights), made

        return parts, sample

    def calls(
        self, proposals: Proposals, num_blocks: int, stream: int
    ) -> Iterator[tuple[int, Components, Draws]]:
        """This many blocks for each problem, in turn, with how many each call holds."""
        total = len(proposals.members) * num_blocks
        for flat in stretches(total, self.targets.num_sets // proposals.num_components):
            owners, blocks = np.divmod(flat, num_blocks)
            parts, sample = self.sampler(proposals, owners, stream)
            yield len(flat), parts, sample(np.zeros_like(blocks), blocks)[0]

    def survey(
        self, proposals: Proposals, num_blocks: int, stream: int
    ) -> Iterator[tuple[np.ndarray, Draws]]:
        """The same on the host, a few whole problems at a time, with their places."""
        size, held, done = proposals.num_components, [], 0
        for count, _, draws in self.calls(proposals, num_blocks, stream):
            held.append(trees.take(trees.to_host(draws), slice(count * size)))
            if sum(map(trees.length, held)) % (num_blocks * size) == 0:
                sets = trees.concatenate(held)
                whole = jax.tree.map(
                    lambda x: _side_by_side(x, num_blocks * size), sets
                )
                yield done + np.arange(trees.length(whole)), whole
                held, done = [], done + trees.length(whole)

    def at(
        self,
        members: np.ndarray,
        points: np.ndarray,
        is_wide: bool = False,
        shared: PyTree = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density and f at points of shape (problem, d, n).

        `shared`, if given, stands in for the wave's own.
        """
        shared = self.shared if shared is None else shared
        targets, (_, size, count) = self.targets, points.shape
        each = -(-count // SET_SIZE)
        filled = points[..., trees.fill(np.arange(count), each * SET_SIZE)]
        by_set = filled.reshape(-1, size, each, SET_SIZE).swapaxes(1, 2)
        sets = by_set.reshape(-1, size, SET_SIZE)
        with jax.enable_x64(is_wide or jax.enable_x64.value):
            program = targets.evaluate_wide if is_wide else targets.evaluate
            table = self._wide_table if is_wide else self._table
            shared = in_float64(shared) if is_wide else shared
            sets = sets.astype(float if is_wide else targets.dtype)
            found = self._in_calls(
                lambda count, *args: program(table, shared, *args, np.int32(count)),
                targets.num_sets,
                np.repeat(members, each).astype(np.int32),
                sets,
            )
        np.add.at(self.cost, members, float(count))
        return jax.tree.map(lambda x: _side_by_side(x, each)[..., :count], found)

    def search(
        self, program: Callable[..., PyTree], members: np.ndarray, *arrays: np.ndarray
    ) -> PyTree:
        """`targets.newton` or `targets.climb`, for any number of problems."""
        return self._in_calls(
            lambda _, *args: program(self._table, self.shared, *args),
            self.targets.search_size,
            members.astype(np.int32),
            *(array.astype(self.targets.dtype) for array in arrays),
        )

    @functools.cached_property
    def _wide_table(self) -> PyTree:
        return jax.device_put(in_float64(self.items))

    def _in_calls(
        self, call: Callable[..., PyTree], length: int, *arrays: np.ndarray
    ) -> PyTree:
        outputs = []
        for rows in stretches(len(arrays[0]), length):
            self._check_stop()
            found = call(len(rows), *trees.take_rows(arrays, trees.fill(rows, length)))
            outputs.append(trees.take(trees.to_host(found), slice(len(rows))))
        return trees.concatenate(outputs)

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise concurrent.futures.CancelledError


def stretches(count: int, length: int) -> Iterator[np.ndarray]:
    """The numbers below `count`, at most `length` at a time."""
    for start in range(0, count, length):
        yield np.arange(start, min(start + length, count))


@functools.partial(jax.jit, static_argnames="count")
def _uniforms(key_words: Array, counters: Array, count: int) -> Array:
    return as_uniforms(mixtures.random_words(key_words, counters, count), False).T


def _side_by_side(sets: np.ndarray, each: int) -> np.ndarray:
    """Every `each` sets as one, joined on the particles' axis."""
    count, *middle, size = sets.shape
    by_problem = sets.reshape(count // each, each, *middle, size)
    return np.moveaxis(by_problem, 1, -2).reshape(count // each, *middle, each * size)
