"""Coupling-UIS on a stream of blocks that have been drawn already.

The chains need only each block's log Ẑ. When a pair has met, the next begins. Every
estimate is then linear in the blocks' values, so only its coefficients are kept.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block, Estimate, Status
from jaxuis._engine.run import LIMITS
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._estimators.tempering import OF_LOG_Z, temper
from jaxuis._jax import sizing, trees
from jaxuis._jax.keys import step_randomness
from jaxuis._kernels.feeding import Progress, before_any_block, feed, is_running
from jaxuis._kernels.lagged import rules_of

_LEAST_LENGTH = 2048  # streams are padded, so that most share one compiled program


class Replicates(NamedTuple):
    """Replicate i has the blocks from `starts[i]`, up to the next one's.

    Attributes:
        totals: Of the blocks' log Ẑ.
    """

    starts: np.ndarray
    coefficients: np.ndarray
    totals: np.ndarray
    meeting_times: np.ndarray
    statuses: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """Each one's estimate, from the blocks' values on a first axis."""
        own = values[: len(self.coefficients)]
        return np.add.reduceat((own.T * self.coefficients).T, self.starts)

    def estimates(self, values: Any, block_size: int) -> Estimate:
        blocks = np.diff(self.starts, append=len(self.coefficients))
        return Estimate(values, blocks * block_size, self.meeting_times, self.statuses)  # type: ignore[arg-type]


def padded(log_zs: np.ndarray) -> np.ndarray:
    """What follows a stream changes none of its chains."""
    length = sizing.doubled(_LEAST_LENGTH, len(log_zs) / _LEAST_LENGTH)
    return np.pad(log_zs, (0, length - len(log_zs))).astype(jnp.result_type(float))


def replicates(
    key: Array, log_zs: np.ndarray, count: int, is_tempered: bool
) -> Replicates | None:
    """The first `count`, or None if the stream ends before they have all met.

    If they are tempered, their `totals` are unbiased for log Z.
    """
    coefficients, (is_end, *found) = jax.device_get(
        _stream(key, padded(log_zs), is_tempered)
    )
    ends = np.flatnonzero(is_end[: len(log_zs)])[:count]
    if len(ends) < count:
        return None
    starts, used = (
        np.append(0, ends[:-1] + 1),
        coefficients[: ends[-1] + 1].astype(float),
    )
    totals, times, statuses = (x[ends] for x in found)
    return Replicates(starts, used, totals.astype(float), times, statuses)


@functools.partial(jax.jit, static_argnums=2)
def _stream(key: Array, log_zs: Array, is_tempered: bool) -> tuple[Array, Any]:
    rules = rules_of(OF_LOG_Z if is_tempered else SYMMETRIZED)
    first = before_any_block(rules, Block(log_zs[0], log_zs[0]))
    uniforms = step_randomness(key, 0, 2 * len(log_zs))[1].reshape(2, -1, 1)

    def step(state: tuple[Progress, Array], given: Any) -> Any:
        (progress, beta), (block, uniform, new_beta) = state, given
        beta = jnp.where(progress.draws == 0, new_beta, beta)
        progress = feed(rules, LIMITS, progress, temper(beta, block), uniform)
        is_end, chains = ~is_running(progress), progress.chains
        total = jnp.where(is_end & (progress.status == Status.OK), chains.total, 0)
        state = trees.select(is_end, first, progress), beta
        return state, (is_end, total, chains.time, progress.status)

    def sum_of_totals(values: Array) -> tuple[Array, Any]:
        betas = 1 - is_tempered * uniforms[1, :, 0]
        given = Block(log_zs, values), uniforms[0], betas
        found = jax.lax.scan(step, (first, betas[0]), given)[1]
        return found[1].sum(), found

    return jax.grad(sum_of_totals, has_aux=True)(jnp.nan_to_num(log_zs, neginf=0))
