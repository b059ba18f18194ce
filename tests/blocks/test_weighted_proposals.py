"""A sampler with a resampling step, from public names alone, in every estimator."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats

import jaxuis as uis
from problems.families import SMC, START, draw, gaussian
from tests.support import KEY, assert_agrees, assert_biased, assert_unbiased, run

THETA = jnp.array([1.0, 2.0])  # a Gaussian's mean and precision
LOG_Z = math.log(math.pi) / 2


PROBLEM = gaussian(THETA), SMC


def own_answers(key, theta=THETA, size=3):
    """The sampler's own weighted mean and log Ẑ, and its score by Fisher's identity."""
    x, log_weights = draw(key, gaussian(theta), size)
    shares = jax.nn.softmax(log_weights)
    scores = jax.vmap(jax.grad(lambda theta, x: gaussian(theta)(x)), (None, 0))(
        theta, x
    )
    return {
        "mean": shares @ x,
        "log_z": jax.nn.logsumexp(log_weights) - jnp.log(size),
        "score": shares @ scores,
        "slope": shares @ ((x - shares @ x)[:, None] * scores),
    }


@pytest.fixture(scope="module")
def own():
    return jax.device_get(uis.replicate(own_answers, KEY, 50_000))


def test_means_and_their_gradients_are_unbiased_where_its_own_are_not(own):
    def mean(theta, key):
        result = uis.coupling_uis(key, gaussian(theta), SMC, num_particles=3)
        return result.value, result

    both = jax.grad(mean, has_aux=True)
    slopes, batch = uis.replicate(lambda key: both(THETA, key), KEY, 50_000)
    assert_unbiased(batch.value, 1)
    assert_biased(own["mean"], 1)
    assert_unbiased(slopes, [1, 0])
    assert_biased(own["slope"], [1, 0])
    np.testing.assert_array_equal(batch.cost, 2 * 3 * (batch.meeting_time + 1))


@pytest.mark.slow
def test_log_z_and_its_gradient_are_unbiased_where_its_own_are_not(own):
    def log_z(theta, key):
        return uis.log_normalizer(key, gaussian(theta), SMC, num_particles=3).value

    both = jax.value_and_grad(log_z)
    values, scores = uis.replicate(
        lambda key: both(THETA, key), jax.random.key(0), 50_000
    )
    assert_unbiased(values, LOG_Z)
    assert_biased(own["log_z"], LOG_Z)
    assert_unbiased(scores, [0, -1 / 4])
    assert_biased(own["score"], [0, -1 / 4])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["coupling", "taylor"])
@pytest.mark.ci_rows("coupling")
def test_one_over_z_and_its_forward_derivative_are_unbiased(method, own):
    def inverse(key, theta):
        options = {"num_particles": 3, "method": method}
        return uis.inverse_normalizer(key, gaussian(theta), SMC, **options).value

    def both(key):
        return jax.jvp(functools.partial(inverse, key), (THETA,), (jnp.ones(2),))

    values, slopes = uis.replicate(both, KEY, 50_000)
    truth = math.exp(-LOG_Z)
    assert_unbiased(values, truth)
    assert_unbiased(slopes, truth / 4)
    inverses = np.exp(-np.maximum(own["log_z"], -3))  # tamed, or its error is infinite
    assert_biased(inverses, truth)
    assert_biased(-own["score"].sum(axis=1) * inverses, truth / 4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_signed_samples_taylor_and_the_chains_reach_the_mean(own):
    samples = run(uis.signed_sample, 50_000, *PROBLEM, num_particles=3)
    assert_unbiased(samples.expectation(), 1)
    assert_unbiased(run(uis.taylor_uis, 20_000, *PROBLEM, num_particles=3).value, 1)
    chains = run(uis.imh, 20_000, *PROBLEM, num_particles=3, num_steps=40, burn_in=39)
    assert_unbiased(chains.value, 1)
    assert_biased(own["mean"][:20_000], 1)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [uis.snis, uis.sir])
def test_the_baselines_are_the_samplers_own_average(estimator, own):
    batch = run(estimator, 50_000, *PROBLEM, key=jax.random.key(1), num_particles=3)
    assert_unbiased(batch.value - own["mean"], 0)
    assert_biased(batch.value, 1)
    assert (batch.cost == 6).all()


def stepped(key, *problem, num_particles):
    kernel = uis.coupled(*problem, num_particles=num_particles)
    return kernel.step(key, kernel.init(key))[0]


def debiased(key, *problem, num_particles):
    return uis.debias(key, uis.importance_block(*problem, num_particles=num_particles))


def plain_draw(key, log_density, n):
    x = START.sample(key, n)
    return x, jax.vmap(log_density)(x) - jax.vmap(START.log_prob)(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        *(
            uis.coupling_uis,
            uis.log_normalizer,
            uis.inverse_normalizer,
            uis.signed_sample,
        ),
        *(uis.snis, uis.sir, uis.taylor_uis, uis.lagged_chains, uis.robust.mom_snis),
        *(functools.partial(uis.imh, num_steps=3), stepped, debiased),
    ],
)
@pytest.mark.ci_rows("coupling_uis", "sir", "stepped")
def test_a_plain_proposal_is_the_simplest_weighted_one_and_costs_scale(estimator):
    plain, weighted = (
        run(estimator, 20, gaussian(THETA), proposal, num_particles=3)
        for proposal in (START, uis.WeightedProposal(plain_draw, cost=2.5))
    )
    if hasattr(plain, "cost"):
        plain = plain._replace(cost=2.5 * plain.cost)
    chex.assert_trees_all_close(plain, weighted, rtol=1e-4, atol=1e-5)


@given(st.integers(1, 20_000))
def test_a_block_is_never_cut_into_pieces(size):
    def whole(key, log_density, n):
        assert n == size
        return jnp.zeros(n), jnp.zeros(n)

    block = uis.importance_block(
        jnp.cos, uis.WeightedProposal(whole, 3), num_particles=size
    )
    assert jax.eval_shape(block, KEY).log_z.shape == ()
    assert block.cost == 3 * size


def test_it_is_a_pytree_whose_parameters_get_no_gradient():
    def with_scale(scale, key, log_density, n):
        x = scale * jax.random.normal(key, (n,))
        return x, jax.vmap(log_density)(x) - stats.norm.logpdf(x, scale=scale)

    def log_z(proposal):
        return uis.log_normalizer(KEY, gaussian(THETA), proposal, num_particles=2).value

    proposal = uis.WeightedProposal(jax.tree_util.Partial(with_scale, 2.0), cost=3)
    gradient = jax.jit(jax.grad(log_z))(proposal)
    assert (jax.tree.leaves(gradient), gradient.cost) == ([0], 3)


REFUSED = {
    "snis_loo": lambda: uis.snis_loo(KEY, *PROBLEM, num_particles=4),
    "kl_divergence": lambda: uis.kl_divergence(KEY, *PROBLEM, num_particles=4),
    "mlmc_uis": lambda: uis.mlmc_uis(KEY, *PROBLEM, level=1, rho=0.6),
    "mlmc": lambda: uis.inverse_normalizer(
        KEY, *PROBLEM, num_particles=4, method="mlmc"
    ),
    "annealed_block": lambda: uis.annealed_block(*PROBLEM),
    "snis_asymptotics": lambda: uis.diagnostics.snis_asymptotics(KEY, *PROBLEM),
    "log_weights": lambda: uis.diagnostics.log_weights(KEY, *PROBLEM),
    "rejection_probability": lambda: uis.diagnostics.rejection_probability(
        KEY, *PROBLEM, 0.0
    ),
    "particles=": lambda: uis.pimh(*PROBLEM).init(particles=jnp.zeros(1)),
    "mixture": lambda: uis.proposals.mixture([SMC, START]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_independent_particles_or_a_density_refuses(name):
    with pytest.raises(TypeError, match=rf"{name}.*WeightedProposal has neither"):
        REFUSED[name]()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda n: jnp.zeros(n), "must return a pair"),
        (lambda n: (jnp.zeros(n), 0.0), r"log weights of shape \(4,\).*float"),
        (lambda n: (jnp.zeros(n), jnp.zeros((n, 1))), r"returned \(4, 1\)"),
        (lambda n: (jnp.zeros(n), jnp.zeros(n, complex)), "real log weights"),
        (lambda n: ({"x": jnp.zeros(n + 1)}, jnp.zeros(n)), r"draw.*4 particles"),
    ],
)
def test_the_output_of_draw_is_checked_at_trace_time(output, message):
    proposal = uis.WeightedProposal(lambda key, log_density, n: output(n))
    with pytest.raises((TypeError, ValueError), match=message):
        uis.coupling_uis(KEY, jnp.cos, proposal, num_particles=4)


def test_bad_arguments_name_the_cure():
    with pytest.raises(TypeError, match="draw must be a function"):
        uis.WeightedProposal(START)
    with pytest.raises(TypeError, match="cost must be a Python number"):
        uis.WeightedProposal(draw, cost="2")
    with pytest.raises(ValueError, match="cost must be positive"):
        uis.WeightedProposal(draw, cost=0)
    with pytest.raises(ValueError, match="log_density must return a scalar"):
        uis.snis(KEY, lambda x: x[None], SMC, num_particles=2)


def noisy(spread):
    """Equal weights, as after resampling, with var log Ẑ = spread² / n."""

    def draw(key, log_density, n):
        x_key, z_key = jax.random.split(key)
        error = spread / n**0.5 * jax.random.normal(z_key)
        # Given Ẑ the particles are shifted, and only weighting by Ẑ puts that right.
        variance = spread**2 / n
        x = jax.random.normal(x_key, (n,)) + error - variance
        return x, jnp.full(n, error - variance / 2)

    return lambda x: -(x**2) / 2, uis.WeightedProposal(draw, cost=4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_estimate_sizes_its_blocks_from_their_spread_on_ten_keys():
    for key in jax.random.split(KEY, 10):
        summary = uis.estimate(key, *noisy(8), tolerance=0.01)
        assert_agrees(summary, 0)
        assert 256 <= summary.num_particles <= 1024 and summary.standard_error < 0.01
        assert summary.mean_cost >= 2 * 4 * summary.num_particles
        assert summary.pilot_cost > 3 * 1024 * 4 * summary.num_particles  # with a trial


@pytest.mark.slow
def test_estimate_takes_the_sampler():
    assert_agrees(uis.estimate(KEY, *PROBLEM), 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_estimate_sees_through_equal_weights_and_reports_failures():
    for options in [{"num_particles": 32}, {"max_cost": 1e6}]:
        summary = uis.estimate(KEY, *noisy(8), **options)
        assert "At N = 32, Ẑ varies" in summary.warnings[0]
    for value, status in [(jnp.nan, "INVALID_WEIGHT"), (-jnp.inf, "ZERO_WEIGHTS")]:
        with pytest.raises(ValueError, match=status):
            uis.estimate(KEY, lambda x, v=value: v, uis.WeightedProposal(plain_draw))


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.ci_rows("cuda")
def test_it_lowers_for_accelerators(platform):
    def mean(key, theta):
        return uis.coupling_uis(key, gaussian(theta), SMC, num_particles=8).value

    batched = jax.jit(jax.vmap(jax.grad(mean, 1), (0, None)))
    keys = jax.random.split(jax.random.key(0), 64)
    module = jax.export.export(batched, platforms=[platform])(keys, THETA).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module
