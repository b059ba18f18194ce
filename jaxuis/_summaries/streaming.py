"""Summarise any number of replicates without keeping them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._runs.chunks import Job, plan
from jaxuis._runs.replicate import Interrupted
from jaxuis._runs.workers import from_every_host
from jaxuis._summaries.moments import Moments, measure, merge
from jaxuis._summaries.summary import Summary, layout_of


def summarize_replicates(
    fn: Callable[..., Any],
    key: Array,
    num_replicates: int,
    *,
    args: Sequence[PyTree] = (),
    start: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Summary:
    """`summarize(replicate(...))` in constant memory, with the same arguments.

    On one host it raises at the first chunk with a failed replicate, and Ctrl-C
    raises `Interrupted` with the `Summary` so far.

    Args:
        fn: One replicate, as a function from a key to an `Estimate`.
        key: A PRNG key.
        num_replicates: How many to run.
        args: Further arguments of `fn`, which all replicates share.
        start: The number of the first replicate.
        batch_size: Replicates to a chunk on each device. By default it follows from
            memory.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        A `Summary`, with means, standard errors and warnings.

    Examples:
        >>> problem = uis.examples.exponential(p=5)
        >>> def one(key):
        ...     return uis.coupling_uis(
        ...         key, problem.log_density, problem.proposal, num_particles=8
        ...     )
        >>> key = jax.random.key(0)
        >>> first = uis.summarize_replicates(one, key, 1000)
        >>> more = uis.summarize_replicates(one, key, 1000, start=1000)
        >>> first.merge(more).num_replicates
        2000
    """
    return stream(
        plan(fn, key, num_replicates, args, start, batch_size, devices), progress
    )


def stream(
    job: Job, progress: bool | None, max_cost: float = math.inf, offset: Any = 0.0
) -> Summary:
    """Run `job` and summarise it, with `offset` added to its flat values.

    Raise once it has spent more than `max_cost`.
    """
    if job.is_traced:
        raise TypeError("This runs on the host. Under jit or vmap, use replicate.")
    total: Moments | None = None

    def summary_of(moments: Moments) -> Summary:
        key = np.asarray(jax.random.key_data(job.key)).tobytes()
        span = key, job.start, job.start + moments.size
        moments = moments._replace(mean=moments.mean + offset)
        return Summary(moments, layout, job.warnings, _spans=(span,))

    try:
        for count, results in job.rounds(progress):
            layout = layout_of(results)
            if np.ndim(results.status) != 1:
                raise ValueError("fn must return one Estimate, and not a batch.")
            for part in map(measure, _local_parts(job, results, count)):
                total = merge(total, part) if total else part
            # A host that raised alone would leave the others waiting.
            if total and not job.spans_hosts:
                outcomes.check_statuses(total.statuses)
                _check_budget(total, job.count, max_cost)
    except KeyboardInterrupt:
        if job.spans_hosts:
            raise
        partial = summary_of(total) if total else None
        raise Interrupted(partial, job.start + (total.size if total else 0)) from None
    if job.spans_hosts:
        example = measure(next(_local_parts(job, results, job.round_size)))
        total = _across_hosts(total or jax.tree.map(np.zeros_like, example))
    assert total is not None
    return summary_of(total)


def _local_parts(job: Job, results: Any, count: int) -> Iterator[Any]:
    """This host's share of the first `count` rows, with each row in one piece."""
    if not job.spans_hosts:  # the caller's data may have put a copy on every device
        yield trees.take(trees.to_host(results), slice(count))
        return
    for shard in results.status.addressable_shards:
        rows = count - (shard.index[0].start or 0)
        if rows > 0:
            on_device = functools.partial(_on_device, shard.device)
            yield trees.take(jax.tree.map(on_device, results), slice(rows))


def _on_device(device: Any, array: Array) -> np.ndarray:
    return next(
        np.asarray(s.data) for s in array.addressable_shards if s.device == device
    )


def _across_hosts(local: Moments) -> Moments:
    """Merge every host's moments."""
    gathered = jax.tree.map(from_every_host, local)
    hosts = [trees.take(gathered, number) for number in range(jax.process_count())]
    return functools.reduce(merge, [host for host in hosts if host.size])


def _check_budget(total: Moments, planned: int, max_cost: float) -> None:
    if total.totals[0] > max_cost and total.size < planned:
        raise RuntimeError(
            f"The budget of {max_cost:,.0f} weight evaluations ran out after "
            f"{total.size:,} of {planned:,} replicates, because the chains were slow "
            "to meet. Improve the proposal with proposals.fit, or raise max_cost."
        )
