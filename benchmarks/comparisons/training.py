"""The error of maximum likelihood against seconds, on two random-intercept models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness, peers
from jaxuis.proposals import quasi_random
from problems import intercepts, mixed
from problems.optional import lazy

optax = lazy("optax")


def _of_loss(loss):
    def gradient(model, parameters, key, groups):
        return jax.grad(model.mean_loss, 2)(loss, groups, parameters, key)

    return gradient


def unbiased(size, convert=lambda proposal: proposal):
    return _of_loss(
        lambda key, joint, proposal: (
            uis.likelihood_loss(key, joint, convert(proposal), num_particles=size).value
        )
    )


def iwae(size, convert=lambda proposal: proposal):
    """The bound's own gradient, reparametrised, for the model and the proposal."""
    return _of_loss(
        lambda key, joint, proposal: (
            -peers.plain_block(joint, convert(proposal), size, key)[0]
        )
    )


def multilevel(level):
    """MLMC of the scores: the expectation that `likelihood_loss` estimates."""

    def gradient(model, parameters, key, groups):
        def one(key, index):
            def loss(parameters, u):
                joint, proposal = model.group(*parameters, index)
                return -joint(u) - proposal.log_prob(u)

            score = functools.partial(jax.grad(loss), parameters)
            problem = *model.group(*parameters, index), score
            return uis.mlmc_uis(key, *problem, level=level, rho=0.62).value

        keys = jax.random.split(key, len(groups))
        return jax.tree.map(lambda x: x.mean(axis=0), jax.vmap(one)(keys, groups))

    return gradient


def adam(model, gradient, batch):
    """Adam on `gradient(model, θ and φ, key, group numbers)`, recording θ."""
    count = len(model.design)

    def estimate(parameters, key):
        pick_key, key = jax.random.split(key)
        groups = jnp.arange(count)
        if batch is not None:
            groups = jax.random.randint(pick_key, (batch,), 0, count)
        return gradient(model, parameters, key, groups)

    optimizer = optax.adam(lambda step: 0.1 / jnp.sqrt(1 + step / 30))
    return harness.Trainer(estimate, optimizer, record=lambda both: both[0])


def errors_over_time(model, trainer, key, moments):
    """At each moment, the error of the later half of the iterates; and their number."""
    best, standard_errors, _ = model.exact
    *_, iterates, times = trainer.run(model.start, key, seconds=moments[-1])
    counts = np.maximum(np.searchsorted(times, moments), 1)
    means = [iterates[n // 2 : n].mean(axis=0, dtype=float) for n in counts]
    return (np.array(means) - best) / standard_errors, counts[-1]


def contest(model, methods, keys, seconds, batch, ax):
    """Rows for one model, with errors in standard errors of the exact maximum."""

    def row(name, gaps, steps):
        worst = np.abs(gaps).max(axis=1)
        return {
            "method": name,
            f"steps in {seconds:g} s": steps,
            "largest error, median run": np.median(worst),
            "worst run": worst.max(),
            "mean error in log σ": gaps[:, -1].mean(),
        }

    moments = np.geomspace(seconds / 50, seconds, 25)
    gap = (model.laplace[0] - model.exact[0]) / model.exact[1]
    for name, gradient in harness.progress(methods.items(), "training"):
        trainer = adam(model, gradient, batch)
        runs = [errors_over_time(model, trainer, key, moments) for key in keys]
        gaps, steps = map(np.array, zip(*runs, strict=True))
        style = "--" if name.startswith("IWAE") else "-"
        curve = np.median(np.abs(gaps).max(axis=2), axis=0)
        ax.loglog(moments, curve, style, label=name)
        yield row(name, gaps[:, -1], int(np.median(steps)))
    ax.axhline(np.abs(gap).max(), color="black", ls=":", label="Laplace approximation")
    ax.set(xlabel="seconds", ylabel="largest error, in standard errors")
    ax.legend(fontsize=7)
    yield row("Laplace approximation", gap[None], "")
    if batch is None:  # it takes no minibatches
        source = mixed.intercepts_only(model)
        fit = functools.partial(uis.maximum_likelihood, groups=source.groups)
        runs = [harness.timed(fit, key, *source.arguments) for key in keys]
        gaps = np.array([found.params - model.exact[0] for _, found in runs])
        name = f"maximum_likelihood, in {np.median([t for t, _ in runs]):.2g} s"
        yield row(name, gaps / model.exact[1], runs[0][1].num_iterations)


def main():
    options = harness.parser(__doc__).parse_args()
    quick = options.quick
    keys = jax.random.split(harness.fast_key(options.seed), 2 if quick else 10)
    methods = {"likelihood_loss, N = 2": unbiased(2)}
    if not quick:
        methods["likelihood_loss, N = 8"] = unbiased(8)
        methods["likelihood_loss, quasi-random, N = 8"] = unbiased(8, quasi_random)
        methods |= {f"IWAE, N = {n}": iwae(n) for n in (4, 16, 64)}
        methods["IWAE, quasi-random, N = 16"] = iwae(16, quasi_random)
    tasks = {
        "Ohio wheeze data": (
            intercepts.ohio,
            methods,
            keys,
            0.1 if quick else 1.5,
            None,
        )
    }
    if not quick:
        methods = {**methods, "MLMC, level 1": multilevel(1)}
        pairs = functools.partial(intercepts.simulated_pairs, 100_000)
        tasks["100,000 groups of two"] = pairs, methods, keys[:3], 4.0, 1024

    figure, axes = harness.subplots(1, 2, figsize=(10, 4))
    tables = {}
    for (title, (make, *task)), ax in zip(tasks.items(), axes, strict=False):
        with harness.unless_absent(title):
            tables[title] = list(contest(make(), *task, ax))
        ax.set_title(title)
    harness.report("training", options, tables, figure)


if __name__ == "__main__":
    main()
