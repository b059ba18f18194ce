"""How often the 95% interval is right: `fit`, then `estimate` or `evidence`."""

import math
import warnings

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems.exact import PROBLEMS


def whole_call(problem, key):
    """The error in standard errors, and whether it covers, warned, was quasi-random."""
    fit_key, run_key = jax.random.split(key)
    with warnings.catch_warnings(action="ignore"):  # they return in the summary
        proposal = problem.proposal or uis.proposals.fit(
            fit_key, problem.log_density, problem.start
        )
    try:
        if problem.f is None:
            summary = uis.evidence(run_key, problem.log_density, proposal)
        else:
            summary = uis.estimate(run_key, problem.log_density, proposal, problem.f)
    except ValueError:  # a refusal, which names its cause as a warning does
        return math.nan, False, True, False
    low, high = summary.interval()
    error = (summary.mean - problem.truth) / summary.standard_error
    covers = low <= problem.truth <= high
    return error, covers, bool(summary.warnings), summary.is_quasi_random


def coverage(name, key, num_runs):
    problem = PROBLEMS[name]()
    with jax.enable_x64(problem.in_float64):
        keys = harness.progress(jax.random.split(key, num_runs), name)
        errors, covers, warned, is_quasi = map(
            np.array, zip(*(whole_call(problem, key) for key in keys), strict=True)
        )
    jax.clear_caches()

    def share(flags):
        return f"{flags.mean():.1%}" if flags.size else "-"

    return {
        "problem": name,
        "easy": problem.is_easy,
        "runs": num_runs,
        "quasi-random": share(is_quasi),
        "warned or raised": share(warned),
        "raised": int(np.isnan(errors).sum()),
        "of the rest, cover": share(covers[~warned]),
        "Monte Carlo error": f"{math.sqrt(0.95 * 0.05 / max((~warned).sum(), 1)):.1%}",
        "their largest |z|": np.abs(errors[~warned]).max(initial=0),
        "of the warned, cover": share(covers[warned]),
    }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    key, numbers = jax.random.key(options.seed), {n: i for i, n in enumerate(PROBLEMS)}
    names, runs = (
        (options.only[:1], 2) if options.quick else (options.only, options.runs)
    )
    rows = [coverage(n, jax.random.fold_in(key, numbers[n]), runs) for n in names]
    harness.report("coverage", options, {"Coverage of whole calls": rows})


if __name__ == "__main__":
    main()
