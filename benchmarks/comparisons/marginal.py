"""Training on `marginal_likelihood`: beside IWAE, and on a million groups."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxuis as uis
from benchmarks import harness
from jaxuis._engine.fixed_budget import as_proposal
from jaxuis._jax.layout import Layout
from jaxuis.proposals._adaptive.refine import heavy_df
from problems import mixed
from problems.optional import lazy
from problems.peak_memory import peak_megabytes

optax = lazy("optax")

_STRIDE = 100  # steps between two looks at the clock
_TASK = "-c", "from benchmarks.comparisons import marginal; marginal.run_task()"


def unbiased(size, marginal, key, params):
    return marginal(key, params, num_particles=size, num_replicates=1).value


def iwae(size, marginal, key, params):
    """The importance-weighted bound, on the marginal's own proposals."""
    start, count = marginal._start, marginal.num_groups

    def of_group(key, item, place):
        components = jax.tree.map(lambda x: x[place], marginal._kept.components)
        proposal = as_proposal(components, Layout.of(start), heavy_df(len(start)))
        points = uis.proposals.quasi_random(proposal).sample(key, size)
        logs = jax.vmap(marginal._model.density, (0, None, None))(points, item, params)
        return jax.nn.logsumexp(logs - jax.vmap(proposal.log_prob)(points), b=1 / size)

    every = jnp.arange(count), np.arange(count + 1)
    return marginal._map(of_group, key, params, *every).sum()


def stepper(objective, rate):
    """Adam's first state; and `_STRIDE` of its steps, with their mean iterate."""
    optimiser = optax.adam(rate)

    @jax.jit
    def advance(marginal, carry, key):
        def step(carry, key):
            params, state = carry
            slope = jax.grad(lambda x: -objective(marginal, key, x))(params)
            updates, state = optimiser.update(slope, state)
            return (params + updates, state), params

        carry, path = jax.lax.scan(step, carry, jax.random.split(key, _STRIDE))
        return carry, path.mean(axis=0)

    return lambda params: (params, optimiser.init(params)), advance


def against_iwae(key, quick):
    """Adam on electricity6, once compiled: the largest error, in standard errors."""
    model = mixed.simulated_choices(10) if quick else mixed.MODELS["electricity6"]()
    exact, budgets = model.exact(), [0.1] if quick else [3, 6, 12]
    marginal = uis.marginal_likelihood(*model.arguments[:-1], groups=model.groups)
    # All start one standard error from the maximum, with the proposals of that point.
    signs = np.random.default_rng(0).choice([-1, 1], len(exact.params))
    start = jnp.asarray(exact.params + signs * exact.standard_error)
    marginal = marginal.adapt(key, start)
    sizes = (
        {unbiased: [8], iwae: [8]}
        if quick
        else {unbiased: [8, 32], iwae: [32, 128, 256, 512]}
    )
    for method, size in ((x, size) for x in sizes for size in sizes[x]):
        first, advance = stepper(functools.partial(method, size), 0.02)
        jax.block_until_ready(advance(marginal, first(start), key))
        errors = []
        for own in jax.random.split(key, 1 if quick else 3):
            carry, clock, means = first(start), [0.0], []
            while clock[-1] < budgets[-1]:
                next_key = jax.random.fold_in(own, len(means))
                seconds, (carry, mean) = harness.timed(
                    advance, marginal, carry, next_key
                )
                clock.append(clock[-1] + seconds)
                means.append(mean)
            # The answer at a time is the mean over the second half of the steps so far.
            ends = np.searchsorted(clock, budgets)
            found = np.array([np.mean(means[end // 2 : end], axis=0) for end in ends])
            errors.append(np.abs((found - exact.params) / exact.standard_error).max(1))
        yield {
            "method": method.__name__,
            "N": size,
            "milliseconds a step": 1000 * clock[-1] / (_STRIDE * len(means)),
            **{
                f"after {x} s": y
                for x, y in zip(budgets, np.median(errors, axis=0), strict=True)
            },
        }


def minibatches(key, quick):
    """500 steps on 256 groups of two rows, in a new process, with compilation."""
    for count in [300] if quick else [10**4, 10**5, 10**6]:
        steps = 1 if quick else 5
        yield {
            "groups": count,
            **harness.in_new_process(*_TASK, str(count), str(steps)),
        }


def run_task():
    count, strides = map(int, sys.argv[1:])
    rng = np.random.default_rng(0)
    y = rng.normal(1, 2, (count, 1)) + rng.normal(size=(count, 2))
    noise = y.var(axis=1, ddof=1).mean()
    exact = [y.mean(), *np.log([y.mean(axis=1).var() - noise / 2, noise]) / 2]

    def log_likelihood(z, y, params):
        return norm.logpdf(y, params[0] + jnp.exp(params[1]) * z, jnp.exp(params[2]))

    def train():
        marginal = uis.marginal_likelihood(
            mixed.standard_normal,
            log_likelihood,
            y.ravel(),
            0.0,
            groups=np.arange(2 * count) // 2,
        )
        first, advance = stepper(lambda f, *x: f(*x, batch_size=256).value, 0.03)
        carry = first(jnp.zeros(3))
        for key in jax.random.split(jax.random.key(0), strides):
            carry, mean = advance(marginal, carry, key)
        return mean

    seconds, params = harness.timed(train)
    found = {"seconds": seconds, "peak MB": peak_megabytes()}
    print(
        json.dumps(
            found | {"largest error": float(np.abs(params - np.array(exact)).max())}
        )
    )


def main():
    harness.report_sections("marginal", __doc__, (against_iwae, minibatches))
