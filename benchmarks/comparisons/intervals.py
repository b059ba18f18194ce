"""What a small bias does to an interval, when many small estimates are averaged."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness

TRUTH = 2  # the mean of (count + 1) / 2
METHODS = {
    "plain importance sampling": functools.partial(uis.snis, num_particles=5),
    "jaxuis": functools.partial(uis.coupling_uis, num_particles=2),
}


def imputed_mean(estimator, key):
    """The posterior mean of a Poisson rate, given a count that is imputed."""
    impute_key, key = jax.random.split(key)
    count = jax.random.poisson(impute_key, 3.0)

    def log_density(log_rate):
        return (count + 1) * log_rate - 2 * jnp.exp(log_rate)

    # The Laplace fit, in closed form.
    proposal = uis.proposals.student_t(jnp.log((count + 1) / 2), (count + 1) ** -0.5)
    return estimator(key, log_density, proposal, jnp.exp)


def coverage(name, key, sizes, num_runs):
    """Each size cuts the same estimates into as many studies as they allow."""
    one = functools.partial(imputed_mean, METHODS[name])
    batch = uis.replicate(one, key, num_runs * max(sizes))
    summary, values = uis.summarize(batch), np.asarray(batch.value, float)
    for size in sizes:
        studies = values[: len(values) // size * size].reshape(-1, size)
        margins = 1.96 * studies.std(axis=1, ddof=1) / size**0.5
        yield {
            "method": name,
            "mean cost": summary.mean_cost,
            "bias": summary.mean - TRUTH,
            "its standard error": summary.standard_error,
            "estimates": size,
            "studies": len(studies),
            "cover": np.mean(np.abs(studies.mean(axis=1) - TRUTH) < margins),
        }


def draw(rows):
    figure, axes = harness.subplots(figsize=(6.5, 3.2))
    axes.axhline(95, color="black", linestyle=":", linewidth=1)
    for name in METHODS:
        own = [row for row in rows if row["method"] == name]
        points = [(row["estimates"], 100 * row["cover"]) for row in own]
        label = f"{name},\n{own[0]['mean cost']:.1f} evaluations each"
        axes.semilogx(*zip(*points, strict=True), "o-", label=label)
    axes.set(
        title="How often a 95% interval holds the right answer",
        xlabel="small estimates averaged",
        ylabel="% of studies",
        ylim=(-3, 103),
    )
    axes.legend(loc="center right")
    return figure


def main():
    options = harness.parser(__doc__).parse_args()
    sizes = [100] if options.quick else [100, 300, 1000, 3000, 10_000, 30_000, 100_000]
    keys = jax.random.split(jax.random.key(options.seed))
    rows = [
        row
        for name, key in zip(METHODS, keys, strict=True)
        for row in coverage(name, key, sizes, 2 if options.quick else 300)
    ]
    harness.report("intervals", options, {"Coverage": rows}, draw(rows))


if __name__ == "__main__":
    main()
