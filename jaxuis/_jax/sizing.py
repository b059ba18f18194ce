"""How many replicates to run side by side, for each back end."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxuis._jax.checks import check_count


class _Budget(NamedTuple):
    tile_bytes: int  # the largest array of a tile of blocks
    step_bytes: int  # array bytes whose work equals the fixed cost of a loop step
    chunk_bytes: int  # the largest array of a chunk, outside its tiles
    chunk_work: int  # the same with the tiles laid end to end: bounds a chunk's time
    max_chunk: int
    memory_bytes: int  # the largest array of the particles that are evaluated at once
    most_lanes: float  # over those that can be kept busy to the end


_LANE_BYTES = 512  # what a lane costs besides its arrays: moving its state, its keys

# The CPU's sizes suit its caches. An accelerator's are not measured: they aim to fill
# it.
_CPU = _Budget(2**22, 2**19, 2**23, 2**29, 2**17, 2**26, 2)
_ACCELERATOR = _Budget(2**28, 2**24, 2**29, 2**33, 2**20, 2**30, math.inf)

# Part of jit's cache key, so that an override is never lost to an older trace.
_lane_override = jax.make_user_context(default_value=None)


@contextlib.contextmanager
def lane_width(width: int) -> Iterator[None]:
    """Within this context, a vmapped loop steps `width` replicates at a time.

    The width changes the speed, never the results.

    Args:
        width: The replicates to step side by side.

    Examples:
        >>> problem = uis.examples.exponential(p=3)
        >>> def one(key):
        ...     return uis.coupling_uis(
        ...         key, problem.log_density, problem.proposal, num_particles=8
        ...     )
        >>> with uis.lane_width(32):
        ...     batch = uis.replicate(one, jax.random.key(0), 1000)
    """
    with _lane_override(check_count("width", width)):
        yield


def lane_override() -> int | None:
    return _lane_override.value


def num_lanes(size: int, item_bytes: int, mean_steps: float, tail: float) -> int:
    """Lanes for a loop over `size` replicates, with P(steps > t) about t^-`tail`.

    S steps in all, of which the slowest replicate needs T, take about
    (S / lanes + T) * (fixed cost + lanes * cost of a lane). The square root below
    minimises that. But on a CPU a narrow step has a smaller fixed cost too, as XLA then
    hands no work to other threads.
    """
    if _lane_override.value is not None:
        return min(size, _lane_override.value)
    budget, busy = _budget(), size * mean_steps / size ** (1 / tail)  # S / T
    best = math.sqrt(busy * budget.step_bytes / (item_bytes + _LANE_BYTES))
    best = min(best, budget.most_lanes * busy)
    return max(1, min(size, budget.tile_bytes // item_bytes, round(best)))


def head_start_pays(size: int, item_bytes: int) -> bool:
    """Whether to compile a second copy of the body, to run outside the lanes.

    In a large batch of costly steps the lanes are as fast, and compile in half the
    time.
    """
    budget = _budget()
    return (
        item_bytes < budget.step_bytes / 128
        or size * item_bytes < 8 * budget.tile_bytes
    )


def tile_size(size: int, item_bytes: int) -> int:
    """Items to a tile, so that a tile's arrays stay in cache."""
    return even_share(size, _budget().tile_bytes // item_bytes)


def problems_in_a_tile(count: int, problem_bytes: int) -> int:
    """No more than the job has, in few enough steps that similar jobs compile once."""
    needed = 4 ** math.ceil(math.log(max(count, 4), 4))
    return min(needed, _power_of_two(_budget().chunk_bytes // problem_bytes))


def items_in_a_step(count: int, item_bytes: int) -> int:
    """Enough to outweigh a loop step's fixed cost, but a small share of `count`."""
    most = _power_of_two(_budget().step_bytes // item_bytes)
    return min(most, _power_of_two(max(count // 8, 4)))


def fitting_in_memory(size: int, item_bytes: int) -> int:
    """How many of `size` particles to evaluate, or to hold, at once."""
    return even_share(size, _budget().memory_bytes // item_bytes)


def is_bulky(jaxpr: Jaxpr) -> bool:
    """Whether a batch of a thousand of these could outgrow the memory's budget."""
    size = footprint(jaxpr, [True] * (len(jaxpr.constvars) + len(jaxpr.invars)))
    return 1000 * size > _budget().memory_bytes


def largest_chunk(jaxpr: Jaxpr, batched: list[bool]) -> int:
    """Replicates to a chunk, for a replicate that runs `jaxpr`."""
    budget = _budget()
    return min(
        budget.chunk_bytes // footprint(jaxpr, batched, inside_tiles=False),
        budget.chunk_work // footprint(jaxpr, batched),
        budget.max_chunk,
    )


def doubled(count: int, factor: float) -> int:
    """`count`, doubled until it has grown by at least this factor."""
    return count * 2 ** math.ceil(math.log2(max(factor, 1)))


def even_share(size: int, limit: int) -> int:
    """The smallest share that covers `size` in as few rounds as `limit` allows."""
    rounds = -(-size // max(limit, 1))
    return -(-size // rounds)


def footprint(jaxpr: Jaxpr, batched: list[bool], inside_tiles: bool = True) -> int:
    """Bytes in the largest array that each replicate has to itself.

    Args:
        jaxpr: What one replicate runs.
        batched: Which of its constants and arguments differ between replicates,
            counted from the last.
        inside_tiles: Whether to count the parts that tile their own batch.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    own = {var for var, flag in zip(inputs[::-1], batched[::-1], strict=False) if flag}
    largest = 4
    for eqn in jaxpr.eqns:
        reads = [not isinstance(var, Literal) and var in own for var in eqn.invars]
        if not any(reads):
            continue
        own.update(eqn.outvars)
        largest = max([largest, *(_nbytes(var.aval) for var in eqn.outvars)])
        if inside_tiles or eqn.primitive.name != "custom_vmap_call":
            for inner in jaxprs_in_params(eqn.params):
                largest = max(largest, footprint(inner, reads, inside_tiles))
    return largest


def _power_of_two(limit: int) -> int:
    return 2 ** max(limit.bit_length() - 1, 0)


def _nbytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _budget() -> _Budget:
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
