"""Why one of many problems cannot be trusted."""

import enum
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxuis._jax.integers import INDEX_CURE
from jaxuis._summaries.text import name_labels


class Reason(enum.IntEnum):
    """The first fault that was found. Stored results hold these numbers."""

    NONE = 0
    MISSING_DATA = 1
    ROUNDING = 2
    NO_START = 3
    IMPROPER = 4
    MANY_MODES = 5
    INVALID_DENSITY = 6
    NONFINITE_F = 7
    POOR_WEIGHTS = 8
    HEAVY_TAIL = 9
    SLOW_CHAINS = 10
    OVER_BUDGET = 11
    UNSEEN_EVENT = 12
    IMPRECISE = 13
    BAD_INDEX = 14

    @property
    def label(self) -> str:
        """As it is shown: "missing data"."""
        return self.name.lower().replace("_", " ") if self else ""

    @property
    def advice(self) -> str:
        """The cause and the cure, in plain words."""
        return _ADVICE[self]


def first_of(*reasons: Any) -> Any:
    """For each problem, the first of these that is not `NONE`. In NumPy or JAX."""
    xp = reasons[0].__array_namespace__()
    return functools.reduce(lambda a, b: xp.where(a != 0, a, b), reasons).astype(
        "int32"
    )


def in_words(reasons: np.ndarray) -> Any:
    """The label of each."""
    return np.array([reason.label for reason in Reason], object)[reasons]


def describe(
    labels: np.ndarray, reasons: np.ndarray, advice: Mapping[Reason, str] | None = None
) -> list[str]:
    """A line for each kind of fault, with its first labels and its cure."""
    cures = {**_ADVICE, **(advice or {})}
    return [
        f'"{reason.label}" in {name_labels(labels, reasons == reason)}. {cures[reason]}'
        for reason in map(Reason, np.unique(reasons[reasons != Reason.NONE]))
    ]


_ALONE = "give the problem to proposals.fit or proposals.annealed, and then estimate"
_ADVICE = {
    Reason.NONE: "Nothing went wrong.",
    Reason.MISSING_DATA: (
        "A value in the data is NaN or masked. Leave out that row, since groups may be "
        "uneven. If log_likelihood deals with gaps itself, pass allow_missing=True."
    ),
    Reason.ROUNDING: (
        "Rounding, or an integer that wraps around, moves the answer by more than the "
        "precision that was asked for. Use float64: "
        'jax.config.update("jax_enable_x64", True). Or centre the data, drop large '
        "terms that cancel, and convert to floats any integers whose size or products "
        "outgrow their type."
    ),
    Reason.NO_START: (
        "The log density is not finite at initial_position, nor anywhere around it. "
        "Check that the data lie in the likelihood's support, or start elsewhere."
    ),
    Reason.IMPROPER: (
        "The density does not fall away in some direction, or has no peak to be found. "
        "The posterior may be improper, or a parameter not identified. Use a proper "
        f"prior. If it is one, try float64, or {_ALONE}."
    ),
    Reason.MANY_MODES: (
        "The search was still finding new modes when it ended, so the mean may be "
        f"biased. Remove the model's symmetries, or {_ALONE}."
    ),
    Reason.INVALID_DENSITY: (
        "The log density is NaN or +inf near the posterior. Make it -inf outside its "
        "support, or take a positive parameter on the log scale."
    ),
    Reason.NONFINITE_F: (
        "f is NaN or infinite where the posterior has mass. Make it finite there."
    ),
    Reason.POOR_WEIGHTS: (
        "The weights are too uneven, or have a heavy tail, so the interval cannot be "
        f"trusted. Reparametrise the model, or {_ALONE}."
    ),
    Reason.HEAVY_TAIL: (
        "The posterior, or f under it, has a tail that the draws do not reach, so the "
        "variance may be infinite. Check that the mean exists. Use a bounded f, or a "
        "prior with lighter tails."
    ),
    Reason.SLOW_CHAINS: (
        "The chains were slow to meet, because of large weights that the pilot missed. "
        f"Reparametrise the model, or {_ALONE}."
    ),
    Reason.OVER_BUDGET: (
        "The precision needs more than max_cost weight evaluations, so the run was "
        "brief. Raise max_cost or tolerance."
    ),
    Reason.UNSEEN_EVENT: (
        "An event in f had the same outcome at every particle. Unless it always has, "
        "the other is too rare for this run to see, and the standard error of 0 is "
        "wrong. Use estimate, with a mixture that has a component where it happens."
    ),
    Reason.IMPRECISE: (
        "The standard error missed its goal, because the pilot underestimated the "
        "variance. The mean is unbiased. Run the problem again with a new key and a "
        "smaller tolerance. A quantile is NaN if its level is too near to 0 or 1."
    ),
    Reason.BAD_INDEX: f"The model looks up an index that is out of range. {INDEX_CURE}",
}
