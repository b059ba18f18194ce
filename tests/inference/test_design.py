"""An experiment's expected gain in information, and its gradient in the design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuis as uis
from problems.designs import LINE, exact_gain_of_line
from tests.support import KEY, assert_biased, assert_unbiased


def by_integrate(key, y, times):
    log_joint = LINE.log_joint(y, times)
    return uis.integrate(key, log_joint, jnp.zeros(2), num_replicates=1).log_z


def by_nested_monte_carlo(key, y, times):
    draws = jax.random.normal(key, (128, 2))
    logs = jax.vmap(LINE.log_likelihood, (0, None, None))(draws, y, times)
    return jax.nn.logsumexp(logs) - np.log(len(logs))


@pytest.mark.slow
def test_the_gain_and_its_gradient_are_unbiased_where_nested_monte_carlo_is_not():
    times = jnp.asarray(LINE.first_design)

    def gains(log_z):
        def gain(times, key):
            data_key, key = jax.random.split(key)
            x, y = LINE.simulate(data_key, times)
            return LINE.log_likelihood(x, y, times) - log_z(key, y, times)

        each = jax.vmap(jax.value_and_grad(gain), (None, 0))
        return jax.jit(each)(times, jax.random.split(KEY, 10_000))

    exact = jax.value_and_grad(exact_gain_of_line)(times)
    both = gains(by_integrate), gains(by_nested_monte_carlo)
    for ours, nested, truth in zip(*both, exact, strict=True):
        assert_unbiased(ours, truth)
        assert_biased(nested, truth)
