"""`state_space` on a stochastic volatility model: its speed, and a fit to real data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from jaxuis.proposals import normal
from problems import reference_data
from problems.optional import lazy

resampling = lazy("blackjax.smc.resampling")
cuthbert = lazy("cuthbert")
optax = lazy("optax")
particle_filter = lazy("cuthbert.smc.particle_filter")
systematic = lazy("cuthbertlib.resampling.systematic")

# (σ, φ, s) at the maximum for the pound/dollar returns, by a filter on a grid.
MAXIMUM, STANDARD_ERRORS = np.array([[0.6315, 0.9741, 0.1715], [0.069, 0.012, 0.037]])
POOR_START = 1.0, 0.7, 0.5


def volatility(parameters, returns):
    """y ~ N(0, σ exp(x / 2)). x is a stationary AR(1): coefficient φ and noise s."""
    sigma, phi, s = parameters
    return uis.state_space(
        normal(0.0, s / jnp.sqrt(1 - phi**2)),
        lambda x, t: normal(phi * x, s),
        lambda x, t: normal(0.0, sigma * jnp.exp(x / 2)),
        returns,
    )


def pound_dollar():
    """945 daily returns, from Durbin and Koopman (2012), less their mean."""
    returns = reference_data.read_csv("pound_dollar/returns.csv")["percent_log_return"]
    return returns - returns.mean()


def simulated(length):
    (sigma, phi, s), rng, x, returns = MAXIMUM, np.random.default_rng(0), 0.0, []
    for _ in range(length):
        x = phi * x + s * rng.standard_normal()
        returns.append(sigma * np.exp(x / 2) * rng.standard_normal())
    return np.array(returns)


def blackjax_resampling(key, logits, particles, size):
    """In cuthbert's form. Its own calls the host, which can be the slower way."""
    picks = resampling.systematic(key, jax.nn.softmax(logits), size)
    return picks, jnp.zeros(size), particles[picks]


def cuthbert_filter(resample, returns, size, key):
    """The forward pass alone, keeping what a backward pass would need."""
    sigma, phi, s = map(float, MAXIMUM)
    method = particle_filter.build_filter(
        lambda key: s / (1 - phi**2) ** 0.5 * jax.random.normal(key),
        lambda key, x, y: phi * x + s * jax.random.normal(key),
        lambda _, x, y: jax.scipy.stats.norm.logpdf(y, 0, sigma * jnp.exp(x / 2)),
        size,
        resample,
    )
    start_key, key = jax.random.split(key)
    run = cuthbert.filter(method, returns, method.init_prepare(key=start_key), key=key)
    return run.particles, run.ancestor_indices, run.log_normalizing_constant[-1]


def our_filter(returns, size, key):
    log_density, proposal = volatility(MAXIMUM, returns)
    return proposal.draw(key, log_density, size)


def speed(seed, quick):
    """Nanoseconds for each particle and time step, and megabytes in all."""
    key = jax.random.key(seed)
    filters = {
        "ours": our_filter,
        "cuthbert": functools.partial(cuthbert_filter, systematic.resampling),
        "cuthbert, BlackJAX's resampling": functools.partial(
            cuthbert_filter, blackjax_resampling
        ),
    }
    cases = [(100, 256, 1), (1000, 256, 1), (10_000, 256, 1)]
    cases += [(1000, 4096, 1), (1000, 256, 16)]
    for length, size, batch in [(10, 8, 1)] if quick else cases:
        programs = {}
        for name, function in filters.items():
            one = functools.partial(function, jnp.array(simulated(length)), size)

            def many(key, one=one, batch=batch):
                return jax.vmap(one)(jax.random.split(key, batch))

            programs[name] = jax.jit(one if batch == 1 else many).lower(key).compile()
        seconds, _ = harness.race(programs, key, 1 if quick else 5)
        memory = {name: one.memory_analysis() for name, one in programs.items()}
        yield {
            "times": length,
            "N": size,
            "filters": batch,
            **{name: 1e9 * x / (length * size * batch) for name, x in seconds.items()},
            "ours over their best": seconds.pop("ours") / min(seconds.values()),
            **{
                f"MB, {name}": 1e-6
                * (memory[name].temp_size_in_bytes + memory[name].output_size_in_bytes)
                for name in ("ours", "cuthbert")
            },
        }


def constrained(theta):
    return jnp.array([jnp.exp(theta[0]), jnp.tanh(theta[1]), jnp.exp(theta[2])])


def unbiased(key, model, size):
    return uis.likelihood_loss(key, *model, num_particles=size).value


def differentiated(key, model, size):
    """The gradient of log Ẑ through the moves, and not through the resampling."""
    return -uis.importance_block(*model, num_particles=size)(key).log_z


def smoothed_score(key, model, size):
    """Fisher's identity on the filter's own paths, with no coupling."""
    paths, log_weights = jax.lax.stop_gradient(model[1].draw(key, model[0], size))
    return -jax.nn.softmax(log_weights) @ jax.vmap(model[0])(paths)


def trainer(loss, returns, size):
    def objective(theta, key):
        return loss(key, volatility(constrained(theta), returns), size)

    rate = optax.cosine_decay_schedule(0.2, 200, alpha=0.15)
    return harness.Trainer(
        jax.grad(objective), optax.adam(rate, b2=0.98), record=constrained
    )


def fit(method, key, steps):
    """The mean of (σ, φ, s) over the later half of the steps, and the seconds."""
    sigma, phi, s = POOR_START
    start = jnp.array([np.log(sigma), np.arctanh(phi), np.log(s)])
    seconds, (*_, iterates, _) = harness.timed(
        lambda: method.run(start, key, steps=steps)
    )
    return iterates[len(iterates) // 2 :].mean(axis=0, dtype=float), seconds


def fits(seed, quick):
    """Adam on the pound/dollar returns at N = 1,024. Errors are in standard errors."""
    returns = simulated(10) if quick else pound_dollar()
    losses = {
        "likelihood_loss": unbiased,
        "gradient of log Ẑ": differentiated,
        "smoothed score, uncoupled": smoothed_score,
    }
    for name, loss in losses.items():
        method = trainer(loss, returns, 8 if quick else 1024)
        found, seconds = fit(method, harness.fast_key(seed), 50 if quick else 400)
        errors = (found - MAXIMUM) / STANDARD_ERRORS
        yield {
            "gradient": name,
            **{k: f"{x:.4f}" for k, x in zip("σφs", found, strict=True)},
            "errors": ", ".join(f"{error:.2f}" for error in errors),
            "seconds, with compilation": seconds,
        }


def main():
    sections = {"speed": speed, "fits": fits}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    options = parser.parse_args()
    chosen = [sections[name] for name in options.only]
    tables = harness.run_sections(chosen, options.seed, options.quick)
    harness.report("filters", options, tables)


if __name__ == "__main__":
    main()
