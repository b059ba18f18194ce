"""Print how many programs one process asked for, and how many JAX's cache had."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis


def main(folder, seed):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events = collections.Counter()
    jax.monitoring.register_event_listener(lambda name, **_: events.update([name]))

    key, data = jax.random.key(seed), np.random.default_rng(seed).normal(size=20)

    def log_density(x):
        return -jnp.sum((data - x) ** 2) / 2

    proposal = uis.proposals.laplace(log_density, 0.0)
    uis.estimate(key, log_density, proposal)
    uis.estimate_each(key, lambda x: -(x**2), lambda x, y: -((y - x) ** 2), data, 0.0)
    for name in ("compile_requests_use_cache", "cache_hits"):
        print(events[f"/jax/compilation_cache/{name}"])


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
