"""Pickle what format 3 added: `python -m tests.programs.store_format_3 FILE`.

`tests/stored/format_3.pickle` is its output under the release 143f96d. Never rewrite
it.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxuis as uis

NAMES = list("bbaaccddeeff")
DATA = {
    "site": np.repeat([2, 1, 3, 4, 5, 6], 2),
    "u": np.array([0.3, -1.1, 0.8, 1.5, -0.4, 0.2, -1.6, 0.9, 0.1, -0.7, 1.2, -0.2]),
    "y": np.array([2.1, 0.4, -1.3, -0.2, 3.9, 4.6, -1.8, 1.0, 0.6, -0.9, 5.2, 2.8]),
}


def score(key, has_slope):
    def log_likelihood(x, row):
        return norm.logpdf(row["y"], x[0] + (x[1] * row["u"] if has_slope else 0), 2)

    def log_prior(x):
        return norm.logpdf(x).sum()

    return uis.leave_one_out(key, log_prior, log_likelihood, DATA, jnp.zeros(2))


def fit(key, has_slope):
    def log_likelihood(z, row, params):
        mean = params["level"] + jnp.exp(params["log_sd"]) * z
        return norm.logpdf(row["y"], mean + (has_slope and params["slope"] * row["u"]))

    def log_prior(z, params):
        return norm.logpdf(z)

    start = {"level": 0.0, "log_sd": 0.0} | ({"slope": 0.0} if has_slope else {})
    model = log_prior, log_likelihood
    return uis.maximum_likelihood(key, *model, DATA, 0.0, start, groups="site")


def everything():
    keys = jax.random.split(jax.random.key(0), 6)
    with_gap = {**DATA, "y": np.where(np.arange(12) == 4, np.nan, DATA["y"])}
    problem = norm.logpdf, lambda x, row: norm.logpdf(row["y"], x), with_gap, 0.0
    scores = score(keys[0], True), score(keys[1], False)
    fits = fit(keys[2], True), fit(keys[3], False)
    results = {
        "means": uis.estimate_each(
            keys[4], *problem, lambda x: {"x": x, "is_up": x > 0}, groups=NAMES
        ),
        "evidences": uis.evidence_each(keys[5], *problem),
        "scores": scores,
        "difference": scores[0].compare(scores[1]),
        "fits": fits,
        "test": fits[0].likelihood_ratio_test(fits[1]),
    }
    return {"results": results, "seen": observe(**results)}


def observe(means, evidences, scores, difference, fits, test):
    """What a user would read from them, as plain numbers and text."""
    numbers = [
        [
            (x.mean, x.standard_error, x.standard_deviation, x.interval(), x.cost)
            for x in (means, means["b"], evidences, fits[0].posteriors)
        ],
        [
            (x.elpd, x.standard_error, x.pointwise, x.pointwise_error, x.is_hard)
            for x in scores
        ],
        [(x.params, x.covariance, x.monte_carlo_error, x.aic) for x in fits],
        (difference[:3], scores[0].compare(scores[1])[:3]),
        (test[:4], fits[0].likelihood_ratio_test(fits[1])[:4]),
    ]
    flat = np.concatenate([*map(np.ravel, jax.tree.leaves(numbers))], dtype=float)
    return flat.tolist(), f"{means}\n{evidences}\n{scores[0]}\n{fits[0].names}"


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(everything()))
