"""`marginal_likelihood` against exact answers, and in other libraries' loops."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import jaxuis as uis
from jaxuis._many import groups as grouping
from problems import mixed
from problems.optional import lazy
from tests.support import KEY, TOLERANCE, assert_biased, assert_unbiased, precisions

equinox, nnx = lazy("equinox"), lazy("flax.nnx")

RNG = np.random.default_rng(0)
SIZES = np.array([1, 9, 2, 1, 3, 8, 2, 1, 2, 3, 1, 2])
GROUPS = np.repeat(np.arange(12), SIZES)
Y = 1 + RNG.normal(size=12)[GROUPS] + RNG.normal(size=len(GROUPS))
MEANS = np.bincount(GROUPS, Y) / SIZES
WEIGHTS = np.arange(12) % 4 / 2


def prior(x, mean):
    return norm.logpdf(x, mean)


def noisy(x, y, _):
    return norm.logpdf(y, x)


def logistic(x, y, params):
    return jax.nn.log_sigmoid(jnp.sign(y - 1) * (params[0] + jnp.exp(params[1]) * x))


def exact_terms(mean):
    """Each group's log Z, for `prior` and `noisy`."""
    within = np.bincount(GROUPS, norm.logpdf(Y, MEANS[GROUPS]))
    between = norm.logpdf(MEANS, mean, np.sqrt(1 + 1 / SIZES))
    return within + between + np.log(2 * np.pi / SIZES) / 2


def on_grid(params):
    x, step = np.linspace(-8, 8, 2001, retstep=True)
    terms = logistic(x[:, None], Y[None], params) @ np.eye(12)[GROUPS]
    return jax.nn.logsumexp(terms + norm.logpdf(x)[:, None], 0, step) @ WEIGHTS


def normal_marginal(y=Y, **options):
    return uis.marginal_likelihood(prior, noisy, y, 0.0, groups=GROUPS, **options)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("batch_size", [5, None])
@pytest.mark.ci_rows("5")
def test_the_value_and_the_gradient_are_unbiased_with_honest_errors(
    batch_size, monkeypatch
):
    monkeypatch.setattr(grouping, "_WORTH_COMPILING", 0 if batch_size is None else 1e9)
    model = mixed.standard_normal, logistic, Y, 0.0
    blank = uis.marginal_likelihood(*model, groups=GROUPS, weights=WEIGHTS[GROUPS])
    params, options = jnp.array([0.5, 1.0]), {"batch_size": batch_size}

    @jax.jit
    def many(marginal, keys):
        def value(params, key):
            found = marginal(key, params, num_particles=1, **options)
            return found.value, found.standard_error

        both = jax.value_and_grad(value, has_aux=True)
        return jax.lax.map(lambda key: both(params, key), keys)

    value, score = jax.value_and_grad(on_grid)(params)
    near = blank.adapt(KEY, params + 0.1)
    for marginal, count in ((blank, 2000), (near, 10_000)):
        (values, errors), scores = many(marginal, jax.random.split(KEY, count))
        assert_unbiased(values, value)
        assert_unbiased(scores, score)
        ratio = np.mean(errors**2) / np.var(values)
        assert 0.8 < ratio < (1.5 if batch_size else 1.2)

    def plain(params, key):  # the same proposals with no coupling
        def of_group(key, y, is_own, loc, scale):
            proposal = uis.proposals.student_t(loc, scale, df=4)
            x = proposal.sample(key, 1)[0]
            return (
                logistic(x, y, params) @ is_own + norm.logpdf(x) - proposal.log_prob(x)
            )

        laws = jax.tree.map(
            lambda x: x[np.argsort(near._numbers)], near._kept.components
        )
        given = jax.random.split(key, 12), Y, np.eye(12)[:, GROUPS]
        each = jax.vmap(of_group, (0, None, 0, 0, 0))
        return each(*given, laws.loc.ravel(), laws.factor.ravel()) @ WEIGHTS

    control = jax.vmap(jax.value_and_grad(plain), (None, 0))
    values, scores = control(params, jax.random.split(KEY, 2000))
    assert_biased(values, value)
    assert_biased(scores, score)


@pytest.mark.slow
def test_optax_finds_the_maximum_from_afar_and_new_data_compile_nothing():
    optimiser = optax.adam(optax.cosine_decay_schedule(2.0, 600))

    @jax.jit
    @chex.assert_max_traces(1)
    def train(marginal):
        def step(state, key):
            mean, moments = state
            slope = jax.grad(lambda x: -marginal(key, x, batch_size=6).value)(mean)
            update, moments = optimiser.update(slope, moments)
            return (mean + update, moments), None

        first = jnp.zeros(()), optimiser.init(jnp.zeros(()))
        return jax.lax.scan(step, first, jax.random.split(KEY, 600))[0][0]

    exact = np.average(MEANS, weights=1 / (1 + 1 / SIZES))
    for shift in (0, 50):
        assert abs(train(normal_marginal(Y + shift)) - exact - shift) < 0.15


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_proposal_that_is_stale_is_replaced():
    marginal = normal_marginal().adapt(KEY, 0.0)
    call = jax.jit(lambda marginal, mean: marginal(KEY, mean))
    for mean in (0.1, 40.0):
        found = call(marginal, mean)
        assert found.is_reliable.all() and found.standard_error < 0.03
        assert abs(found.value - exact_terms(mean).sum()) < 0.1
    assert "12 of 12 groups reliable" in str(found)
    assert pickle.loads(pickle.dumps(found)).value == found.value


@pytest.mark.slow
@pytest.mark.exhaustive
def test_svi_finds_the_posterior_of_a_shared_parameter():
    def model(marginal):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 2))
        numpyro.factor("groups", marginal(numpyro.prng_key(), mean).value)

    guide = numpyro.infer.autoguide.AutoNormal(model)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 4000))
    svi = numpyro.infer.SVI(model, guide, optimiser, numpyro.infer.Trace_ELBO())
    found = svi.run(jax.random.key(0), 4000, normal_marginal(), progress_bar=False)
    precisions = 1 / (1 + 1 / SIZES)
    variance = 1 / (precisions.sum() + 1 / 4)
    assert abs(found.params["mean_auto_loc"] - variance * precisions @ MEANS) < 0.06
    np.testing.assert_allclose(found.params["mean_auto_scale"], variance**0.5, rtol=0.1)


def with_equinox():
    network = equinox.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(0))
    return (
        network,
        equinox.filter_grad,
        equinox.filter_jit,
        lambda net: net(jnp.ones(())),
    )


def with_flax():
    network = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    return network, nnx.grad, nnx.jit, lambda net: net(jnp.ones(2))[0]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("library", [with_equinox, with_flax])
def test_params_may_be_a_network(library):
    network, grad, jit, mean_of = library()
    marginal = uis.marginal_likelihood(
        lambda x, net: prior(x, mean_of(net)), noisy, Y, 0.0, groups=GROUPS
    )
    slope = jit(grad(lambda net, key: marginal(key, net).value))
    each = [jax.tree.leaves(slope(network, x)) for x in jax.random.split(KEY, 200)]
    exact = jax.tree.leaves(grad(lambda net: exact_terms(mean_of(net)).sum())(network))
    for found, truth in zip(zip(*each, strict=True), exact, strict=True):
        assert_unbiased(found, truth, 1e-6)

    # Draws that follow the rows alone, with no weights, give a biased gradient.
    draws = MEANS + np.random.default_rng(0).normal(size=(200, 12)) / SIZES**0.5
    plain = jit(grad(lambda net, x: prior(x, mean_of(net)).sum()))
    assert_biased([jax.tree.leaves(plain(network, x))[-1] for x in draws], exact[-1])


@pytest.mark.slow
def test_each_group_has_its_own_verdict_and_a_bad_one_spoils_the_total():
    def log_likelihood(x, row, levels):
        kinds = [norm.logpdf(x), 0 * x, norm.logpdf(jnp.abs(x), 8)]
        return jnp.stack(kinds)[row["kind"]] + levels[row["level"]]

    data = {"kind": [0, 1, 2, 0], "level": [0, 0, 1, 2], "note": list("abcd")}
    marginal = uis.marginal_likelihood(lambda *_: 0.0, log_likelihood, data, 0.5)
    found = marginal(KEY, jnp.zeros(2))
    labels = [uis.Reason(x).label for x in found.reason.tolist()]
    assert labels == ["", "improper", "many modes", "bad index"]
    assert np.isnan(found.value) and "num_components" in found.warnings[1]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_modes_in_float64(x64):
    def log_likelihood(x, y, shift):
        return norm.logpdf(jnp.abs(x), y) + shift

    marginal = uis.marginal_likelihood(
        lambda *_: 0.0, log_likelihood, [7.0, 8, 9], 0.5, num_components=2
    )
    found = marginal(KEY, 1.0, num_replicates=16)
    assert found.is_reliable.all() and found.value.dtype == jnp.float64
    assert abs(found.value - 3 * (1 + np.log(2))) < TOLERANCE * found.standard_error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gradient_lowers_for_cuda_and_memory_does_not_grow_with_the_groups():
    def lowered(count, **options):
        marginal = uis.marginal_likelihood(prior, noisy, np.zeros(count), 0.0)
        slope = jax.grad(lambda x, marginal: marginal(KEY, x, batch_size=8).value)
        return jax.jit(slope).trace(0.0, marginal).lower(**options)

    module = lowered(100, lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in module and precisions(module) == {"HIGHEST"}
    memory = lowered(10**6).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10**6


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.data())
def test_every_stretch_is_padded_to_its_widest_group(sizes, data):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouping, "_WORTH_COMPILING", 0)
        marginal = uis.marginal_likelihood(prior, noisy, groups, 0.0, groups=groups)
    count = data.draw(st.integers(1, len(sizes)))
    edges, seen = np.arange(count + 1) * len(sizes) // count, []
    for width, some in marginal._stretches(edges):
        seen += range(count)[some]
        assert (
            max(np.array(marginal._sizes)[edges[some.start] : edges[some.stop]])
            <= width
        )
    assert seen == [*range(count)]


def reading(name):
    data = {"y": Y, "gappy": np.where(Y > 2, np.nan, Y), "text": ["a"] * len(Y)}
    model = prior, lambda x, row, _: noisy(x, row[name], None)
    return uis.marginal_likelihood(*model, data, 0.0)(KEY, 0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: normal_marginal(weights=-WEIGHTS[GROUPS]), "negative.* 9 of 12"),
        (lambda: normal_marginal(weights=np.abs(Y)), r"not the same.* 8 of 12 \(1, 2"),
        (lambda: normal_marginal(weights=WEIGHTS), "each of the 35 rows"),
        (lambda: normal_marginal(weights="w"), "no column 'w'"),
        (lambda: normal_marginal()(KEY, 0.0, batch_size=13), "only 12 groups"),
        (lambda: normal_marginal()(KEY, 0.0, batch_size=0), "batch_size"),
        (lambda: normal_marginal()(0, 0.0), "key"),
        (lambda: normal_marginal(np.where(Y > 2, np.nan, Y)), "gap.*allow_missing"),
        (lambda: reading("gappy"), "'gappy' has a gap"),
        (lambda: reading("text"), "'text'"),
        (lambda: pickle.dumps(normal_marginal()), "Store params"),
    ],
)
def test_a_mistake_raises_at_once(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
