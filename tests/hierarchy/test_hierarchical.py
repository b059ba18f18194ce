"""`hierarchical` against grids and published data."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import special, stats

import jaxuis as uis
from jaxuis._hierarchy import chains, frames
from problems import hierarchies
from problems.optional import lazy
from tests.support import (
    KEY,
    PROPOSAL_MASSES,
    TARGET_MASSES,
    TOLERANCE,
    assert_biased,
    assert_lowers_for_cuda,
    assert_unbiased,
    modules_named,
)

plt = lazy("matplotlib.pyplot")
SCHOOLS = hierarchies.schools(is_centred=True)


def assert_near(value, error, exact, exact_error=0):
    assert np.all(np.abs(value - exact) < TOLERANCE * np.hypot(error, exact_error))


def assert_exact(found, exact):
    evidence, folds = found.evidence, found.leave_one_out()
    assert found.warnings == folds.warnings == (), found
    assert_near(found.mean, found.standard_error, exact.mean, exact.errors[0])
    assert np.all(found.standard_error < exact.deviation / 100)
    np.testing.assert_allclose(found.standard_deviation, exact.deviation, rtol=0.05)
    assert_near(evidence.mean, evidence.standard_error, exact.log_z, exact.errors[2])
    assert_near(folds.elpd, folds.monte_carlo_error, exact.elpd, exact.errors[3])
    if exact.more:
        assert_near(folds.pointwise, folds.pointwise_error, exact.more["pointwise"])
        assert_near(
            found.quantiles,
            found.quantile_errors,
            exact.more["quantiles"](found.levels),
        )


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("centred_schools", "outlying_school", "vague_schools")
@pytest.mark.parametrize("name", hierarchies.HIERARCHIES)
def test_it_is_exact_on_ten_keys(name):
    problem = hierarchies.HIERARCHIES[name]()
    exact = problem.exact()
    for seed in range(10):
        found = uis.hierarchical(
            jax.random.key(seed), *problem.arguments, groups=problem.model.groups
        )
        assert_exact(found, exact)
        if name == "outlying_school":
            assert found.leave_one_out().is_hard[0]
        if (
            exact.more
            and "effects" in exact.more
            and name not in ("schools", "vague_schools")
        ):
            groups, mean = found.posteriors, exact.more["effects"]
            assert_near(groups.mean, groups.standard_error, mean)
            deviation = np.sqrt(exact.more["squares"] - mean**2)
            np.testing.assert_allclose(groups.standard_deviation, deviation, rtol=0.05)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
@pytest.mark.parametrize("count", [100, 3000])  # many groups follow a trend
def test_laplaces_method_for_each_group_is_biased_where_we_are_not(count):
    rng = np.random.default_rng(0)
    counts = rng.binomial(3, special.expit(rng.normal(0, 3, count)))
    log_sd, z = np.linspace(-1, 4, 1001), np.linspace(-8, 8, 8001)[:, None]

    def log_likelihood(z, count, log_sd):
        logit = jnp.exp(log_sd) * z
        return count * logit - 3 * jax.nn.softplus(logit)

    logits, each = np.exp(log_sd) * z, np.arange(4)[:, None, None]
    logs = stats.norm.logpdf(z) + each * logits - 3 * np.logaddexp(0, logits)
    chance = special.expit(np.exp(log_sd) * z[logs.argmax(axis=1), 0])
    curvature = 1 + 3 * np.exp(2 * log_sd) * chance * (1 - chance)
    exact, laplace = (
        hierarchies.on_grid([log_sd], stats.norm.logpdf(log_sd), x[counts])
        for x in (
            special.logsumexp(logs, 1, 0.002),
            logs.max(axis=1) + np.log(2 * np.pi / curvature) / 2,
        )
    )
    model = lambda x: norm.logpdf(x[0]), lambda z, _: norm.logpdf(z)
    found = uis.hierarchical(
        KEY,
        *model,
        lambda z, y, x: log_likelihood(z, y, x[0]),
        counts,
        0.0,
        np.zeros(1),
    )
    assert_exact(found, exact)
    assert abs(laplace.mean - exact.mean) > 10 * TOLERANCE * found.standard_error


@pytest.mark.slow
@pytest.mark.heavy
def test_the_result_prints_plots_compares_and_is_stored():
    found, other = (
        uis.hierarchical(jax.random.key(seed), *SCHOOLS.arguments, num_draws=4000)
        for seed in (0, 1)
    )
    stored = pickle.dumps(found)
    assert modules_named(stored) == {"jaxuis._stored"}
    text, found = repr(found), pickle.loads(stored)
    assert text == repr(found) and "8 groups" in text
    exact = SCHOOLS.exact()
    ends = exact.more["quantiles"]([0.1, 0.9])
    assert np.all(np.abs(found.credible_interval(0.8) - ends) < 0.08 * exact.deviation)
    assert_unbiased((found.draws < ends[0]).reshape(40, 100, 2).mean(axis=1), 0.1)
    unweighted = found._particles.values.reshape(-1, 2)[:4000]
    assert_biased((unweighted < ends[0]).reshape(40, 100, 2).mean(axis=1), 0.1)

    # Given the shared parameters of its own draw, a school's effect is normal.
    (mu, log_tau), (y, sigma) = found.draws.T, (x[:, None] for x in SCHOOLS.model.data)
    share = special.expit(2 * (log_tau - np.log(sigma)))
    z = (found.posteriors.draws - mu - share * (y - mu)) / (sigma * share**0.5)
    assert abs(z.std() - 1) < 0.03
    lower, upper = (x[:, None] for x in found.posteriors.credible_interval())
    inside = (lower < other.posteriors.draws) & (other.posteriors.draws < upper)
    assert abs(inside.mean() - 0.95) < 0.01

    factor = found.evidence.bayes_factor(other.evidence)
    assert_near(factor.log_value, factor.standard_error, 0)
    gap = found.leave_one_out().compare(other.leave_one_out())
    assert_near(gap.elpd, gap.monte_carlo_error, 0)
    assert found.to_arviz().posterior["params"].shape == (1, 4000, 2)
    assert len(uis.plots.forest(found).get_yticklabels()) == 2
    plt.close("all")


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
@pytest.mark.parametrize("is_centred", [False, True])
def test_an_improper_posterior_is_named(is_centred):
    model = hierarchies.schools(is_centred).model
    found = uis.hierarchical(KEY, lambda params: 0 * params[0], *model.arguments)
    assert "no peak in params[1], so it may be improper" in found.warnings[0]
    assert found.evidence.warnings and not found.leave_one_out().is_reliable.any()
    assert not found.posteriors.is_reliable.any()


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_a_scale_that_may_be_negative_is_named_or_right():
    y = np.random.default_rng(0).normal(0, 3, 300)
    model = lambda z, _: norm.logpdf(z), lambda z, y, sd: norm.logpdf(y, sd * z)
    for seed in range(10):
        given = jax.random.key(seed), lambda sd: norm.logpdf(sd, 0, 5), *model
        found = uis.hierarchical(*given, y, 0.0, 1.0)
        is_right = abs(found.mean) < TOLERANCE * found.standard_error
        assert "by its logarithm" in found.warnings[0] if found.warnings else is_right


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_groups_with_two_modes_in_float64(x64):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(2, 0.5, 20) ** 2, 0.5)
    x, log_sd = np.linspace(-5, 5, 2001), np.linspace(-1, 2.5, 701)
    priors = stats.norm.pdf(x[:, None], 0.3, np.exp(log_sd))
    log_zs = np.log(stats.norm.pdf(y[:, None], x**2, 0.5) @ priors * 0.005)
    found = uis.hierarchical(
        KEY,
        lambda params: norm.logpdf(params[0]),
        lambda x, params: norm.logpdf(x, 0.3, jnp.exp(params[0])),
        lambda x, y, _: norm.logpdf(y, x**2, 0.5),
        *(y, 1.0, np.zeros(1)),
        quantiles=0.5,
        num_draws=0,
    )
    assert_exact(
        found, hierarchies.on_grid([log_sd], stats.norm.logpdf(log_sd), log_zs)
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_programs_lower_for_cuda(monkeypatch):
    call = functools.partial(uis.hierarchical, KEY, *SCHOOLS.arguments, quantiles=())
    assert_lowers_for_cuda(monkeypatch, call)


@pytest.mark.parametrize(
    ("hyperprior", "start", "message"),
    [
        (hierarchies.vague, np.zeros(21), "NUTS is the better tool"),
        (lambda x: jnp.log(x[1]), np.zeros(2), "hyperprior or its gradient"),
        (norm.logpdf, np.zeros(2), "log_hyperprior"),
    ],
)
@pytest.mark.slow
def test_a_mistake_raises_at_once(hyperprior, start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uis.hierarchical(KEY, hyperprior, *SCHOOLS.model.arguments[:-1], start)


def test_chains_on_a_stream_are_unbiased_where_its_blocks_are_not():
    states = np.random.default_rng(0).choice(5, 60_000, p=PROPOSAL_MASSES)
    log_zs, values = np.log(TARGET_MASSES / PROPOSAL_MASSES)[states], np.eye(5)[states]
    plain, tempered = (chains.replicates(KEY, log_zs, 10_000, x) for x in (False, True))
    assert_unbiased(plain.of(values), TARGET_MASSES)
    assert_biased(values, TARGET_MASSES)
    assert_unbiased(tempered.totals, 0)
    assert_biased(log_zs, 0)
    assert chains.replicates(KEY, log_zs[:100], 100, False) is None


@jax.jit
def frames_of(factor, params):
    def log_density(z, own):
        return -jnp.sum((factor @ (z - own[0]) / own[1]) ** 2) / 2

    return frames.find_frames(log_density, jnp.zeros((3, 1)), params, 1)


@given(st.integers(0, 99), st.floats(-5, 5), st.floats(1e-3, 1))
def test_one_step_gives_a_normal_laws_own_frame(seed, centre, scale):
    factor = np.eye(3) + np.tril(np.random.default_rng(seed).uniform(-0.5, 0.5, (3, 3)))
    found = frames_of(factor, jnp.array([[centre], [scale]]))
    whitened = factor @ found.factor[..., 0] / scale
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(3), atol=1e-4)
    np.testing.assert_allclose(found.centre, centre, atol=1e-3)
    assert found.log_det[0] == pytest.approx(
        np.linalg.slogdet(found.factor[..., 0])[1], abs=1e-4
    )
