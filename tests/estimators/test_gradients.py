"""Derivatives of the estimates are unbiased, or refused."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxuis as uis
from problems.families import THETA, WIDE, gamma, gamma_truth, gaussian, gaussian_truth
from tests.support import (
    KEY,
    assert_biased,
    assert_unbiased,
    count_operations,
    run,
    scratch_bytes,
)

# The Gamma's proposal draws negative points, where f and the score are NaN.
TARGETS = {
    "gaussian": (gaussian, jnp.square, WIDE, gaussian_truth, 2),
    "gamma": (gamma, jnp.log, uis.proposals.student_t(1.0, 2.0, 4), gamma_truth, 3),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
@pytest.mark.ci_rows("gamma")
def test_gradients_match_closed_forms_where_snis_and_iwae_do_not(name):
    density, g, proposal, truth, size = TARGETS[name]

    def unbiased(theta, key):
        problem = key, density(theta), proposal
        mean = uis.coupling_uis(*problem, lambda x: theta[0] * g(x), num_particles=size)
        log_z = uis.log_normalizer(*problem, num_particles=size)
        inverse = uis.inverse_normalizer(*problem, num_particles=size)
        return jnp.stack([mean.value, log_z.value, inverse.value])

    def snis(theta, key):
        problem = density(theta), proposal, lambda x: theta[0] * g(x)
        return uis.snis(key, *problem, num_particles=size).value

    def iwae(theta, key):
        return uis.importance_block(density(theta), proposal, num_particles=size)(
            key
        ).log_z

    def controls(key):
        return jax.grad(snis)(THETA, key), *jax.value_and_grad(iwae)(THETA, key)

    exact = jax.jacobian(truth)(THETA)
    assert_unbiased(
        uis.replicate(lambda key: jax.jacrev(unbiased)(THETA, key), KEY, 50_000), exact
    )
    by_snis, log_z, by_iwae = uis.replicate(controls, KEY, 50_000)
    assert_biased(by_snis, exact[0])
    assert_biased(by_iwae[log_z > -np.inf], exact[1])


def moments(theta, key, **options):
    def f(x):
        return {"scaled": theta[0] * x, "is_positive": x > 0}

    return uis.coupling_uis(key, gaussian(theta), WIDE, f, num_particles=2, **options)


def scaled_mean(theta, key, **options):
    return moments(theta, key, **options).value["scaled"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_transformation_gives_the_same_value_and_gradient():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(50))
    plain = jax.jit(jax.vmap(scaled_mean, (None, 0)))(THETA, keys)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(scaled_mean), (None, 0)))(
        THETA, keys
    )
    np.testing.assert_allclose(values, plain, rtol=1e-6, atol=1e-6)

    def by_vmap(theta):
        return jax.vmap(scaled_mean, (None, 0))(theta, keys).sum()

    def by_scan(theta):
        return jax.lax.scan(
            lambda total, key: (total + scaled_mean(theta, key), None), 0.0, keys
        )[0]

    def by_replicate(theta):
        return uis.replicate(
            lambda key: scaled_mean(theta, key), KEY, 50, batch_size=16
        ).sum()

    expected = plain.sum(), gradients.sum(axis=0)
    for total in (by_vmap, by_scan, by_replicate):
        chex.assert_trees_all_close(
            jax.jit(jax.value_and_grad(total))(THETA), expected, rtol=1e-3
        )
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(by_vmap))(THETA), expected[1], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradient_of_a_probability():
    def chance(theta, key):
        return moments(theta, key).value["is_positive"]

    exact = jax.grad(lambda t: jax.scipy.stats.norm.cdf(t[0] * jnp.sqrt(t[1])))(THETA)
    assert_unbiased(
        uis.replicate(lambda key: jax.grad(chance)(THETA, key), KEY, 50_000), exact
    )

    def by_snis(theta, key):
        return uis.snis(
            key, gaussian(theta), WIDE, lambda x: x > 0, num_particles=2
        ).value

    assert_biased(
        uis.replicate(lambda key: jax.grad(by_snis)(THETA, key), KEY, 50_000), exact
    )


@pytest.mark.slow
def test_loops_are_compacted_under_grad_and_added_only_there():
    keys = jax.random.split(KEY, 64)

    def total(theta):
        return jax.vmap(scaled_mean, (None, 0))(theta, keys).sum()

    inside = jax.vmap(jax.grad(scaled_mean), (None, 0))
    programs = (
        jax.make_jaxpr(total)(THETA),
        jax.make_jaxpr(jax.grad(total))(THETA),
        jax.make_jaxpr(inside)(THETA, keys),
    )
    assert [count_operations(program.jaxpr, "while") for program in programs] == [
        1,
        2,
        2,
    ]
    assert [count_operations(program.jaxpr, "sort") for program in programs] == [
        2,
        4,
        4,
    ]  # two for each queue


@pytest.mark.parametrize(
    "estimator", [uis.coupling_uis, uis.log_normalizer, uis.inverse_normalizer]
)
def test_the_proposals_parameters_get_zero(estimator):
    def value(scale):
        return estimator(
            KEY, gaussian(THETA), uis.proposals.student_t(0.0, scale), num_particles=2
        ).value

    assert jax.jit(jax.grad(value))(1.5) == 0


def iwae_gradients(proposal, count):
    def bound(theta, key):
        return uis.importance_block(gaussian(theta), proposal, num_particles=2)(
            key
        ).log_z

    return uis.replicate(lambda key: jax.grad(bound)(THETA, key), KEY, count)


@pytest.mark.slow
def test_a_laplace_fit_inside_grad_is_a_constant():
    def log_z(theta, key):
        proposal = uis.proposals.laplace(gaussian(theta), 0.0)
        return uis.log_normalizer(key, gaussian(theta), proposal, num_particles=2).value

    gradients = uis.replicate(lambda key: jax.grad(log_z)(THETA, key), KEY, 20_000)
    exact = jax.jacobian(gaussian_truth)(THETA)[1]
    assert_unbiased(gradients, exact)
    assert_biased(
        iwae_gradients(uis.proposals.laplace(gaussian(THETA), 0.0), 20_000), exact
    )


@pytest.mark.slow
def test_shared_parameters_are_not_copied_for_each_replicate():
    matrix, replicates = jnp.zeros((300, 300)), 512

    def loss(matrix, keys, max_steps=100):
        def one(key):
            def log_density(x):
                return -jnp.sum(jnp.tanh(matrix @ jnp.full(300, x)) ** 2) - x**2

            return uis.coupling_uis(
                key, log_density, WIDE, num_particles=2, max_steps=max_steps
            ).value

        return jax.vmap(one)(keys).mean()

    keys = jax.random.split(KEY, replicates)
    memory = scratch_bytes(jax.grad(loss), matrix, keys)
    assert memory < replicates * matrix.nbytes / 4
    assert (
        scratch_bytes(jax.grad(lambda m, k: loss(m, k, 10**6)), matrix, keys) == memory
    )


@pytest.mark.slow
def test_a_failed_replicate_has_a_nan_gradient_that_optax_can_skip():
    def value(theta, key):
        return scaled_mean(theta, key, max_steps=2)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(
        THETA, jax.random.split(KEY, 200)
    )
    has_failed = np.isnan(values)
    assert 0 < has_failed.sum() < 100
    assert np.isnan(gradients[has_failed]).all()
    assert np.isfinite(gradients[~has_failed]).mean() > 0.5

    optimizer = optax.apply_if_finite(optax.sgd(0.1), 5)
    updates, state = optimizer.update(gradients.mean(axis=0), optimizer.init(THETA))
    assert state.total_notfinite == 1 and not updates.any()


@pytest.mark.slow
def test_log_abs_has_a_gradient_when_the_value_overflows():
    def log_abs(theta, key):
        return uis.inverse_normalizer(
            key, lambda x: gaussian(theta)(x) - 300, WIDE, num_particles=2
        ).log_abs

    gradients = uis.replicate(lambda key: jax.grad(log_abs)(THETA, key), KEY, 20_000)
    exact = jax.jacobian(gaussian_truth)(THETA)[1]
    assert_unbiased(gradients, -exact)
    assert_biased(iwae_gradients(WIDE, 20_000), exact)


def kernel_value(key, log_density, proposal):
    kernel = uis.pimh(log_density, proposal)
    return kernel.step(key, kernel.init(key))[0].value


REFUSED = {
    "debias": lambda key, *p: (
        uis.debias(key, uis.importance_block(*p, num_particles=2)).value
    ),
    "signed_sample": lambda *p: uis.signed_sample(*p, num_particles=2).expectation(),
    "mlmc_uis": lambda *p: uis.mlmc_uis(*p, level=1, rho=0.6).value,
    "taylor_uis": lambda *p: uis.taylor_uis(*p, num_particles=2).value,
    "imh": lambda *p: uis.imh(*p, num_steps=4).value,
    "sir": lambda *p: uis.sir(*p, num_particles=2).value,
    "lagged_chains": lambda *p: uis.lagged_chains(*p).value,
    "mom_snis": lambda *p: uis.robust.mom_snis(*p, num_particles=2).value,
    "pimh": kernel_value,
}


@pytest.mark.parametrize("name", REFUSED)
def test_differentiation_without_a_rule_raises(name):
    def value(theta):
        return REFUSED[name](KEY, gaussian(theta), WIDE)

    for derivative in (jax.grad(value), jax.jacfwd(jax.jit(value))):
        with pytest.raises(NotImplementedError, match="use coupling_uis"):
            jax.eval_shape(derivative, THETA)
    held = jax.grad(lambda theta: theta[0] * value(jax.lax.stop_gradient(theta)))
    assert jax.eval_shape(held, THETA).shape == (2,)


@pytest.mark.parametrize(
    "estimator",
    [uis.coupling_uis, uis.log_normalizer, uis.inverse_normalizer, uis.likelihood_loss],
)
@pytest.mark.slow
@pytest.mark.ci_rows("coupling_uis")
def test_second_derivatives_raise(estimator):
    def value(theta):
        return estimator(KEY, gaussian(theta), WIDE, num_particles=2).value

    def in_scan(theta):
        return jax.lax.scan(
            lambda total, _: (total + value(theta), None), 0.0, length=2
        )[0]

    for function in (value, jax.jit(value), in_scan):
        for outer in (jax.jacfwd, jax.jacrev):
            with pytest.raises(NotImplementedError, match="second derivatives"):
                jax.eval_shape(outer(jax.grad(function)), THETA)


def test_kl_divergence_and_its_gradient():
    def divergence(phi, key):
        proposal = uis.proposals.normal(phi[0], phi[1])
        return uis.kl_divergence(key, gaussian(THETA), proposal, num_particles=2).value

    def exact(phi):
        ratio = 1 / (THETA[1] * phi[1] ** 2)
        return (ratio - 1 - jnp.log(ratio) + ((phi[0] - THETA[0]) / phi[1]) ** 2) / 2

    phi = jnp.array([0.0, 1.4])
    values, gradients = uis.replicate(
        lambda key: jax.value_and_grad(divergence)(phi, key), KEY, 50_000
    )
    assert_unbiased(values, exact(phi))
    assert_unbiased(gradients, jax.grad(exact)(phi))
    score = jax.grad(lambda phi, x: -uis.proposals.normal(phi[0], phi[1]).log_prob(x))
    wake = run(
        uis.snis,
        50_000,
        gaussian(THETA),
        uis.proposals.normal(0.0, 1.4),
        lambda x: score(phi, x),
        num_particles=2,
    )
    assert_biased(wake.value, jax.grad(exact)(phi))

    def plug_in(key):
        proposal = uis.proposals.normal(*phi)
        log_z, mean = uis.importance_block(
            gaussian(THETA),
            proposal,
            lambda x: gaussian(THETA)(x) - proposal.log_prob(x),
            num_particles=2,
        )(key)
        return mean - log_z

    assert_biased(uis.replicate(plug_in, KEY, 50_000), exact(phi))


@pytest.mark.parametrize("moves", ["random walk", "mala", "default"])
@pytest.mark.slow
def test_an_annealed_block_refuses_a_derivative(moves):
    kernels = {
        "random walk": lambda log_density, _: blackjax.normal_random_walk(
            log_density, 1.0
        ),
        "mala": lambda log_density, _: blackjax.mala(log_density, 0.1),
        "default": None,
    }

    def log_z(theta):
        block = uis.annealed_block(
            gaussian(theta), WIDE, schedule=3, kernel=kernels[moves]
        )
        return block(KEY).log_z

    for derivative in (jax.grad, jax.jacfwd):
        with pytest.raises(NotImplementedError, match="annealed_block"):
            jax.eval_shape(derivative(log_z), THETA)


@pytest.mark.parametrize("name", ["mean", "log Z"])
@pytest.mark.slow
@pytest.mark.ci_rows("mean")
def test_the_gradient_of_a_quadratic_loss_is_unbiased(name):
    """The control takes its value and its gradient from the same particles."""

    def independent(theta, key):
        if name == "mean":
            return scaled_mean(theta, key)
        return uis.log_normalizer(key, gaussian(theta), WIDE, num_particles=2).value

    def shared(theta, key):
        if name == "mean":
            problem = gaussian(theta), WIDE, lambda x: theta[0] * x
            return uis.snis(key, *problem, num_particles=4).value
        return -uis.likelihood_loss(key, gaussian(theta), WIDE, num_particles=2).value

    def exact(theta, key):
        return theta[0] ** 2 if name == "mean" else gaussian_truth(theta)[1]

    def slope(value):
        return lambda key: jax.grad(lambda t: (value(t, key) - 0.3) ** 2)(THETA)

    truth = slope(exact)(KEY)
    assert_unbiased(uis.replicate(slope(independent), KEY, 50_000), truth)
    assert_biased(uis.replicate(slope(shared), KEY, 50_000), truth)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_constant_added_to_f_adds_no_noise_to_the_gradient():
    def slope(key, offset):
        def mean(theta):
            problem = gaussian(theta), WIDE, lambda x: x + offset
            return uis.coupling_uis(key, *problem, num_particles=2).value

        return jax.grad(mean)(THETA)

    plain, shifted = (uis.replicate(slope, KEY, 500, args=(c,)) for c in (0.0, 100.0))
    np.testing.assert_allclose(shifted, plain, atol=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_kl_divergence_has_an_unbiased_gradient_in_the_density():
    proposal = uis.proposals.normal(0.0, 1.4)

    def exact(theta):
        ratio = 1 / (theta[1] * 1.4**2)
        return (ratio - 1 - jnp.log(ratio) + (theta[0] / 1.4) ** 2) / 2

    def unbiased(theta, key):
        return uis.kl_divergence(key, gaussian(theta), proposal, num_particles=2).value

    def plug_in(theta, key):
        def log_weight(x):
            return gaussian(theta)(x) - proposal.log_prob(x)

        problem = gaussian(theta), proposal, log_weight
        log_z, mean = uis.importance_block(*problem, num_particles=4)(key)
        return mean - log_z

    def slopes(value):
        return uis.replicate(lambda key: jax.grad(value)(THETA, key), KEY, 50_000)

    assert_unbiased(slopes(unbiased), jax.grad(exact)(THETA))
    assert_biased(slopes(plug_in), jax.grad(exact)(THETA))
