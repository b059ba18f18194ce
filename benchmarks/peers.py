"""What jaxuis is timed against, written without it."""

from concurrent.futures import ThreadPoolExecutor

import blackjax
import jax
import jax.numpy as jnp
import numba
import numpy as np


def plain_block(log_density, proposal, size, key, f=lambda x: x):
    """log Ẑ and the SNIS estimate, with no checks of any kind."""
    particles = proposal.sample(key, size)
    log_weights = jax.vmap(log_density)(particles) - jax.vmap(proposal.log_prob)(
        particles
    )
    shift = jax.lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - shift)
    values = jax.vmap(f)(particles)
    total = jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)
    return shift + jnp.log(weights.mean()), total / weights.sum()


def textbook_coupling(log_density, proposal, size, key):
    """Coupling-UIS in a plain `while_loop`: the estimate and the meeting time."""

    def step(state):
        key, (zx, fx), (zy, fy), total, time, _ = state
        key, block_key, uniform_key = jax.random.split(key, 3)
        z, f = plain_block(log_density, proposal, size, block_key)
        ax, ay = jnp.exp(jnp.minimum(z - zx, 0)), jnp.exp(jnp.minimum(z - zy, 0))
        total += ((1 - ax) * fx - (1 - ay) * fy + (ax - ay) * f) / 2
        uniform = jax.random.uniform(uniform_key)
        y = jnp.where(uniform < ay, z, zy), jnp.where(uniform < ay, f, fy)
        return key, (zx, fx), y, total, time + 1, uniform < ax

    key, x_key, y_key, uniform_key = jax.random.split(key, 4)
    x, y = (plain_block(log_density, proposal, size, k) for k in (x_key, y_key))
    x, y = jax.tree.map(lambda a, b: jnp.where(x[0] < y[0], b, a), (x, y), (y, x))
    alpha = jnp.exp(y[0] - x[0])
    has_met = jax.random.uniform(uniform_key) < alpha
    state = key, x, y, x[1] - alpha * (x[1] - y[1]) / 2, 1, has_met
    return jax.lax.while_loop(lambda state: ~state[5], step, state)[3:5]


def in_chunks(one, count, chunk):
    """A compiled `key -> results` for `count` replicates, `chunk` at a time."""
    shape = max(count // chunk, 1), min(chunk, count)
    return jax.jit(lambda key: jax.lax.map(jax.vmap(one), jax.random.split(key, shape)))


def nuts_chain(log_density, start, key, warm_up):
    """Tune NUTS with a dense mass matrix; return `(key, steps) -> draws`."""

    def guarded(position):
        # Far out, the kinetic energy can overflow to -inf, and NUTS would move there.
        value = log_density(position)
        return jnp.where(value > -1e12, value, -jnp.inf)

    adaptation = blackjax.window_adaptation(
        blackjax.nuts, guarded, is_mass_matrix_diagonal=False
    )
    (state, parameters), _ = adaptation.run(key, start, num_steps=warm_up)
    kernel = blackjax.nuts(guarded, **parameters)

    def chain(key, steps):
        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    return chain


def nuts_sampler(*tuning, **options):
    """The same for several chains, compiled: `(key, chains, steps) -> draws`."""
    chain = nuts_chain(*tuning, **options)

    def sample(key, chains, steps):
        if chains == 1:  # vmap would make one chain pay for the batched tree
            return jax.tree.map(lambda x: x[None], chain(key, steps))
        return jax.vmap(lambda key: chain(key, steps))(jax.random.split(key, chains))

    return jax.jit(sample, static_argnums=(1, 2))


@numba.njit(fastmath=True, nogil=True)
def _scalar_block(rng, rate, draws):
    for i in range(len(draws)):
        draws[i] = rng.standard_exponential() / rate
    shift = (rate - 1) * draws.max()
    mass = total = 0.0
    for x in draws:
        weight = np.exp((rate - 1) * x - shift)
        mass += weight
        total += weight * x
    return shift + np.log(mass), total / mass


@numba.njit(fastmath=True, nogil=True)
def _scalar_coupling(rng, rate, size, count):
    draws, values = np.empty(size), np.empty(count)
    for replicate in range(count):
        zx, fx = _scalar_block(rng, rate, draws)
        zy, fy = _scalar_block(rng, rate, draws)
        if zx < zy:
            zx, fx, zy, fy = zy, fy, zx, fx
        ax = np.exp(zy - zx)
        total, uniform = fx - ax * (fx - fy) / 2, rng.random()
        while uniform >= ax:
            z, f = _scalar_block(rng, rate, draws)
            ax, ay = min(1.0, np.exp(z - zx)), min(1.0, np.exp(z - zy))
            total += ((1 - ax) * fx - (1 - ay) * fy + (ax - ay) * f) / 2
            uniform = rng.random()
            if uniform < ay:
                zy, fy = z, f
        values[replicate] = total
    return values


def numba_coupling(p, size, count, threads, key):
    """The exponential example as a compiled scalar loop, in float64."""
    streams = np.random.default_rng(np.array(jax.random.key_data(key))).spawn(threads)
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(
            lambda rng: _scalar_coupling(rng, p / (p - 1), size, count // threads),
            streams,
        )
        return np.concatenate(list(parts))
