"""An experiment's expected gain in information, beside nested Monte Carlo and MLMC.

Each method estimates the mean of log Z(y) over a batch of simulated data sets.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems.designs import DRUG, PRECISE_DRUG
from problems.optional import lazy

optax = lazy("optax")

MODELS = {"usual": DRUG, "precise": PRECISE_DRUG}
BATCH, IN_CACHE, TARGETS = 256, 4096, (0.03, 0.01, 0.003, 0.001)
SECONDS, RATES = (0.25, 1, 4), (0.05, 0.2)
STEP_BATCH, STRIDE, LARGEST_IN_A_STEP = 32, 5, 2**12


def log_mean(logs):
    return jax.nn.logsumexp(logs, axis=-1) - np.log(logs.shape[-1])


def from_prior(key, model, ys, times, count, parts=1):
    """Log Ẑ for each data set, from each of at least so many parts of the draws.

    The batch shares its draws, so the log likelihoods are one matrix product.
    """
    size = min(count // parts, IN_CACHE)

    def of_part(key):
        draws = jax.random.normal(key, (model.size, size))
        mean, deviation = jax.vmap(model.law, (1, None), 1)(draws, times)
        precision = deviation**-2
        rest = jnp.sum(precision * mean**2 + jnp.log(2 * np.pi / precision), axis=0)
        slopes = jnp.vstack([precision, -2 * precision * mean])
        squares = jnp.matmul(jnp.hstack([ys**2, ys]), slopes, precision="highest")
        return log_mean(-(squares + rest[None]) / 2)

    return jax.lax.map(of_part, jax.random.split(key, count // size)).T


def nested(key, model, xs, ys, times, count):
    return log_mean(from_prior(key, model, ys, times, count)).mean()


def contrastive(key, model, xs, ys, times, count):
    """The draw that made the data joins the others, which gives a lower bound."""
    own = jax.vmap(model.log_likelihood, (0, 0, None))(xs, ys, times)
    others = log_mean(from_prior(key, model, ys, times, count)) + np.log(count)
    return jnp.logaddexp(own, others).mean() - np.log(count + 1)


def multilevel(key, model, xs, ys, times, count):
    """Each level has four times the draws, in antithetic parts, for fewer data sets."""
    keys = jax.random.split(key, 3)
    total = nested(keys[0], model, xs, ys, times, count // 16)
    for level in (1, 2):
        own, size = ys[: len(ys) // 4**level], count // 4 ** (2 - level)
        logs = from_prior(keys[level], model, own, times, size, parts=4)
        total += log_mean(logs).mean() - log_mean(logs.reshape(len(own), 4, -1)).mean()
    return total


def for_each(log_z):
    def run(key, model, xs, ys, times, count):
        def one(key, x, y):
            return log_z(key, model.log_joint(y, times), x, count)

        return jax.vmap(one)(jax.random.split(key, len(xs)), xs, ys).mean()

    return run


@for_each
def searched(key, log_joint, x, count):
    return uis.integrate(key, log_joint, x, num_replicates=count).log_z


@for_each
def from_laplace(key, log_joint, x, count):
    start = uis.proposals.laplace(log_joint, x)
    return uis.integrate(key, log_joint, start, num_replicates=count).log_z


def laplace(log_joint, x):
    return uis.proposals.quasi_random(uis.proposals.laplace(log_joint, x))


@for_each
def coupled(key, log_joint, x, count):
    proposal = laplace(log_joint, x)
    return uis.log_normalizer(key, log_joint, proposal, num_particles=count).value


@for_each
def plain(key, log_joint, x, count):
    proposal = laplace(log_joint, x)
    return uis.importance_block(log_joint, proposal, num_particles=count)(key).log_z


METHODS = {
    "integrate": (searched, [1]),
    "laplace, integrate": (from_laplace, [1]),
    "laplace, log_normalizer": (coupled, [8]),
    "laplace, plain": (plain, [16, 64]),
    "nested": (nested, [2**12, 2**14, 2**16, 2**18]),
    "contrastive": (contrastive, [2**8, 2**10, 2**12, 2**14, 2**16, 2**18]),
    "MLMC": (multilevel, [2**12, 2**14, 2**16, 2**18]),
}


def gain(model, method, count, times, key, batch=BATCH):
    data_key, key = jax.random.split(key)
    keys = jax.random.split(data_key, batch)
    xs, ys = jax.vmap(model.simulate, (0, None))(keys, times)
    logs = jax.vmap(model.log_likelihood, (0, 0, None))(xs, ys, times)
    return logs.mean() - method(key, model, xs, ys, times, count)


def settings(model, quick):
    for name, (method, counts) in harness.progress(METHODS.items(), "methods"):
        for count in counts[:1] if quick else counts:
            yield name, count, functools.partial(gain, model, method, count)


def errors(model, key, quick):
    times, keys = (
        jnp.asarray(model.first_design),
        jax.random.split(key, 3 if quick else 96),
    )
    truths, squares = None, {}
    for name, count, function in settings(model, quick):
        compiled = jax.jit(function)
        first = harness.timed(compiled, times, keys[0])[0]
        seconds, values = np.array([harness.timed(compiled, times, x) for x in keys]).T
        # The first method is unbiased, and all have the same data sets.
        truths = values if truths is None else truths
        gaps = values - truths
        error = gaps.std() / len(gaps) ** 0.5
        squares[name, count] = max(gaps.mean() ** 2 - error**2, 0)
        # MLMC has the bias of its finest level, which is measured far better alone.
        alike = "nested" if name == "MLMC" else name
        room = np.square(TARGETS) - squares[alike, count]
        work = np.median(seconds) * (truths.var() + gaps.var())
        yield {
            "method": name,
            "size": count,
            "gain": values.mean(),
            "bias": gaps.mean(),
            "its error": error,
            "µs for a data set": 1e6 * np.median(seconds) / BATCH,
            "seconds to compile": first - np.median(seconds),
            **{
                f"{x}": work / y if y > 0 else np.inf
                for x, y in zip(TARGETS, room, strict=True)
            },
        }


def climb(function, first, key, seconds):
    """For each rate and time, the mean of Adam's later designs. Also a first call."""
    adam = optax.scale_by_adam()

    @jax.jit
    def advance(carry, key, rate):
        def step(carry, key):
            times, state = carry
            move, state = adam.update(jax.grad(function)(times, key, STEP_BATCH), state)
            return (jnp.clip(times + rate * move, 0, 24), state), None

        return jax.lax.scan(step, carry, jax.random.split(key, STRIDE))[0]

    start, found = (first, adam.init(first)), []
    compilation = harness.timed(advance, start, key, RATES[0])[0]
    for rate in RATES:
        carry, clock, path = start, [0], [first]
        while clock[-1] < seconds[-1]:
            own = jax.random.fold_in(key, len(clock))
            elapsed, carry = harness.timed(advance, carry, own, rate)
            clock.append(clock[-1] + elapsed)
            path.append(carry[0])
        ends = np.searchsorted(clock, seconds, "right")
        found.append([np.sort(path[x // 2 : x]).mean(axis=0) for x in ends])
    return found, compilation


def designs(model, key, quick):
    (test_key, key), seconds = jax.random.split(key), (0.01,) if quick else SECONDS
    first = jnp.asarray(model.first_design)
    judge = jax.jit(
        functools.partial(gain, model, coupled, 8, batch=16 if quick else 8192)
    )
    for name, count, function in settings(model, quick):
        if count <= LARGEST_IN_A_STEP:
            found, compilation = climb(function, first, key, seconds)
            gains = np.max([[judge(x, test_key) for x in own] for own in found], 0)
            row = {"method": name, "size": count, "seconds to compile": compilation}
            yield row | {
                f"{x} s": f"{y:.3f}" for x, y in zip(seconds, gains, strict=True)
            }


def value(key, quick):
    """Seconds for a root mean square error in the gain, from its bias and variance."""
    for name, model in [*MODELS.items()][: 1 if quick else None]:
        yield from ({"assay": name} | row for row in errors(model, key, quick))


def design(key, quick):
    """The gain of the design reached in so many seconds, at the better rate."""
    for name, model in [*MODELS.items()][: 1 if quick else None]:
        yield from ({"assay": name} | row for row in designs(model, key, quick))


def main():
    harness.report_sections("design", __doc__, (value, design))


if __name__ == "__main__":
    main()
