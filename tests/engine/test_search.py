"""What the search and the checks must find, through `estimate_each`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxuis as uis
from tests.support import TOLERANCE

pytestmark = [pytest.mark.slow, pytest.mark.heavy, pytest.mark.exhaustive]


def on_ten_keys(log_likelihood, data, start, f=None):
    for seed in range(10):
        key = jax.random.key(seed)
        yield uis.estimate_each(key, lambda x: 0.0, log_likelihood, data, start, f)


def assert_right(found, truth):
    z = (found.mean - truth) / found.standard_error
    assert found.is_reliable.mean() > 0.95, found
    assert np.abs(z[found.is_reliable]).max() < TOLERANCE


def two_modes(x, row):
    centre, scale = row
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, centre, scale).sum())


def test_a_narrow_mode_is_found_in_every_direction_of_a_plane():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    centres = 10 * np.c_[np.cos(angles), np.sin(angles)]
    for found in on_ten_keys(two_modes, (centres, np.full(100, 0.1)), np.zeros(2)):
        assert_right(found, centres / 2)


def test_a_mode_a_thousand_widths_away_is_found_on_a_line():
    centres = np.outer([-1, 1], np.linspace(900, 1100, 10)).reshape(-1, 1)
    for found in on_ten_keys(two_modes, (centres, np.ones(20)), np.zeros(1)):
        assert_right(found, centres / 2)


def test_a_mean_that_does_not_exist_is_flagged():
    def log_likelihood(x, level):
        return norm.logpdf(x, level)

    for found in on_ten_keys(log_likelihood, np.zeros(50), 0.0, lambda x: 1 / x):
        assert not found.is_reliable.any()


def test_a_spike_at_an_edge_and_a_huge_scale_are_not_called_improper():
    def beta(x, _):
        inside = -0.1 * jnp.log(x) + 4 * jnp.log1p(-x)
        return jnp.where((x > 0) & (x < 1), inside, -jnp.inf)

    def log_likelihood(x, kind):
        return jax.lax.switch(
            kind, [beta, lambda x, _: norm.logpdf(x, 1e12, 1e11)], x, 0
        )

    kinds = np.arange(10) % 2
    for found in on_ten_keys(log_likelihood, kinds, 0.5):
        assert_right(found, np.where(kinds, 1e12, 0.9 / 5.9))
