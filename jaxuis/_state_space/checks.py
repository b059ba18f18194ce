"""Say which of a model's laws looks up a covariate at a time that it does not have."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._state_space.lookups import overruns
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
    is_move = np.arange(series.length) > 0

    def find(use: AtTime, is_used: Any) -> np.ndarray:
        return overruns(use, state, series.length) * is_used

    if (found := find(transition, is_move)).any():
        raise IndexError(_out_of_range("transition", found))
    found = find(series.log_prob, series.has_any if series.is_known else True)
    if found.any() and series.is_known:
        raise IndexError(_out_of_range("observation", found))
    if found.any():  # those times may turn out to be gaps
        warnings.warn(_out_of_range("observation", found), stacklevel=4)
        series.is_invalid = found > 0
    is_guided = is_move & (series.has_all if series.is_known else True)
    if guide and (found := find(guide, is_guided)).any():
        warnings.warn(_out_of_range("guide", found), stacklevel=4)


def _out_of_range(name: str, too_short: np.ndarray) -> str:
    t = np.flatnonzero(too_short)[0]
    return (
        f"At t = {t}, {name} looks up an index that is out of range, on an axis of "
        f"length {too_short[t]}. JAX would quietly take another entry. t runs up to "
        f"{len(too_short) - 1}, and starts at 1 for a move: so index an array that has "
        "an entry for each move with t - 1."
    )
