"""The quantiles and draws of a tile's problems, and what they add to the verdicts."""

import dataclasses

import numpy as np

from jaxuis._engine.draws import LARGEST_DISTANCE, Chain
from jaxuis._engine.knots import Chances, Knots
from jaxuis._engine.quantiles import invert
from jaxuis._summaries.posterior import QuantilesAndDraws
from jaxuis._summaries.reasons import Reason, first_of

# These faults leave the distribution function as it is. A Cauchy law has quantiles.
_HARMLESS = [
    *(Reason.NONE, Reason.HEAVY_TAIL, Reason.UNSEEN_EVENT),
    *(Reason.OVER_BUDGET, Reason.IMPRECISE),
]


def with_quantiles(
    found: QuantilesAndDraws, knots: Knots, chances: Chances, rounding: np.ndarray
) -> tuple[QuantilesAndDraws, np.ndarray]:
    """Also a reason for each problem. `rounding` is that of the means."""
    levels = np.array(found.levels)
    chances = chances._replace(mean=chances.mean + levels[:, None, None])
    quantiles = invert(levels, knots, chances)
    errors = np.hypot(quantiles.error, rounding[:, None])
    reasons = np.where(quantiles.is_precise.all(axis=(1, 2)), 0, Reason.IMPRECISE)
    return dataclasses.replace(found, quantiles=quantiles.value, errors=errors), reasons


def with_draws(
    found: QuantilesAndDraws, chains: Chain
) -> tuple[QuantilesAndDraws, np.ndarray]:
    """Also a reason for each problem."""
    draws, bound = chains
    reasons = first_of(
        np.isnan(bound) * Reason.INVALID_DENSITY,
        (bound > LARGEST_DISTANCE) * Reason.SLOW_CHAINS,
        ~np.isfinite(draws).all(axis=(1, 2)) * Reason.NONFINITE_F,
    )
    return dataclasses.replace(found, draws=draws, total_variation=bound), reasons


def is_spoiling(reasons: np.ndarray) -> np.ndarray:
    return ~np.isin(reasons, _HARMLESS)


def blank_out(found: QuantilesAndDraws, reasons: np.ndarray) -> None:
    """NaN for those that a fault may bias, so that no plot or file hides the fault."""
    for array in (found.quantiles, found.errors, found.draws, found.total_variation):
        array[is_spoiling(reasons)] = np.nan
