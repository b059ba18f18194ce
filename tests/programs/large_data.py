"""`fit` and `estimate` on many rows: `python -m tests.programs.large_data ROWS F`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from problems.peak_memory import peak_megabytes
from tests.support import TOLERANCE

if __name__ == "__main__":
    rows, is_wide = int(sys.argv[1]), sys.argv[2] == "predictions"
    x = np.linspace(-1, 1, rows, dtype=np.float32)
    scale = np.sqrt(x @ x)

    def log_density(slope):  # a standard normal about 1, written as a regression
        return -jnp.sum((x - slope * x) ** 2) / (2 * scale**2)

    key = jax.random.key(0)
    proposal = uis.proposals.fit(key, log_density, 0.0, num_draws=1000)
    f = (lambda slope: slope * x) if is_wide else None
    summary = uis.estimate(key, log_density, proposal, f, num_replicates=64)
    mean, error = (np.ravel(a)[-1] for a in (summary.mean, summary.standard_error))
    assert abs(mean - 1) < TOLERANCE * error
    print(peak_megabytes())
