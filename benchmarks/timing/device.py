"""Answers, verdicts and speed on whatever device JAX has, with no extra or data."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxuis as uis
from benchmarks import harness, peers
from problems import batches, mixed
from problems.optional import lazy

infer = lazy("numpyro.infer")

SECONDS = 420  # after which nothing new is begun, so that it ends within eight minutes
LONGEST_CALL = 25  # seconds; a size that would take longer is left out
NUM_PARTICLES = 32


def log_gamma(x, shape):
    """Of the log of a gamma draw. It is improper if the shape is zero."""
    return shape * x - jnp.exp(x)


def by_integrate(key, shapes):
    def one(key, shape):
        return uis.integrate(key, functools.partial(log_gamma, shape=shape), 0.0)

    found = jax.jit(jax.vmap(one))(jax.random.split(key, len(shapes)), shapes)
    return found.mean, found.standard_error, found.is_reliable


def by_estimate_each(key, shapes):
    found = uis.estimate_each(key, lambda x: 0.0, log_gamma, shapes, 0.0)
    return found.mean, found.standard_error, found.is_reliable


def checks(key, quick):
    """Against closed forms. One problem in ten is improper."""
    count = 20 if quick else 1000
    is_proper = np.arange(count) % 10 > 0
    shapes = np.linspace(1, 30, count) * is_proper
    for is_wide in [False] if quick else [False, True]:
        for method in (by_integrate, by_estimate_each):
            with jax.enable_x64(is_wide):
                mean, error, is_reliable = map(np.asarray, method(key, shapes))
            z = np.abs((mean - special.digamma(shapes)) / error)[is_reliable]
            is_right = z.max() < 6 and not is_reliable[~is_proper].any()
            yield {
                "call": method.__name__.removeprefix("by_"),
                "type": "float64" if is_wide else "float32",
                "proper, and reliable": f"{is_reliable[is_proper].mean():.1%}",
                "improper, and flagged": f"{1 - is_reliable[~is_proper].mean():.1%}",
                "largest error, in standard errors": z.max(),
                "covered": f"{np.mean(z < 1.96):.1%}",
                "passed": bool(is_right and is_reliable[is_proper].mean() > 0.95),
            }


def marginal(key, quick):
    """A random intercept, in closed form: the likelihood's gradient, and a fit."""
    model = mixed.simulated_linear(8 if quick else 2000, 5)
    exact, given = model.exact(), {"groups": model.groups}
    function = uis.marginal_likelihood(*model.arguments[:-1], **given)
    function = function.adapt(key, exact.params)
    slope = jax.jit(jax.grad(lambda params, f, key: f(key, params).value))

    def score(key):  # it is zero at the maximum, and so is a step along it
        return slope(exact.params, function, key) * exact.standard_error

    def fit(key):
        found = uis.maximum_likelihood(key, *model.arguments, **given, progress=False)
        return (found.params - exact.params) / exact.standard_error

    for name, call, limit in (("the gradient", score, 1), ("a fit", fit, 0.1)):
        (first, _), (later, gaps) = (
            harness.timed(call, x) for x in jax.random.split(key)
        )
        yield {
            "call": name,
            "first call, in seconds": first,
            "second call": later,
            "largest error, in standard errors": np.abs(gaps).max(),
            "passed": bool(np.abs(gaps).max() < limit),
        }


def vmapped(one, batch, at_once):
    """`key -> results` for `one(key, log_density)`, so many problems at a time."""

    def of_problem(given):
        return one(given[0], functools.partial(batch.log_density, rows=given[1]))

    @jax.jit
    def run(key, data):
        keys = jax.random.split(key, len(batch))
        return jax.lax.map(
            of_problem, (keys, data), batch_size=min(at_once, len(batch))
        )

    return functools.partial(run, data=jax.device_put(batch.data))


def contenders(quick):
    """Each takes a batch, and gives a function of a key."""
    start, proposal = jnp.zeros(2), uis.proposals.student_t(jnp.zeros(2), 3.0)
    points = proposal.sample(jax.random.key(0), 2 * NUM_PARTICLES)
    many = 50 if jax.default_backend() == "cpu" else 5000

    def density(_, log_density):
        return jax.vmap(log_density)(points).sum()

    def textbook(key, log_density):
        return peers.textbook_coupling(log_density, proposal, NUM_PARTICLES, key)[0]

    def coupling(key, log_density):
        return uis.coupling_uis(
            key, log_density, proposal, num_particles=NUM_PARTICLES
        ).value

    def integrate(key, log_density):
        return uis.integrate(key, log_density, start)[:-1]

    def nuts(key, log_density):
        kernel = infer.NUTS(potential_fn=lambda x: -log_density(x), dense_mass=True)
        warm_up, draws = (5, 5) if quick else (300, 1000)
        chain = infer.MCMC(
            kernel, num_warmup=warm_up, num_samples=draws, progress_bar=False
        )
        chain.run(key, init_params=start)
        return chain.get_samples().mean(axis=0)

    def each(batch):
        given, groups = batch.arguments, batch.groups
        return lambda key: uis.estimate_each(key, *given, groups=groups, progress=False)

    return {
        "estimate_each": each,
        "integrate": functools.partial(vmapped, integrate, at_once=many),
        "coupling_uis, one replicate": functools.partial(
            vmapped, coupling, at_once=100 * many
        ),
        "the textbook loop, one replicate": functools.partial(
            vmapped, textbook, at_once=100 * many
        ),
        "the bare density, at two blocks": functools.partial(
            vmapped, density, at_once=100 * many
        ),
        "NumPyro's NUTS, 1,000 draws": functools.partial(
            vmapped, nuts, at_once=10 * many
        ),
    }


def speeds(key, quick, deadline):
    """Logistic regressions on 12 trials, in float32."""
    makers = contenders(quick)
    each = dict.fromkeys(makers, 0.0)  # seconds for a problem, at the last size
    for count in [4] if quick else [10**2, 10**4, 10**6]:
        batch = batches.separated(count)
        for name, make in makers.items():
            # A small batch does not fill a device, so its rate is a cautious guess.
            expected = each[name] * count / (4 if count == 10**4 else 1)
            if expected > LONGEST_CALL or time.perf_counter() + 2 * expected > deadline:
                continue
            each[name] = np.inf
            with harness.unless_absent(name):
                run = make(batch)
                first, later = (harness.timed(run, x)[0] for x in jax.random.split(key))
                each[name] = later / count
                yield {
                    "call": name,
                    "problems": count,
                    "first call, in seconds": first,
                    "second call": later,
                    "microseconds for a problem": 1e6 * each[name],
                }


def main():
    options = harness.parser(__doc__).parse_args()
    key, deadline = jax.random.key(options.seed), time.perf_counter() + SECONDS
    sections = {
        checks.__doc__: checks(key, options.quick),
        marginal.__doc__: marginal(key, options.quick),
        speeds.__doc__: speeds(key, options.quick, deadline),
    }
    tables = {title: [] for title in sections}
    for title, rows in sections.items():
        for row in rows:
            tables[title].append(row)
            harness.save("device", options, tables)
    harness.report("device", options, tables)
    if not all(row.get("passed", True) for rows in tables.values() for row in rows):
        raise SystemExit("A check failed.")
