"""Other libraries' distributions, models, fits and kernels."""

import math
import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide
from scipy import stats

import jaxuis as uis
from jaxuis.integrations import arviz as to_arviz
from jaxuis.integrations.blackjax import from_state
from jaxuis.integrations.numpyro import from_guide, from_model
from problems.optional import lazy
from tests.support import (
    DISCRETE,
    KEY,
    assert_biased,
    assert_log_evidence,
    assert_unbiased,
    run,
    slow_but,
)

distrax = lazy("distrax")
flows = lazy("flowjax.distributions")
tfd = lazy("tensorflow_probability.substrates.jax.distributions")

LOC, SCALE = np.float32([0.5, -0.5]), np.float32([1.5, 2.0])
DISTRIBUTIONS = {
    "numpyro": lambda: dist.Normal(LOC, SCALE).to_event(),
    "distrax": lambda: distrax.MultivariateNormalDiag(LOC, SCALE),
    "tfp": lambda: tfd.MultivariateNormalDiag(LOC, SCALE),
    "flowjax": lambda: flows.Normal(LOC, SCALE),
}


def standard(x):
    return -x @ x / 2


@pytest.mark.parametrize("name", slow_but(DISTRIBUTIONS, "numpyro"))
def test_distributions_are_proposals(name):
    problem, key = (standard, DISTRIBUTIONS[name]()), jax.random.PRNGKey(0)
    assert_log_evidence(problem, math.log(2 * math.pi), 20_000, key=key)


@pytest.mark.parametrize(
    "library", [dist, distrax, tfd], ids=["numpyro", "distrax", "tfp"]
)
@pytest.mark.slow
def test_a_batch_shape_gets_a_clear_error(library):
    with pytest.raises(ValueError, match=r"batch shape \(2,\).*event shape"):
        uis.snis(KEY, standard, library.Normal(LOC, SCALE), num_particles=2)


@pytest.mark.slow
def test_a_joint_distribution_has_pytree_particles():
    normal = tfd.Normal(0.0, 1.0)
    joint = tfd.JointDistributionNamed({"a": normal, "b": normal})
    found = jax.eval_shape(
        lambda: uis.snis(KEY, lambda x: -(x["a"] ** 2), joint, num_particles=2)
    )
    assert set(found.value) == {"a", "b"}


def model(counts):
    # The sites are not in alphabetical order, and the simplex changes size.
    share = numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("rates", rate * share)
    numpyro.sample("counts", dist.Poisson(rate * share), obs=counts)


COUNTS = np.array([9, 1, 4])
MEANS = {"rate": 8, "share": (COUNTS + 1) / 17, "rates": 8 * (COUNTS + 1) / 17}
LOG_EVIDENCE = stats.nbinom.logpmf(14, 2, 0.5) - math.log(math.comb(16, 2))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_numpyro_model_has_its_jacobian_and_its_evidence():
    log_density, start, constrain = from_model(model, COUNTS)
    problem = log_density, uis.proposals.laplace(log_density, start)
    batch = run(uis.coupling_uis, 50_000, *problem, constrain, num_particles=2)
    for name, mean in MEANS.items():
        assert_unbiased(batch.value[name], mean)
    assert_biased(
        run(uis.snis, 50_000, *problem, constrain, num_particles=2).value["rate"], 8
    )
    assert_log_evidence(problem, LOG_EVIDENCE, 50_000)
    assert jax.jit(log_density)({**start, "rate": jnp.float32(200)}) == -jnp.inf

    samples = run(uis.signed_sample, 500, *problem, num_particles=64)
    draws = to_arviz.to_inference_data(
        KEY, samples, constrain, num_draws=1000
    ).posterior
    assert draws["share"].shape == (1, 1000, 3)
    assert_unbiased(draws["rate"][0], 8)


@pytest.mark.parametrize(
    "family", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal]
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fitted_guide_is_a_good_proposal(family):
    guide = family(model)
    with pytest.raises(ValueError, match="not been fitted"):
        from_guide(guide, {})
    fitted = SVI(model, guide, optax.adam(0.02), Trace_ELBO(4)).run(
        jax.random.key(0), 600, COUNTS, progress_bar=False
    )
    problem = from_model(model, COUNTS).log_density, from_guide(guide, fitted.params)
    assert (
        uis.diagnostics.check_weights(
            uis.diagnostics.log_weights(KEY, *problem)
        ).ess_fraction
        > 0.5
    )
    assert_log_evidence(problem, LOG_EVIDENCE, 10_000)


@pytest.mark.parametrize("method", ["pathfinder", "meanfield_vi", "fullrank_vi"])
@pytest.mark.slow
def test_a_blackjax_fit_gives_the_law_that_blackjax_draws(method):
    def log_density(p):
        return -((p["a"] - 1) ** 2) - jnp.sum(jnp.cosh(p["b"] - p["a"]))

    start, key = {"a": jnp.array(3.0), "b": jnp.array([0.0, 1.0])}, jax.random.key(0)
    if method == "pathfinder":
        state, _ = blackjax.vi.pathfinder.approximate(key, log_density, start)
        theirs, _ = blackjax.vi.pathfinder.sample(key, state, 50_000)
    else:
        algorithm = getattr(blackjax, method)(log_density, optax.adam(0.05))
        state, _ = jax.lax.scan(
            lambda s, k: algorithm.step(k, s),
            algorithm.init(start),
            jax.random.split(key, 100),
        )
        theirs = algorithm.sample(key, state, 50_000)

    def moments(draws):
        x = np.column_stack([draws["a"], draws["b"]])
        return np.column_stack([x, x**2, x * np.roll(x, 1, axis=1)])

    assert_unbiased(
        moments(from_state(state, df=math.inf).sample(KEY, 50_000)) - moments(theirs), 0
    )


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_annealing_is_unbiased_in_fifty_dimensions_where_plain_weights_collapse():
    shapes = jnp.linspace(2.0, 6.0, 50)  # each exp(x) has a Gamma law
    problem = (
        lambda x: jnp.sum(shapes * x - jnp.exp(x)),
        uis.proposals.normal(jnp.ones(50)),
    )
    truth = np.array(jax.lax.digamma(shapes))
    assert (
        uis.diagnostics.effective_sample_size(
            uis.diagnostics.log_weights(KEY, *problem)
        )
        < 10
    )
    assert_biased(run(uis.snis, 100, *problem, num_particles=5000).value, truth)

    block = uis.annealed_block(*problem, num_particles=2, schedule=128)
    batch = run(uis.debias, 600, block)
    assert_unbiased(batch.value, truth)
    np.testing.assert_array_equal(batch.cost, block.cost * (batch.meeting_time + 1))


def test_annealing_with_a_blackjax_kernel_and_a_schedule_too_short_to_be_right():
    def kernel(log_density, beta):
        return blackjax.mala(log_density, 0.1)

    problem = lambda x: -((x - 1) ** 2), uis.proposals.normal(0.0, 1.5)
    block = uis.annealed_block(
        *problem, num_particles=2, schedule=[0, 0.3, 1], kernel=kernel
    )
    assert_unbiased(run(uis.debias, 30_000, block).value, 1)
    assert_biased(run(block, 30_000).value, 1)
    with pytest.raises(ValueError, match="rise strictly"):
        uis.annealed_block(*problem, schedule=[0.5, 0.9])


@pytest.mark.slow
def test_annealing_with_a_kernel_whose_state_has_a_momentum():
    def ghmc(log_density, beta):
        return blackjax.ghmc(log_density, 0.3, jnp.ones(2), 0.5, 0.2)

    def unadjusted(log_density, beta):
        return blackjax.mclmc(log_density, 1.0, 0.3)

    problem = lambda x: standard(x - 1), uis.proposals.normal(jnp.zeros(2), 1.5)
    block = uis.annealed_block(*problem, num_particles=2, schedule=3, kernel=ghmc)
    assert_unbiased(run(uis.debias, 30_000, block).value, 1)
    assert_biased(run(block, 30_000).value, 1)
    with pytest.raises(TypeError, match="no accept step"):
        uis.annealed_block(*problem, kernel=unadjusted)(KEY)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_annealing_takes_float32_particles_under_x64_but_no_integers(x64):
    proposal = uis.proposals.normal(jnp.zeros(2, jnp.float32), 1.5)
    block = uis.annealed_block(
        lambda x: standard(x - 1), proposal, num_particles=2, schedule=2
    )
    batch = run(uis.debias, 30_000, block)
    assert batch.value.dtype == jnp.float32
    assert_unbiased(batch.value, 1)
    assert_biased(run(block, 30_000).value, 1)
    with pytest.raises(TypeError, match="kernel of your own"):
        uis.annealed_block(*DISCRETE)


@pytest.mark.parametrize("family", [autoguide.AutoBNAFNormal, autoguide.AutoDAIS])
@pytest.mark.slow
def test_a_guide_with_no_density_says_so(family):
    guide = family(model)
    svi = SVI(model, guide, optax.adam(0.02), Trace_ELBO())
    with pytest.raises(TypeError, match=rf"{family.__name__}.*AutoIAFNormal"):
        from_guide(guide, svi.get_params(svi.init(jax.random.key(0), COUNTS)))


@pytest.mark.parametrize("name", slow_but(["numpyro", "distrax"], "numpyro"))
def test_a_mixture_with_a_foreign_component_can_be_pickled(name):
    parts = DISTRIBUTIONS[name](), uis.proposals.student_t(LOC)
    mixture = uis.proposals.mixture(parts)
    loaded = pickle.loads(pickle.dumps(mixture))
    np.testing.assert_array_equal(loaded.sample(KEY, 3), mixture.sample(KEY, 3))
    assert loaded.log_prob(LOC) == mixture.log_prob(LOC)


ONE_SIDED = {
    "tfp exponential": lambda: tfd.Exponential(1.0),
    "tfp beta": lambda: tfd.Beta(1.0, 1.0),
    "distrax gamma": lambda: distrax.Gamma(2.0, 2.0),
    "numpyro, unchecked": lambda: dist.HalfNormal(validate_args=False),
}


@pytest.mark.parametrize("name", ONE_SIDED)
@pytest.mark.slow
@pytest.mark.ci_rows("tfp exponential")
def test_a_component_has_no_density_outside_its_support(name):
    mixture = uis.proposals.mixture([ONE_SIDED[name](), uis.proposals.normal(0.0, 2.0)])
    problem = lambda x: -(x**2) / 2, mixture
    assert_unbiased(run(uis.coupling_uis, 50_000, *problem, num_particles=2).value, 0)
    assert_biased(run(uis.snis, 50_000, *problem, num_particles=2).value, 0)
