"""The error in log Z against seconds, beside tempered SMC and bridge sampling."""

import functools
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuis as uis
from benchmarks import evidence_peers, harness, models, posteriors
from benchmarks.evidence_peers import nuts_draws
from benchmarks.reference_data import read_json

GOAL = 0.01


class Problem(NamedTuple):
    log_density: Callable
    start: Any
    log_z: float
    log_z_error: float
    prior_scale: float = math.nan  # of a normal prior, from which SMC starts


def radiata(number):
    truths = read_json("evidence/reference.json")["radiata"][
        "closed_form_computed_here"
    ]
    start = {"a": 3000.0, "b": 185.0, "log_tau": -11.0}
    return Problem(models.radiata_pine("xz"[number]), start, truths[number], 0)


PROBLEMS = {
    "pima": lambda: Problem(models.pima(), jnp.zeros(5), -257.2326, 1e-4, 10.0),
    "radiata_x": lambda: radiata(0),
    "radiata_z": lambda: radiata(1),
    "german_credit": lambda: Problem(
        *posteriors.logistic("german_credit"), -529.178, 1e-3, 1.0
    ),
    "sonar": lambda: Problem(*posteriors.logistic("sonar"), -108.387, 3e-3, 1.0),
}


def whole_call(problem, make_proposal):
    """What a user types. It traces its functions anew in every call."""

    def log_z(key):
        fit_key, key = jax.random.split(key)
        summary = uis.evidence(key, problem.log_density, make_proposal(fit_key))
        assert not summary.warnings, summary
        return summary.mean

    return log_z


def fit_and_evidence(problem):
    return whole_call(
        problem, lambda key: uis.proposals.fit(key, problem.log_density, problem.start)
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
    "fit, evidence": fit_and_evidence,
    "NUTS, from_draws, evidence": nuts_and_evidence,
    "jit of laplace, log_normalizer": one_program,
    "NUTS, bridge": evidence_peers.bridge,
    "tempered SMC": evidence_peers.tempered_smc,
}
# The arguments to try for each method. Those that reach the goal soonest stand for it.
SETTINGS = {
    "pima": {
        "jit of laplace, log_normalizer": [(2,), (64,)],
        "NUTS, bridge": [(100, 400), (100, 600), (100, 1000)],
        "tempered SMC": [(2000, 2, 1), (2000, 4, 2, 0.5)],
    },
    "german_credit": {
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


def measure(name, method, setting, key, runs):
    """The root mean squared error, and the seconds of a call once it is compiled."""
    problem = PROBLEMS[name]()
    log_z = METHODS[method](problem, *setting)
    keys = jax.random.split(key, runs + 1)
    log_z(keys[0])
    seconds, values = np.array([harness.timed(log_z, key) for key in keys[1:]]).T
    jax.clear_caches()
    error, median = np.sqrt(np.mean((values - problem.log_z) ** 2)), np.median(seconds)
    return {
        "problem": name,
        "method": method,
        "setting": setting,
        "runs": runs,
        "error": error,
        "seconds": median,
        # A run that falls short is scaled up as 1 / error². None is scaled down.
        "seconds to the goal": median * max(1, (error / GOAL) ** 2),
    }


def first_call(name, method, setting):
    """In this process: the seconds of a first call, and its error."""
    problem = PROBLEMS[name]()
    started = time.perf_counter()
    value = float(METHODS[method](problem, *setting)(jax.random.key(0)))
    print(json.dumps([time.perf_counter() - started, value - problem.log_z]))


@functools.cache
def cold(name, method, setting):
    """The same in a fresh interpreter, after its imports."""
    code = f"from benchmarks.evidence import *; first_call{name, method, setting}"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    return json.loads(output.splitlines()[-1])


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
    figure, panels = pyplot.subplots(
        1,
        len(names),
        figsize=(11, 3.8),
        sharey=True,
        squeeze=False,
        layout="constrained",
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
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4
    )
    return figure


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    key = jax.random.key(options.seed)
    if options.quick:
        few = SETTINGS["pima"].items()
        rows = [measure("pima", method, sizes[0], key, 2) for method, sizes in few]
        return harness.report("evidence", options, {"Runs": rows}, draw(rows))

    rows = []
    for name in harness.progress(
        [n for n in options.only if n in SETTINGS], "problems"
    ):
        rows.append(measure(name, "fit, evidence", (), key, 2))
        for method, settings in SETTINGS[name].items():
            runs = options.runs * (3 if name == "pima" else 1)
            runs = runs // 2 if "SMC" in method else runs
            rows += [measure(name, method, setting, key, runs) for setting in settings]
    calls = [
        dict(
            zip(
                ["problem", "method", "seconds", "error"],
                [name, method, *cold(name, method, ())],
                strict=True,
            )
        )
        for name in options.only
        for method in ("fit, evidence", "NUTS, from_draws, evidence")
    ]
    tables = {
        "Runs": rows,
        f"Seconds to an error of {GOAL}": to_the_goal(rows),
        "Cold calls": calls,
    }
    return harness.report("evidence", options, tables, draw(rows) if rows else None)


if __name__ == "__main__":
    main()
