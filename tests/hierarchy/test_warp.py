"""The triangular map, and the proposal that is seen through it."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxuis._hierarchy import warp
from jaxuis._hierarchy.proposal import Proposal
from tests.support import KEY, assert_biased, assert_unbiased


def random_warp(rng, size):
    factor = np.eye(size) + np.tril(rng.uniform(-0.5, 0.5, (size, size)))
    parts = (rng.normal(0, x / 2) for x in warp._prior_widths(size))
    return warp.Warp(rng.normal(size=size), factor, *parts)


@given(st.integers(0, 99), st.integers(1, 12))
def test_a_warp_has_its_inverse_and_its_jacobian(seed, size):
    rng = np.random.default_rng(seed)
    bent, normals = random_warp(rng, size), rng.normal(0, 2, (size, 1))
    params = bent.from_normal(normals)
    images, log_jacobian = bent.to_normal(params)
    np.testing.assert_allclose(images, normals, atol=1e-8)
    slopes = (bent.to_normal(params + 1e-7 * np.eye(size))[0] - images) / 1e-7
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobian, atol=1e-3)


def curved(params):
    """The second coordinate's mean and scale depend on the first."""
    first, second = params
    scale = np.exp(first / 5)
    return stats.norm.logpdf(first) + stats.norm.logpdf(second, first**2 / 5, scale)


def test_a_fit_to_noisy_values_straightens_a_curved_density():
    rng, plain = np.random.default_rng(0), warp.Warp.affine(np.zeros(2), np.eye(2))
    first = Proposal.around(plain)
    params = first.sample(KEY)
    logs = curved(params) + rng.normal(0, 0.3, params.shape[1])
    fitted, variance = first.warped(params, logs, first.log_prob(params))
    assert abs(variance - 0.3**2) < 0.03

    def misfit(bent):
        points = bent.from_normal(rng.normal(size=(2, 1000)))
        images, log_jacobian = bent.to_normal(points)
        return np.var(curved(points) + np.sum(images**2, 0) / 2 - log_jacobian)

    assert misfit(fitted.warp) < 0.02 < 0.1 < misfit(plain)


def test_a_mixtures_draws_have_its_density():
    single = Proposal.around(random_warp(np.random.default_rng(0), 2))
    params = single.sample(KEY)
    logs = curved(params)
    mixture = single.mixed(params, logs, logs - single.log_prob(params))
    params = np.hstack([mixture.sample(jax.random.key(i)) for i in range(20)])
    right, wrong = (
        np.exp(curved(params) - x.log_prob(params)).reshape(-1, 128).mean(axis=1)
        for x in (mixture, mixture.first_alone())
    )
    assert_unbiased(right, 1)
    assert_biased(wrong, 1)
