"""The hard folds: each gets its own log Z, as in `evidence_each`."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxuis._folds.options import Options
from jaxuis._jax import trees
from jaxuis._many.job import Shards
from jaxuis._many.shard import Shard
from jaxuis._runs.progress import progress_bar
from jaxuis._summaries.summaries import Table

# Only the effective number of parameters needs a fold counted twice, so this will do.
_TWICE_ERROR = 0.05


class Solved(NamedTuple):
    """With a row for each power and a column for each fold, where it was chosen.

    Attributes:
        changes: Log Z, less the whole posterior's.
        errors: Of the former alone. `common_error` is that of the latter.
    """

    changes: np.ndarray
    errors: np.ndarray
    reasons: np.ndarray
    common_error: float


def solve_hard(
    key: Array, shards: Shards, start: np.ndarray, chosen: np.ndarray, options: Options
) -> Solved:
    table, count = Table.blank(len(shards.groups), 1), max(chosen[0].sum(), 1)
    numbers = np.arange(len(shards.groups))
    without, twice = numbers[:-1].reshape(chosen.shape)
    # The whole posterior's log Z enters every hard fold, so its error adds up in full.
    kinds = [
        (numbers[-1:][: int(chosen.any())], options.goal / count),
        (without[chosen[0]], options.goal / count**0.5),
        (twice[chosen[1]], _TWICE_ERROR),
    ]

    tasks = []
    for some, error in kinds:

        def work(shard: Shard, error: float = error) -> int:
            found, _ = shard.solve(start, options.for_log_z(error))
            trees.put_rows(table, shard.numbers, found)
            return len(shard.numbers)

        tasks += shards.tasks(key, work, chosen=some)
    total = sum(len(some) for some, _ in kinds)
    with progress_bar(total, options.progress, "integrals") as advance:
        shards.run(tasks, advance)

    table = shards.workers.gather(table)
    reasons = table.faults
    reasons = np.where(reasons, reasons, reasons[-1])[:-1].reshape(chosen.shape)
    means, errors = (x[:-1].reshape(chosen.shape) for x in (table.mean, table.error))
    return Solved(
        means - table.mean[-1], errors, reasons * chosen, table.error[-1].item()
    )
