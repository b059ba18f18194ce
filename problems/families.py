"""Densities with parameters, their exact derivatives, and a sampler that resamples."""

import jax
import jax.numpy as jnp

import jaxuis as uis

WIDE = uis.proposals.student_t(0.3, 1.5)


THETA = jnp.array([0.8, 1.5])  # a Gaussian's mean and precision


def gaussian(theta):
    return lambda x: -theta[1] * (x - theta[0]) ** 2 / 2


def gaussian_truth(theta):
    """E[θ₀x²], log Z and 1/Z."""
    mean, precision = theta
    log_z = jnp.log(2 * jnp.pi / precision) / 2
    return jnp.stack([mean * (mean**2 + 1 / precision), log_z, jnp.exp(-log_z)])


def gamma(theta):
    return lambda x: jnp.where(
        x > 0, (theta[1] - 1) * jnp.log(x) - theta[0] * x, -jnp.inf
    )


def gamma_truth(theta):
    """E[θ₀ log x], log Z and 1/Z."""
    rate, shape = theta
    log_z = jax.lax.lgamma(shape) - shape * jnp.log(rate)
    mean_log = jax.lax.digamma(shape) - jnp.log(rate)
    return jnp.stack([rate * mean_log, log_z, jnp.exp(-log_z)])


START = uis.proposals.student_t(0.0, 1.5)


def draw(key, log_density, n):
    """SMC: weigh halfway to the target, resample, move, and weigh the rest."""
    start_key, pick_key, step_key, accept_key = jax.random.split(key, 4)

    def log_ratio(x):
        return jax.vmap(log_density)(x) - jax.vmap(START.log_prob)(x)

    x = START.sample(start_key, n)
    half = log_ratio(x) / 2
    picks = jax.random.categorical(pick_key, half, shape=(n,))
    log_z, x, half = jax.nn.logsumexp(half) - jnp.log(n), x[picks], half[picks]

    moved = x + 0.5 * jax.random.normal(step_key, (n,))
    new_half = log_ratio(moved) / 2
    gain = (
        new_half - half + jax.vmap(START.log_prob)(moved) - jax.vmap(START.log_prob)(x)
    )
    accepts = jnp.log(jax.random.uniform(accept_key, (n,))) < gain
    return jnp.where(accepts, moved, x), log_z + jnp.where(accepts, new_half, half)


SMC = uis.WeightedProposal(draw, cost=2)
