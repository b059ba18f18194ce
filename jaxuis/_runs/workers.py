"""Share independent tasks among threads, devices and hosts.

Each task stays on one device, and may decide as it goes what to run there. So hosts
need not keep in step, and only meet at the end.
"""

import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxuis._jax.trees import PyTree
from jaxuis._runs.chunks import check_devices

_MAX_THREADS = 8  # more would only wait for Python's lock

Task = Callable[[threading.Event], Any]


class Workers:
    """The threads of some devices; by default, of the one that JAX would use."""

    def __init__(self, devices: Sequence[Any] | None) -> None:
        self.devices = check_devices(devices) or (_default_device(),)
        self.spans_hosts = len({x.process_index for x in self.devices}) > 1
        # While one thread prepares a call, another keeps the device busy.
        cores = min(os.cpu_count() or 1, _MAX_THREADS) // len(self.devices)
        self._threads = max(cores, 2) if self.devices[0].platform == "cpu" else 2

    def __len__(self) -> int:
        """About how many tasks run at once. It is the same on every host."""
        return len(self.devices) * (2 if self.spans_hosts else self._threads)

    def run(self, tasks: Sequence[Task]) -> Generator[Any, None, None]:
        """The results of this host's tasks, as they end.

        A task takes an event, which is set if an error or Ctrl-C ends the run.
        """
        stop, is_wide = threading.Event(), jax.enable_x64.value

        def on(device: Any, task: Task) -> Any:
            # A thread does not inherit JAX's context managers.
            with jax.default_device(device), jax.enable_x64(is_wide):
                return task(stop)

        with contextlib.ExitStack() as stack:
            futures = []
            for number, device in enumerate(self.devices):
                if device.process_index == jax.process_index():
                    pool = concurrent.futures.ThreadPoolExecutor(self._threads)
                    stack.callback(pool.shutdown, cancel_futures=True)
                    stack.callback(stop.set)
                    own = tasks[number :: len(self.devices)]
                    futures += [pool.submit(on, device, task) for task in own]
            for future in concurrent.futures.as_completed(futures):
                yield future.result()

    def gather(self, arrays: PyTree) -> PyTree:
        """Every host's rows, given arrays with zeros in those of the others."""

        def merged(array: np.ndarray) -> np.ndarray:
            if not array.size:
                return array
            every = from_every_host(array.ravel()).view(np.uint8)
            return np.bitwise_or.reduce(every).view(array.dtype).reshape(array.shape)

        return jax.tree.map(merged, arrays) if self.spans_hosts else arrays


def from_every_host(vector: np.ndarray) -> np.ndarray:
    """A row for each host. They travel as raw bytes, to stay in float64."""
    rows = multihost_utils.process_allgather(vector.view(np.uint8))
    return np.ascontiguousarray(rows).view(vector.dtype)


def _default_device() -> Any:
    chosen = jax.default_device.value
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen
