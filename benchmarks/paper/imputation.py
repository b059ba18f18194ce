"""The paper's second experiment: multiple imputation in logistic regression.

Within a repeat, all methods and budgets draw on one stream of imputed data sets and
their proposals, which dominate the time. Each mean squared error is unaffected, and
the slopes' standard errors come from a bootstrap over whole repeats.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems import models, paper_data

DESIGN, RESPONSE, IS_MISSING = paper_data.incomplete_logistic_data()
PRIOR_VARIANCE, NEWTON_STEPS, TILE = 10.0, 3, 250
# The slopes of log mean squared error on log cost: in theory, and in the paper.
SLOPES = {
    "SNIS": (-2 / 3, -0.65),
    "SNIS-LOO": (-4 / 5, -0.83),
    "Coupling-UIS": (-1.0, -1.06),
    "Coupling-UIS, quasi-random": (-1.0, "-"),
}


def quasi_coupling(key, log_density, proposal, f, num_particles):
    proposal = uis.proposals.quasi_random(proposal)
    return uis.coupling_uis(key, log_density, proposal, f, num_particles=num_particles)


ESTIMATORS = dict(
    zip(SLOPES, [uis.snis, uis.snis_loo, uis.coupling_uis, quasi_coupling], strict=True)
)


def impute(key):
    """A completed design, and a Student-t at its maximum likelihood estimate."""
    rows, columns = np.nonzero(IS_MISSING)
    design = (
        jnp.asarray(DESIGN).at[rows, columns].set(jax.random.normal(key, rows.shape))
    )

    def information(beta):
        chances = jax.nn.sigmoid(design @ beta)
        return (design.T * (chances * (1 - chances))) @ design

    def newton(_, beta):
        gradient = (RESPONSE - jax.nn.sigmoid(design @ beta)) @ design
        return beta + jnp.linalg.solve(information(beta), gradient)

    beta = jax.lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros(10))
    covariance = jnp.linalg.inv(information(beta) + jnp.eye(10) / PRIOR_VARIANCE)
    return design, uis.proposals.student_t(beta, df=10, covariance=covariance)


def inner(name, size, key, design, proposal):
    log_density = models.logistic_posterior(design, RESPONSE, PRIOR_VARIANCE)
    return ESTIMATORS[name](
        key, log_density, proposal, lambda beta: beta[0], num_particles=size
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def nested(name, size, count, key, imputations):
    """The average over the first `count` imputations, and its cost."""
    first = jax.tree.map(lambda leaf: leaf[:count], imputations)
    batch = jax.vmap(functools.partial(inner, name, size))(
        jax.random.split(key, count), *first
    )
    return batch.value.mean(), batch.cost.sum()


def allocations(quick):
    """(method, N, M) under the best split of each budget."""
    for budget in [100, 400] if quick else 10_000 * 2 ** np.arange(6):
        for name, power in [("SNIS", 1 / 3), ("SNIS-LOO", 1 / 5)]:
            size = round(budget**power)
            yield name, size, round(budget / size)
        if budget <= 160_000:
            yield "Coupling-UIS", 5, int(budget // 5)
            yield "Coupling-UIS, quasi-random", 4, int(budget // 5)


def replicates(name, size, key, count):
    """One inner estimate for each of `count` fresh imputations."""

    def one(key):
        outer_key, key = jax.random.split(key)
        return inner(name, size, key, *impute(outer_key))

    return uis.replicate(one, key, count)


def repeated(plans, key, count):
    """Estimates and costs, with a row for each repeat and a column for each plan."""
    most = max(plan[2] for plan in plans)
    stream = jax.jit(lambda key: uis.replicate(impute, key, most, batch_size=TILE))
    runs = []
    for repeat_key in harness.progress(jax.random.split(key, count), "repeats"):
        keys = jax.random.split(repeat_key, len(plans) + 1)
        imputations = stream(keys[-1])
        results = [nested(*plan, keys[i], imputations) for i, plan in enumerate(plans)]
        runs.append(np.array(results, float))
    if not np.isfinite(runs).all():
        raise RuntimeError("A replicate failed.")
    return np.moveaxis(runs, 2, 0)


def slope_error(rng, cost, errors, truth_error):
    """By a bootstrap over repeats, which also draws the error of the truth."""

    def resampled():
        shifted = rng.choice(errors, len(errors)) + rng.normal(0, truth_error)
        return harness.slope(cost, np.mean(shifted**2, axis=0))

    return np.std([resampled() for _ in range(1000)])


def slopes(options, key, truth):
    plans = list(allocations(options.quick))
    estimates, costs = repeated(plans, key, 4 if options.quick else options.repeats)
    rng = np.random.default_rng(options.seed)
    figure, axes = harness.subplots(figsize=(5.5, 3.8))
    fits, points = [], []
    for name, (theory, paper) in SLOPES.items():
        own = [i for i, plan in enumerate(plans) if plan[0] == name]
        errors, cost = estimates[:, own] - truth.mean, costs[:, own].mean(axis=0)
        mse = np.mean(errors**2, axis=0)
        fitted = harness.slope(cost, mse)
        error = slope_error(rng, cost, errors, truth.standard_error)
        row = name, fitted, error, paper, theory
        fits.append(
            dict(zip(["method", "slope", "error", "paper", "theory"], row, strict=True))
        )
        columns = ["method", "N", "M", "cost", "bias", "MSE"]
        for i, *row in zip(own, cost, errors.mean(axis=0), mse, strict=True):
            points.append(dict(zip(columns, [*plans[i], *row], strict=True)))
        axes.loglog(cost, mse, "o-", label=f"{name}, slope {fitted:.2f}")
    axes.set(
        xlabel="weight evaluations",
        ylabel="mean squared error",
        title="Multiple imputation",
    )
    axes.legend(loc="lower left", fontsize="small")
    return {"Slopes": fits, "Points": points}, figure


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    options = parser.parse_args()
    truth_key, key = jax.random.split(harness.fast_key(options.seed))
    count = 200 if options.quick else 1_000_000
    truth = uis.summarize(replicates("Coupling-UIS", 5, truth_key, count))
    data = {
        "truth": f"{truth.mean:.5f}",
        "standard error": truth.standard_error,
        "positive responses": RESPONSE.sum(),
        "missing entries": IS_MISSING.sum(),
    }
    tables, figure = slopes(options, key, truth)
    harness.report("imputation", options, {"Data": [data], **tables}, figure)


if __name__ == "__main__":
    main()
