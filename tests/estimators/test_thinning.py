"""A thinned signed sample has the same expectation, with fewer particles."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._estimators.thinning import thin
from tests.support import EXPONENTIAL, KEY

COUNT, SIZE, GRID = 9, 6, 4096
SIZES = st.one_of(st.just(0.0), st.floats(0.01, 3), st.floats(1e-30, 1e-6))


@jax.jit
def at_every_offset(weights):
    """The weight that each particle ends with, for a fine grid of uniforms."""
    zero = jnp.int32(0)
    sample = uis.SignedSample(jnp.arange(COUNT), weights, zero, zero, zero)

    def one(uniform):
        kept = thin(uniform, sample, SIZE)
        assert kept.weights.shape == (SIZE,)
        return jnp.zeros(COUNT).at[kept.particles].add(kept.weights)

    return jax.vmap(one)((jnp.arange(GRID) + 0.5) / GRID)


@given(
    st.lists(SIZES, min_size=COUNT - 1, max_size=COUNT - 1), st.integers(0, COUNT - 1)
)
def test_each_weight_keeps_its_mean_and_they_sum_to_one(sizes, num_negative):
    weights = np.where(np.arange(COUNT - 1) < num_negative, -1, 1) * sizes
    weights = np.float32([*weights, 1 - weights.sum()])
    kept = np.array(at_every_offset(weights), float)
    scale = np.abs(weights).sum()
    np.testing.assert_allclose(kept.sum(axis=1), 1, atol=1e-6 * scale)
    np.testing.assert_allclose(kept.mean(axis=0), weights, atol=2 * scale / GRID)
    assert not kept[:, weights == 0].any()
    if np.count_nonzero(weights) <= SIZE:
        assert np.abs(kept - weights).max() < 1e-6 * scale


def test_the_means_are_lost_without_a_random_offset():
    weights = np.float32(np.arange(1, COUNT + 1) / (COUNT * (COUNT + 1) / 2))
    kept = np.array(at_every_offset(weights), float)
    errors = np.abs([kept.mean(axis=0), kept[GRID // 2]] - weights).max(axis=1)
    assert errors[0] < 2 / GRID < errors[1]


def test_a_large_sample_loses_nothing_to_rounding():
    count, zero = 300_000, jnp.int32(0)
    weights = jnp.full(count, 1 / count)
    sample = uis.SignedSample(jnp.arange(count), weights, zero, zero, zero)
    kept = jax.jit(thin, static_argnums=2)(jnp.float32(0.999), sample, 200_000)
    share = np.sum(np.array(kept.weights, float)[kept.particles >= count - 3000])
    np.testing.assert_allclose(share, 0.01, rtol=1e-3)


def test_a_sample_that_was_brought_to_the_host_takes_any_f():
    sample = uis.signed_sample(KEY, *EXPONENTIAL, num_particles=2)
    on_host = jax.device_get(sample).expectation(jax.nn.relu)
    np.testing.assert_allclose(on_host, sample.expectation(), rtol=1e-6)
