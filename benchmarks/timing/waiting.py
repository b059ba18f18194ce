"""What a user waits for: a first answer, a repeated call, and a small training step."""

import json
import statistics
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness, peers
from problems import models
from problems.optional import lazy

numpyro = lazy("numpyro")
vae = lazy("benchmarks.comparisons.vae")
datasets = lazy("sklearn.datasets")


def pima(number):
    """The same shapes, with another row left out for each number."""
    design, response = (np.delete(x, number, axis=0) for x in models.pima_data())
    return models.logistic_posterior(design, response, 100.0)


def counts(number):
    """32 groups of eight."""
    rng = np.random.default_rng(number)
    return rng.poisson(np.exp(rng.normal(1, 0.5, 32)).repeat(8)).astype(float)


def poisson(x, count, *_):
    return count * x - jnp.exp(x)


def prior(x, mean=0.0):
    return -((x - mean) ** 2) / 2


def after_laplace(function):
    def call(key, number):
        log_density = pima(number)
        proposal = uis.proposals.laplace(log_density, jnp.zeros(5))
        return lambda: function(key, log_density, proposal)

    return call


def on_counts(function, *starts, groups=None):
    return lambda key, number: (
        lambda: function(key, prior, poisson, counts(number), *starts, groups=groups)
    )


def laplace(_, number):
    log_density = pima(number)
    return lambda: uis.proposals.laplace(log_density, jnp.zeros(5))


GROUPS = np.arange(32).repeat(8)
# Each takes a key and the number of a data set, and returns the call to time.
CALLS = {
    "laplace": laplace,
    "estimate": after_laplace(uis.estimate),
    "evidence": after_laplace(uis.evidence),
    "estimate_each": on_counts(uis.estimate_each, 0.0, groups=GROUPS),
    "evidence_each": on_counts(uis.evidence_each, 0.0, groups=GROUPS),
    "maximum_likelihood": on_counts(uis.maximum_likelihood, 0.0, 0.0, groups=GROUPS),
    "leave_one_out": on_counts(uis.leave_one_out, 0.0, groups=GROUPS),
}


def time_calls(name, seed, count):
    keys = jax.random.split(jax.random.key(seed), count)
    return [harness.timed(CALLS[name](key, i))[0] for i, key in enumerate(keys)]


def time_jaxuis(seed, cache=None):
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    log_density, started = pima(seed), time.perf_counter()
    proposal = uis.proposals.laplace(log_density, jnp.zeros(5))
    uis.estimate(jax.random.key(seed), log_density, proposal)
    return time.perf_counter() - started


def time_nuts(seed):
    laws, infer = numpyro.distributions, numpyro.infer  # imported off the clock
    design, response = map(jnp.asarray, models.pima_data())

    def model():
        beta = numpyro.sample("beta", laws.Normal(jnp.zeros(5), 10).to_event(1))
        numpyro.sample("y", laws.Bernoulli(logits=design @ beta), obs=response)

    started = time.perf_counter()
    sizes = {"num_warmup": 1000, "num_samples": 4000}
    mcmc = infer.MCMC(infer.NUTS(model), **sizes, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    np.asarray(mcmc.get_samples()["beta"])
    return time.perf_counter() - started


def time_dense_nuts(seed):
    """On the same density as ours, with no model to trace."""
    infer, log_density = numpyro.infer, pima(seed)
    started = time.perf_counter()
    kernel = infer.NUTS(potential_fn=lambda x: -log_density(x), dense_mass=True)
    mcmc = infer.MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(seed), init_params=jnp.zeros(5))
    np.asarray(mcmc.get_samples())
    return time.perf_counter() - started


def afresh(function, *arguments):
    """Its result in a new interpreter."""
    call = f"waiting.{function.__name__}(*{json.dumps(arguments)})"
    code = f"from benchmarks.timing import waiting; print({call})"
    return harness.in_new_process("-c", code)


def seed_of(key):
    return int(jax.random.randint(key, (), 0, 500))


def repeated_calls(key, quick):
    """Seconds of a process's first call, and of later ones with new keys and data."""
    for name in ["laplace"] if quick else CALLS:
        first, *later = afresh(time_calls, name, seed_of(key), 2 if quick else 8)
        typical = statistics.median(later)
        yield {"call": name, "first": first, "later": typical, "ratio": first / typical}


def first_answer(key, quick):
    """Seconds to Pima's posterior means in a new process, after the imports."""
    seeds = range(seed_of(key), seed_of(key) + (1 if quick else 5))
    with tempfile.TemporaryDirectory() as cache:
        methods = {
            "NumPyro's NUTS": lambda seed: afresh(time_nuts, seed),
            "NUTS on a potential, dense mass": lambda seed: afresh(
                time_dense_nuts, seed
            ),
            "laplace, estimate": lambda seed: afresh(time_jaxuis, seed),
            "the same, from the cache": lambda seed: afresh(time_jaxuis, seed, cache),
        }
        afresh(time_jaxuis, seeds.stop, cache)  # fills it, on other data
        runs = [[method(seed) for method in methods.values()] for seed in seeds]
    seconds = np.median(runs, axis=0)
    for name, own in zip(methods, seconds, strict=True):
        yield {
            "method": name,
            "seconds": own,
            "over NUTS": own / seconds[0],
            "over dense NUTS": own / seconds[1],
        }


def compilation(key, quick):
    """Seconds to trace, lower and compile 1,024 replicates of N = 32 on Pima."""
    log_density, keys = pima(0), jax.random.split(key, 1024)
    proposal = uis.proposals.laplace(log_density, jnp.zeros(5))

    def loss(power, key):
        problem = lambda x: power * log_density(x), proposal
        return uis.likelihood_loss(key, *problem, num_particles=32).value

    programs = {
        "hand-written SNIS": jax.vmap(
            lambda key: peers.plain_block(log_density, proposal, 32, key)
        ),
        "coupling_uis": jax.vmap(
            lambda key: uis.coupling_uis(key, log_density, proposal, num_particles=32)
        ),
        "grad of likelihood_loss": lambda keys: jax.grad(
            lambda power: jax.vmap(loss, (None, 0))(power, keys).mean()
        )(1.0),
    }

    def stages(program):
        jax.clear_caches()
        tracing, traced = harness.timed(jax.jit(program).trace, keys)
        lowering, lowered = harness.timed(traced.lower)
        return tracing, lowering, harness.timed(lowered.compile)[0]

    runs = [[*map(stages, programs.values())] for _ in range(1 if quick else 5)]
    seconds = np.median(runs, axis=0)
    for name, own in zip(programs, seconds, strict=True):
        parts = dict(zip(["trace", "lower", "compile"], own, strict=True))
        yield {"program": name, **parts, "over SNIS": own.sum() / seconds[0].sum()}


def small_step(key, quick):
    """A gradient of the trained digits VAE on 64 images, over IWAE's at 2N."""
    images = jnp.array(datasets.load_digits().data > 8, float)
    key = harness.fast_key(seed_of(key))
    start, rest = vae.new_vae(key)
    trainer = vae.trainer(vae.unbiased_loss(4), rest, images)
    trained = trainer.run(start, key, steps=1 if quick else 3000)[0]

    def gradients(loss):
        def one(key):
            slopes = jax.grad(vae.batch_loss)(trained, rest, loss, key, images[:64])
            return jax.tree.leaves(slopes.decoder), jax.tree.leaves(slopes.encoder)

        return jax.jit(lambda key: jax.lax.map(one, jax.random.split(key, 500)))

    for size in [2] if quick else [2, 4, 16]:
        losses = {"ours": vae.unbiased_loss(size), "IWAE": vae.iwae_loss(2 * size)}
        contenders = {name: gradients(loss) for name, loss in losses.items()}
        seconds, results = harness.race(contenders, key, 1 if quick else 7)
        ours, theirs = (
            np.array([sum(x.var(axis=0).sum() for x in part) for part in results[name]])
            for name in losses
        )
        ratio = seconds["ours"] / seconds["IWAE"]
        yield {
            "N": size,
            "milliseconds": 2 * seconds["ours"],
            "time": ratio,
            "variance x seconds": ratio * ours.sum() / theirs.sum(),
            "the same for the decoder alone": ratio * ours[0] / theirs[0],
        }


def main():
    sections = repeated_calls, first_answer, compilation, small_step
    harness.report_sections("waiting", __doc__, sections)


if __name__ == "__main__":
    main()
