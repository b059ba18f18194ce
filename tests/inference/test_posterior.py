"""The quantiles and draws of `estimate`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuis as uis
from problems.laws import LAWS
from tests.support import KEY, TOLERANCE, modules_named, standard

pytestmark = pytest.mark.slow
LEVELS = np.array([0.025, 0.5, 0.975])


@pytest.mark.exhaustive
@pytest.mark.heavy
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_draws_are_right_on_many_keys(name):
    """One run's quantiles are correlated, and count for about four."""
    laws, levels = LAWS[name](3), np.linspace(0.025, 0.975, 39)
    row, scores, misses, uniforms = [x[1] for x in laws.data], [], [], []

    def log_density(x):
        return laws.log_density(x, row)

    proposal = uis.proposals.fit(KEY, log_density, laws.start)
    for seed in range(50):
        given = jax.random.key(seed), log_density, proposal, laws.f
        found = uis.estimate(*given, quantiles=levels, num_draws=1000)
        assert found.warnings == () and found.total_variation < 0.01
        scores.append(
            (found.quantiles - laws.quantiles(levels)[1]) / found.quantile_errors
        )
        misses.append(laws.cdf(np.c_[found.quantiles])[:, 1] - levels)
        uniforms.append(laws.cdf(np.c_[found.draws[::4]])[:, 1])
    assert np.abs(scores).max() < TOLERANCE and 0.7 < np.std(scores) < 1.2
    assert np.mean(np.square(misses) / (levels * (1 - levels))) < 1 / 10_000
    assert stats.kstest(np.ravel(uniforms), "uniform").pvalue > 1e-5


def test_a_pytree_with_atoms_prints_stores_and_goes_to_arviz():
    def f(x):
        return {"x": 1e3 + x, "parts": jnp.stack([jnp.minimum(x, 1), jnp.floor(x)])}

    proposal = uis.proposals.student_t(0.0)
    found = uis.estimate(
        KEY, standard, proposal, f, quantiles=LEVELS[::2], num_draws=300
    )
    stored = pickle.dumps(found)
    assert modules_named(stored) == {"jaxuis._stored"} and found.warnings == ()
    lower, upper = pickle.loads(stored).credible_interval()
    assert upper["parts"].tolist() == [1, 1] and lower["parts"][1] == -2
    gaps = found.quantiles["x"] - stats.norm.ppf(LEVELS[::2], 1e3)
    assert np.all(np.abs(gaps) < TOLERANCE * found.quantile_errors["x"])
    assert found.standard_deviation["x"] == pytest.approx(1, rel=0.03)
    assert repr(found).split()[:5] == ["mean", "sd", "2.5%", "97.5%", "MC"]
    assert found.to_dataframe().loc["x", "97.5%"] == upper["x"]
    assert found.to_arviz().posterior["parts"].shape == (1, 300, 2)


@pytest.mark.exhaustive
def test_a_weighted_proposal_gives_them_too():
    def log_density(x):
        return 3 * x - jnp.exp(x)

    proposal = uis.proposals.annealed(KEY, log_density, uis.proposals.student_t(0.0, 3))
    found = uis.estimate(
        KEY, log_density, proposal, jnp.exp, quantiles=LEVELS, num_draws=2000
    )
    gaps = found.quantiles - stats.gamma(3).ppf(LEVELS)
    assert found.warnings == () and np.all(
        np.abs(gaps) < TOLERANCE * found.quantile_errors
    )
    assert stats.kstest(found.draws[::4], stats.gamma(3).cdf).pvalue > 1e-5


@pytest.mark.exhaustive
def test_draws_of_a_sticky_chain_say_so():
    proposal = uis.proposals.normal(jnp.zeros(10), 3.0)
    options = {"num_particles": 4, "num_replicates": 64, "quasi_random": False}
    found = uis.estimate(KEY, standard, proposal, num_draws=200, **options)
    assert found.total_variation > 0.1
    with pytest.warns(UserWarning) as seen:
        found.to_arviz()
    assert any("draws cannot be trusted" in str(x.message) for x in seen)
