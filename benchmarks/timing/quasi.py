"""What quasi-random blocks gain, and how much of it SNIS gains from the same points."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness, peers
from benchmarks.timing import speed
from jaxuis.proposals import quasi_random
from problems import models
from problems.nuts import nuts_sampler
from problems.optional import lazy

blackjax = lazy("blackjax")
posteriors = lazy("problems.posteriors")


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def against_nuts(key, log_density, proposal, start, sizes, quick):
    """For each method, effective samples a second in the worst coordinate."""
    nuts = nuts_sampler(log_density, start, key, 20 if quick else 1000)
    draws, chain_counts = (64, [1]) if quick else (16_384, [1, 32])
    sample = jax.vmap(flat)(jax.tree.map(lambda x: x[0], nuts(key, 1, draws)))
    centre, spread = sample.mean(axis=0), sample.std(axis=0)

    def f(particle):
        z = (flat(particle) - centre) / spread
        return jnp.stack([z, z**2, z > 2])

    def count(size):
        """Replicates: many, as one rare block can decide the worst coordinate."""
        return 64 if quick else max(2**17 // size, 1024)

    def coupling(proposal, size):
        one = speed.coupling((log_density, proposal, f), size)
        run = speed.replicated(one, count(size))
        return lambda key: run(key).value

    def snis(proposal, size):
        def one(key):
            return peers.plain_block(log_density, proposal, size, key, f)[1]

        budgets = [2**10] if quick else [2**10, 2**14]
        chunks = {max(particles // size, 1) for particles in budgets}
        trials = {c: peers.in_chunks(one, 4 * max(chunks), c) for c in chunks}
        seconds, _ = harness.race(trials, key, 1)
        run = peers.in_chunks(one, count(size // 2), min(seconds, key=seconds.get))
        return lambda key: np.concatenate(run(key))

    methods = {"independent, N = 32": coupling(proposal, 32)} if not quick else {}
    for size in sizes:
        methods[f"quasi-random, N = {size}"] = coupling(quasi_random(proposal), size)
        methods[f"SNIS, quasi-random, N = {2 * size}"] = snis(
            quasi_random(proposal), 2 * size
        )
    chains = {c: lambda key, c=c: nuts(key, c, draws // c) for c in chain_counts}
    seconds, results = harness.race(methods | chains, key, 1 if quick else 3)

    values = {c: jax.vmap(jax.vmap(f))(results[c]) for c in chains}
    variance = np.var(values[1], axis=(0, 1))
    by_nuts = np.max(
        [jax.jit(blackjax.ess)(values[c]).min(axis=1) / seconds[c] for c in chains],
        axis=0,
    )
    for name in methods:
        effective = (
            variance * len(results[name]) / np.var(results[name], axis=0, ddof=1)
        )
        rates = effective.min(axis=1) / seconds[name]
        ratios = zip(
            ["means", "second moments", "tail probabilities"],
            rates / by_nuts,
            strict=True,
        )
        yield {"method": name, "a second, means": rates[0], **dict(ratios)}


def pima(key, quick):
    """Effective samples a second on Pima, over those of tuned NUTS."""
    problem = speed.pima()
    yield from against_nuts(
        key, *problem, jnp.zeros(5), [8] if quick else [32, 512, 4096], quick
    )


def other_posteriors(key, quick):
    """The same on four more posteriors, with `fit`. They need the reference data."""

    def from_posteriordb(name):
        return posteriors.load(name)[0][:2]

    loaders = {
        name: functools.partial(from_posteriordb, name)
        for name in ("kidiq", "mesquite", "eight_schools")
    }
    loaders["German credit"] = lambda: models.logistic("german_credit")
    for name, load in list(loaders.items())[: 1 if quick else None]:
        problem = None
        with harness.unless_absent(name):
            problem = load()
        if problem is None:
            continue
        log_density, start = problem
        proposal = uis.proposals.fit(key, log_density, start)
        start = jax.tree.map(lambda x: jnp.median(x, axis=0), proposal.sample(key, 99))
        sizes = [8 if quick else 1024]
        for row in against_nuts(key, log_density, proposal, start, sizes, quick):
            yield {"posterior": name, **row}


def overhead(key, quick):
    """Time per weight evaluation, over that of hand-written independent SNIS."""
    cases = {
        "Pima": (speed.pima(), 2**18),
        "logistic": (speed.logistic(), 2**19),
    }
    for name, ((log_density, proposal), budget) in list(cases.items())[
        : 1 if quick else 2
    ]:
        for size in [8] if quick else [32, 512]:
            count = 64 if quick else budget // size

            def snis(proposal, chunk, size=size, count=count, log_density=log_density):
                block = functools.partial(
                    peers.plain_block, log_density, proposal, size
                )
                return peers.in_chunks(lambda key: block(key)[1], count, chunk // size)

            chunks = [2**10] if quick else [2**10, 2**12]
            kinds = {"independent": proposal, "quasi": quasi_random(proposal)}
            contenders = {(k, c): snis(q, c) for k, q in kinds.items() for c in chunks}
            one = speed.coupling((log_density, kinds["quasi"]), size)
            contenders["ours"] = speed.replicated(one, count // 2)
            seconds, results = harness.race(contenders, key, 1 if quick else 9)
            best = {
                k: min(seconds[k, c] for c in chunks) / (count * size) for k in kinds
            }
            ours = seconds["ours"] / float(results["ours"].cost.sum())
            yield {
                "problem": name,
                "N": size,
                "ours": ours / best["independent"],
                "SNIS, quasi-random": best["quasi"] / best["independent"],
            }


def against_numba(key, quick):
    """Times less variance x seconds than Numba on every core, for the mean at p = 3."""
    budget, problem = 2**12 if quick else 2**25, models.quasi_exponential(3)
    with jax.enable_x64():
        loops = {
            n: functools.partial(
                speed.scalar_loop.coupling, 3, n, budget // n, os.cpu_count()
            )
            for n in ([32] if quick else [32, 512])
        }
        methods = {}
        for size in [32] if quick else [32, 512, 4096]:
            ours = speed.replicated(speed.coupling(problem, size), budget // size)
            block = functools.partial(peers.plain_block, *problem, 2 * size)
            methods[f"quasi-random, N = {size}"] = lambda key, ours=ours: (
                ours(key).value
            )
            methods[f"SNIS, quasi-random, N = {2 * size}"] = peers.in_chunks(
                lambda key, block=block: block(key)[1], budget // size, 2**16 // size
            )
        seconds, results = harness.race(loops | methods, key, 1 if quick else 3)
    scores = {
        k: np.var(np.asarray(x)) / np.size(x) * seconds[k] for k, x in results.items()
    }
    best = min(scores[size] for size in loops)
    return [{"method": name, "times better": best / scores[name]} for name in methods]


def main():
    sections = pima, other_posteriors, overhead, against_numba
    harness.report_sections("quasi", __doc__, sections)


if __name__ == "__main__":
    main()
