"""The paper's third experiment: quantiles of the error at p = 2.1."""

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness

EXAMPLE = uis.examples.exponential(2.1)


def mom_coupling(key):
    """The median of 24 means of 3 unbiased estimates, each with N = 24."""
    batch = uis.replicate(
        lambda key: uis.coupling_uis(key, *EXAMPLE[:2], num_particles=24), key, 72
    )
    value = uis.robust.median_of_means(batch, delta=0.05)
    return uis.Estimate(
        value, batch.cost.sum(), batch.meeting_time.max(), batch.status.max()
    )


METHODS = {
    "SNIS": (lambda key: uis.snis(key, *EXAMPLE[:2], num_particles=4000), 1_000_000),
    "MoM-SNIS": (
        lambda key: uis.robust.mom_snis(key, *EXAMPLE[:2], num_particles=192),
        41_660,
    ),
    "MoM-Coupling-UIS": (mom_coupling, 13_880),
}


def main():
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    figure, ax = harness.subplots(figsize=(5.5, 3.8))
    rows = []
    for number, (name, (one, count)) in enumerate(
        harness.progress(METHODS.items(), "methods")
    ):
        key = jax.random.fold_in(harness.fast_key(options.seed), number)
        batch = uis.replicate(one, key, 50 if options.quick else count)
        errors = np.abs(batch.value - EXAMPLE.mean)
        quantiles = {
            f"{level:.2%}": np.quantile(errors, level)
            for level in (0.5, 0.9, 0.99, 0.999, 0.9999)
        }
        rows.append(
            {
                "method": name,
                "runs": len(errors),
                "mean cost": uis.summarize(batch).mean_cost,
                **quantiles,
            }
        )
        tails = np.geomspace(0.5, 1e-4, 60)
        ax.loglog(tails, np.quantile(errors, 1 - tails), label=name)
    ax.set(
        xlabel="chance of a larger error",
        ylabel="absolute error",
        title="Error quantiles at p = 2.1",
    )
    ax.invert_xaxis()
    ax.legend()
    harness.report(
        "robust_quantiles", options, {"Quantiles of the absolute error": rows}, figure
    )


if __name__ == "__main__":
    main()
