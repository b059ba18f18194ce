"""`state_space`, against the Kalman filter and the forward algorithm."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuis as uis
from jaxuis._blocks.resampling import systematic
from jaxuis.proposals import normal, student_t
from problems import state_space_models as models
from problems.state_space_models import SERIES, THETA, hidden_markov, kalman, linear
from tests.support import (
    KEY,
    ROOT,
    TOLERANCE,
    assert_biased,
    assert_unbiased,
    run,
    scratch_bytes,
    slow_but,
)


def one_hot(path):
    return jax.nn.one_hot(path, 3)


def guided(theta):
    def guide(x, y, t):
        return student_t((theta[0] * x + jnp.asarray(models.DRIFT)[t] + y) / 2, 0.7)

    return linear(theta, guide=guide)


# The model given its parameters, the parameters, the exact method, f, and N.
CASES = {
    "linear": (linear, THETA, kalman, None, 16),
    "guided": (guided, THETA, kalman, None, 4),
    "hidden Markov": (
        hidden_markov,
        models.STICKINESS,
        models.forward_backward,
        one_hot,
        8,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("guided")
def test_the_likelihood_and_its_score_are_unbiased(name):
    model, theta, exact, _, size = CASES[name]
    truth, score = jax.value_and_grad(lambda theta: exact(theta)[0])(theta)

    def one(key):
        def loss(theta):
            return uis.likelihood_loss(key, *model(theta), num_particles=size).value

        return jax.value_and_grad(loss)(theta)

    losses, slopes = uis.replicate(one, KEY, 30_000)
    assert_unbiased(-losses, truth)
    assert_unbiased(-slopes, score)

    def path_score(path):
        return jax.grad(lambda theta: model(theta)[0](path))(theta)

    block = uis.importance_block(*model(theta), path_score, num_particles=size)
    plain = run(block, 30_000)
    has_weight = np.isfinite(plain.log_z)
    assert_biased(plain.log_z[has_weight], truth)
    assert_biased(plain.value[has_weight], score)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("linear")
def test_smoothing_means_are_unbiased(name):
    model, theta, exact, f, size = CASES[name]
    truth = np.array(exact(theta)[1])
    is_random = truth != 0
    ours = run(uis.coupling_uis, 30_000, *model(theta), f, num_particles=size).value
    assert_unbiased(ours[:, is_random], truth[is_random])
    assert not np.any(ours[:, ~is_random])
    plain = run(uis.importance_block(*model(theta), f, num_particles=size), 30_000)
    assert_biased(plain.value[np.isfinite(plain.log_z)][:, is_random], truth[is_random])


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.ci_rows("2")
def test_paths_are_properly_weighted_at_any_n(size):
    """Neighbouring states too, which the backward pass could pair wrongly."""
    log_density, proposal = hidden_markov()
    paths = np.indices([3] * 8).reshape(8, -1).T

    def f(path):
        return jnp.append(one_hot(path[:-1])[..., None] * one_hot(path[1:])[:, None], 1)

    def weighted_mean(paths, log_weights):
        return jnp.exp(log_weights) @ jax.vmap(f)(paths) / len(paths)

    truth = len(paths) * weighted_mean(paths, jax.vmap(log_density)(paths))
    values = uis.replicate(
        lambda key: weighted_mean(*proposal.draw(key, log_density, size)), KEY, 200_000
    )
    assert_unbiased(values[:, truth > 0], truth[truth > 0])
    assert not np.any(values[:, truth == 0])
    plain = run(
        uis.importance_block(log_density, proposal, f, num_particles=size), 20_000
    )
    is_seen = truth > 0
    assert_biased(
        plain.value[np.isfinite(plain.log_z)][:, is_seen][:, :-1],
        (truth / truth[-1])[is_seen][:-1],
    )


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_the_other_estimators_and_their_gradients_take_it(x64):
    (truth, means), direction = kalman(THETA), np.array([1.0, -0.5, 0.3])

    def one(key):
        def values(theta):
            log_z = uis.log_normalizer(key, *linear(theta), num_particles=16)
            mean = uis.coupling_uis(key, *linear(theta), num_particles=16)
            return jnp.stack([log_z.value, mean.value[4]])

        sample = uis.signed_sample(key, *linear(), num_particles=16)
        return *jax.jvp(values, (THETA,), (direction,)), sample.expectation()

    values, slopes, signed = uis.replicate(one, KEY, 5000)
    assert values.dtype == np.float64
    assert_unbiased(values, [truth, means[4]])
    exact = jax.jvp(kalman, (THETA,), (direction,))[1]
    assert_unbiased(slopes, [exact[0], exact[1][4]])
    assert_unbiased(signed, means)
    plain = run(uis.importance_block(*linear(), num_particles=16), 5000)
    assert_biased(plain.log_z, truth)
    assert_biased(plain.value, means)


@pytest.mark.slow
def test_a_filter_that_loses_every_particle_stays_unbiased():
    # The chance that a random walk of two steps stays positive is 3/8.
    def seen(x, t):
        return uis.Proposal(
            normal(0.0).sample, lambda y: jnp.where(x > 0, 0.0, -jnp.inf)
        )

    model = uis.state_space(normal(0.0), lambda x, t: normal(x), seen, np.zeros(2))
    plain = run(uis.importance_block(*model, num_particles=2), 40_000).log_z
    assert 0.3 < np.mean(plain == -np.inf) < 0.5
    assert_biased(plain[np.isfinite(plain)], np.log(3 / 8))
    ours = run(uis.log_normalizer, 40_000, *model, num_particles=2)
    assert_unbiased(ours.value, np.log(3 / 8))


@pytest.mark.slow
def test_a_nan_weight_fails_the_replicate():
    def seen(x, t):
        return normal(x, jnp.where(t == 2, jnp.nan, 1.0))

    model = uis.state_space(normal(0.0), lambda x, t: normal(x), seen, np.zeros(5))
    result = uis.log_normalizer(KEY, *model, num_particles=4)
    assert result.status == uis.Status.INVALID_WEIGHT and np.isnan(result.value)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_another_density_reweights_the_paths():
    nearby = THETA * [0.8, 1, 1.1]
    batch = run(
        uis.log_normalizer, 20_000, linear(nearby)[0], linear()[1], num_particles=16
    )
    assert_unbiased(batch.value, kalman(nearby)[0])
    assert_biased(batch.value, kalman(THETA)[0])
    block = uis.importance_block(linear(nearby)[0], linear()[1], num_particles=16)
    assert_biased(run(block, 2000).log_z, kalman(nearby)[0])


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_states_and_observations_may_be_pytrees():
    """Two independent models side by side, one discrete and one real."""
    symbols, series = models.SYMBOLS, SERIES[:8]

    def both(label, level):
        def sample(key, n):
            keys = jax.random.split(key)
            return {
                "label": label.sample(keys[0], n),
                "level": level.sample(keys[1], n),
            }

        return uis.Proposal(
            sample, lambda x: label.log_prob(x["label"]) + level.log_prob(x["level"])
        )

    def transition(x, t):
        mean = THETA[0] * x["level"] + jnp.asarray(models.DRIFT)[t]
        logits = models._moves(models.STICKINESS)[x["label"]]
        return both(models.categorical(logits), normal(mean, THETA[1]))

    def observation(x, t):
        logits = jnp.log(models.EMISSIONS)[x["label"]]
        return dist.Categorical(logits=logits), dist.Normal(x["level"], THETA[2])

    initial = both(models.categorical(jnp.zeros(3)), normal(0.0, 1.5))
    model = uis.state_space(initial, transition, observation, (symbols, series))
    log_z = models.forward_backward(models.STICKINESS)[0] + kalman(THETA, series)[0]
    assert_unbiased(
        run(uis.log_normalizer, 3000, *model, num_particles=32).value, log_z
    )
    means = run(uis.coupling_uis, 3000, *model, num_particles=32).value
    assert_unbiased(means["level"], kalman(THETA, series)[1])
    plain = run(uis.importance_block(*model, num_particles=32), 3000)
    assert_biased(plain.log_z[np.isfinite(plain.log_z)], log_z)


PAIRS = np.array([[0.3, np.nan], [np.nan, np.nan], [1.0, -0.5], [np.nan, 2.0]])
PATH = np.array([0.1, -0.4, 0.6, 1.2])
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
SCALES = np.diag(COVARIANCE) ** 0.5
# A law for two numbers given their centre, and SciPy's for any of them.
PARTIAL = {
    "diagonal": (
        lambda x: normal(x, SCALES),
        lambda x, c: stats.multivariate_normal(x, np.diag(np.diag(c))),
    ),
    "correlated": (
        lambda x: normal(x, covariance=COVARIANCE),
        stats.multivariate_normal,
    ),
    "Student": (
        lambda x: student_t(x, covariance=COVARIANCE, df=4),
        lambda x, c: stats.multivariate_t(x, c, df=4),
    ),
    "batch": (
        lambda x: dist.Normal(x, SCALES),
        lambda x, c: stats.multivariate_normal(x, np.diag(np.diag(c))),
    ),
}


def pair_density(law, data):
    return uis.state_space(
        normal(0.0), lambda x, t: normal(x), lambda x, t: law(x * jnp.ones(2)), data
    )[0]


@pytest.mark.parametrize("name", slow_but(PARTIAL, "Student"))
def test_a_missing_part_is_integrated_out_and_never_reaches_a_gradient(name):
    law, reference = PARTIAL[name]

    def exact(path):
        total = stats.norm.logpdf(np.diff(path, prepend=0)).sum()
        for x, y, seen in zip(path, PAIRS, ~np.isnan(PAIRS), strict=True):
            if seen.any():
                marginal = reference([x] * seen.sum(), COVARIANCE[np.ix_(seen, seen)])
                total += marginal.logpdf(y[seen])
        return total

    slopes = [(exact(PATH + h) - exact(PATH - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    both = jax.value_and_grad(lambda path, data: pair_density(law, data)(path))
    for value, slope in [
        jax.jit(lambda path: both(path, PAIRS))(PATH),
        jax.jit(both)(PATH, PAIRS),
    ]:
        np.testing.assert_allclose(value, exact(PATH), rtol=1e-5)
        np.testing.assert_allclose(slope, slopes, atol=1e-4)


def test_a_part_that_cannot_be_left_out_is_never_made_up():
    def law(x):
        return dist.MultivariateNormal(x, COVARIANCE)

    with pytest.raises(ValueError, match="Only part of the observation at t = 0"):
        jax.eval_shape(pair_density(law, PAIRS), PATH)
    assert np.isnan(jax.jit(lambda data: pair_density(law, data)(PATH))(PAIRS))


def test_a_covariate_may_be_missing_where_its_observation_is():
    data = jnp.array([np.nan, 1.0, np.nan, 2.0])

    def log_density(slope):
        def seen(x, t):
            return normal(x + slope * data[t])

        return uis.state_space(normal(0.0), lambda x, t: normal(x), seen, data)[0](PATH)

    exact = (1 - PATH[1]) * 1 + (2 - PATH[3]) * 2
    np.testing.assert_allclose(jax.jit(jax.grad(log_density))(0.0), exact, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("series", [[1.0], [np.nan], [np.nan] * 3], ids=str)
@pytest.mark.exhaustive
def test_a_series_may_be_short_or_empty(series):
    def value(theta, key):
        return uis.log_normalizer(key, *linear(theta, series), num_particles=4).value

    values, slopes = uis.replicate(
        lambda key: jax.value_and_grad(value)(THETA, key), KEY, 5000
    )
    truth, score = jax.value_and_grad(lambda x: kalman(x, series)[0] + 0.0)(THETA)
    assert_unbiased(values, truth, 1e-6)
    assert_unbiased(slopes, score, 1e-6)
    if not np.isnan(series).all():  # with no data, a plain filter is exact too
        block = uis.importance_block(*linear(series=series), num_particles=4)
        assert_biased(run(block, 5000).log_z, truth)


def walk(x, t):
    return normal(x)


MISTAKES = {
    "initial must give a distribution": (0.0, walk, walk, SERIES),
    "transition must be a function": (normal(0.0), normal(0.0), walk, SERIES),
    "transition must give a distribution": (normal(0.0), lambda x, t: x, walk, SERIES),
    "observation must give a distribution": (normal(0.0), walk, lambda x, t: x, SERIES),
    "must draw states like those of initial": (
        normal(0.0),
        lambda x, t: normal(x * jnp.ones(2)),
        walk,
        SERIES,
    ),
    "Time must be the first axis": (normal(0.0), walk, walk, np.zeros((2, 5))),
    "one or more times": (normal(0.0), walk, walk, (np.zeros(2), np.zeros(3))),
    "do not match the observations": (
        normal(0.0),
        walk,
        lambda x, t: {"a": normal(x)},
        {"b": SERIES},
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        uis.snis(KEY, *uis.state_space(*MISTAKES[message]), num_particles=2)


_resample = jax.jit(systematic)


@given(
    st.lists(st.just(0.0) | st.floats(2.0**-100, 1, width=32), min_size=9, max_size=9),
    st.sampled_from([0.0, 1 - 2.0**-24]) | st.floats(0, 1 - 2.0**-24, width=32),
)
def test_resampling_keeps_counts_within_one_and_skips_zero_weights(weights, uniform):
    weights = np.float32(weights) if any(weights) else np.ones(9, np.float32)
    counts = np.bincount(_resample(np.float32(uniform), weights), minlength=9)
    assert len(counts) == 9 and not counts[weights == 0].any()
    assert np.abs(counts - 9 * weights / weights.sum()).max() < 1 + 1e-5


def test_resampling_is_unbiased():
    weights = np.float32([0.0, 0.31, 0.02, 0.0, 0.5, 0.17, 0.0])
    picks = jax.vmap(_resample, (0, None))(np.arange(0.5, 9999) / 9999, weights)
    shares = np.bincount(picks.ravel(), minlength=7) / picks.size
    np.testing.assert_allclose(shares, weights, atol=1e-4)
    at_one_offset = np.bincount(_resample(np.float32(0.5), weights), minlength=7) / 7
    assert np.abs(at_one_offset - weights).max() > 1e-2


def long_walk(length):
    steps = np.random.default_rng(0).standard_normal((2, length))
    series = steps[0].cumsum() + steps[1]
    return uis.state_space(normal(0.0), walk, walk, series)


@pytest.mark.slow
def test_the_backward_pass_keeps_paths_apart():
    log_density, proposal = long_walk(300)
    paths, _ = jax.jit(lambda key: proposal.draw(key, log_density, 64))(KEY)
    assert len(np.unique(paths[:, 0])) > 16  # ancestors alone would leave one


@pytest.mark.slow
def test_memory_is_linear_in_the_length_and_in_n():
    def scratch(length, size):
        model = long_walk(length)
        return scratch_bytes(
            lambda key: uis.coupling_uis(key, *model, num_particles=size), KEY
        )

    assert max(scratch(2000, 64), scratch(200, 640)) < 12 * scratch(200, 64)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_estimate_chooses_n_and_says_when_the_budget_is_too_small():
    summary = uis.estimate(KEY, *linear(), tolerance=0.01)
    assert not summary.warnings and summary.num_particles > 32
    assert np.abs(summary.mean - kalman(THETA)[1]).max() < TOLERANCE * 0.01
    block = uis.importance_block(*linear(), num_particles=summary.num_particles)
    assert 0.2 < run(block, 2000).log_z.std() < 0.45

    short = uis.estimate(KEY, *long_walk(100), lambda x: x[0], max_cost=2e5)
    assert any("log Ẑ has a standard deviation" in text for text in short.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.ci_rows("cuda")
def test_a_batch_of_gradients_lowers_for_accelerators(platform):
    def loss(theta, key):
        return uis.likelihood_loss(key, *guided(theta), num_particles=8).value

    batch = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
    traced = batch.trace(THETA, jax.random.split(jax.random.key(0), 64))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_manuals_wrapper_of_cuthbert_is_unbiased():
    page, names = (ROOT / "docs" / "state_space.md").read_text(encoding="utf-8"), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], names)
    problem, data = (names["log_density"], names["proposal"]), names["data"]
    prior = 1 + np.minimum.outer(np.arange(4), np.arange(1, 4))
    covariance = prior[1:] + np.eye(3)
    means = prior @ np.linalg.solve(covariance, data)
    assert_unbiased(run(uis.coupling_uis, 2000, *problem, num_particles=4).value, means)
    assert_biased(run(uis.snis, 2000, *problem, num_particles=4).value, means)
    log_z = stats.multivariate_normal(cov=covariance).logpdf(data)
    assert_unbiased(
        run(uis.log_normalizer, 2000, *problem, num_particles=4).value, log_z
    )
    assert_biased(
        run(uis.importance_block(*problem, num_particles=4), 2000).log_z, log_z
    )
