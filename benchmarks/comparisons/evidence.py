"""The error in log Z against seconds, beside tempered SMC and bridge sampling."""

import contextlib
import functools
import importlib
import json
import time

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness
from benchmarks.comparisons import evidence_peers
from problems.evidences import PROBLEMS
from problems.nuts import nuts_draws

GOAL = 0.01


def whole_call(problem, make_proposal):
    """What a user types, with every check on."""

    def log_z(key):
        fit_key, key = jax.random.split(key)
        return uis.evidence(key, problem.log_density, make_proposal(fit_key))

    return log_z


def fit_and_evidence(problem):
    return whole_call(
        problem, lambda key: uis.proposals.fit(key, problem.log_density, problem.start)
    )


def laplace_and_evidence(problem):
    return whole_call(
        problem, lambda _: uis.proposals.laplace(problem.log_density, problem.start)
    )


def nuts_and_evidence(problem):
    draws = nuts_draws(problem, 1000, 4000)
    return whole_call(problem, lambda key: uis.proposals.from_draws(draws(key)))


def one_program(problem, num_replicates, num_particles=64):
    """The search for the mode and the replicates, under one `jit`, with no pilot."""

    def log_z(key, start):
        fitted = uis.proposals.laplace(problem.log_density, start)
        proposal = uis.proposals.quasi_random(fitted)

        def one(key):
            return uis.log_normalizer(
                key, problem.log_density, proposal, num_particles=num_particles
            )

        return uis.replicate(one, key, num_replicates).value.mean()

    compiled = jax.jit(log_z)
    return lambda key: compiled(key, problem.start)


METHODS = {
    "laplace, evidence": laplace_and_evidence,
    "fit, evidence": fit_and_evidence,
    "NUTS, from_draws, evidence": nuts_and_evidence,
    "jit of laplace, log_normalizer": one_program,
    "NUTS, bridge": evidence_peers.bridge,
    "tempered SMC": evidence_peers.tempered_smc,
}
# The arguments to try for each method. Those that reach the goal soonest stand for it.
SETTINGS = {
    "pima": {
        "laplace, evidence": [()],
        "jit of laplace, log_normalizer": [(2,), (64,)],
        "NUTS, bridge": [(100, 400), (100, 600), (100, 1000)],
        "tempered SMC": [(2000, 2, 1), (2000, 4, 2, 0.5)],
    },
    "german_credit": {
        "laplace, evidence": [()],
        "jit of laplace, log_normalizer": [(32,), (256,)],
        "NUTS, bridge": [(400, 3000), (400, 5000)],
        "tempered SMC": [(1000, 4, 2), (1000, 6, 2, 0.5)],
    },
    "sonar": {
        "jit of laplace, log_normalizer": [(256, 256), (1024, 256)],
        "NUTS, bridge": [(500, 8000)],
        "tempered SMC": [(1000, 10, 2), (2000, 10, 2, 0.5)],
    },
}


def value_of(result):
    """Our whole calls give a summary, and the other methods a number."""
    return float(result.mean if isinstance(result, uis.Summary) else result)


def measure(name, method, setting, key, runs):
    """The root mean squared error, and the seconds of a call once it is compiled."""
    problem = PROBLEMS[name]()
    log_z = METHODS[method](problem, *setting)
    calls = [harness.timed(log_z, key) for key in jax.random.split(key, runs + 1)]
    seconds, values = np.array([(x, value_of(result)) for x, result in calls[1:]]).T
    warned = [bool(getattr(result, "warnings", ())) for _, result in calls]
    jax.clear_caches()
    error, median = np.sqrt(np.mean((values - problem.log_z) ** 2)), np.median(seconds)
    return {
        "problem": name,
        "method": method,
        "setting": setting,
        "runs": runs,
        "warned, the first too": sum(warned),
        "error": error,
        "seconds": median,
        # A run that falls short is scaled up as 1 / error². None is scaled down.
        "seconds to the goal": median * max(1, (error / GOAL) ** 2),
    }


def first_call(name, method, setting):
    """In this process: the seconds of a first call, and its error."""
    problem = PROBLEMS[name]()
    with contextlib.suppress(ModuleNotFoundError):
        importlib.import_module("blackjax")  # off the clock
    started = time.perf_counter()
    value = value_of(METHODS[method](problem, *setting)(jax.random.key(0)))
    print(json.dumps([time.perf_counter() - started, value - problem.log_z]))


@functools.cache
def cold(name, method, setting):
    """The same in a fresh interpreter, after its imports."""
    module = "benchmarks.comparisons.evidence"
    code = f"from {module} import *; first_call{name, method, setting}"
    return harness.in_new_process("-c", code)


def to_the_goal(rows):
    """Each method at its best setting; cold, with the same scaling of its run."""
    best = {}
    for row in sorted(rows, key=lambda row: -row["seconds to the goal"]):
        best[row["problem"], row["method"]] = row
    return [
        {
            "problem": name,
            "method": method,
            "setting": row["setting"],
            "compiled": row["seconds to the goal"],
            "cold": cold(name, method, row["setting"])[0]
            + row["seconds to the goal"]
            - row["seconds"],
        }
        for (name, method), row in sorted(best.items())
    ]


def draw(rows):
    names = list(dict.fromkeys(row["problem"] for row in rows))
    figure, panels = harness.subplots(
        1,
        len(names),
        figsize=(11, 3.8),
        sharey=True,
        squeeze=False,
    )
    for name, axes in zip(names, panels[0], strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            own = [r for r in rows if (r["problem"], r["method"]) == (name, method)]
            points = sorted((row["seconds"], row["error"]) for row in own)
            axes.loglog(*zip(*points, strict=True), "o-", label=method)
        axes.axhline(GOAL, color="grey", linestyle=":")
        axes.set(title=name, xlabel="seconds, once compiled")
    panels[0, 0].set(ylabel="root mean squared error in log Z")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5
    )
    return figure


def runs_on(name, key, runs):
    """A row for each method and setting that can run."""
    yield measure(name, "fit, evidence", (), key, 5)
    for method, settings in SETTINGS[name].items():
        count = runs * (3 if name == "pima" else 1) // (2 if "SMC" in method else 1)
        with harness.unless_absent(method):
            yield from (measure(name, method, one, key, count) for one in settings)


def cold_calls(name):
    for method in ("fit, evidence", "NUTS, from_draws, evidence"):
        with harness.unless_absent(method):
            seconds, error = cold(name, method, ())
            yield {
                "problem": name,
                "method": method,
                "seconds": seconds,
                "error": error,
            }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    key, rows, calls = jax.random.key(options.seed), [], []
    if options.quick:
        for method, settings in SETTINGS["pima"].items():
            with harness.unless_absent(method):
                rows.append(measure("pima", method, settings[0], key, 2))
        tables = {"Runs": rows}
    else:
        for name in harness.progress(options.only, "problems"):
            with harness.unless_absent(name):
                PROBLEMS[name]()  # fails here if the data are absent
                rows += runs_on(name, key, options.runs) if name in SETTINGS else []
                calls += cold_calls(name)
        tables = {
            "Runs": rows,
            f"Seconds to an error of {GOAL}": to_the_goal(rows),
            "Cold calls": calls,
        }
    harness.report("evidence", options, tables, draw(rows) if rows else None)


if __name__ == "__main__":
    main()
