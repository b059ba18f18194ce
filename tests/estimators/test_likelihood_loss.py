"""One run gives -log Z, its gradient, and the gradient of KL(target ‖ proposal)."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxuis as uis
from problems.families import (
    SMC,
    THETA,
    gamma,
    gamma_truth,
    gaussian,
    gaussian_truth,
)
from problems.optional import lazy
from tests.support import (
    KEY,
    assert_biased,
    assert_unbiased,
    count_operations,
    slow_but,
)

eqx = lazy("equinox")
nnx = lazy("flax.nnx")

STATES = jnp.arange(4)


def normal(phi):
    return uis.proposals.normal(phi[0], phi[1])


def gaussian_entropy(theta, phi):
    """-E[log q], which differs from the KL divergence by a constant in φ."""
    square = 1 / theta[1] + (theta[0] - phi[0]) ** 2
    return jnp.log(phi[1]) + square / (2 * phi[1] ** 2)


def laplace_law(phi):
    return uis.Proposal(
        lambda key, n: phi[0] + phi[1] * jax.random.laplace(key, (n,)),
        lambda x: stats.laplace.logpdf(x, phi[0], phi[1]),
    )


def gamma_entropy(theta, phi):
    (rate, shape), (centre, scale) = theta, phi
    below, moment = (jax.lax.igamma(a, rate * centre) for a in (shape, shape + 1))
    distance = shape / rate * (1 - 2 * moment) - centre * (1 - 2 * below)
    return jnp.log(scale) + distance / scale


def ladder(theta):
    return lambda k: theta[0] * k - theta[1] * (k - 1) ** 2 / 4


def ladder_log_z(theta):
    return jax.nn.logsumexp(ladder(theta)(STATES))


def categorical(phi):
    logits = jax.nn.log_softmax(phi[0] * STATES + phi[1] * (STATES == 0))
    return uis.Proposal(
        lambda key, n: jax.random.categorical(key, logits, shape=(n,)),
        lambda k: logits[k],
    )


def ladder_entropy(theta, phi):
    return -jax.nn.softmax(ladder(theta)(STATES)) @ categorical(phi).log_prob(STATES)


# Two fifths of the Gamma's draws are negative, where its derivative is NaN.
CASES = {
    "gaussian": (
        gaussian,
        normal,
        [0.0, 1.4],
        lambda t: gaussian_truth(t)[1],
        gaussian_entropy,
    ),
    "zero weights": (
        gamma,
        laplace_law,
        [0.5, 2.5],
        lambda t: gamma_truth(t)[1],
        gamma_entropy,
    ),
    "discrete": (ladder, categorical, [-0.1, 0.5], ladder_log_z, ladder_entropy),
}


def loss(theta, phi, key, density=gaussian, law=normal, size=2, **options):
    return uis.likelihood_loss(
        key, density(theta), law(phi), num_particles=size, **options
    ).value


@pytest.mark.parametrize("mode", slow_but(["reverse", "forward"], "reverse"))
@pytest.mark.parametrize("name", slow_but(CASES, "zero weights"))
@pytest.mark.ci_rows("discrete-forward")
def test_the_value_and_both_gradients_are_unbiased(name, mode):
    density, law, phi, log_z, entropy = CASES[name]
    phi, jacobian = jnp.array(phi), jax.jacrev if mode == "reverse" else jax.jacfwd

    def ours(key):
        def twice(theta, phi):
            return (loss(theta, phi, key, density, law),) * 2

        slopes, value = jacobian(twice, (0, 1), has_aux=True)(THETA, phi)
        return value, *slopes

    def wake_sleep(key):
        def scores(x):
            return (
                jax.grad(lambda theta: -density(theta)(x))(THETA),
                jax.grad(lambda phi: -law(phi).log_prob(x))(phi),
            )

        block = uis.importance_block(density(THETA), law(phi), scores, num_particles=4)
        log_z, slopes = block(key)
        return -log_z, *slopes

    truths = -log_z(THETA), -jax.grad(log_z)(THETA), jax.grad(entropy, 1)(THETA, phi)
    found, controls = (uis.replicate(one, KEY, 100_000) for one in (ours, wake_sleep))
    for values, control, truth in zip(found, controls, truths, strict=True):
        assert_unbiased(values, truth)
        assert_biased(control[np.isfinite(controls[0])], truth)


KEYS, PHI = jax.random.split(KEY, 64), jnp.array([0.0, 1.4])


def mean_gradient(function, *parameters):
    def mean(*parameters):
        return jax.vmap(lambda key: function(*parameters, key))(KEYS).mean()

    return jax.jit(jax.grad(mean, range(len(parameters))))(*parameters)


@pytest.mark.slow
def test_a_shared_parameter_gets_the_sum_unless_the_proposal_is_held():
    model, proposal = mean_gradient(loss, THETA, THETA)
    assert np.abs(proposal).max() > 0.1
    (shared,) = mean_gradient(lambda theta, key: loss(theta, theta, key), THETA)
    (held,) = mean_gradient(lambda t, key: loss(t, t, key, train_proposal=False), THETA)
    chex.assert_trees_all_close((shared, held), (model + proposal, model), atol=1e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_weighted_proposal_trains_the_density_alone():
    def scaled(phi):
        def draw(key, log_density, n):
            particles, log_weights = SMC.draw(key, log_density, n)
            return particles, log_weights + phi[0] * particles

        return uis.WeightedProposal(draw)

    def ours(key):
        return jax.value_and_grad(loss, (0, 1))(THETA, PHI, key, law=scaled, size=3)

    def own(key):
        score = jax.grad(lambda theta, x: -gaussian(theta)(x))
        problem = gaussian(THETA), SMC, lambda x: score(THETA, x)
        return uis.importance_block(*problem, num_particles=3)(key)

    log_z, slope = jax.value_and_grad(lambda t: gaussian_truth(t)[1])(THETA)
    values, (in_theta, in_phi) = uis.replicate(ours, KEY, 50_000)
    assert_unbiased(values, -log_z)
    assert_unbiased(in_theta, -slope)
    assert not in_phi.any()
    control = uis.replicate(own, KEY, 50_000)
    assert_biased(control.log_z, log_z)
    assert_biased(control.value, -slope)


@pytest.mark.slow
def test_the_cost_is_the_number_of_points_at_which_the_density_ran():
    seen = []

    def run(theta, key):
        def log_density(x):
            jax.debug.callback(seen.append, x)
            return gaussian(theta)(x)

        result = uis.likelihood_loss(key, log_density, normal(PHI), num_particles=3)
        return result.value, result

    plain, differentiated = jax.jit(run), jax.jit(jax.grad(run, has_aux=True))
    times = set()
    for key in KEYS[:20]:
        results = []
        for function in (plain, differentiated):
            seen.clear()
            results.append(jax.block_until_ready(function(THETA, key))[1])
            jax.effects_barrier()
            assert results[-1].cost == len(seen)
        chex.assert_trees_all_close(
            results[1]._replace(cost=results[0].cost), results[0], rtol=1e-5
        )
        assert results[1].cost == results[0].cost + 6
        times.add(int(results[0].meeting_time))
    assert len(times) > 1


@pytest.mark.slow
def test_the_value_is_log_normalizers_and_the_chains_run_once():
    def both(key):
        log_z = uis.log_normalizer(key, gaussian(THETA), normal(PHI), num_particles=2)
        return loss(THETA, PHI, key), -log_z.value

    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(KEYS), atol=1e-5)
    lowered = jax.make_jaxpr(jax.vmap(jax.grad(loss, (0, 1)), (None, None, 0)))
    assert count_operations(lowered(THETA, PHI, KEYS).jaxpr, "while") == 1


@pytest.mark.slow
def test_a_gradient_is_nan_exactly_when_the_status_says_so():
    def one(key):
        return jax.value_and_grad(loss, (0, 1))(THETA, PHI, key, max_steps=1)

    values, slopes = jax.jit(jax.vmap(one))(KEYS)
    assert 0 < np.isnan(values).sum() < len(KEYS)
    for column in np.hstack(slopes).T:
        np.testing.assert_array_equal(np.isnan(column), np.isnan(values))


def vae_loss(decoder, encoder):
    def one(key, datum):
        def log_joint(z):
            return -z @ z / 2 - jnp.sum((datum - decoder(z)) ** 2) / 2

        proposal = uis.proposals.student_t(encoder(datum))
        return uis.likelihood_loss(key, log_joint, proposal, num_particles=2).value

    return jax.vmap(one)(KEYS, jax.random.normal(KEY, (len(KEYS), 3))).mean()


@pytest.mark.slow
def test_equinox_and_flax_modules_get_the_gradient_of_their_arrays():
    class InEquinox(eqx.Module):
        decoder: eqx.nn.MLP
        encoder: eqx.nn.MLP

    class InFlax(nnx.Module):
        def __init__(self):
            self.decoder = nnx.Linear(2, 3, use_bias=False, rngs=nnx.Rngs(0))
            self.encoder = nnx.Linear(3, 2, use_bias=False, rngs=nnx.Rngs(1))

    def of_module(vae):
        return vae_loss(vae.decoder, vae.encoder)

    def of_arrays(pair):
        return vae_loss(lambda z: z @ pair[0], lambda x: x @ pair[1])

    def as_mlp(kernel):  # its activations are leaves that are not arrays
        empty = eqx.nn.MLP(*kernel.shape, 1, 0, use_final_bias=False, key=KEY)
        return eqx.tree_at(lambda mlp: mlp.layers[0].weight, empty, kernel.T)

    flax_vae = InFlax()
    kernels = [flax_vae.decoder.kernel[...], flax_vae.encoder.kernel[...]]
    expected = jax.jit(jax.grad(of_arrays))(kernels)
    assert all(np.abs(slope).min() > 0 for slope in expected)
    by_flax = nnx.jit(nnx.grad(of_module))(flax_vae)
    by_equinox = eqx.filter_jit(eqx.filter_grad(of_module))(
        InEquinox(*map(as_mlp, kernels))
    )
    chex.assert_trees_all_close(jax.tree.leaves(by_flax), expected, atol=1e-5)
    transposed = [slope.T for slope in jax.tree.leaves(by_equinox)]
    chex.assert_trees_all_close(transposed, expected, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
@pytest.mark.ci_rows("cuda")
def test_it_lowers_for_accelerators_in_both_precisions(platform):
    step = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, None, 0)))
    keys = jax.random.split(jax.random.key(0), 8)
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            traced = step.trace(np.array(THETA, dtype), np.array(PHI, dtype), keys)
            lowered = traced.lower(lowering_platforms=(platform,))
        assert lowered.out_info[0].dtype == dtype
        assert "callback" not in lowered.as_text()


@pytest.mark.slow
def test_nnx_dropout_and_batch_norm_say_how_and_then_train():
    rows = jax.random.normal(KEY, (4, 3))
    layers = nnx.List(
        [
            nnx.Linear(3, 3, rngs=nnx.Rngs(0)),
            nnx.BatchNorm(3, rngs=nnx.Rngs(1)),
            nnx.Dropout(0.5, rngs=nnx.Rngs(2)),
        ]
    )

    def loss(layers, decode):
        def log_joint(z):
            return -z @ z / 2 - jnp.sum((rows[0] - decode(*layers, z)) ** 2) / 2

        proposal = uis.proposals.normal(layers[1](rows)[0])  # outside, so it may learn
        return uis.likelihood_loss(KEY, log_joint, proposal, num_particles=4).value

    for decode in (lambda a, b, c, z: c(a(z)), lambda a, b, c, z: b(a(z)[None])):
        with pytest.raises(TypeError, match=r"rngs=nnx\.Rngs\(key\)"):
            loss(layers, decode)

    def pure(linear, norm, dropout, z):
        hidden = norm(linear(z), use_running_average=True)
        return dropout(hidden, rngs=nnx.Rngs(jax.random.key(3)))

    before = np.array(layers[1].mean[...])
    slopes = nnx.jit(nnx.grad(lambda layers: loss(layers, pure)))(layers)
    assert all(np.isfinite(x).all() and np.any(x) for x in jax.tree.leaves(slopes))
    assert np.all(layers[1].mean[...] != before)
