"""What jaxuis is timed against, written without it."""

import jax
import jax.numpy as jnp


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
