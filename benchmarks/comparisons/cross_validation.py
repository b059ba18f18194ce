"""Leave-one-out: error against seconds, beside Pareto smoothing and refits of NUTS."""

import functools
import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxuis as uis
from benchmarks import harness
from problems import folds
from problems.nuts import nuts_chain
from problems.optional import lazy
from problems.peak_memory import peak_megabytes

arviz = lazy("arviz")

BAD_K = 0.7


def ours(problem, key, **options):
    return uis.leave_one_out(key, *problem.arguments, groups=problem.groups, **options)


class Nuts:
    """One chain with a dense mass matrix. A refit needs no new compilation."""

    def __init__(self, problem, warm_up, num_draws):
        def fit(key, start, fold):
            def log_density(x):
                terms = problem.terms(x)
                return problem.log_prior(x) + terms @ (jnp.arange(len(terms)) != fold)

            warm_key, key = jax.random.split(key)
            draws = nuts_chain(log_density, start, warm_key, warm_up)(key, num_draws)
            return draws, jax.vmap(problem.terms)(draws)

        self.fit, self.start = jax.jit(fit), jnp.asarray(problem.start)

    def smoothed(self, key):
        """The draws, each fold's score, and its Pareto k."""
        draws, terms = jax.device_get(self.fit(key, self.start, -1))
        groups = {
            "posterior": {"x": draws[None]},
            "log_likelihood": {"y": terms[None].astype(float)},
        }
        is_old = arviz.__version__.startswith("0.")
        with warnings.catch_warnings(action="ignore"):
            data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
            found = arviz.loo(data, pointwise=True)
        return (
            draws,
            np.array(found.loo_i if is_old else found.elpd_i),
            np.array(found.pareto_k),
        )

    def refitted(self, key):
        """The same, with each bad fold's score from a chain without it."""
        draws, scores, shapes = self.smoothed(key)
        for fold in np.flatnonzero(shapes > BAD_K):
            terms = self.fit(jax.random.fold_in(key, fold), draws[-1], int(fold))[1]
            scores[fold] = special.logsumexp(
                np.asarray(terms)[:, fold], b=1 / len(terms)
            )
        return draws, scores, shapes


def load(names):
    found = {}
    for name in names:
        with harness.unless_absent(name):
            found[name] = folds.sonar() if name == "sonar" else folds.PROBLEMS[name]()
    return found


def errors(key, quick):
    """On ten keys, against the exact total."""
    for name, problem in load(["rows"] if quick else folds.PROBLEMS).items():
        runs = [ours(problem, own) for own in jax.random.split(key, 1 if quick else 10)]
        gaps = np.array([run.elpd for run in runs]) - np.sum(problem.exact)
        noise = np.array([run.monte_carlo_error for run in runs])
        yield {
            "model": name,
            "warned": sum(bool(run.warnings) for run in runs),
            "hard folds": np.median([run.is_hard.sum() for run in runs]),
            "largest error": np.abs(gaps).max(),
            "largest reported error": noise.max(),
            "root mean square, in reported errors": np.sqrt(
                np.mean((gaps / noise) ** 2)
            ),
        }


def against_nuts(key, quick):
    """Medians of five keys once compiled; for sonar, only the first call."""
    for name, problem in load(
        ["rows"] if quick else ["roaches", "leukaemia", "sonar"]
    ).items():
        nuts = Nuts(problem, *((20, 100) if quick else (1000, 4000)))

        def own(key, problem=problem):
            found = ours(problem, key)
            return found.elpd, found.is_hard.sum(), len(found.warnings)

        def theirs(key, method):
            _, scores, shapes = method(key)
            return scores.sum(), np.sum(shapes > BAD_K), np.nan

        methods = {
            "leave_one_out": own,
            "Pareto smoothing": functools.partial(theirs, method=nuts.smoothed),
            "With refits": functools.partial(theirs, method=nuts.refitted),
        }
        keys = jax.random.split(key, 1 if quick or name == "sonar" else 6)
        runs = [
            [harness.timed(f, own_key) for f in methods.values()] for own_key in keys
        ]
        for method, (first, *later) in zip(
            methods, zip(*runs, strict=True), strict=True
        ):
            later = later or [first]
            totals, hard, warned = np.array([found for _, found in later]).T
            exact = np.nan if problem.exact is None else np.sum(problem.exact)
            yield {
                "model": name,
                "method": method,
                "seconds": np.median([seconds for seconds, _ in later]),
                "first call": first[0],
                "elpd": f"{np.median(totals):.2f}",
                "error": np.median(np.abs(totals - exact)),
                "hard folds": np.median(hard),
                "warnings": warned.sum(),
            }


def many_rows(key, quick):
    """Logistic regression with ten coefficients, in a new process."""
    call = "from benchmarks.comparisons import cross_validation as x; x.run_task()"
    for count in [100] if quick else [10_000, 100_000]:
        yield {"rows": count, **harness.in_new_process("-c", call, str(count))}


def run_task():
    problem = folds.simulated_logistic(count := int(sys.argv[1]))
    keys = jax.random.split(jax.random.key(0), 2 if count <= 10_000 else 1)

    def means(key):
        proposal = uis.proposals.laplace(problem.log_density, problem.start)
        return uis.estimate(key, problem.log_density, proposal)

    times, results = zip(*(harness.timed(ours, problem, x) for x in keys), strict=True)
    row = {"seconds, first call and second": np.round(times, 1).tolist()}
    row["peak MB"] = peak_megabytes()
    row["Monte Carlo error"] = results[-1].monte_carlo_error
    row["warnings"] = len(results[-1].warnings)
    theirs = [harness.timed(means, x)[0] for x in keys if count <= 10_000]
    print(json.dumps(row | {"laplace and estimate": np.round(theirs, 1).tolist()}))


def main():
    harness.report_sections(
        "cross_validation", __doc__, (errors, against_nuts, many_rows)
    )


if __name__ == "__main__":
    main()
