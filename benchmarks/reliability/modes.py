"""How often the search finds a second mode, by its width, distance and dimension."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxuis as uis
from benchmarks import harness

# The second mode's standard deviation, and its distance from a standard normal.
CASES = [(1, 10), (1, 1000), (3, 30), (0.3, 10), (0.1, 10), (0.1, 100), (0.01, 10)]


def two_modes(x, row):
    centre, scale = row
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, centre, scale).sum())


def share_found(key, size, scale, distance, count):
    """Of problems whose second mode holds half the mass, in a random direction."""
    directions = np.random.default_rng(size).standard_normal((count, size))
    centres = distance * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    data = centres, np.full(count, float(scale))
    found = uis.evidence_each(key, lambda x: 0.0, two_modes, data, np.zeros(size))
    return np.mean(np.abs(found.mean - np.log(2)) < 0.1)


def main():
    options = harness.parser(__doc__).parse_args()
    key, count = jax.random.key(options.seed), 4 if options.quick else 200
    sizes = [1] if options.quick else [1, 2, 3, 5, 10]
    rows = [{"width": scale, "distance": distance} for scale, distance in CASES]
    for size in harness.progress(sizes, "dimensions"):
        for row, case in zip(rows, CASES, strict=True):
            row[f"d = {size}"] = f"{share_found(key, size, *case, count):.0%}"
    harness.report("modes", options, {f"Found, of {count} problems": rows})


if __name__ == "__main__":
    main()
