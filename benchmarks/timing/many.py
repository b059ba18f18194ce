"""Thousands of different posteriors: estimate_each beside vmapped NUTS."""

import concurrent.futures
import functools
import json
import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems.batches import BATCHES
from problems.optional import lazy
from problems.peak_memory import peak_megabytes

blackjax = lazy("blackjax")

WARM_UP = 300
# The most doublings of a path, and the acceptance rate to adapt to. Under vmap every
# chain waits for the longest path, so short ones are tried as well as the first.
SETTINGS = [(4, 0.8), (3, 0.65), (2, 0.65), (2, 0.5), (1, 0.65)]
LEVELS = 0.025, 0.5, 0.975


class Nuts:
    """A chain for each problem, with a dense mass matrix, in a thread for each core."""

    def __init__(self, batch, doublings, acceptance, num_draws):
        def warm_up(key, rows):
            adaptation = blackjax.window_adaptation(
                blackjax.nuts,
                functools.partial(batch.log_density, rows=rows),
                is_mass_matrix_diagonal=False,
                target_acceptance_rate=acceptance,
                max_num_doublings=doublings,
                adaptation_info_fn=lambda *_: (),
            )
            (state, tuned), _ = adaptation.run(key, jnp.asarray(batch.start), WARM_UP)
            return rows, state, tuned["step_size"], tuned["inverse_mass_matrix"]

        def sample(key, warm):
            rows, state, *tuned = warm
            log_density = functools.partial(batch.log_density, rows=rows)
            kernel = blackjax.nuts(log_density, *tuned, max_num_doublings=doublings)

            def step(state, key):
                state = kernel.step(key, state)[0]
                return state, state.position

            return jax.lax.scan(step, state, jax.random.split(key, num_draws))[1]

        self.shares = os.cpu_count() if jax.default_backend() == "cpu" else 1
        size = len(batch) // self.shares
        self.data = [
            tuple(jnp.asarray(x[i * size : (i + 1) * size]) for x in batch.data)
            for i in range(self.shares)
        ]
        keys = jax.random.split(jax.random.key(0), size)
        lowered = jax.jit(jax.vmap(warm_up)).lower(keys, self.data[0])
        warm = jax.eval_shape(jax.vmap(warm_up), keys, self.data[0])
        both = lowered, jax.jit(jax.vmap(sample)).lower(keys, warm)
        self.size, self.programs = size, self._in_threads(lambda x: x.compile(), both)

    def warm_up(self, key):
        return self._run(self.programs[0], key, self.data)

    def sample(self, key, warm):
        return np.concatenate(self._run(self.programs[1], key, warm))

    def _run(self, program, key, inputs):
        keys = jax.random.split(key, (self.shares, self.size))
        return self._in_threads(
            lambda *x: jax.block_until_ready(program(*x)), keys, inputs
        )

    def _in_threads(self, function, *arguments):
        with concurrent.futures.ThreadPoolExecutor(self.shares) as pool:
            return list(pool.map(function, *arguments))


def effective_draws(draws):
    """Of each chain's worst coordinate, by Geyer's initial positive sequence."""
    count = draws.shape[1] // 2 * 2
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * count, axis=1)
    lags = np.fft.irfft(abs(spectrum) ** 2, axis=1)[:, :count]
    pairs = (lags[:, ::2] + lags[:, 1::2]) / lags[:, :1]
    times = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=1), axis=1) - 1
    return count / times.max(axis=1)


def ours(batch, key, **options):
    return uis.estimate_each(key, *batch.arguments, groups=batch.groups, **options)


def against_nuts(key, quick):
    """Milliseconds for each problem, once compiled, at 10,000 effective draws.

    NUTS's time is its warm-up, and its draws scaled up until 98% of the problems reach
    that precision, or only half of them. It is charged nothing for checks.
    """
    num_draws = 40 if quick else 3000
    for name in ["separated"] if quick else ["separated", "genes"]:
        small, large = (BATCHES[name](8 if quick else n) for n in (500, 6830))
        ours(large, key)
        for doublings, acceptance in SETTINGS[: 1 if quick else None]:
            nuts = Nuts(small, doublings, acceptance, num_draws)
            before = harness.timed(ours, large, key)[0]
            warming, warm = harness.timed(nuts.warm_up, key)
            sampling, draws = harness.timed(
                nuts.sample, jax.random.fold_in(key, 1), warm
            )
            own = 500 * (before + harness.timed(ours, large, key)[0]) / len(large)
            reached = np.quantile(effective_draws(draws), [0.02, 0.5])
            theirs = 1000 * (warming + sampling * 10_000 / reached) / len(draws)
            yield {
                "batch": name,
                "doublings": doublings,
                "acceptance": acceptance,
                "estimate_each": own,
                "NUTS, for 98%": theirs[0],
                "times faster": theirs[0] / own,
                "NUTS, for half": theirs[1],
                "times faster than that": theirs[1] / own,
            }


def cold_start(key, quick):
    """Seconds for all the genes in a new process, after imports; a median of three."""
    count, tasks = 8 if quick else 6830, ["cold_ours 0", "cold_nuts 4", "cold_nuts 2"]
    rounds = [[fresh(task, count) for task in tasks] for _ in range(1 if quick else 3)]
    names = (
        "estimate_each, whole job",
        *(f"NUTS with {n} doublings, compilation and warm-up" for n in (4, 2)),
    )
    for name, seconds in zip(names, np.median(rounds, axis=0), strict=True):
        yield {"method": name, "seconds": seconds}


def scaling(key, quick):
    """The separated batch in a new process, with compilation."""
    for count in [8] if quick else [10**4, 10**5, 10**6]:
        yield {"problems": count, **fresh("scale 0", count)}


def quantiles(key, quick):
    """Seconds for 6,830 problems, with three quantiles or with 1,000 draws."""
    count, repeats = (8, 1) if quick else (6830, 3)
    asked = {
        "means": {},
        "quantiles": {"quantiles": LEVELS},
        "draws": {"num_draws": 1000},
    }
    for name in ["genes", "separated", "meta_analyses"][: 1 if quick else None]:
        batch, row = BATCHES[name](count), {"batch": name}
        for what, options in asked.items():
            call = functools.partial(ours, batch, key, **options)
            row[f"replicates for {what}"] = call().num_replicates.mean()
            times = [
                harness.timed(call)[0] for _ in range(1 if what == "draws" else repeats)
            ]
            row[what] = np.median(times)
        yield row
    cold = [fresh(f"cold_ours {n}", count) for _ in range(repeats) for n in (0, 3)]
    means, both = np.median(np.reshape(cold, (-1, 2)), axis=0)
    blank = dict.fromkeys(row, "")
    yield blank | {
        "batch": "genes, in a new process",
        "means": means,
        "quantiles": both,
    }


def scaling_with_quantiles(key, quick):
    """The separated batch with three quantiles, in a new process."""
    for count in [8] if quick else [10**4, 10**6]:
        yield {"problems": count, **fresh("scale 3", count)}


def cold_ours(num_levels, count):
    batch, levels = BATCHES["genes"](count), LEVELS[:num_levels]
    return harness.timed(lambda: ours(batch, jax.random.key(0), quantiles=levels))[0]


def cold_nuts(doublings, count):
    batch, _ = BATCHES["genes"](count), blackjax.nuts  # the import is off the clock
    started = time.perf_counter()
    Nuts(batch, doublings, 0.8, 1000).warm_up(jax.random.key(0))
    return time.perf_counter() - started


def scale(num_levels, count):
    batch, programs = BATCHES["separated"](count), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: programs.append(
            event.endswith("backend_compile_duration")
        )
    )
    arguments, groups = batch.arguments, batch.groups
    seconds, found = harness.timed(
        lambda: uis.estimate_each(
            jax.random.key(0), *arguments, groups=groups, quantiles=LEVELS[:num_levels]
        )
    )
    return {
        "seconds": seconds,
        "flagged": int(np.sum(~found.is_reliable)),
        "compilations": sum(programs),
        "MB of data": sum(x.nbytes for x in (*arguments[2], groups)) / 2**20,
        "peak MB": peak_megabytes(),
    }


def fresh(task, count):
    call = "from benchmarks.timing import many; many.run_task()"
    return harness.in_new_process("-c", call, *task.split(), str(count))


def run_task():
    task, *numbers = sys.argv[1:]
    print(json.dumps(globals()[task](*map(int, numbers))))


def main():
    sections = against_nuts, cold_start, scaling, quantiles, scaling_with_quantiles
    harness.report_sections("many", __doc__, sections)


if __name__ == "__main__":
    main()
