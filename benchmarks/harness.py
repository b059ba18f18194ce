"""Options, timing and output, the same for every benchmark."""

import argparse
import importlib.metadata
import json
import math
import os
import platform
import re
import statistics
import time
from pathlib import Path

import jax
import matplotlib
import numpy as np
import optax
from tqdm import tqdm

matplotlib.use("Agg")


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--quick", action="store_true", help="tiny sizes, only to check that it runs"
    )
    options.add_argument("--seed", type=int, default=0)
    options.add_argument(
        "--output", type=Path, default=Path(__file__).parent / "results"
    )
    return options


def fast_key(seed):
    return jax.random.key(seed, impl="philox4x32")


def progress(items, description):
    """A progress bar in a terminal, and silence elsewhere."""
    return tqdm(list(items), desc=description, disable=None, leave=False)


def timed(function, *args):
    """The seconds that one call takes, and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - started, result


def race(contenders, key, rounds):
    """The median seconds of each `function(key)`, and its last result.

    A first call of each compiles it and is not counted. The contenders then take
    turns, so that a change in the machine's load touches all of them.
    """
    seconds, results = {name: [] for name in contenders}, {}
    for number in range(rounds + 1):
        for name, function in contenders.items():
            elapsed, results[name] = timed(function, jax.random.fold_in(key, number))
            seconds[name].append(elapsed)
    return {
        name: statistics.median(times[1:]) for name, times in seconds.items()
    }, results


class Trainer:
    """Optax on `gradient(parameters, key)`, for a number of steps or of seconds.

    The optimiser's state and `record(parameters)` after each step come back with the
    parameters. Steps are taken 50 at a time.
    """

    def __init__(self, gradient, optimizer, record=lambda parameters: ()):
        def step(carry, key):
            parameters, state = carry
            updates, state = optimizer.update(gradient(parameters, key), state)
            parameters = optax.apply_updates(parameters, updates)
            return (parameters, state), record(parameters)

        def advance(carry, key, number):
            keys = jax.random.split(jax.random.fold_in(key, number), self.stride)
            return jax.lax.scan(step, carry, keys)

        self.stride, self._init, self._advance = 50, optimizer.init, jax.jit(advance)

    def run(self, start, key, *, steps=math.inf, seconds=math.inf):
        """The parameters, the state, the records, and the seconds at each step."""
        carry, records, clock = (start, self._init(start)), [], [0.0]
        jax.block_until_ready(self._advance(carry, key, 0))  # compiles, off the clock
        while len(records) * self.stride < steps and clock[-1] < seconds:
            elapsed, (carry, record) = timed(self._advance, carry, key, len(records))
            records.append(record)
            clock.append(clock[-1] + elapsed)
        ends = self.stride * np.arange(len(clock))
        times = np.interp(1 + np.arange(ends[-1]), ends, clock)
        return *carry, jax.tree.map(lambda *x: np.concatenate(x), *records), times


def slope(x, y):
    """The least-squares slope on log-log axes."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def environment():
    cpuinfo = Path("/proc/cpuinfo")
    found = (
        re.search(r"model name\s*: (.*)", cpuinfo.read_text())
        if cpuinfo.exists()
        else None
    )
    packages = ["jax", "jaxlib", "numpy", "blackjax", "numba"]
    return {
        "device": jax.devices()[0].device_kind,
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }


def table(rows):
    """Markdown for a list of dicts with the same keys."""

    def cell(value):
        if not isinstance(value, (float, np.floating, jax.Array)):
            return str(value)
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.3g}"

    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([*map(cell, row.values())] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def report(name, options, tables, figure=None):
    """Print the tables, and write them as JSON and Markdown beside the figure."""
    options.output.mkdir(parents=True, exist_ok=True)
    setting = {"quick": options.quick, "seed": options.seed, **environment()}
    text = "\n\n".join(
        [
            str(setting),
            *(f"## {title}\n\n{table(rows)}" for title, rows in tables.items() if rows),
        ]
    )
    print(text)
    stem = options.output / name
    stem.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    stem.with_suffix(".json").write_text(
        json.dumps({"setting": setting, **tables}, indent=1, default=float)
    )
    if figure is not None:
        figure.savefig(stem.with_suffix(".png"), dpi=110)
