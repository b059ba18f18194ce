"""One run on the whole posterior, for all the folds whose ratios are tame."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._engine.plan import MIN_REPLICATES, TYPICAL_BLOCKS, cautious, enough
from jaxuis._engine.run import FAILURES
from jaxuis._folds.ratios import PIECES_AT_ONCE, REPLICATES_AT_ONCE, Ratios, Thresholds
from jaxuis._summaries.reasons import Reason
from jaxuis.diagnostics._weights import check_weights

# Sorting the folds takes this many effective draws.
_PILOT_DRAWS = 1500
_LARGEST_PILOT = 2**17  # particles
# The logarithms' biases add up. They are corrected to first order, and even so may sum
# to only this share of the goal.
_BIAS = 0.1
# Fresh draws have lower thresholds, so that a fold that was barely easy stays easy.
_TO_SORT, _TO_KEEP = Thresholds(0.2, 10), Thresholds(0.08, 4)


class Pilot(NamedTuple):
    """A look at the weights alone.

    Attributes:
        num_pieces: In a block, for a first run with enough effective draws.
    """

    reason: Reason
    log_z: float
    log_z_error: float
    centre: np.ndarray
    num_pieces: int


class Run(NamedTuple):
    """`changes` and `is_easy` have a row for each power, and a column for each fold.

    Attributes:
        changes: Log Z, less the whole posterior's.
        variances: Those of the changes without each fold.
        values: The replicates of the mean ratios, which stay on the device.
    """

    reason: Reason
    changes: np.ndarray
    is_easy: np.ndarray
    variances: np.ndarray
    values: list[Array]

    def variance_of_total(self, among: np.ndarray) -> float:
        """That of the sum of these folds' changes, whose errors are correlated."""
        return float(_variance_of_total(self.values, among))


def run_pilot(key: Array, ratios: Ratios) -> Pilot:
    drawn = []
    for number in itertools.count():
        drawn.append(ratios.pieces(key, number))
        log_weights = np.concatenate([x for x, _ in drawn])
        report = check_weights(weights.invalid_as_empty(log_weights))
        if report.ess >= _PILOT_DRAWS or len(log_weights) >= _LARGEST_PILOT:
            break
    reason = Reason.POOR_WEIGHTS if report.warnings else Reason.NONE
    reason = reason if np.all(log_weights < np.inf) else Reason.INVALID_DENSITY
    log_z = weights.log_mean_on_host(log_weights) + ratios.source.offset
    centre = max(drawn, key=lambda x: x[0].max())[1]
    num_pieces = -(-len(drawn) * PIECES_AT_ONCE // (2 * REPLICATES_AT_ONCE))
    return Pilot(reason, log_z, max(report.ess, 1) ** -0.5, centre, num_pieces)


def run_easy_folds(
    key: Array, ratios: Ratios, pilot: Pilot, goal: float, max_cost: float
) -> Run:
    """A trial sorts the folds, and sizes a run that gives their total this error."""
    keys = jax.random.split(key)
    trial = run_chains(
        keys[0], ratios, pilot, pilot.num_pieces, REPLICATES_AT_ONCE, _TO_SORT
    )
    is_easy, count = trial.is_easy[0], REPLICATES_AT_ONCE
    variance = cautious(count * np.float64(trial.variance_of_total(is_easy)), 2, count)
    for_bias = count * trial.variances[is_easy].sum() / 2 / (_BIAS * goal)
    replicates = max(enough(variance[None], np.array([goal**2])), for_bias)

    wanted = np.ceil(pilot.num_pieces * max(replicates / MIN_REPLICATES, 0.5))
    affordable = max_cost // (
        TYPICAL_BLOCKS * MIN_REPLICATES * ratios.source.piece_size
    )
    num_pieces = max(int(np.fmin(wanted, affordable)), 1)
    run = run_chains(keys[1], ratios, pilot, num_pieces, MIN_REPLICATES, _TO_KEEP)
    return run._replace(is_easy=run.is_easy & trial.is_easy)


def run_chains(
    key: Array,
    ratios: Ratios,
    pilot: Pilot,
    num_pieces: int,
    count: int,
    least: Thresholds,
) -> Run:
    """`count` replicates, whose blocks have so many pieces."""
    parts = [
        ratios.replicates(key, number, pilot.centre, pilot.log_z, num_pieces)
        for number in range(count // REPLICATES_AT_ONCE)
    ]
    values, central = [x.values for x in parts], parts[0].central
    pooled = jax.tree.map(lambda *x: sum(x), *(x.pooled for x in parts))
    mean, variances = (np.asarray(x, float) for x in _moments(values))
    without = np.log(mean) + variances / 2
    twice = np.log(pooled.ratios[0, 1] / pooled.weights[0])
    changes = np.array([without - central, twice + central])
    status = int(max(x.status for x in parts))
    is_easy = pooled.is_easy(least) & np.isfinite(changes)
    reason = FAILURES.get(status, Reason.NONE)  # type: ignore[call-overload]
    return Run(reason, changes, is_easy, variances, values)


@jax.jit
def _moments(parts: list[Array]) -> tuple[Array, Array]:
    """The mean ratios, and the variance of each one's log."""
    mean, deviations = _deviations(parts)
    return mean, jnp.sum(deviations**2, axis=0)


@jax.jit
def _variance_of_total(parts: list[Array], among: Array) -> Array:
    return jnp.sum(jnp.sum(_deviations(parts)[1], axis=1, where=among[None]) ** 2)


def _deviations(parts: list[Array]) -> tuple[Array, Array]:
    """The mean ratios, and each replicate's part in the errors of their logs."""
    values = jnp.vstack(parts)
    count, mean = len(values), values.mean(axis=0)
    # As for the engine, mean ± 1.96 errors has the coverage of Student's t.
    return mean, (values / mean[None] - 1) / math.sqrt(count * (count - 3))
