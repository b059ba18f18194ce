"""The paper's rates: meeting times, total variation, and the bias of SNIS and IMH."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxuis as uis
from benchmarks import harness


def meeting_times(key, example, size, count):
    times = uis.diagnostics.meeting_times(
        key, *example[:2], num_particles=size, num_replicates=count, max_steps=10**8
    )
    return np.array(times)


def lower_bound(p, k, steps):
    """For the polynomial tail: t + 1 draws must reach a set before the chain can."""
    edges = np.geomspace(2, 1e12, 4000)[:, None]
    proposal_tail = special.gammaincc(k + 1, p * np.log(edges)) / special.gammaincc(
        k + 1, p * np.log(2)
    )
    return np.max((edges / 2) ** (1 - p) - (steps + 1) * proposal_tail, axis=0)


def against_time(key, axes, quick):
    """Slopes over the last decade of t that 100 replicates outlast."""
    examples = {
        f"exponential, p = {p}": uis.examples.exponential(p)
        for p in ([] if quick else [1.5, 2.1, 3])
    }
    examples["polynomial tail, p = 2.5"] = uis.examples.polynomial_tail(2.5, k=1)
    for name, example in harness.progress(examples.items(), "against t"):
        times = meeting_times(key, example, 1, 10**5 if quick else 3 * 10**6)
        uis.plots.meeting_times(times, label=name, ax=axes[0])
        uis.plots.tv_bound(times, label=name, ax=axes[1])
        last = max(np.sort(times)[-100], 3)
        steps = np.unique(np.geomspace(max(last / 10, 1), last, 12).round())
        exponent, error = uis.diagnostics.meeting_time_tail(times)
        yield {
            "example": name,
            "t": f"{steps[0]:.0f} to {steps[-1]:.0f}",
            "slope of P(τ > t)": harness.slope(
                steps, [np.mean(times > t) for t in steps]
            ),
            "from meeting_time_tail": f"{-exponent:.2f} ± {error:.2f}",
            "theory": -example.weight_moments,
            "slope of the bound": harness.slope(
                steps, uis.diagnostics.tv_upper_bound(times, steps).value
            ),
            "its theory": 1 - example.weight_moments,
        }
    steps = np.geomspace(1, times.max(), 30)
    axes[1].loglog(
        steps + 1,
        lower_bound(2.5, 1, steps),
        "k--",
        label="polynomial tail, exact lower bound",
    )
    axes[1].legend(fontsize="small")


def against_size(key, ax, quick):
    sizes = [2, 8] if quick else [16, 64, 256, 1024]
    for p in harness.progress([3] if quick else [1.5, 3], "against N"):
        times = [
            meeting_times(
                key, uis.examples.exponential(p), n, 1000 if quick else 50_000
            )
            for n in sizes
        ]
        chances = [np.mean(t > 1) for t in times]
        ax.loglog(sizes, chances, "o-", label=f"p = {p}")
        yield {
            "p": p,
            "slope of P(τ > 1)": harness.slope(sizes, chances),
            "theory": -min(1 / 2, 1 - 1 / p),
        }
    ax.set(xlabel="N", ylabel="P(τ > 1)")
    ax.legend(fontsize="small")


def biases(key, ax, quick):
    """For f = exp(-x) at p = 3, where N times the bias of SNIS tends to 2 / 9."""
    problem = *uis.examples.exponential(3)[:2], lambda x: jnp.exp(-x)
    budgets = [8] if quick else [8, 32, 128]
    methods = {
        "SNIS": lambda n, key: uis.snis(key, *problem, num_particles=n),
        "IMH, burn-in √N": lambda n, key: uis.imh(key, *problem, num_steps=n - 1),
        "IMH, burn-in N/2": lambda n, key: uis.imh(
            key, *problem, num_steps=n - 1, burn_in=n // 2
        ),
    }
    for name, method in harness.progress(
        list(methods.items())[: 2 if quick else 3], "bias"
    ):
        runs = [
            uis.summarize_replicates(
                functools.partial(method, n), key, 1000 if quick else 2 * 10**6
            )
            for n in budgets
        ]
        gaps, errors = np.transpose(
            [(run.mean - 0.5, run.standard_error) for run in runs]
        )
        ax.errorbar(budgets, np.abs(gaps), 2 * errors, fmt="o-", label=name)
        cells = zip(budgets, gaps, errors, strict=True)
        yield {
            "method": name,
            **{
                f"N = {n}": f"{n * gap:.3f} ± {n * error:.3f}"
                for n, gap, error in cells
            },
        }
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="weight evaluations, N",
        ylabel="absolute bias",
    )
    ax.legend(fontsize="small")


def main():
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(harness.fast_key(options.seed), 3)
    figure, axes = harness.subplots(2, 2, figsize=(10, 7))
    tables = {
        "Against t, at N = 1": list(against_time(keys[0], axes[0], options.quick)),
        "Against N": list(against_size(keys[1], axes[1, 0], options.quick)),
        "N times the bias": list(biases(keys[2], axes[1, 1], options.quick)),
    }
    harness.report("rates", options, tables, figure)


if __name__ == "__main__":
    main()
