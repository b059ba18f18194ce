"""The knots, the inverse of a distribution function, and the chain that gives draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuis as uis
from jaxuis._blocks.records import Block
from jaxuis._engine import draws
from jaxuis._engine.knots import Chances, Knots, place_knots
from jaxuis._engine.quantiles import invert
from tests.support import DISCRETE, KEY, TARGET_MASSES, assert_biased, assert_unbiased

LEVELS = np.array([0.025, 0.5, 0.9])
_place = jax.jit(place_knots)


def inverse(level, values, chances, smooth=1.0, error=0.0):
    values, chances, smooth, variance = (
        np.broadcast_to(np.array(x, float), (1, 1, 4))
        for x in (values, chances, smooth, error**2)
    )
    found = invert(
        np.array([level]),
        Knots(values, smooth, 0 * values),
        Chances(chances, variance, variance),
    )
    return found._make(x.item() for x in found)


@given(st.floats(0.01, 0.99), st.floats(-0.1, 0.1), st.floats(-1e3, 1e3))
def test_a_normal_quantile_is_exact_and_has_the_textbook_error(level, miss, centre):
    knots = stats.norm.ppf(level) + miss + np.array([-0.15, -0.05, 0.05, 0.15])
    found = inverse(level, centre + knots, stats.norm.cdf(knots), error=1e-5)
    assert found.value == pytest.approx(stats.norm.ppf(level, centre), abs=1e-8)
    expected = 1e-5 / stats.norm.pdf(found.value - centre)
    assert found.error == pytest.approx(expected, rel=0.01) and found.is_precise


@given(st.floats(0.01, 0.99))
def test_the_error_covers_a_gap_between_modes_wherever_it_is(place):
    found = inverse(0.49 + place / 50, [0, 0.1, 9.9, 10], [0.47, 0.49, 0.51, 0.53])
    assert found.error == pytest.approx(9.8 * (place * (1 - place)) ** 0.5, rel=0.01)


def test_a_level_beyond_the_knots_is_flagged():
    assert np.isnan(inverse(0.5, [0, 1, 2, 3], [0.1, 0.11, 0.12, 0.13]).value)
    assert not inverse(0.5, [1, 1, 1, 1], [0.1] * 4, smooth=0).is_precise


@given(st.integers(0, 99), st.sampled_from([1e-30, -1e-3, 1.0, -1e30]))
def test_knots_are_draws_on_both_sides_of_each_quantile(seed, unit):
    rng = np.random.default_rng(seed)
    values = (unit * rng.gamma(0.5, size=(2, 500))).astype("f")
    shares = rng.dirichlet(np.ones(500)).astype("f")
    knots = np.array(_place(values, shares, LEVELS.astype("f"))[0].values)
    exact = np.quantile(values, LEVELS, 1, weights=shares, method="inverted_cdf")
    assert np.all(knots[..., 0] <= exact) and np.all(exact <= knots[..., -1])
    assert np.isin(knots, values).all() and np.all(np.diff(knots) >= 0)


@given(st.floats(0.02, 0.98), st.integers(0, 99))
def test_a_count_has_counts_for_quantiles(level, seed):
    law = stats.poisson(3)
    values = law.ppf((np.arange(500) + np.random.default_rng(seed).random()) / 500)
    knots, _ = _place(values[None], jnp.full(500, 1 / 500), jnp.full(3, level))
    values, smooth, _ = (np.array(x[0, 0]) for x in knots)
    assert inverse(level, values, law.cdf(values), smooth).value == law.ppf(level)


def test_draws_follow_the_target_where_resampling_does_not():
    def one(key):
        block = uis.importance_block(*DISCRETE, num_particles=1)
        blocks = Block(*jax.vmap(block)(jax.random.split(key, 64)))
        chain = draws.chain_of(jax.random.fold_in(key, 99), blocks, 1)
        picked = jax.random.categorical(jax.random.fold_in(key, 98), blocks.log_z[:8])
        return chain.draws[0], blocks.value[picked]

    ours, resampled = (np.c_[x] for x in uis.replicate(one, KEY, 20_000))
    assert_unbiased(ours == np.arange(5), TARGET_MASSES)
    assert_biased(resampled == np.arange(5), TARGET_MASSES)


@pytest.mark.parametrize("steps", [0, 4])
def test_the_bound_is_that_of_the_meeting_times(steps):
    times = uis.diagnostics.meeting_times(KEY, *DISCRETE, num_replicates=50_000)
    counts = [3500, 2500, 2000, 1000, 1000]  # the proposal's masses, exactly
    log_zs = np.repeat(np.log(TARGET_MASSES / counts), counts)
    excess = np.maximum(times - 1 - steps, 0)
    bound = draws.total_variation(jnp.array(log_zs), steps)
    assert_unbiased(excess, bound)
    assert_biased(excess, draws.total_variation(jnp.array(log_zs), steps + 1))


def test_the_bound_is_never_finer_than_its_sample_and_shows_a_bad_weight():
    assert draws.total_variation(jnp.zeros(200), 16) == pytest.approx(1 / 200)
    assert draws.total_variation(jnp.full(200, -jnp.inf), 16) == 1
    assert jnp.isnan(draws.total_variation(jnp.zeros(200).at[3].set(jnp.nan), 16))
