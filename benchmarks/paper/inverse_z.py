"""The paper's first experiment: inefficiency against cost for 1/Z, at p = 3."""

import functools

import jax
import jax.numpy as jnp

import jaxuis as uis
from benchmarks import harness
from problems import models

EXAMPLE = uis.examples.exponential(3)
QUASI = models.quasi_exponential(3)


def by_snis(key, size, problem=EXAMPLE[:2]):
    log_z, _ = uis.importance_block(*problem, num_particles=size)(key)
    return uis.Estimate(
        jnp.exp(-log_z), jnp.array(float(size)), jnp.int32(0), jnp.int32(uis.Status.OK)
    )


def unbiased(key, size, problem=EXAMPLE[:2], **options):
    return uis.inverse_normalizer(key, *problem, num_particles=size, **options)


def by_taylor(key, size):
    """Every repeat has a pilot of its own, which the paper leaves out of the cost."""
    pilot_key, key = jax.random.split(key)
    tuning = uis.taylor_tuning(pilot_key, *EXAMPLE[:2], num_particles=size)
    return unbiased(key, size, method="taylor", tuning=tuning)


SIZES, LEVELS = [4, 8, 16, 32, 64, 128], [2, 4, 8, 16, 32]
METHODS = {
    "SNIS (biased)": (by_snis, SIZES),
    "Coupling-UIS": (unbiased, SIZES),
    "MLMC, single sample": (
        functools.partial(unbiased, method="mlmc", variant="single_sample"),
        LEVELS,
    ),
    "MLMC, Russian roulette": (functools.partial(unbiased, method="mlmc"), LEVELS),
    "Taylor": (by_taylor, SIZES),
    "SNIS, quasi-random (biased)": (functools.partial(by_snis, problem=QUASI), SIZES),
    "Coupling-UIS, quasi-random": (functools.partial(unbiased, problem=QUASI), SIZES),
}


def main():
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = [
        (name, size)
        for name, (_, sizes) in METHODS.items()
        for size in sizes[: 1 if options.quick else None]
    ]
    summaries, rows = {name: [] for name in METHODS}, []
    for number, (name, size) in enumerate(harness.progress(cases, "1/Z")):
        key = jax.random.fold_in(harness.fast_key(options.seed), number)
        one = functools.partial(METHODS[name][0], size=size)
        summary = uis.summarize_replicates(
            one, key, 500 if options.quick else 250_000, progress=False
        )
        summaries[name].append(summary)
        z_score = (summary.mean - 1) / summary.standard_error
        rows.append(
            {
                "method": name,
                "N": size,
                "cost": summary.mean_cost,
                "inefficiency": summary.inefficiency,
                "z": z_score,
            }
        )

    figure, ax = harness.subplots(figsize=(5.5, 3.8))
    uis.plots.inefficiency(summaries, ax=ax)
    ax.axhline(EXAMPLE.weight_variance, color="k", ls="--", lw=1)
    ax.set_ylim(bottom=0.012)  # room for the legend
    ax.legend(loc="lower left", ncols=2, fontsize=8)
    ax.set_title("Estimating 1/Z: lower is better")
    harness.report("inverse_z", options, {"1/Z": rows}, figure)


if __name__ == "__main__":
    main()
