"""The biased estimators are biased by as much as the theory says."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxuis as uis
from jaxuis._estimators.snis import _leave_one_out
from tests.support import (
    DISCRETE,
    HOLES,
    KEY,
    PROPOSAL_MASSES,
    TARGET_MASSES,
    TOLERANCE,
    assert_biased,
    assert_unbiased,
    run,
)

# Two states: the mean of either estimator is a finite binomial sum for every N.
CHANCE, MEAN = 0.3, 0.6
COIN_WEIGHTS = np.array([(1 - MEAN) / (1 - CHANCE), MEAN / CHANCE])
COIN = (
    lambda x: jnp.log(jnp.where(x, MEAN, 1 - MEAN)),
    uis.Proposal(
        lambda key, n: jax.random.bernoulli(key, CHANCE, (n,)),
        lambda x: jnp.log(jnp.where(x, CHANCE, 1 - CHANCE)),
    ),
)


def exact_bias(estimator, size):
    """Sum the library's own estimates over every number of heads."""

    def given_heads(heads):
        fixed = uis.Proposal(lambda key, n: jnp.arange(n) < heads, COIN[1].log_prob)
        return estimator(KEY, COIN[0], fixed, num_particles=size).value

    heads = np.arange(size + 1)
    return (
        stats.binom.pmf(heads, size, CHANCE) @ np.array(jax.vmap(given_heads)(heads))
        - MEAN
    )


def test_snis_bias_tends_to_the_formula_and_leave_one_out_falls_faster(x64):
    limit = -np.array([1 - CHANCE, CHANCE]) @ (COIN_WEIGHTS**2 * (np.arange(2) - MEAN))
    sizes = np.array([64, 1024])
    plain = np.array([exact_bias(uis.snis, size) for size in sizes])
    loo = np.array([exact_bias(uis.snis_loo, size) for size in sizes])
    gaps = np.abs(sizes * plain / limit - 1)
    assert gaps[1] < 0.005 and gaps[1] < gaps[0] / 8
    slope = np.log(abs(loo[1] / loo[0])) / np.log(16)
    assert -2.3 < slope < -1.9


def test_snis_bias_on_the_gamma_example():
    # Here SNIS is Σx² / Σx, whose mean is exactly 2 - 2 / (N + 1).
    example, size = uis.examples.gamma(), 64
    values = run(uis.snis, 200_000, *example[:2], num_particles=size).value
    assert_unbiased((size + 1) * (values - example.mean), example.snis_bias)
    assert_biased(values, example.mean)


@pytest.mark.heavy
def test_estimated_asymptotics_match_the_exact_ones():
    example = uis.examples.gamma()
    found = run(uis.diagnostics.snis_asymptotics, 40, *example[:2], num_draws=200_000)
    assert_unbiased(found.bias, example.snis_bias)
    assert_unbiased(found.variance, example.snis_variance)


@given(st.lists(st.floats(-40, 40, width=32), min_size=4, max_size=4))
def test_leave_one_out_weights_are_stable(logs):
    logs = np.array(logs)
    exact = logs - [special.logsumexp(np.delete(logs, i)) for i in range(4)]
    found = jax.nn.softmax(_leave_one_out(jnp.array(logs)))
    np.testing.assert_allclose(found, special.softmax(exact), atol=2e-5)


def test_resampling_has_the_law_found_by_enumeration():
    law = np.zeros(5)
    for pair in map(list, itertools.product(range(5), repeat=2)):
        weights = (TARGET_MASSES / PROPOSAL_MASSES)[pair]
        np.add.at(law, pair, PROPOSAL_MASSES[pair].prod() * weights / weights.sum())
    picks = run(uis.sir, 100_000, *DISCRETE, num_particles=2).value
    assert picks.dtype == jnp.int32
    assert_unbiased(picks[:, None] == np.arange(5), law)
    assert_biased(picks[:, None] == np.arange(5), TARGET_MASSES)


@pytest.mark.heavy
@pytest.mark.slow
def test_resampling_among_millions_never_picks_a_zero_weight():
    picks = uis.sir(KEY, *HOLES, num_particles=4_000_000, num_samples=1_000_000).value
    assert picks.shape == (1_000_000,)
    assert np.isfinite(HOLES[0](picks)).all()
    low, high = -np.diff(np.exp([[-0.5, -1], [-2, -3]]))[:, 0]
    share = high / (low + high)
    # The resampling and the weights each add at most 2 / 10⁶ times this variance.
    assert abs((picks > 2).mean() - share) < TOLERANCE * np.sqrt(
        share * (1 - share) * 4e-6
    )


EXAMPLES = {
    "exponential": (lambda: uis.examples.exponential(4), 0, 150),
    "normal": (lambda: uis.examples.normal(0.8), -20, 20),
    "gamma": (uis.examples.gamma, 0, 150),
    "polynomial": (lambda: uis.examples.polynomial_tail(4.0, 2), 2, np.inf),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_state_what_quadrature_finds(name, x64):
    make, low, high = EXAMPLES[name]
    example = make()
    logs = jax.jit(lambda x: (example.log_density(x), example.proposal.log_prob(x)))

    def integral(function, upper=high):
        return integrate.quad(lambda x: function(x, *map(float, logs(x))), low, upper)[
            0
        ]

    def squared_weight_moment(n):
        return integral(lambda x, p, q: np.exp(2 * p - q) * (x - example.mean) ** n)

    assert integral(lambda x, p, q: np.exp(q)) == pytest.approx(1)
    assert integral(lambda x, p, q: np.exp(p)) == pytest.approx(1)
    assert integral(lambda x, p, q: x * np.exp(p)) == pytest.approx(
        example.mean, abs=1e-7
    )
    assert integral(lambda x, p, q: np.exp(p), 3) == pytest.approx(example.cdf(3.0))
    below = example.proposal.sample(KEY, 100_000) < 2.5
    assert_unbiased(below, integral(lambda x, p, q: np.exp(q), 2.5))
    if example.snis_bias is not None:
        stated = 1 + example.weight_variance, -example.snis_bias, example.snis_variance
        np.testing.assert_allclose(
            [*map(squared_weight_moment, range(3))], stated, atol=1e-7
        )
