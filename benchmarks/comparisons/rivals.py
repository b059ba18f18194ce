"""Reducing the bias against removing it: SNIS, Pareto smoothing and BR-SNIS."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxuis as uis
from benchmarks import harness
from problems import models
from problems.optional import lazy

diagnostics = lazy("blackjax.diagnostics")

AVERAGED = 1000  # estimates in "an average of many"
_PERMUTATIONS = 16


def br_snis(key, log_weights, values, num_rounds, burn_ins):
    """Cardoso, Samsonov, Thin, Moulines and Olsson (2022), for each burn-in.

    The first draw is the starting state, and the others are cut into batches. A round
    is SNIS over the state and one batch; the next state is resampled from that pool.
    """
    weights = jnp.exp(log_weights - log_weights.max())

    def one_round(state, batch):
        (weight, value), (weights, values, uniform) = state, batch
        weights, values = jnp.append(weights, weight), jnp.append(values, value)
        ends = jnp.cumsum(weights)
        pick = jnp.minimum(jnp.sum(ends < uniform * ends[-1]), len(ends) - 1)
        return (weights[pick], values[pick]), weights @ values / ends[-1]

    def rounds(order, uniforms):
        rows = order[1:].reshape(num_rounds, -1)
        first = weights[order[0]], values[order[0]]
        return jax.lax.scan(one_round, first, (weights[rows], values[rows], uniforms))[
            1
        ]

    # The draws are exchangeable, so all estimates can share one set of permutations.
    rng = np.random.default_rng(0)
    orders = np.array([rng.permutation(len(weights)) for _ in range(_PERMUTATIONS)])
    weights = jnp.maximum(weights, 1e-30)  # so that no pool is empty
    uniforms = jax.random.uniform(key, (_PERMUTATIONS, num_rounds))
    estimates = jax.vmap(rounds)(orders, uniforms)
    return [estimates[:, burn_in:].mean() for burn_in in burn_ins]


def pima():
    """The coefficient of glucose, from a Laplace fit. The truth is by quadrature."""
    log_density = models.pima()
    proposal = uis.proposals.laplace(log_density, jnp.zeros(5))
    return log_density, proposal, lambda beta: beta[2], 1.148369


def two_normals():
    """The example of Cardoso et al.: the difference of two boxes' probabilities."""
    shares, centres = np.array([1, 2]) / 3, np.zeros((2, 7))
    centres[0, :2], centres[1, 0] = 1, -2
    first = np.array([[-6, -2], [-0.5, 0.5], *[[-1, 1]] * 5])
    second = np.array([[0.75, 1.25], [1, 2], *[[-0.1, 0.1]] * 5])

    def log_density(x):
        return jax.nn.logsumexp(
            np.log(shares) - 3.5 * jnp.sum((x[None] - centres) ** 2, 1)
        )

    def f(x):
        inside = [
            jnp.all((box[:, 0] <= x) & (x <= box[:, 1])) for box in (first, second)
        ]
        return 1.0 * inside[0] - 1.0 * inside[1]

    def probability(box):
        ends = stats.norm.cdf(box, centres[..., None], 7**-0.5)
        return shares @ np.diff(ends)[..., 0].prod(axis=1)

    proposal = uis.proposals.student_t(jnp.zeros(7), df=3)
    return log_density, proposal, f, probability(first) - probability(second)


# Each problem's budgets, and how many estimates to make with each.
PLANS = {
    pima: [(32, 2**16), (128, 2**15), (512, 2**13)],
    two_normals: [(512, 2**13), (2048, 2**13), (8192, 2**11)],
}


def biased_methods(problem, budget, key):
    """Each method's estimate from the same draws."""
    log_density, proposal, f, _ = problem
    draw_key, key = jax.random.split(key)
    particles = proposal.sample(draw_key, budget + 1)
    log_weights = jax.vmap(lambda x: log_density(x) - proposal.log_prob(x))(particles)
    values = jax.vmap(f)(particles)
    found = {
        "SNIS": jax.nn.softmax(log_weights) @ values,
        "PSIS": jax.nn.softmax(diagnostics.psis_weights(log_weights)[0]) @ values,
    }
    for count in (4, 16):
        burn_ins = count // 2, count - 1
        estimates = br_snis(key, log_weights, values, count, burn_ins)
        for burn_in, estimate in zip(burn_ins, estimates, strict=True):
            found[f"BR-SNIS, {count} rounds, burn-in {burn_in}"] = estimate
    return found


def compare(make, budget, count, key):
    problem, keys = make(), jax.random.split(key)
    methods = functools.partial(biased_methods, problem, budget)
    runs = {
        name: (x, budget + 1)
        for name, x in uis.replicate(methods, keys[0], count).items()
    }
    coupled = uis.replicate(
        lambda key: uis.coupling_uis(key, *problem[:3], num_particles=budget // 2),
        keys[1],
        count,
    )
    runs["Coupling-UIS"] = coupled.value, float(coupled.cost.mean())
    for name, (values, cost) in runs.items():
        errors = np.asarray(values, float) - problem[3]
        bias, variance = errors.mean(), errors.var(ddof=1)
        squared_bias = max(bias**2 - variance / count, 0)  # less what noise adds to it
        yield {
            "problem": make.__name__,
            "budget": budget,
            "method": name,
            "mean cost": cost,
            "bias": bias,
            "its standard error": math.sqrt(variance / count),
            "error of one": math.sqrt(np.mean(errors**2)),
            "error of an average": math.sqrt(squared_bias + variance / AVERAGED),
        }


def shade_noise(axes, rows):
    """A measured bias within three standard errors of zero says nothing."""
    coupled = [row for row in rows if row["method"] == "Coupling-UIS"]
    costs = [row["mean cost"] for row in coupled]
    limits = [3 * row["its standard error"] for row in coupled]
    axes.fill_between(costs, limits, color="0.9", label="within the coupling's noise")


def draw(rows):
    names = list(dict.fromkeys(row["problem"] for row in rows))
    titles = {
        "bias": "absolute bias",
        "error of one": "RMSE of one estimate",
        "error of an average": f"RMSE, mean of {AVERAGED:,}",
    }
    figure, panels = harness.subplots(
        len(names),
        3,
        figsize=(11, 1 + 3 * len(names)),
        squeeze=False,
    )
    for name, line in zip(names, panels, strict=True):
        shade_noise(line[0], [row for row in rows if row["problem"] == name])
        for (column, title), axes in zip(titles.items(), line, strict=True):
            for method in dict.fromkeys(row["method"] for row in rows):
                own = [r for r in rows if (r["problem"], r["method"]) == (name, method)]
                points = [(row["mean cost"], abs(row[column])) for row in own]
                style = ".--" if "BR" in method else "o-"
                axes.loglog(*zip(*points, strict=True), style, label=method)
            axes.set(title=f"{name}: {title}", xlabel="weight evaluations")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4
    )
    return figure


def main():
    options = harness.parser(__doc__).parse_args()
    plans = {two_normals: [(64, 100)]} if options.quick else PLANS
    cases = [(make, *size) for make, sizes in plans.items() for size in sizes]
    keys = jax.random.split(harness.fast_key(options.seed), len(cases))
    rows = []
    for case, key in harness.progress(zip(cases, keys, strict=True), "rivals"):
        with harness.unless_absent(case[0].__name__):
            rows += compare(*case, key)
    figure = draw(rows) if rows else None
    harness.report("rivals", options, {"Bias and error": rows}, figure)


if __name__ == "__main__":
    main()
