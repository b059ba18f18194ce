"""Tuned NUTS: a source of posterior draws, and a baseline."""

import jax
import jax.numpy as jnp

from problems.optional import lazy

blackjax = lazy("blackjax")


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


def nuts_draws(problem, warm_up, num_draws):
    """`key -> draws` of one chain, with the warm-up of a dense mass matrix."""

    def draws(key):
        warm_key, key = jax.random.split(key)
        start = jax.tree.map(lambda x: jnp.asarray(x, float), problem.start)
        return nuts_chain(problem.log_density, start, warm_key, warm_up)(key, num_draws)

    return jax.jit(draws)
