"""The paper's data set, and the rivals that the benchmarks write out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.comparisons import rivals
from benchmarks.paper import imputation
from problems import paper_data
from problems.reference_data import path
from tests.support import KEY, assert_biased, assert_unbiased, run


def test_the_papers_data_have_its_two_counts():
    assert paper_data.RGenerator(1).uniforms(1)[0] == pytest.approx(0.26550866)
    _, response, is_missing = paper_data.incomplete_logistic_data()
    assert (response.sum(), is_missing.sum()) == (52, 285)


def test_they_match_the_stored_copy():
    table = np.loadtxt(path("imputation/paper.csv"), delimiter=",", skiprows=1)
    design, response, is_missing = paper_data.incomplete_logistic_data()
    np.testing.assert_array_equal(response, table[:, 0])
    np.testing.assert_allclose(
        np.where(is_missing, np.nan, design), table[:, 1:], atol=1e-8
    )


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_nested_mean_is_the_papers():
    truth = 0.22875, 0.00015 / 1.96  # from its 95% interval, [0.2286, 0.2289]
    assert_unbiased(imputation.replicates("Coupling-UIS", 5, KEY, 60_000).value, *truth)
    assert_biased(imputation.replicates("SNIS", 5, KEY, 60_000).value, *truth)


def test_the_rivals_own_problem_has_its_published_answer():
    assert rivals.two_normals()[3] == pytest.approx(0.260461, abs=1e-6)


def test_br_snis_has_the_mean_of_its_markov_chain():
    """Two states, and one draw to a batch: the chain's law can be written down."""
    weights = np.array([1.0, 9.0])
    moves = np.zeros((2, 2))
    for state, draw in itertools.product(range(2), repeat=2):
        chance = weights[draw] / (weights[draw] + weights[state])
        moves[state, draw] += chance / 2
        moves[state, state] += (1 - chance) / 2
    means = [np.linalg.matrix_power(moves, n).mean(axis=0)[1] for n in (1, 2, 3)]

    def one(key):
        draw_key, key = jax.random.split(key)
        states = jax.random.bernoulli(draw_key, shape=(4,)).astype(int)
        log_weights = jnp.log(weights)[states]
        return jnp.array(rivals.br_snis(key, log_weights, 1.0 * states, 3, [0, 2]))

    estimates = run(one, 20_000)
    assert_unbiased(estimates, [np.mean(means), means[2]])
    assert_biased(estimates, 0.9)
