"""The parts of a fit: its steps, its whitening, and how a law follows a posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxuis._blocks import sobol
from jaxuis._mixed.blocks import Averages, follow
from jaxuis._mixed.climb import updated, within
from jaxuis._mixed.curvature import whiten
from jaxuis.proposals._adaptive.refine import width_for
from jaxuis.proposals._distributions.component import Component

seeds, sizes = st.integers(0, 2**32 - 1), st.integers(1, 5)


def quadratic(rng, size):
    """An information and a score, whose parameters have very different units."""
    root = rng.normal(size=(size, size)) / 4 + np.eye(size)
    scales = 10 ** rng.uniform(-4, 4, size)
    return root @ root.T / np.outer(scales, scales), 3 * rng.normal(size=size) / scales


@given(seeds, sizes)
def test_the_whitened_basis_is_a_triangular_factor_of_the_covariance(seed, size):
    information, _ = quadratic(np.random.default_rng(seed), size)
    basis, order = whiten(np.eye(size), information, 1e-16)
    np.testing.assert_allclose(basis.T @ information @ basis, np.eye(size), atol=1e-6)
    assert np.all(np.tril(basis[order], -1) == 0)


@given(seeds, st.integers(2, 5))
def test_a_direction_with_no_information_comes_last(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, size - 1))
    basis, _ = whiten(np.eye(size), root @ root.T, 1e-7)
    curvatures = np.sum((root.T @ basis) ** 2, axis=0)
    np.testing.assert_allclose(curvatures, np.arange(size) < size - 1, atol=1e-5)


@given(seeds, sizes)
def test_a_step_gains_and_stays_within_its_limits(seed, size):
    rng = np.random.default_rng(seed)
    (information, score), limits = quadratic(rng, size), 10 ** rng.uniform(-2, 2, size)
    step = within(limits, score, information)
    assert np.all(np.abs(step) <= limits * (1 + 1e-9))
    assert score @ step - step @ information @ step / 2 > 0


@given(seeds, sizes)
def test_an_update_fits_a_concave_step_and_stays_positive_after_any(seed, size):
    rng = np.random.default_rng(seed)
    information, score = quadratic(rng, size)
    step, scales = np.linalg.solve(information, score), np.diag(information) ** -0.5
    found = updated(information, None, [(step, 2 * score)])
    np.testing.assert_allclose(found @ step * scales, 2 * score * scales, atol=1e-6)
    found = updated(information, None, [(step, -score)])
    assert np.linalg.eigvalsh(found * np.outer(scales, scales))[0] > 0


@given(seeds)
def test_any_weighted_draws_give_a_normal_posteriors_exact_moments(seed):
    rng = np.random.default_rng(seed)
    root, mean = np.eye(2) + np.tril(rng.normal(size=(2, 2))) / 5, rng.normal(size=2)
    z, shares = rng.normal(size=(2, 50)), rng.dirichlet(np.ones(50))
    both = np.vstack([z, np.linalg.solve(root @ root.T, mean[:, None] - z)])
    found = Averages(0, both @ shares, both * shares @ both.T, 0, 0)
    law = Component.of(jnp.zeros(2), jnp.eye(2))
    moved = jax.jit(follow)(law, found, 25.0)
    np.testing.assert_allclose(moved.loc, mean, atol=1e-3)
    np.testing.assert_allclose(moved.factor, width_for(2) * root, atol=1e-3)
    at_edge = jax.jit(follow)(law, found._replace(has_edge=1), 1e9)
    np.testing.assert_allclose(at_edge.loc, z @ shares, atol=1e-5)


def test_the_parts_of_a_set_make_up_the_whole():
    words = jax.random.bits(jax.random.key(0), (3,))
    for count in (1, 4):
        parts = [sobol.part_of(words, 8, i, count, jnp.float32) for i in range(count)]
        whole = sobol.shifted(words, 8 * count, jnp.float32)
        np.testing.assert_array_equal(np.hstack(parts), whole)
