"""The host's linear algebra: whitening, steps, and Stein's identity."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxuis._mixed import stein
from jaxuis._mixed.quadratic import Quadratic, reach

seeds, sizes = st.integers(0, 2**32 - 1), st.integers(1, 5)


def quadratic(rng, size, signs=1):
    """With the score and the information in the parameters' own units."""
    root = rng.normal(size=(size, size)) / 4 + np.eye(size)
    scales = 10 ** rng.uniform(-3, 3, size)
    information, score = (root * signs) @ root.T, 3 * rng.normal(size=size)
    first = Quadratic(
        rng.normal(size=size), np.diag(scales), score, 0 * score, information, 0 * root
    )
    whitened = first.whitened(np.diag(scales**-2), 1e-16)
    return whitened, score / scales, information / np.outer(scales, scales)


@given(seeds, sizes)
def test_the_whitened_basis_is_the_factor_of_the_covariance(seed, size):
    here, score, information = quadratic(np.random.default_rng(seed), size)
    np.testing.assert_allclose(
        here.basis.T @ information @ here.basis, np.eye(size), atol=1e-6
    )
    np.testing.assert_allclose(here.score, score @ here.basis, atol=1e-6)
    assert np.all(np.triu(here.basis, 1) == 0) and np.all(np.diag(here.basis) > 0)


@given(seeds, sizes)
def test_a_step_gains_and_stays_within_reach_even_at_a_saddle(seed, size):
    rng = np.random.default_rng(seed)
    here, score, information = quadratic(rng, size, rng.choice([-1, 1], size))
    step = here.within_reach(here.score, here.information)
    assert np.all(np.abs(step) <= reach(here.params) * (1 + 1e-9))
    assert score @ step - step @ information @ step / 2 > 0


def normal_sample(rng, size):
    """Draws that are too wide, weighted for a normal law; and the law's slopes."""
    root = np.eye(size) + rng.normal(size=(size, size)) / 10
    precision, mean = root @ root.T, rng.normal(size=(size, 1)) / 10
    z = 1.5 * rng.normal(size=(40, size, 512))
    slopes = -precision @ (z - mean)
    weights = np.exp(np.sum((z - mean) * slopes + z**2 / 1.5**2, axis=1) / 2)
    return z, slopes, weights / weights.sum(axis=1, keepdims=True), mean, precision


def with_halves(shares):
    parts = shares[:, None] * np.repeat([[1, 1], [1, 0], [0, 1]], 256, axis=1)
    return parts / parts.sum(axis=2, keepdims=True)


@given(seeds, st.integers(1, 3))
def test_a_normal_posterior_is_followed_and_calibrated_exactly(seed, size):
    z, slopes, shares, mean, precision = normal_sample(
        np.random.default_rng(seed), size
    )
    regression = stein.Regression.of(stein.features(z, slopes), shares)
    transport = regression.transport(-slopes, size)  # the score of the mean
    np.testing.assert_allclose(transport.shifts - np.eye(size), 0, atol=1e-8)
    np.testing.assert_allclose(transport.stretches, 0, atol=1e-8)
    calibrated = shares * regression.calibration(with_halves(shares))[:, 0]
    for weights, is_exact in ((calibrated, True), (shares, False)):
        covariance = (z - mean) * weights[:, None] @ (z - mean).mT
        assert np.allclose(covariance, np.linalg.inv(precision)) == is_exact


def test_a_density_with_a_jump_is_not_calibrated():
    z, slopes, shares, *_ = normal_sample(np.random.default_rng(0), 1)
    shares = with_halves(shares * np.where(z[:, 0] > 0, 2, 1))
    regression = stein.Regression.of(stein.features(z, slopes), shares[:, 0])
    assert np.all(regression.calibration(shares) == 1)
