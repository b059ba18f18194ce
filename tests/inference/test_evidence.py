"""`evidence`, Bayes factors, and proposals from draws."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats as jstats
from scipy import stats

import jaxuis as uis
from jaxuis import proposals
from jaxuis.integrations.numpyro import from_model
from jaxuis.proposals._adaptive.verdict import FROM_FIT
from problems import evidences, hard_targets
from problems.nuts import nuts_draws
from tests.support import (
    DISCRETE,
    EXPONENTIAL,
    HOLES,
    HOLES_Z,
    KEY,
    TOLERANCE,
    assert_agrees,
    assert_biased,
    assert_unbiased,
    run,
    slow_but,
    standard,
)

FIT_KEY = jax.random.key(1)
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def test_it_is_unbiased_with_two_particles_where_log_z_hat_is_not():
    summary = uis.evidence(KEY, *DISCRETE, num_particles=2, tolerance=0.005)
    assert_agrees(summary, math.log(7))
    assert summary.standard_error < 0.005 and "log Z" in str(summary)
    block = uis.importance_block(*DISCRETE, num_particles=2)
    assert_biased(run(block, summary.num_replicates).log_z, math.log(7))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_tolerance_is_met_on_ten_keys_with_draws_that_miss_the_support():
    for key in jax.random.split(KEY, 10):
        summary = uis.evidence(key, *HOLES, tolerance=0.001)
        assert_agrees(summary, math.log(HOLES_Z))
        assert 0.0005 < summary.standard_error < 0.001


@pytest.mark.slow
def test_it_has_the_warnings_of_estimate():
    heavy = uis.evidence(KEY, *uis.examples.exponential(1.3)[:2])
    assert any("heavy tail" in warning for warning in heavy.warnings)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tolerance": 0}, ValueError, "must be positive"),
        ({"tolerance": [0.1, 0.1]}, ValueError, "one number"),
        ({"tolerance": 0.1, "num_replicates": 9}, TypeError, "not both"),
        ({"tolerance": 1e-7}, RuntimeError, "max_cost"),
    ],
)
def test_bad_requests_name_the_cure(options, error, message):
    with pytest.raises(error, match=message):
        uis.evidence(KEY, *DISCRETE, **options)


def summary_of(values):
    ones = np.ones(len(values))
    return uis.summarize(uis.Estimate(values, ones, ones, 0 * ones.astype(int)))


@given(st.floats(-2000, 2000), st.floats(1e-3, 3), st.floats(1e-3, 3))
def test_a_bayes_factor_adds_variances_and_inverts(gap, first_spread, second_spread):
    signs = np.tile([1.0, -1.0], 50)
    first, second = (
        summary_of(gap + first_spread * signs),
        summary_of(second_spread * signs),
    )
    factor, inverse = first.bayes_factor(second), second.bayes_factor(first)
    assert factor.log_value == pytest.approx(gap, abs=1e-9) == -inverse.log_value
    error = math.hypot(first_spread, second_spread) / math.sqrt(99)
    assert factor.standard_error == pytest.approx(error)
    assert factor.interval()[0] <= factor.value <= factor.interval()[1]
    assert pickle.loads(pickle.dumps(factor)) == factor and "Bayes" in str(factor)


@pytest.mark.slow
def test_a_bayes_factor_carries_warnings_and_refuses_means():
    sound, short = summary_of(np.arange(100.0)), summary_of(np.arange(5.0))
    assert "In the denominator: 5 replicates" in str(sound.bayes_factor(short))
    for other in (uis.estimate(KEY, *EXPONENTIAL), summary_of(np.ones((40, 2))), 1.0):
        with pytest.raises(TypeError, match="two summaries of log Z"):
            sound.bayes_factor(other)


@pytest.mark.parametrize("name", evidences.PROBLEMS)
@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_real_data_from_a_fit_and_from_the_draws_of_nuts(name):
    problem = evidences.PROBLEMS[name]()
    nuts = nuts_draws(problem, warm_up=1000, num_draws=4000)
    for proposal in (
        proposals.fit(FIT_KEY, problem.log_density, problem.start),
        proposals.from_draws(nuts(FIT_KEY)),
    ):
        summary = uis.evidence(KEY, problem.log_density, proposal)
        # Sonar is at the limit of `fit`, which says so on a rare key.
        expected = (f"{FROM_FIT}The weights have a heavy tail",) * (name == "sonar")
        assert all(text.startswith(expected) for text in summary.warnings), summary
        assert summary.standard_error < 0.01
        error = math.hypot(summary.standard_error, problem.log_z_error)
        assert abs(summary.mean - problem.log_z) < TOLERANCE * error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_draws_from_the_wrong_law_only_cost_precision():
    for seed in range(10):
        draws = 0.5 + 1.3 * np.random.default_rng(seed).standard_normal((200, 2))
        summary = uis.evidence(
            jax.random.key(seed), standard, proposals.from_draws(draws)
        )
        assert_agrees(summary, 2 * LOG_ROOT_2PI)


def many_supports():
    top = numpyro.sample("top", dist.LogNormal())
    numpyro.sample("below", dist.Uniform(-1, top))
    numpyro.sample("negative", dist.TruncatedNormal(high=0.0))
    numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("factor", dist.LKJCholesky(3))
    numpyro.deterministic("twice", 2 * top)
    with numpyro.plate("rows", 3):
        seen = np.array([True, False, True])
        numpyro.sample("y", dist.Gamma(2, top), obs=np.ones(3), obs_mask=seen)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_unconstrain_undoes_constrain():
    posterior = from_model(many_supports)
    positions = proposals.normal(posterior.initial_position).sample(KEY, 20)
    values = jax.vmap(posterior.constrain)(positions)
    back = posterior.unconstrain(values)
    assert back.keys() == positions.keys()
    for name in positions:
        np.testing.assert_allclose(back[name], positions[name], atol=2e-3)
    in_chains = jax.tree.map(lambda x: x.reshape(2, 10, *x.shape[1:]), values)
    assert posterior.unconstrain(in_chains, num_batch_axes=2)["top"].shape == (20,)
    with pytest.raises(ValueError, match="num_batch_axes=2"):
        posterior.unconstrain(in_chains)
    with pytest.raises(ValueError, match=r"lack the latent sites \['below'"):
        posterior.unconstrain({"top": values["top"]})


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_evidence_of_a_numpyro_model_from_its_own_run():
    def model():
        chance = numpyro.sample("chance", dist.Beta(2, 3))
        numpyro.deterministic("odds", chance / (1 - chance))
        numpyro.sample("count", dist.Binomial(20, chance), obs=13)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=500, progress_bar=False
    )
    mcmc.run(FIT_KEY)
    posterior = from_model(model)
    proposal = proposals.from_draws(posterior.unconstrain(mcmc.get_samples()))
    summary = uis.evidence(KEY, posterior.log_density, proposal)
    assert_agrees(summary, stats.betabinom.logpmf(13, 20, 2, 3))
    with pytest.raises(TypeError, match="get_samples"):
        proposals.from_draws(mcmc)


def far_apart(x):
    """Two modes of equal mass, and log Z = 0."""
    return jax.nn.logsumexp(jstats.norm.logpdf(x, jnp.array([-10, 10]), 0.1), b=0.5)


def two_chains(length):
    noise = np.random.default_rng(0).standard_normal((2, length))
    return np.array([[-10], [10]]) + 0.1 * noise


ORDERS = {
    "interleaved": two_chains(10_000).T.ravel(),
    "end to end": two_chains(10_000).ravel(),
    "sixteen chains": two_chains(4000).reshape(2, 8, -1).swapaxes(0, 1).ravel(),
}


@pytest.mark.parametrize("order", slow_but(ORDERS, "interleaved"))
def test_from_draws_keeps_every_chain(order):
    proposal = proposals.from_draws(ORDERS[order])
    log_weights = uis.diagnostics.log_weights(KEY, far_apart, proposal)
    assert uis.diagnostics.check_weights(log_weights).ess_fraction > 0.4
    assert_unbiased(np.exp(log_weights), 1)
    one_chain = proposals.from_draws(ORDERS["interleaved"][::2])
    assert_biased(np.exp(uis.diagnostics.log_weights(KEY, far_apart, one_chain)), 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mode_that_the_draws_missed_is_found_on_ten_keys():
    proposal = pickle.loads(pickle.dumps(proposals.from_draws(two_chains(2000)[0])))
    for key in jax.random.split(KEY, 10):
        assert_agrees(uis.evidence(key, far_apart, proposal), 0)
    in_a_list = proposals.from_draws([two_chains(2000)[0]])
    defended = proposals.mixture([in_a_list, in_a_list])
    summary = uis.estimate(KEY, lambda x: far_apart(x[0]), defended, lambda x: x[0])
    assert_agrees(summary, 0)
    as_it_is = uis.evidence(KEY, far_apart, proposal, quasi_random=False)
    assert "missed the mode at 10" in as_it_is.warnings[0]
    assert as_it_is.mean == pytest.approx(-math.log(2), abs=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_draws_under_one_labelling_give_the_whole_evidence():
    log_density, _, log_z, _ = hard_targets.switching_labels()
    draws = [-5.8, 0.4, 7] + 0.57 * np.random.default_rng(0).standard_normal((2000, 3))
    proposal = proposals.from_draws(draws)
    assert_agrees(uis.evidence(KEY, log_density, proposal), log_z)
    plain = run(uis.log_normalizer, 1000, log_density, proposal, num_particles=8)
    assert_biased(plain.value, log_z)


def rates():
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0).expand([3]))
    numpyro.sample("counts", dist.Poisson(rate), obs=np.array([1, 3, 0]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_numpyros_draws_in_the_wrong_form_are_named():
    posterior = from_model(rates)
    draws = {"rate": np.random.default_rng(0).gamma([3, 5, 2], 0.5, (500, 4, 3))}

    def log_z(draws):
        return uis.evidence(KEY, posterior.log_density, proposals.from_draws(draws))

    truth = stats.nbinom.logpmf([1, 3, 0], 2, 0.5).sum()
    assert_agrees(log_z(posterior.unconstrain(draws, num_batch_axes=2)), truth)
    with pytest.raises(ValueError, match=r"'rate' has shape \(3,\).*num_batch_axes=2"):
        log_z(draws)
    flat = draws["rate"].reshape(-1, 3)
    assert "Posterior.unconstrain" in log_z({"rate": flat}).warnings[0]
    more = {"rate": np.log(flat), "total": flat.sum(axis=1)}
    assert "['total'], which are no latent sites" in log_z(more).warnings[0]


@pytest.mark.slow
def test_an_improper_prior_is_named_and_means_stay_quiet():
    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        level = numpyro.sample("level", flat)
        shift = numpyro.sample("shift", dist.Normal().mask(False))
        proper = numpyro.sample("proper", dist.Normal())
        means = jnp.stack([level, shift, proper])
        numpyro.sample("y", dist.Normal(means), obs=np.ones(3))

    log_density, start, _ = from_model(model)
    proposal = proposals.laplace(log_density, start)
    (warning,) = uis.evidence(KEY, lambda x: log_density(x), proposal).warnings
    assert "prior of 'level', 'shift' is improper" in warning
    assert_agrees(uis.estimate(KEY, log_density, proposal, lambda x: x["level"]), 1)


@pytest.mark.slow
@pytest.mark.ci_rows("laplace")
@pytest.mark.parametrize("kind", ["laplace", "refine", "student_t", "kinks"])
def test_a_mode_that_a_ready_proposal_misses_is_counted(kind):
    law = jax.scipy.stats.laplace if kind == "kinks" else jax.scipy.stats.norm

    def log_density(x):
        far = 40 if kind == "kinks" else 5
        return jnp.logaddexp(law.logpdf(x, -4).sum(), law.logpdf(x, far).sum())

    start = np.full(3, -4.0)
    proposal = uis.proposals.student_t(start, 1.2)
    if kind in ("laplace", "refine"):
        proposal = uis.proposals.laplace(log_density, start)
    if kind == "refine":
        proposal = uis.proposals.refine(jax.random.key(1), log_density, proposal)
    found = uis.evidence(KEY, log_density, proposal)
    assert abs(found.mean - np.log(2)) < TOLERANCE * found.standard_error
    assert not found.warnings or kind == "kinks"  # whose tails are heavier than a fit's
    as_it_is = uis.evidence(KEY, log_density, proposal, quasi_random=False)
    assert "missed the mode" in as_it_is.warnings[0]
