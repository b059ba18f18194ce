"""Failure is never quiet: a status that is not OK always comes with NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxuis._blocks.records import Estimate, PyTree, Status
from jaxuis._jax import trees


def first_failure(*statuses: ArrayLike) -> Array:
    """The first of `statuses` that is not OK, or OK."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status == Status.OK, result, status)
    return jnp.asarray(result, jnp.int32)


def fails_if(condition: Array, status: Status) -> Array:
    """`status` where `condition` holds, and OK elsewhere."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def nan_unless_ok(tree: PyTree, status: Array) -> PyTree:
    """Turn floats into NaN on failure. A product, so that derivatives follow."""

    def spoil(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * jnp.where(status == Status.OK, 1, jnp.nan).astype(leaf.dtype)

    return jax.tree.map(spoil, tree)


def count_cost(num_blocks: Any, cost_per_block: float) -> Array:
    """Weight evaluations as a float: one large replicate can pass 2³¹."""
    return jnp.asarray(num_blocks, float) * float(cost_per_block)


def make_estimate(
    value: PyTree, cost: Array, meeting_time: ArrayLike, *statuses: ArrayLike
) -> Estimate:
    """An `Estimate` with the first failure among `statuses` and its own value's."""
    nonfinite = fails_if(~trees.all_finite(value), Status.NONFINITE_VALUE)
    status = first_failure(*statuses, nonfinite)
    return Estimate(nan_unless_ok(value, status), cost, jnp.int32(meeting_time), status)


def check_status(status: Array | int) -> None:
    """Raise with the cause and the cure, unless it is OK."""
    if failure := Status(int(status)):
        raise ValueError(f"{failure.name}: {failure.advice}")


def check_pilot(status: Array | int, *known: str) -> None:
    """Raise if a pilot failed. `known` are warnings that may explain why."""
    failure = Status(int(status))
    if failure != Status.OK:
        cause = f"The pilot failed with {failure.name}: {failure.advice}"
        raise ValueError(" ".join([cause, *known]))


def check_all_ok(statuses: ArrayLike) -> None:
    """Raise if any replicate failed, given the `Status` of each."""
    check_statuses(np.bincount(np.ravel(statuses)))


def check_statuses(counts: Any) -> None:
    """Raise if any replicate failed, given how many ended with each `Status`."""
    failures = {Status(code): int(n) for code, n in enumerate(counts) if code and n}
    if failures:
        causes = [
            f"  {n:,} with {status.name}: {status.advice}"
            for status, n in failures.items()
        ]
        raise ValueError(
            f"{sum(failures.values()):,} of {int(sum(counts)):,} replicates failed, "
            "and leaving them out would bias the rest.\n" + "\n".join(causes)
        )
