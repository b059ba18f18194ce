"""Options, timing and output, the same for every benchmark."""

import argparse
import contextlib
import importlib.metadata
import json
import math
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

from problems.optional import lazy
from problems.reference_data import Absent

optax = lazy("optax")

_STARTED = time.perf_counter()
_skipped = {}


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


@contextlib.contextmanager
def unless_absent(part):
    """Leave this part out if its data or a package is missing, and say what to get."""
    try:
        yield
    except Absent as reason:
        _skip(part, str(reason))
    except ModuleNotFoundError as error:
        _skip(part, f'{error}. To get it, run: pip install -e ".[benchmarks]"')


def _skip(part, reason):
    _skipped[part] = reason
    print(f"Skipped {part}. {reason}", file=sys.stderr)


def run_sections(sections, *arguments):
    """The rows of each function that can run, under its docstring."""
    tables = {}
    for section in progress(sections, "sections"):
        with unless_absent(section.__name__):
            tables[section.__doc__] = list(section(*arguments))
    return tables


def report_sections(name, description, sections):
    """The command of a benchmark whose sections each take a key and `quick`."""
    named, command = {f.__name__: f for f in sections}, parser(description)
    command.add_argument("--only", nargs="+", choices=named, default=list(named))
    options = command.parse_args()
    chosen = [named[section] for section in options.only]
    tables = run_sections(chosen, jax.random.key(options.seed), options.quick)
    report(name, options, tables)


def subplots(*shape, **options):
    """A figure and its axes. Without Matplotlib, stand-ins that draw nothing."""
    with unless_absent("the figure"):
        from matplotlib.figure import Figure

        figure = Figure(figsize=options.pop("figsize"), layout="constrained")
        return figure, figure.subplots(*shape, **options)
    blank = mock.Mock()
    blank.loglog.return_value = [blank]
    blank.get_legend_handles_labels.return_value = ()
    panels = np.full(shape or (1, 1), None)
    panels.fill(blank)
    return blank, panels.squeeze()[()] if options.get("squeeze", True) else panels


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


def in_new_process(*arguments):
    """The JSON that a fresh interpreter prints last."""
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    if absent := re.search(r"^ModuleNotFoundError: (.*)", done.stderr, re.MULTILINE):
        raise ModuleNotFoundError(absent[1])
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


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
    versions = {}
    for name in ["jax", "jaxlib", "numpy", "blackjax", "numba"]:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "device": jax.devices()[0].device_kind,
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **versions,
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
    """Print the tables, and save them beside the figure."""
    print(save(name, options, tables))
    if figure is not None:
        figure.savefig(options.output / f"{name}.png", dpi=110)


def save(name, options, tables):
    """Write the tables as JSON and Markdown, and return the latter."""
    options.output.mkdir(parents=True, exist_ok=True)
    setting = {"quick": options.quick, "seed": options.seed, **environment()}
    setting["minutes"] = round((time.perf_counter() - _STARTED) / 60, 1)
    if _skipped:
        setting["skipped"] = list(_skipped)
    parts = [f"## {title}\n\n{table(rows)}" for title, rows in tables.items() if rows]
    text = "\n\n".join([str(setting), *parts])
    stem = options.output / name
    stem.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    stem.with_suffix(".json").write_text(
        json.dumps({"setting": setting, **tables}, indent=1, default=float)
    )
    return text
