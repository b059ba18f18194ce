"""`replicate`: many independent runs of one function, stacked."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax.trees import PyTree, to_host
from jaxuis._runs.chunks import plan


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a long run, with the work that was finished.

    If nothing caught it, an interactive session finds it in `sys.last_value`.

    Attributes:
        partial: What the call would have returned for the finished replicates or
            problems, or None if there are none. For a fit, the latest parameters.
        next_start: Pass this as `start`, with the same key, to go on. It is None for
            problems: pass the rows of those that are not among the finished `labels`.
    """

    def __init__(self, partial: Any, next_start: int | None, advice: str = "") -> None:
        where = "" if next_start is None else f" before replicate {next_start}"
        advice = advice or f"pass start={next_start} to go on"
        super().__init__(
            f"Stopped{where}. The finished work is in this exception's `partial`; "
            f"{advice}."
        )
        self.partial = partial
        self.next_start = next_start


def replicate(
    fn: Callable[..., PyTree],
    key: Array,
    num_replicates: int,
    *,
    args: Sequence[PyTree] = (),
    start: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Stack `fn(jax.random.fold_in(key, i), *args)` for i from `start`.

    Replicate i is the same, up to rounding, whatever the chunks and devices. It
    works eagerly and under `jit`, `vmap` and `grad`. Like `jax.jit`, it traces a
    given `fn` once: pass what changes between calls in `args`.

    Args:
        fn: One replicate, as a pure function of a key.
        key: A PRNG key.
        num_replicates: How many to run.
        args: Further arguments of `fn`, pytrees of arrays that all replicates share.
        start: The number of the first replicate.
        batch_size: Replicates to a chunk on each device. By default it follows from
            the back end and the memory that one replicate needs.
        devices: Devices to share the work, such as `jax.devices()`. If they span
            hosts, every process must make the call, and each gets the whole result.
        progress: Whether an eager run shows a bar. By default, long runs do in a
            terminal or a notebook.

    Returns:
        What `fn` returns, with the replicates on a new first axis of every leaf.

    Raises:
        Interrupted: On Ctrl-C in an eager run on one host.

    Examples:
        >>> uis.replicate(jax.random.normal, jax.random.key(0), 1000).shape
        (1000,)
    """
    job = plan(fn, key, num_replicates, args, start, batch_size, devices)
    for message in job.warnings:
        warnings.warn(message, stacklevel=2)
    if job.is_traced:
        return job.run_traced()
    finished: list[PyTree] = []
    try:
        for _, results in job.rounds(progress):
            finished.append(results)
    except KeyboardInterrupt:
        if job.spans_hosts:
            raise  # collecting would wait for hosts that were not interrupted
        count = min(len(finished) * job.round_size, job.count)
        raise Interrupted(_join(finished, count), job.start + count) from None
    return _join(finished, job.count)


def _join(rounds: list[PyTree], count: int) -> PyTree:
    """Concatenate on the host, which needs no compilation for each new length."""

    def join(*parts: Array) -> Array:
        if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
            words = join(*map(jax.random.key_data, parts))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(parts[0]))
        if len(parts) == 1 and len(parts[0]) == count and parts[0].is_fully_addressable:
            return parts[0]
        return jax.device_put(np.concatenate(to_host(parts))[:count])

    return jax.tree.map(join, *rounds) if rounds else None
