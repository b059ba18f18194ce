"""Say which of a model's laws looks up a covariate at a time that it does not have."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import integers
from jaxuis._jax.closures import Closure, hoist
from jaxuis._state_space.observations import Series

AtTime = Callable[[PyTree, Array], Any]


def check_lookups(
    state: PyTree, series: Series, transition: AtTime, guide: AtTime | None
) -> None:
    """Raise where the answer would be wrong, and warn where that is not sure.

    Args:
        state: The type of one.
        series: If its gaps are traced, it is told at which times it must fail.
        transition: Makes every use of the law of a move.
        guide: The same for the guide, which can only cost precision.
    """
    times = np.arange(series.length, dtype=np.int32)

    def find(name: str, use: AtTime, is_used: Any) -> tuple[np.ndarray, str]:
        """The times at which it does, and a message about the first."""
        traced = hoist(use, state, times[0])
        lookups, overflows = integers.outside_transformations(
            _faults, traced, state, times
        )
        if (overflows.is_faulty & is_used).any():
            warnings.warn(f"In {name}: {integers.OVERFLOW}", stacklevel=5)
        t = int(np.argmax(is_faulty := lookups.is_faulty & is_used))
        return is_faulty, bool(is_faulty[t]) * (
            f"At t = {t}, {name} looks up {lookups.describe(t)}. t runs up to "
            f"{times[-1]}, and starts at 1 for a move: so index an array that has an "
            f"entry for each move with t - 1. {integers.INDEX_CURE}"
        )

    if message := find("transition", transition, times > 0)[1]:
        raise IndexError(message)
    is_seen = series.has_any if series.is_known else True
    is_faulty, message = find("observation", series.log_prob, is_seen)
    if message and series.is_known:
        raise IndexError(message)
    if message:  # those times may turn out to be gaps
        warnings.warn(message, stacklevel=4)
        series.is_invalid = is_faulty
    is_guided = (times > 0) & (series.has_all if series.is_known else True)
    if guide and (message := find("guide", guide, is_guided)[1]):
        warnings.warn(message, stacklevel=4)


def _faults(traced: Closure, state: PyTree, times: np.ndarray) -> Any:
    probes = integers.around(jax.tree.map(integers.typical, state))
    return integers.IntegerCheck(traced, probes, times[0], len(times))(times)
