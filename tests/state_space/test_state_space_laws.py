"""`state_space` takes a law at its word, and says where a model goes wrong."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxuis as uis
from jaxuis import Status
from jaxuis._blocks.supports import has_known_support
from jaxuis.proposals import normal
from problems import state_space_models as models
from problems.optional import lazy
from tests.support import (
    KEY,
    assert_agrees,
    assert_biased,
    assert_unbiased,
    run,
    slow_but,
)

distrax = lazy("distrax")
tfb = lazy("tensorflow_probability.substrates.jax.bijectors")
tfd = lazy("tensorflow_probability.substrates.jax.distributions")

PATH = np.array([0.1, 0.5, -0.2], np.float32)
LOG_PRIOR = stats.norm.logpdf(np.diff(PATH, prepend=0)).sum()


def step(x, t):
    return normal(x)


def walk(data, observation=step, transition=step, **options):
    return uis.state_space(normal(0.0), transition, observation, data, **options)


def at(values, t):
    return jnp.asarray(values)[t]


def only(log_prob):
    return types.SimpleNamespace(log_prob=log_prob)


LOWS = np.array([[0.0, 0.0], [5.0, np.nan], [0.0, 9.0]])
# A law, data, and the log likelihood at PATH by SciPy.
OBSERVED = {
    "fractions under Bernoulli": (
        lambda x, t: tfd.Bernoulli(logits=x),
        [0.9, 0.8, 0.3],
        np.sum([0.9, 0.8, 0.3] * PATH - np.logaddexp(0, PATH)),
    ),
    "a ready sample with its own log_prob": (
        lambda x, t: uis.Proposal(
            normal(x * jnp.ones(2)).sample, lambda y: -jnp.abs(y - x).sum()
        ),
        np.ones((3, 2)),
        -2 * np.abs(1 - PATH).sum(),
    ),
    "a mask": (
        lambda x, t: dist.Poisson(jnp.exp(x)).mask(at([True, False, True], t)),
        [2, -1, 0],
        stats.poisson.logpmf([2, 0], np.exp(PATH[::2])).sum(),
    ),
    "TFP's mask": (
        lambda x, t: tfd.Masked(
            tfd.Exponential(jnp.exp(x)), at([True, False, True], t)
        ),
        [2.0, -1.0, 0.5],
        stats.expon.logpdf([2, 0.5], scale=np.exp(-PATH[::2])).sum(),
    ),
    "rounded up beyond a bound": (
        lambda x, t: tfd.QuantizedDistribution(tfd.Uniform(0.0, 2.5)),
        [1.0, 3.0, 2.0],
        np.log(0.4 * 0.2 * 0.4),
    ),
    "angles above pi": (
        lambda x, t: tfd.VonMises(x, 2.0),
        [4.0, 6.0, 0.5],
        stats.vonmises.logpdf([4.0, 6.0, 0.5], 2, PATH).sum(),
    ),
    "a batch with a gap": (
        lambda x, t: tfd.Uniform(at(LOWS, t), at(LOWS, t) + 2),
        LOWS + 1,
        -5 * np.log(2),
    ),
    "a float number of trials": (
        lambda x, t: dist.Binomial(at([5.0, 7.0, 3.0], t), logits=x),
        [2, np.nan, 3],
        stats.binom.logpmf([2, 3], [5, 3], stats.logistic.cdf(PATH[::2])).sum(),
    ),
    "intervals": (
        lambda x, t: dist.IntervalCensoredDistribution(
            dist.LogNormal(x), t == 0, False
        ),
        [[-np.inf, 1.0], [1.0, 2.0], [0.5, 3.0]],
        np.log(
            np.diff(
                stats.norm.cdf(np.log([[1e-99, 1], [1, 2], [0.5, 3]]) - PATH[:, None])
            )
        ).sum(),
    ),
    "labels with a gap and no sampler": (
        lambda x, t: only(lambda y: jnp.stack([x, 2 * x])[y]),
        [1, np.nan, 0],
        2 * PATH[0] + PATH[2],
    ),
    "beyond a moving bound": (
        lambda x, t: tfb.Shift(x)(tfd.Exponential(1.0)),
        [1.0, 0.4, 1.0],
        -np.inf,
    ),
}


@pytest.mark.parametrize(
    "name", slow_but(OBSERVED, "a ready sample with its own log_prob")
)
def test_an_observation_has_its_laws_own_density_traced_or_not(name):
    law, data, log_likelihood = OBSERVED[name]
    for value in (
        jax.jit(walk(data, law)[0])(PATH),
        jax.jit(lambda data: walk(data, law)[0](PATH))(np.array(data)),
    ):
        np.testing.assert_allclose(value, LOG_PRIOR + log_likelihood, rtol=1e-5)
    jax.eval_shape(lambda: uis.snis(KEY, *walk(data, law), num_particles=2))


def test_a_label_that_is_not_whole_is_never_truncated():
    law = OBSERVED["labels with a gap and no sampler"][0]
    assert np.isnan(jax.jit(walk([1, 0.5, 0], law)[0])(PATH))


def counting(**options):
    geometric = tfd.Geometric(probs=0.5)
    return uis.state_space(
        geometric, lambda x, t: tfb.Shift(x)(geometric), step, [2.0, 1.0], **options
    )


@pytest.mark.slow
def test_the_backward_pass_takes_no_impossible_move():
    first, second = np.indices((60, 60))
    joint = (second >= first) * 0.5**second * stats.norm.pdf(first - 2)
    joint *= stats.norm.pdf(second - 1)
    truth = np.sum(first * joint) / joint.sum()
    assert round(truth, 3) == 1.024
    with pytest.warns(UserWarning, match="guide is not used"):
        guided = counting(guide=lambda x, y, t: tfd.Poisson(2.0))
    for model in counting(), guided:
        paths = run(uis.coupling_uis, 20_000, *model, num_particles=4).value
        assert_unbiased(paths[:, 0], truth)
    assert_biased(run(uis.snis, 20_000, *model, num_particles=4).value[:, 0], truth)


@pytest.mark.slow
def test_only_laws_of_unknown_support_lose_the_backward_pass():
    shift = dist.transforms.AffineTransform(1.0, 1.0)
    known = [
        *(normal(0.0), tfd.Poisson(1.0), tfb.Shift(1.0)(tfd.Exponential(1.0))),
        distrax.MultivariateNormalDiag(jnp.zeros(2)),
        distrax.Categorical(jnp.zeros(2)),
        dist.TransformedDistribution(dist.Exponential(), shift),
    ]
    unknown = [
        tfd.Independent(tfb.Shift(1.0)(tfd.Geometric(jnp.zeros(2))), 1),
        distrax.Transformed(distrax.Bernoulli(0.0), distrax.Shift(1.0)),
        dist.TransformedDistribution(dist.Geometric(0.5), shift),
        tfd.Mixture(tfd.Categorical(jnp.zeros(2)), [known[2], known[2]]),
    ]
    assert all(map(has_known_support, known))
    assert not any(map(has_known_support, unknown))


DT, TABLE = np.ones(5), np.ones((5, 2))
SHORT = {
    "plain": lambda x, t: at(DT, t),
    "take": lambda x, t: jnp.take(DT, t),
    "with the state": lambda x, t: jnp.asarray(TABLE)[t, jnp.int32(x > 0)[None]].sum(),
    "by way of another": lambda x, t: at(DT, at([0, 1, 2, 3, 4, 9], t)),
    "in a loop": lambda x, t: jax.lax.fori_loop(0, 2, lambda _, s: s + at(DT, t), 0.0),
    "in the branch taken": lambda x, t: jax.lax.cond(
        t > 2, lambda: at(DT, t), lambda: 1.0
    ),
}
ALLOWED = {
    "one back": lambda x, t: at(DT, t - 1),
    "left out": lambda x, t: jnp.where(t < 5, at(DT, t), 1.0),
    "in the other branch": lambda x, t: jax.lax.cond(
        t < 5, lambda: at(DT, t), lambda: 1.0
    ),
    "clipped": lambda x, t: jnp.take(DT, t, mode="clip"),
    "times zero": lambda x, t: (t < 5) * at(DT, t) + (t == 5),
    "filled": lambda x, t: jnp.take(DT, t, fill_value=1.0),
}


@pytest.mark.parametrize("name", slow_but(SHORT, "plain"))
def test_a_lookup_beyond_the_end_is_named(name):
    def law(x, t):
        return normal(x, SHORT[name](x, t))

    with pytest.raises(IndexError, match=r"t = 5, transition .* of length 5"):
        jax.jit(lambda data: walk(data, transition=law)[1].cost)(np.zeros(6))
    with pytest.raises(IndexError, match="t = 5, observation"):
        walk(np.zeros(6), law)


@pytest.mark.slow
def test_a_lookup_that_does_no_harm_is_allowed():
    def total(observation, transition, data):
        return jax.jit(walk(data, observation, transition)[0])(np.zeros(6))

    expected = total(step, step, np.zeros(6))
    for scale in ALLOWED.values():
        assert (
            total(step, lambda x, t, s=scale: normal(x, s(x, t)), np.zeros(6))
            == expected
        )

    def law(x, t):
        return normal(x, at(DT, t))

    forecast = np.array([0, 0, 0, 0, 0, np.nan])
    assert total(law, step, forecast) == total(step, step, forecast)
    with pytest.warns(UserWarning, match="t = 5, observation"):
        traced = jax.vmap(lambda data: total(law, step, data))
        values = traced(np.stack([forecast, np.zeros(6)]))
    assert np.isfinite(values[0]) and np.isnan(values[1])


def slopes_of(model, theta, count, size=8):
    def loss(theta, key):
        result = uis.likelihood_loss(key, *model(theta), num_particles=size)
        return result.value, result.status

    return uis.replicate(
        lambda key: jax.grad(loss, has_aux=True)(theta, key), KEY, count
    )


def plain_slopes(model, theta, count, size=8):
    """The biased control: Fisher's identity with no coupling."""

    def score(path):
        return jax.grad(lambda theta: model(theta)[0](path))(theta)

    return -run(uis.snis, count, *model(theta), score, num_particles=size).value


SENSORS = np.array([[0.4, 0.1], [np.nan, 1], [2, 1.5]])
ONES = 0 * SENSORS + 1  # NaN in the gap too
IN_THE_GAP = {
    "scale": lambda a, x, t: normal((a + x) * jnp.ones(2), at(ONES, t)),
    "covariate": lambda a, x, t: normal(a * at(ONES, t) + x, covariance=np.eye(2)),
    "design": lambda a, x, t: dist.Normal(at(ONES, t)[:, None] @ a[None] + x),
    "zero scale": lambda a, x, t: distrax.Normal(a + x, at(np.nan_to_num(ONES), t)),
}


@pytest.mark.parametrize("name", IN_THE_GAP)
@pytest.mark.slow
@pytest.mark.ci_rows("design")
def test_nothing_in_a_gap_reaches_the_gradient(name):
    times = np.array([0, 0, 1, 2, 2])
    covariance = 1 + np.minimum.outer(times, times) + np.eye(5)
    truth = -np.linalg.solve(covariance, SENSORS[~np.isnan(SENSORS)]).sum()
    assert round(truth, 3) == -0.362

    def model(a):
        return walk(SENSORS, lambda x, t: IN_THE_GAP[name](a, x, t))

    assert_unbiased(slopes_of(model, jnp.zeros(()), 20_000, 2)[0], truth)
    if name == "scale":
        assert_biased(plain_slopes(model, jnp.zeros(()), 20_000, 2), truth)


CATEGORICAL = {
    "Distrax": lambda chances: distrax.Categorical(probs=chances),
    "NumPyro": lambda chances: dist.Categorical(logits=jnp.log(chances)),
}


@pytest.mark.parametrize("name", CATEGORICAL)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_chance_of_zero_leaves_the_slope_unbiased(name):
    law = CATEGORICAL[name]

    def model(stickiness):
        moves = jax.nn.softmax(models._moves(stickiness))
        return uis.state_space(
            law(jnp.ones(3) / 3),
            lambda x, t: law(moves[x]),
            lambda x, t: law(at(models.EMISSIONS, x)),
            models.SYMBOLS,
        )

    theta = jnp.asarray(models.STICKINESS)
    truth = -jax.grad(lambda theta: models.forward_backward(theta)[0])(theta)
    assert_unbiased(slopes_of(model, theta, 20_000, 4)[0], truth)
    assert_biased(plain_slopes(model, theta, 20_000, 4), truth)


def trend(theta, **noise):
    """A level that moves by `theta[0]` times a wandering slope."""
    return uis.state_space(
        normal(jnp.ones(2)),
        lambda x, t: normal(jnp.stack([x[0] + theta[0] * x[1], x[1]]), **noise),
        lambda x, t: normal(x[0] + theta[1]),
        [0.5, 1.0, 2.5],
    )


NO_NOISE = {
    "zero": {"scale": [0, 0.5]},
    "lost in rounding": {"scale": [1e-12, 0.5]},
    "rank one": {"covariance": [[1, 1], [1, 1 + 2e-7]]},
}


@pytest.mark.parametrize("name", NO_NOISE)
@pytest.mark.slow
@pytest.mark.ci_rows("lost in rounding", "rank one")
def test_a_move_with_no_noise_fails_a_gradient_that_passes_through_it(name):
    def model(gain):
        return trend([gain, 0], **NO_NOISE[name])

    slopes, statuses = slopes_of(model, 1.0, 50)
    assert np.isnan(slopes).all() and np.all(statuses == Status.NONFINITE_GRADIENT)

    def log_z(gain):
        result = uis.log_normalizer(KEY, *model(gain), num_particles=8)
        return result.value, result.status

    if name == "zero":
        assert log_z(1.0)[1] == Status.OK
        assert jax.grad(log_z, has_aux=True)(1.0)[1] == Status.NONFINITE_GRADIENT


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_move_with_no_noise_leaves_other_gradients_unbiased():
    loadings = np.array([[1, 0, 0], [1, 1, 0], [1, 2, 0.5]])
    covariance = loadings @ loadings.T + np.eye(3)
    truth = -np.linalg.solve(covariance, np.array([0.5, 1, 2.5]) - [1, 2, 3]).sum()

    def model(shift):
        return trend([1, shift], **NO_NOISE["zero"])

    assert_unbiased(slopes_of(model, 0.0, 20_000, 2)[0], truth)
    assert_biased(plain_slopes(model, 0.0, 20_000, 2), truth)
    with pytest.raises(ValueError, match="not positive definite"):
        trend([1, 0], covariance=np.ones((2, 2)))


def poisson(x, t):
    return dist.Poisson(jnp.exp(x))


@pytest.mark.slow
def test_the_time_of_a_failure_is_named():
    sizes = {"num_particles": 16, "num_replicates": 64}
    with pytest.raises(ValueError, match="explain the observation at t = 2"):
        uis.evidence(KEY, *walk([1, 0, -3, 2], poisson), **sizes)
    outlier = uis.evidence(KEY, *walk([0.3, 0.1, -0.2, 14, 0.5]), **sizes)
    assert "collapses at t = 3" in outlier.warnings[0]
    with pytest.raises(ValueError, match="state at t = 1 draws NaN"):
        model = walk([1, 2], transition=lambda x, t: normal(x, jnp.sqrt(-1.0 * t)))
        uis.evidence(KEY, *model, **sizes)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_diffuse_start_asks_for_a_guide_and_is_then_unbiased():
    data, times = np.array([40.0, 41.0, 39.5]), np.arange(3)
    covariance = 1e6 + np.minimum.outer(times, times) + np.eye(3)
    truth = stats.multivariate_normal(cov=covariance).logpdf(data)

    def model(**options):
        return uis.state_space(normal(0.0, 1e3), step, step, data, **options)

    blind = uis.evidence(KEY, *model(), num_particles=256, num_replicates=32)
    assert "t = 0" in blind.warnings[0] and "initial_guide" in blind.warnings[0]
    guided = model(initial_guide=normal(data[0], 1.5))
    assert_agrees(uis.evidence(KEY, *guided, num_particles=8), truth)
    assert_biased(
        run(uis.importance_block(*guided, num_particles=8), 5000).log_z, truth
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gradient_and_its_checks_run_inside_shard_map():
    def loss(a, key):
        def seen(x, t):
            return IN_THE_GAP["scale"](jnp.exp(a), x, t)

        return uis.likelihood_loss(key, *walk(SENSORS, seen), num_particles=4).value

    def slopes(keys):
        return jax.vmap(jax.grad(loss), (None, 0))(0 * keys[0, 0] + 0.5, keys)

    keys, rows = jax.random.split(jax.random.PRNGKey(0), 4), jax.P("rows")
    mesh = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,))
    split = jax.shard_map(slopes, mesh=mesh, in_specs=rows, out_specs=rows)
    np.testing.assert_allclose(jax.jit(split)(keys), jax.jit(slopes)(keys), rtol=1e-4)
