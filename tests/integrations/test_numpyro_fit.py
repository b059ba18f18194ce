"""`maximum_likelihood` of a NumPyro model of one group."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import optimize, special, stats

from jaxuis.integrations.numpyro import from_model_each, maximum_likelihood
from problems import mixed
from tests.support import KEY, TOLERANCE

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
RNG = np.random.default_rng(0)
GROUPS = np.repeat(np.arange(50), RNG.integers(1, 7, 50))
KG = RNG.normal(size=50)[GROUPS]
DATA = {
    "id": GROUPS,
    "kg": KG,
    "y": RNG.normal(1 + KG + RNG.normal(size=50)[GROUPS], 0.5),
}


def model(kg, y):
    beta = numpyro.param("beta", jnp.zeros(2))
    sd = numpyro.param("sd", 1.0, constraint=constraints.positive)
    noise = numpyro.param("noise", 1.0, constraint=constraints.interval(0, 4))
    level = numpyro.sample("level", dist.LogNormal(beta[0] + beta[1] * kg[0], sd))
    numpyro.sample("y", dist.Normal(jnp.log(level), noise), obs=y)


def test_everything_is_on_the_constrained_scale():
    fixed = mixed.with_intercept(KG)
    exact = mixed.linear(fixed, fixed[:, :1], DATA["y"], GROUPS).exact()
    (beta, logs), errors = np.split(exact.params, 2), exact.standard_error
    sd, noise = np.exp(logs)
    options = {"names": {"beta": ["one", "kg"]}, "quantiles": [0.5]}
    fit = maximum_likelihood(KEY, model, DATA, groups="id", **options)
    assert fit.warnings == () and fit.names == ["beta[one]", "beta[kg]", "noise", "sd"]
    np.testing.assert_allclose(
        np.hstack([*fit.params.values()]), [*beta, noise, sd], atol=0.003
    )
    expected = [*errors[:2], noise * errors[3], sd * errors[2]]
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), expected, rtol=0.02)
    value, error = fit.log_likelihood
    assert abs(value - exact.log_likelihood) < TOLERANCE * error + 1e-4

    lower, upper = pickle.loads(pickle.dumps(fit)).interval(0.99)
    ends = np.exp(stats.norm.interval(0.99, logs[0], errors[2]))
    np.testing.assert_allclose([lower["sd"], upper["sd"]], ends, rtol=0.005)
    ends = stats.norm.interval(
        0.99, special.logit(noise / 4), errors[3] / (1 - noise / 4)
    )
    np.testing.assert_allclose(
        [lower["noise"], upper["noise"]], 4 * special.expit(ends), rtol=0.005
    )
    np.testing.assert_allclose(
        fit.profile_interval(KEY, "sd", 0.99), [lower["sd"], upper["sd"]], rtol=0.06
    )

    sizes, prior = (
        np.bincount(GROUPS),
        beta[0] + beta[1] * KG[np.unique(GROUPS, True)[1]],
    )
    precision = sizes / noise**2 + 1 / sd**2
    centre = (np.bincount(GROUPS, DATA["y"]) / noise**2 + prior / sd**2) / precision
    medians = fit.posteriors.quantiles["level"][:, 0]
    np.testing.assert_allclose(np.log(medians), centre, atol=0.02)

    new = {"kg": np.array([-1.0, 2.0])}
    found = fit.predict(KEY, lambda sites, *_: jnp.log(sites["level"]), new)
    design = mixed.with_intercept(new["kg"])
    np.testing.assert_allclose(found.mean, design @ beta, atol=0.01)
    variances = np.diag(design @ fit.covariance[:2, :2] @ design.T)
    np.testing.assert_allclose(found.standard_error, variances**0.5, rtol=0.03)
    with pytest.raises(ValueError, match=r"prior reads the columns \['kg'\]"):
        fit.predict(KEY, lambda sites, *_: sites["level"], {"t": [1.0]})


@pytest.mark.exhaustive
def test_a_simplex_has_one_degree_of_freedom_less_and_a_marginal():
    centres = np.array([-3.0, 0, 3])
    y = np.random.default_rng(1).normal(np.repeat(centres, [20, 30, 50]), 2**0.5)

    def mixture(y):
        shares = numpyro.param(
            "shares", jnp.ones(3) / 3, constraint=constraints.simplex
        )
        noise = numpyro.param("noise", 2.0, constraint=constraints.positive)
        x = numpyro.sample("x", dist.Normal())
        parts = dist.Normal(x + jnp.array(centres), noise)
        numpyro.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(shares), parts), obs=y
        )

    fit = maximum_likelihood(KEY, mixture, {"y": y}, fixed={"noise": 1.0})
    densities = stats.norm.pdf(y[:, None], centres, 2**0.5)
    top = optimize.minimize(
        lambda x: -np.log(densities @ special.softmax([0, *x])).sum(), [0, 0]
    )
    shares = special.softmax([0, *top.x])
    np.testing.assert_allclose(fit.params["shares"], shares, atol=0.003)
    scores = (densities[:, :2] - densities[:, 2:]) / (densities @ shares)[:, None]
    errors = np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5
    for one in (fit, fit.robust()):  # for a mixture's shares, the two are the same
        np.testing.assert_allclose(one.standard_error["shares"][:2], errors, rtol=0.05)
    assert fit.aic == pytest.approx(2 * (2 + top.fun), abs=0.2)
    found = fit.marginal(KEY, fit.params)
    assert abs(found.value + top.fun) < TOLERANCE * found.standard_error
    with pytest.raises(ValueError, match="tied to others"):
        fit.profile_interval(KEY, "shares[0]")
    with pytest.raises(ValueError, match="Fix all or none"):
        maximum_likelihood(KEY, mixture, {"y": y}, fixed=["shares[0]"])


@pytest.mark.exhaustive
def test_the_adapter_for_many_problems_takes_quantiles_draws_and_a_row():
    def counts(falls):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        numpyro.sample("falls", dist.Poisson(rate), obs=falls)

    data = {"ward": [0, 1, 0], "falls": [3, 0, 4], "beds": [10, 20, 10]}
    found = from_model_each(counts, data, groups="ward").estimate(
        KEY, lambda sites, row: sites["rate"] / row["beds"], quantiles=0.9, num_draws=50
    )
    gaps = found.quantiles[:, 0] - stats.gamma.ppf(0.9, [8, 1], scale=[1 / 30, 1 / 40])
    assert np.all(np.abs(gaps) < TOLERANCE * found.quantile_errors[:, 0])
    assert found.draws.shape == (2, 50)


def without_params(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y)


def with_a_moving_bound(y):
    low = numpyro.param("low", 0.0)
    high = numpyro.param("high", 1.0, constraint=constraints.greater_than(low))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(high))), obs=y)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("wrong", "start", "message"),
    [
        (without_params, {}, "no numpyro.param site"),
        (with_a_moving_bound, {}, "'high' depends on another"),
        (model, {"sigma": 1.0}, r"no param sites \['sigma'\]"),
        (model, {"beta": 1.0}, "model's shapes"),
        (model, {"sd": -1.0}, "inside any constraints"),
    ],
)
def test_a_mistake_raises_at_once(wrong, start, message):
    with pytest.raises(ValueError, match=message):
        maximum_likelihood(KEY, wrong, DATA, groups="id", initial_params=start)
