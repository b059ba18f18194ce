"""Unbiased totals over the groups, with blocks as large as each group needs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._engine.mixtures import MOST_PARTS, PART_SIZE
from jaxuis._engine.plan import TYPICAL_BLOCKS
from jaxuis._mixed.objective import Objective, Point
from jaxuis._mixed.programs import NUM_REPLICATES
from jaxuis._summaries.summaries import Table

_LEAST_PARTS = 2  # a group's posterior mean then rests on over 4,000 draws
_AIM = 0.75  # the share of the allowed variance that a run is sized for
_MAX_GROWTH = 16  # of a block, from one run to the next
_MAX_RUNS = 5  # this only bounds the time


class Sizes(NamedTuple):
    """Each group's sets in a block, and the variances of its answers with those."""

    num_parts: np.ndarray
    variances: np.ndarray


def guess_sizes(point: Point, units: np.ndarray) -> Sizes:
    """From the halves of the fixed draws, for `units @ score` and then log Z."""
    noise = point.terms.noise
    variances = np.column_stack([noise[:, 1:] @ units.T, noise[:, 0]]) ** 2
    # One pair of halves says little about a group, so all of them vote.
    variances = (variances + variances.mean(axis=0)) / (2 * NUM_REPLICATES)
    return Sizes(np.full(len(noise), point.num_parts), variances)


def run_to_goal(
    key: Array,
    objective: Objective,
    point: Point,
    sizes: Sizes,
    units: np.ndarray | None,
    goals: np.ndarray,
    max_cost: float,
) -> tuple[Table, Sizes]:
    """Runs on fresh draws, each sized by the last, until the totals have these errors."""
    per_part = NUM_REPLICATES * TYPICAL_BLOCKS * PART_SIZE
    components = point.laws.num_components
    affordable = np.clip(max_cost / (per_part * components), 1, MOST_PARTS)
    most, spent = 2 ** np.floor(np.log2(affordable)), 0
    for number in range(_MAX_RUNS):
        least = np.minimum(sizes.num_parts if number else _LEAST_PARTS, most)
        parts = _allocate(sizes, goals, components, (least, most), objective.size)
        if number and np.all(parts <= sizes.num_parts):
            break
        table = objective.unbiased(jax.random.fold_in(key, number), point, parts, units)
        sizes, spent = (
            Sizes(parts, table.error[:, objective.size :] ** 2),
            spent + table.cost,
        )
        if not np.any(sizes.variances.sum(axis=0) > goals**2):
            break
    return table._replace(cost=spent), sizes


def _allocate(
    sizes: Sizes,
    goals: np.ndarray,
    costs: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    size: int,
) -> np.ndarray:
    """Neyman's allocation, in powers of two, for the answer that is furthest off."""
    shares, old = np.nan_to_num(sizes.variances / goals**2), sizes.num_parts
    power = 1 + 1 / (size + 1)  # the variance of quasi-random points falls about so
    merits = (shares.max(axis=1) * old**power / costs) ** (1 / (power + 1))
    merits = np.log2(np.maximum(merits / np.maximum(merits.mean(), 1e-300), 1e-30))
    bounds = limits[0], np.minimum(_MAX_GROWTH * old, limits[1])
    for level in np.arange(0, np.log2(MOST_PARTS) + 4, 0.125):
        parts = np.clip(2 ** np.round(level + merits), *bounds)
        if np.all((old / parts) ** power @ shares <= _AIM):
            break
    return parts.astype(int)
