"""Measurements that need a new process.

The benchmark `speed` runs them. Each prints one line of JSON.
"""

import importlib
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems import models
from problems.nuts import nuts_sampler
from problems.peak_memory import peak_megabytes


def in_new_process(task, size, seed):
    return harness.in_new_process(
        "-m", "benchmarks.timing.fresh", task, str(size), str(seed)
    )


def cold_jaxuis(key, error, fit):
    log_density, started = models.pima(), time.perf_counter()
    fit_key, key = jax.random.split(key)
    proposal = fit(fit_key, log_density, jnp.zeros(5))
    summary = uis.estimate(key, log_density, proposal, tolerance=error, max_cost=1e9)
    return {
        "seconds": time.perf_counter() - started,
        "error reached": summary.standard_error.max(),
    }


def cold_nuts(key, error):
    importlib.import_module("blackjax")  # off the clock
    log_density, started = models.pima(), time.perf_counter()
    sample = nuts_sampler(log_density, jnp.zeros(5), key, warm_up=500)
    # Batch means spare it the compilation of an autocorrelation estimate.
    means, reached = np.empty((0, 5)), np.inf
    while reached > error:
        key = jax.random.split(key)[0]
        draws = np.array(sample(key, 1, 5000), float)
        means = np.vstack([means, draws.reshape(-1, 100, 5).mean(axis=1)])
        reached = means.std(axis=0, ddof=1).max() / np.sqrt(len(means))
    return {"seconds": time.perf_counter() - started, "error reached": reached}


def scale(runner, key, count):
    problem = uis.examples.exponential(3)[:2]

    def one(key):
        return uis.coupling_uis(key, *problem, num_particles=8)

    chunk = min(int(count), 100_000)
    runner(one, key, chunk, batch_size=chunk)
    seconds, _ = harness.timed(lambda: runner(one, key, int(count), batch_size=chunk))
    return {"seconds": seconds, "peak MB": peak_megabytes()}


TASKS = {
    "laplace, estimate": lambda *a: cold_jaxuis(
        *a, lambda _, *p: uis.proposals.laplace(*p)
    ),
    "fit, estimate": lambda *a: cold_jaxuis(*a, uis.proposals.fit),
    "NUTS": cold_nuts,
    "replicate": lambda *a: scale(uis.replicate, *a),
    "summarize_replicates": lambda *a: scale(uis.summarize_replicates, *a),
}

if __name__ == "__main__":
    print(
        json.dumps(
            TASKS[sys.argv[1]](jax.random.key(int(sys.argv[3])), float(sys.argv[2]))
        )
    )
