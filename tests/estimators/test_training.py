"""Maximum likelihood by stochastic gradient lands on the exact maximum."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxuis as uis
from problems import intercepts
from problems.models import RandomGraphs, descend, iwae_log_z, unbiased_log_z
from problems.optional import lazy
from tests.support import KEY, TOLERANCE, assert_biased, assert_unbiased

networkx = lazy("networkx")

pytestmark = [pytest.mark.heavy, pytest.mark.slow]
RUNS = jax.random.split(KEY, 24)


@pytest.mark.exhaustive
def test_random_intercept_model_reaches_the_quadrature_maximum():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 6))
    y = rng.random(x.shape) < special.expit(
        0.5 + x + 1.5 * rng.standard_normal((60, 1))
    )
    signs, prior = 2.0 * y - 1, uis.proposals.normal(0.0)

    def exact(theta):
        nodes, weights = special.roots_hermitenorm(80)
        logits = theta[0] + theta[1] * x[..., None] + np.exp(theta[2]) * nodes
        given_node = special.log_expit(signs[..., None] * logits).sum(axis=1)
        return special.logsumexp(given_node, b=weights / weights.sum(), axis=1).sum()

    def by_group(log_z, theta, key):
        def group(key, x, signs):
            def log_joint(u):
                logits = theta[0] + theta[1] * x + jnp.exp(theta[2]) * u
                return prior.log_prob(u) + jax.nn.log_sigmoid(signs * logits).sum()

            return log_z(key, log_joint, prior)

        return jax.vmap(group)(jax.random.split(key, len(x)), x, signs)

    def fit(log_z):
        # The rate falls, so that the iterates' own noise leaves no offset.
        optimizer = optax.sgd(optax.exponential_decay(1.0, 1200, 0.03))

        def one_run(key):
            path = descend(
                lambda *a: -by_group(log_z, *a).mean(),
                jnp.zeros(3),
                optimizer,
                key,
                1200,
            )
            return path[600:].mean(axis=0)

        return jax.jit(jax.vmap(one_run))(RUNS)

    best = optimize.minimize(lambda theta: -exact(theta), np.zeros(3)).x
    batch = uis.replicate(
        lambda key: by_group(
            lambda *p: uis.log_normalizer(*p, num_particles=4), best, key
        ),
        KEY,
        500,
    )
    # A gradient runs the chains twice, so IWAE gets twice the mean cost.
    ours, iwae = (
        fit(unbiased_log_z(4)),
        fit(iwae_log_z(round(2 * float(batch.cost.mean())))),
    )
    totals = batch.value.sum(axis=1)
    print(
        f"quadrature {best}, unbiased {ours.mean(0)} ± {stats.sem(ours)}, IWAE "
        f"{iwae.mean(0)} ± {stats.sem(iwae)}"
    )
    print(
        f"log likelihood {totals.mean():.2f} ± {stats.sem(totals):.2f}, quadrature "
        f"{exact(best):.2f}"
    )
    assert_unbiased(ours, best)
    assert_biased(iwae, best)
    assert_unbiased(totals, exact(best))


@pytest.mark.exhaustive
def test_random_graph_model_matches_enumeration_on_six_nodes():
    model = RandomGraphs(6)
    observed = model.encode([(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (4, 5)])
    graphs = jnp.array(list(itertools.product([False, True], repeat=15)))
    table, seen = (
        np.array(jax.vmap(model.statistics)(graphs), float),
        np.array(model.statistics(observed), float),
    )
    best = optimize.minimize(
        lambda theta: special.logsumexp(table @ theta) - seen @ theta, np.zeros(2)
    ).x

    def fit(log_z):
        return jax.jit(
            jax.vmap(
                lambda key: model.fit(key, observed, log_z, steps=400, replicates=32)
            )
        )(RUNS)

    assert_unbiased(fit(unbiased_log_z(4)), best)
    assert_biased(fit(iwae_log_z(4)), best)


@pytest.mark.exhaustive
def test_random_graph_model_fits_the_florentine_marriages():
    marriages = networkx.convert_node_labels_to_integers(
        networkx.florentine_families_graph()
    )
    model = RandomGraphs(16)  # NetworkX leaves out the Pucci, who married no one
    observed = model.encode(marriages.edges)
    assert model.statistics(observed).tolist() == [20, 47]
    theta = jax.jit(
        lambda key: model.fit(
            key, observed, unbiased_log_z(16), steps=300, replicates=32
        )
    )(KEY)

    # At the maximum, the expected statistics are the observed ones.
    summary = uis.estimate(
        KEY,
        lambda graph: theta @ model.statistics(graph),
        model.independent_edges(1 / 6),
        model.statistics,
    )
    spread = np.sqrt(
        np.var(
            jax.vmap(model.statistics)(
                model.independent_edges(1 / 6).sample(KEY, 2000)
            ),
            axis=0,
        )
    )
    # The fit and the check each see well over 20,000 effective draws.
    np.testing.assert_array_less(
        np.abs(summary.mean - [20, 47]), TOLERANCE * spread / 100
    )


@pytest.mark.exhaustive
def test_the_wheeze_data_are_fitted_to_a_tenth_of_a_standard_error_on_ten_keys():
    model = intercepts.ohio()
    best, standard_errors, height = model.exact
    np.testing.assert_allclose(best[:3], [-3.101, -0.176, 0.399], atol=1e-3)
    np.testing.assert_allclose([np.exp(best[3]), height], [2.165, -797.649], atol=1e-3)

    def largest_errors(loss, keys):
        groups = jnp.arange(len(model.design))
        adam = optax.adam(lambda step: 0.1 / jnp.sqrt(1 + step / 30))
        objective = functools.partial(model.mean_loss, loss, groups)
        paths = jax.lax.map(
            lambda key: descend(objective, model.start, adam, key, 1000)[0], keys
        )
        means = np.mean(paths[:, 500:], axis=1)
        return np.abs((means - best) / standard_errors).max(axis=1)

    def unbiased(*problem):
        return uis.likelihood_loss(*problem, num_particles=2).value

    def iwae(key, log_joint, proposal):
        draws = proposal.sample(key, 4)
        return -jax.nn.logsumexp(
            jax.vmap(lambda u: log_joint(u) - proposal.log_prob(u))(draws)
        )

    assert largest_errors(unbiased, RUNS[:10]).max() < 0.1
    assert largest_errors(iwae, RUNS[:2]).min() > 0.2
