"""From a pilot to the size of the run; and the run, reduced to what each block gave."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.weights import shares_and_log_mean
from jaxuis._engine import plan
from jaxuis._engine.knots import Knots, place_knots, plan_quantiles
from jaxuis._engine.mixtures import SET_SIZE, Draws
from jaxuis._hierarchy.chains import Replicates, replicates
from jaxuis._hierarchy.program import BATCH
from jaxuis._hierarchy.target import Target
from jaxuis._hierarchy.tuning import Batch, Tuned, draw_batch
from jaxuis._jax import trees
from jaxuis._jax.keys import host_generator

_USUAL_LEVELS = 0.025, 0.5, 0.975  # any credible interval can be asked for afterwards
_EVIDENCE_ERROR = 0.02  # with the plan's margins, the error is about half of this
_MOST_VALUES = 2**18  # of the parameters, in a run; this bounds the time
# A posterior that needs a mixture has rare large terms, and a run must see several.
_PILOTS_IN_A_RUN = 4

knots_of = jax.jit(lambda *given: place_knots(*given)[0])
_plan_quantiles = jax.jit(plan_quantiles)


class Blocks(NamedTuple):
    """With a row for each block. A group's answers are averages under its weights.

    Attributes:
        log_weights: Less the pilot's log Z.
        values: What is reported of the parameters, at each particle.
        moments: The groups' `first` and `second`.
        chances: That each of their values is at most each knot.
        picks: Some particles by weight, each with a pick from every group.
        folds: Without each group: the means of the weights, and of their squares and
            fourth powers, over the pilot's Ẑ for that fold.
        fits: Each group's Ẑ, over the pilot's geometric mean.
        invalid: The share of its points with no valid density.
        coarse: The share of the weight at which floats are too coarse for some group.
    """

    log_weights: np.ndarray
    values: np.ndarray
    moments: np.ndarray
    chances: np.ndarray
    picks: tuple[np.ndarray, np.ndarray]
    folds: np.ndarray
    fits: np.ndarray
    invalid: np.ndarray
    coarse: np.ndarray

    @property
    def log_zs(self) -> np.ndarray:
        return special.logsumexp(self.log_weights, 1, 1 / self.log_weights.shape[1])


class Origin(NamedTuple):
    """What the pilot found, from which the run's numbers are measured."""

    log_z: float
    folds: np.ndarray
    fits: np.ndarray
    knots: Knots

    @classmethod
    def of(cls, pilot: Batch, levels: tuple[float, ...]) -> "Origin":
        (shares, log_z), groups = (
            shares_and_log_mean(pilot.log_weights),
            pilot.weighed.groups,
        )
        folds = special.logsumexp(
            pilot.weighed.without_each() - pilot.log_q, 1, 1 / BATCH
        )
        fits = np.where(shares > 0, groups.log_z, 0) @ shares
        given = groups.pick.reshape(-1, BATCH), shares, np.array(levels or [0.5])
        knots = knots_of(*(x.astype(groups.pick.dtype) for x in given))
        return cls(
            log_z, folds, fits, trees.take(jax.device_get(knots), slice(len(levels)))
        )


class Run(NamedTuple):
    """`tempered` gives log Z, and `plain` every mean."""

    origin: Origin
    blocks: Blocks
    plain: Replicates
    tempered: Replicates


def plan_run(pilot: list[Batch], count: int, levels: tuple[float, ...]) -> int:
    """The replicates, for a proposal of `count` components."""
    cost = plan.TYPICAL_BLOCKS * count * SET_SIZE
    most = _MOST_VALUES / cost
    size = np.mean([min(_size_from(x, count, levels), most) for x in pilot])
    least = _PILOTS_IN_A_RUN * len(pilot) * BATCH / cost * (count > 1)
    return int(np.ceil(np.maximum(size, least)))


def _size_from(pilot: Batch, count: int, levels: tuple[float, ...]) -> float:
    """By the engine's rules."""
    shares = shares_and_log_mean(pilot.log_weights)[0]
    values = np.where(shares[:, None] > 0, pilot.weighed.values, 0)
    values -= shares @ values
    terms = np.column_stack([shares[:, None] * values, shares - 1 / BATCH])
    blocks = terms.reshape(-1, count * SET_SIZE, terms.shape[1]).sum(axis=1)
    blocks *= len(blocks)
    variance = np.mean(blocks**2, axis=0)
    standard = blocks / np.sqrt(np.where(variance > 0, variance, 1))
    skewness, kurtosis = (np.mean(standard**power, axis=0) for power in (3, 4))
    goal = np.append(shares @ values**2 / plan.EXACT_DRAWS, _EVIDENCE_ERROR**2)
    size = plan.enough(plan.cautious(variance / 2, kurtosis, len(blocks), 1), goal)

    logs = pilot.log_weights - pilot.log_weights.max()
    given = values.T, logs, np.union1d(levels, _USUAL_LEVELS)
    values, logs, wanted = (x.astype(pilot.weighed.groups.log_z.dtype) for x in given)
    draws = Draws(*[None] * 2, values, None, logs)  # type: ignore[call-arg, arg-type]
    sizes = size, plan.enough_for_skew(skewness / 2**0.5), plan.MIN_REPLICATES
    return np.nanmax([*sizes, _plan_quantiles(draws, wanted, count)[1]])


def run(
    key: Array, target: Target, tuned: Tuned, origin: Origin, size: int, num_draws: int
) -> Run:
    """Fresh batches, until `size` pairs of chains of each kind have met."""
    keys, rng = jax.random.split(key), host_generator(key)
    block_size, parts, log_zs = tuned.proposal.block_size, [], []
    # A chain over the blocks drops its first few, and takes some picks from each state.
    num_picks = -(-num_draws // (3 * size // 2))
    while True:
        batch = draw_batch(target, tuned, None)
        parts.append(_reduce(rng, batch, origin, block_size, num_picks))
        log_zs += [*parts[-1].log_zs]
        if len(log_zs) >= 2 * size:
            plain, tempered = (
                replicates(keys[i], np.array(log_zs), size, bool(i)) for i in (0, 1)
            )
            if plain and tempered:
                return Run(origin, trees.concatenate(parts), plain, tempered)


def _reduce(
    rng: np.random.Generator, batch: Batch, origin: Origin, size: int, num_picks: int
) -> Blocks:
    groups, logs = (
        batch.weighed.groups,
        (batch.log_weights - origin.log_z).reshape(-1, size),
    )
    shares = np.nan_to_num(special.softmax(logs, axis=1))
    weights = shares.astype(groups.pick.dtype)[..., None]

    def by_block(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array.reshape(*array.shape[:-1], *logs.shape), -2, 0)

    def average(array: np.ndarray) -> np.ndarray:
        rows = by_block(array).reshape(len(logs), array.size // BATCH, size)
        return (rows @ weights).reshape(len(logs), *array.shape[:-1])

    is_live = weights.ravel() > 0
    first, second, log_z = (
        np.where(is_live, x, 0) for x in (groups.first, groups.second, groups.log_z)
    )
    picks = groups.pick.reshape(-1, BATCH)
    folds = np.exp(batch.weighed.without_each() - batch.log_q - origin.folds[:, None])
    squares = folds * folds

    # Systematic resampling in a random order, so that each pick alone is by weight.
    places = (np.arange(num_picks) + rng.random((len(logs), 1))) / max(num_picks, 1)
    totals = shares.cumsum(axis=1)
    chosen = np.sum(totals[:, None] < (places * totals[:, -1:])[..., None], axis=2)
    chosen = rng.permuted(chosen, axis=1) + size * np.arange(len(logs))[:, None]
    values = np.where(is_live[:, None], batch.weighed.values, 0)
    return Blocks(
        logs,
        values.reshape(*logs.shape, -1),
        np.stack([average(first), average(second)], axis=1),
        average(picks[None, :, None] <= origin.knots.values[..., None]),
        (values[chosen], picks.T[chosen]),
        np.stack([by_block(x).mean(axis=2) for x in (folds, squares, squares**2)], 1),
        average(np.exp(log_z - origin.fits[:, None].astype(log_z.dtype))),
        average(groups.invalid),
        average(groups.is_coarse.max(axis=0)),
    )


def mean_and_error(estimates: np.ndarray) -> tuple[Any, Any]:
    """Of replicates on a first axis. The error allows for Student's t."""
    return estimates.mean(axis=0), estimates.std(axis=0) / np.sqrt(len(estimates) - 3)
