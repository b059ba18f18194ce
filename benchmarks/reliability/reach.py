"""How far `fit` and `annealed` reach, on ten keys."""

import time
import warnings

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems import hard_targets

CASES = [
    ("two_modes", 5, "fit"),
    ("switching_labels", 3, "fit"),
    ("correlated_normal", 100, "fit"),
    ("skewed", 20, "fit"),
    ("skewed", 50, "fit"),
    ("skewed", 100, "fit"),
    ("funnel", 10, "fit"),
    ("gaussian_process", 66, "fit"),
    ("funnel", 10, "annealed"),
    ("skewed", 100, "annealed"),
    ("wide_and_narrow", 20, "annealed"),
]


def one_run(target, method, key):
    """Seconds to tune, the ESS per draw, and log Z's error and warning."""
    tune_key, key = jax.random.split(key)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as warned:
        if method == "fit":
            proposal = uis.proposals.fit(tune_key, target.log_density, target.start)
        else:
            first = uis.proposals.normal(target.start)
            proposal = uis.proposals.annealed(tune_key, target.log_density, first)
    tuned = time.perf_counter() - started, proposal.info.weights.ess_fraction
    if warned or proposal.info.weights.warnings:
        return *tuned, np.nan, np.nan, True
    tolerance = None if method == "fit" else 0.05
    summary = uis.evidence(key, target.log_density, proposal, tolerance=tolerance)
    error = (summary.mean - target.log_z) / summary.standard_error
    return *tuned, summary.standard_error, error, bool(summary.warnings)


def reach(name, size, method, keys):
    target = getattr(hard_targets, name)(size)
    runs = [one_run(target, method, key) for key in harness.progress(keys, name)]
    seconds, shares, errors, z_scores, warned = np.array(runs).T
    jax.clear_caches()
    is_quiet = warned == 0
    return {
        "target": name,
        "dimension": size,
        "method": method,
        "seconds to tune: first": seconds[0],
        "median": np.median(seconds),
        "ESS": f"{shares.min():.1%} to {shares.max():.1%}",
        "runs that warn": f"{warned.sum():.0f} of {len(keys)}",
        "of the rest, largest standard error": errors[is_quiet].max(initial=0),
        "largest |z|": np.abs(z_scores[is_quiet]).max(initial=0),
    }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--only", nargs="+", type=int, help="the numbers of some rows")
    options = parser.parse_args()
    numbers = [0] if options.quick else options.only or range(len(CASES))
    keys = jax.random.split(
        jax.random.key(options.seed), 1 if options.quick else options.runs
    )
    rows = []
    for number in numbers:
        with harness.unless_absent(f"row {number}"):
            rows.append(reach(*CASES[number], keys))
    harness.report("reach", options, {"Reach": rows})


if __name__ == "__main__":
    main()
