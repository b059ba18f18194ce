"""Other ways to log Z, written without jaxuis. Each is one compiled `key -> log Z`."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal, norm

from problems.nuts import nuts_draws
from problems.optional import lazy

blackjax = lazy("blackjax")

_BRIDGE_ITERATIONS = 20


def bridge(problem, warm_up, num_draws):
    """Meng and Wong's optimal bridge, to a normal fitted to half of NUTS's draws.

    The normal's draws are cheap, so it gets four for each of the other half.
    """
    nuts, count = nuts_draws(problem, warm_up, num_draws), num_draws // 2

    def log_z(key):
        nuts_key, key = jax.random.split(key)
        draws = nuts(nuts_key)
        mean, covariance = draws[:count].mean(axis=0), jnp.cov(draws[:count].T)
        others = jax.random.multivariate_normal(key, mean, covariance, (4 * count,))
        points = jnp.concatenate([draws[count:], others])
        log_ratios = jax.vmap(problem.log_density)(points)
        log_ratios -= multivariate_normal.logpdf(points, mean, covariance)
        shift = jnp.median(log_ratios[:count])
        own, other = jnp.split(jnp.exp(log_ratios - shift), [count])

        def improve(_, z):
            return jnp.mean(other / (other + 4 * z)) / jnp.mean(1 / (own + 4 * z))

        return shift + jnp.log(jax.lax.fori_loop(0, _BRIDGE_ITERATIONS, improve, 1.0))

    return jax.jit(log_z)


def tempered_smc(problem, num_particles, num_moves, leapfrog_steps, target_ess=0.8):
    """BlackJAX's adaptive tempering from the prior, with HMC tuned at every stage.

    The mass matrix is the particles' covariance, and the step size follows the
    acceptance rate. Few leapfrog steps are best: after half an orbit, a particle has
    the likelihood that it began with.
    """
    size = len(problem.start)

    def log_prior(x):
        return norm.logpdf(x, scale=problem.prior_scale).sum()

    def stage(carry):
        key, state, step_size, log_z = carry
        key, step_key = jax.random.split(key)
        covariance = jnp.cov(state.particles.T, aweights=state.weights)

        def move(key, position, log_density):
            hmc = blackjax.hmc(log_density, step_size, covariance, leapfrog_steps)
            return hmc.step(key, position)

        smc = blackjax.adaptive_tempered_smc(
            log_prior,
            lambda x: problem.log_density(x) - log_prior(x),
            move,
            blackjax.hmc.init,
            {},
            blackjax.smc.resampling.systematic,
            target_ess,
            num_mcmc_steps=num_moves,
        )
        state, info = smc.step(step_key, state)
        step_size *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.75)
        return key, state, step_size, log_z + info.log_likelihood_increment

    def log_z(key):
        prior_key, key = jax.random.split(key)
        draws = problem.prior_scale * jax.random.normal(
            prior_key, (num_particles, size)
        )
        start = key, blackjax.smc.tempered.init(draws), 0.7 * size**-0.25, 0.0
        return jax.lax.while_loop(lambda c: c[1].tempering_param < 1, stage, start)[3]

    return jax.jit(log_z)
