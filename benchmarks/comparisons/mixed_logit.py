"""A mixed logit: error against seconds, beside xlogit's simulated likelihood."""

import json
import sys

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems import mixed
from problems.optional import lazy

xlogit = lazy("xlogit")

_TASK = "-c", "from benchmarks.comparisons import mixed_logit; mixed_logit.run_task()"


def load(quick):
    return mixed.simulated_choices(20) if quick else mixed.MODELS["electricity6"]()


def row(method, seconds, params, log_likelihood, exact):
    return {
        "method": method,
        "seconds": seconds,
        "error, in standard errors": np.abs(
            (params - exact.params) / exact.standard_error
        ).max(),
        "log likelihood, less the exact": log_likelihood - exact.log_likelihood,
    }


def by_xlogit(model, num_draws):
    """With its defaults: Halton draws, and a start at the plain logit's fit."""
    offers, choices = model.data
    count, options, size = offers.shape
    names, fit = [f"x{i}" for i in range(size)], xlogit.MixedLogit()
    fit.fit(
        offers.reshape(-1, size),
        np.ravel(np.arange(options) == choices[:, None]).astype(int),
        names,
        alts=np.tile(np.arange(options), count),
        ids=np.arange(count).repeat(options),
        panels=model.groups.repeat(options),
        randvars=dict.fromkeys(names, "n"),
        n_draws=num_draws,
        verbose=0,
    )
    means, scales = np.split(fit.coeff_, 2)
    return np.append(means, np.log(np.abs(scales))), fit.loglikelihood


def run_task():
    """Two fits in this process: the first compiles."""
    model, rows = load(sys.argv[1] == "True"), []
    for number, name in enumerate(["from cold", "once compiled"]):
        key = jax.random.key(2 * int(sys.argv[2]) + number)
        seconds, fit = harness.timed(
            lambda key: uis.maximum_likelihood(
                key, *model.arguments, groups=model.groups
            ),
            key,
        )
        found = fit.params, fit.log_likelihood.mean, model.exact()
        rows.append(row(f"maximum_likelihood, {name}", seconds, *found))
    print(json.dumps(rows))


def fits(seed, quick):
    """Ours runs between xlogit's fits, in a new process each time."""
    model = load(quick)
    exact = model.exact()
    for number, draws in enumerate([20] if quick else [100, 500, 1500]):
        yield from harness.in_new_process(*_TASK, str(quick), str(3 * seed + number))
        with harness.unless_absent("xlogit"):
            xlogit.MixedLogit  # noqa: B018  (imported off the clock)
            seconds, found = harness.timed(by_xlogit, model, draws)
            yield row(f"xlogit, {draws:,} draws", seconds, *found, exact)


def plot(rows):
    figure, panels = harness.subplots(1, 2, figsize=(9, 3.4))
    for panel, name in zip(panels, list(rows[0])[2:], strict=True):
        for method, style in (("xlogit", "o-"), ("cold", "s"), ("compiled", "^")):
            own = [x for x in rows if method in x["method"]]
            label = own[0]["method"] if own and method != "xlogit" else method
            points = ([x[column] for x in own] for column in ("seconds", name))
            panel.plot(*points, style, label=label)
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set(xlabel="seconds", ylabel=name, xlim=(0, None))
    panels[1].legend(loc="lower right")
    return figure


def main():
    options = harness.parser(__doc__).parse_args()
    rows = []
    with harness.unless_absent("the electricity data"):
        rows += fits(options.seed, options.quick)
    harness.report(
        "mixed_logit", options, {fits.__doc__: rows}, (rows and plot(rows)) or None
    )
