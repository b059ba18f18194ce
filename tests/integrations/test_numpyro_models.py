"""NumPyro models give their true evidence and means, or say why they cannot."""

import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from scipy import integrate, special, stats

import jaxuis as uis
from jaxuis._jax.memory import HostMap
from jaxuis.integrations.numpyro import from_model
from tests.support import KEY, TOLERANCE, assert_biased, assert_unbiased, run

pytestmark = pytest.mark.slow
FIT_KEY = jax.random.key(1)


def assert_posterior(model, means, log_evidence, *args, f=lambda sites: sites):
    """The default route gives no warning, these means and this evidence."""
    log_density, start, constrain = from_model(model, *args)
    proposal = uis.proposals.fit(FIT_KEY, log_density, start)
    summary = uis.estimate(KEY, log_density, proposal, lambda x: f(constrain(x)))
    assert summary.warnings == ()
    for name, mean in means.items():
        np.testing.assert_array_less(
            np.abs(summary.mean[name] - mean),
            TOLERANCE * summary.standard_error[name] + 1e-6,  # some are constants
        )
    # A mean of weights is unbiased for Z, with a small program to compile.
    logs = uis.diagnostics.log_weights(FIT_KEY, log_density, proposal, 2**17)
    assert_unbiased(np.exp(np.asarray(logs, float) - log_evidence), 1)
    assert_biased(
        np.maximum(logs, log_evidence - 10), log_evidence
    )  # as their logs are not
    return log_density, start, proposal


def quadrature(density, function, low, high):
    """The mean of `function`, and the log of the mass."""
    mass = integrate.quad(density, low, high)[0]
    total = integrate.quad(lambda x: function(x) * density(x), low, high)[0]
    return total / mass, math.log(mass)


def flat(support, shape=()):
    return dist.ImproperUniform(support, (), shape)


def gaussian(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    "law",
    [
        flat(constraints.positive),
        flat(constraints.positive, (1,)),
        dist.HalfNormal().mask(False),
        dist.TransformedDistribution(
            dist.MultivariateNormal(jnp.zeros(1), jnp.eye(1)), transforms.ExpTransform()
        ),
    ],
)
def test_the_density_does_not_rise_again_where_a_scale_overflows(law):
    def model():
        scale = numpyro.sample("scale", law)
        numpyro.sample("y", dist.Normal(0, scale), obs=jnp.arange(5.0))

    log_density, start, _ = from_model(model)
    logs = [
        log_density({"scale": jnp.full_like(start["scale"], x)})
        for x in (10, 80, 1e3, 1e5)
    ]
    assert np.all(np.diff(logs) <= 0)


def test_a_flat_prior_on_a_scale_is_improper_only_with_too_few_data():
    def model(y):
        scale = numpyro.sample("scale", flat(constraints.positive))
        numpyro.sample("y", dist.Normal(0, scale), obs=y)

    y = np.array([1.0, *np.linspace(-2, 2, 20)])
    each = uis.integrations.numpyro.from_model_each
    found = each(model, {"y": y}, groups=np.arange(21) > 0).estimate(KEY)
    assert list(found.reasons) == ["improper", ""]
    # 1 / scale² has a gamma law.
    exact = math.sqrt(y[1:] @ y[1:] / 2) * math.gamma(9) / math.gamma(9.5)
    error = found.standard_error["scale"][1]
    assert abs(found.mean["scale"][1] - exact) < TOLERANCE * error


ROOT = math.sqrt(2 / math.pi)  # the mean of a half-normal
TWO_PI = math.log(2 * math.pi)
TRIL = np.tril_indices(2)


def scalar_case(support, low, high):
    mean, log_mass = quadrature(lambda x: np.exp(-((x - 1) ** 2) / 2), float, low, high)
    return flat(support), lambda x: gaussian(x - 1), lambda x: x, mean, log_mass


def cholesky_case(support):
    mean, log_mass = [ROOT, 0, ROOT], 1.5 * TWO_PI - math.log(4)
    return flat(support, (2, 2)), gaussian, lambda x: x[TRIL], mean, log_mass


def correlation_case(law, to_matrix):
    # Under LKJ(2) in three dimensions, a correlation is 2 Beta(2.5, 2.5) - 1.
    prior = stats.beta(2.5, 2.5, -1, 2)
    truth = quadrature(lambda r: prior.pdf(r) * np.exp(2 * r), float, -1, 1)
    return law, lambda x: 2 * to_matrix(x)[2, 1], lambda x: to_matrix(x)[2, 1], *truth


def wishart_case(law, to_matrix):
    # The factor turns the scale matrix from I into I / 2.
    trace, mean = (lambda x: -jnp.trace(to_matrix(x)) / 2), 2.5 * np.eye(2)
    return law, trace, to_matrix, mean, -5 * math.log(2)


def square(x):
    return x @ x.T


# For each kind of support: a prior, a log factor, a statistic, its mean, the evidence.
SUPPORTS = {
    "real": lambda: scalar_case(constraints.real, -np.inf, np.inf),
    "positive": lambda: scalar_case(constraints.positive, 0, np.inf),
    "nonnegative": lambda: scalar_case(constraints.nonnegative, 0, np.inf),
    "softplus_positive": lambda: scalar_case(constraints.softplus_positive, 0, np.inf),
    "greater_than": lambda: scalar_case(constraints.greater_than(2.0), 2, np.inf),
    "greater_than_eq": lambda: scalar_case(constraints.greater_than_eq(-1), -1, np.inf),
    "less_than": lambda: scalar_case(constraints.less_than(0.5), -np.inf, 0.5),
    "less_than_eq": lambda: scalar_case(constraints.less_than_eq(2.0), -np.inf, 2),
    "unit_interval": lambda: scalar_case(constraints.unit_interval, 0, 1),
    "interval": lambda: scalar_case(constraints.interval(-2.0, 1.5), -2, 1.5),
    "open_interval": lambda: scalar_case(constraints.open_interval(2.0, 5.0), 2, 5),
    "circular": lambda: scalar_case(constraints.circular, -math.pi, math.pi),
    "independent": lambda: (
        dist.Gamma(jnp.array([1.0, 3.0]), 1.0).to_event(),
        lambda x: -x.sum(),
        lambda x: x,
        [0.5, 1.5],
        -4 * math.log(2),
    ),
    "cat": lambda: (
        flat(
            constraints.independent(
                constraints.cat([constraints.real, constraints.positive], -1, [1, 1]), 1
            ),
            (2,),
        ),
        gaussian,
        lambda x: x,
        [0, ROOT],
        TWO_PI - math.log(2),
    ),
    "complex": lambda: (
        flat(constraints.complex),
        lambda z: gaussian(z.real - 1) + gaussian(z.imag),
        lambda z: jnp.stack([z.real, z.imag]),
        [1, 0],
        TWO_PI,
    ),
    "simplex": lambda: (
        dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])),
        lambda x: jnp.log(x[2]),
        lambda x: x,
        np.array([1, 2, 4]) / 7,
        math.log(1 / 2),
    ),
    "ordered_vector": lambda: (
        flat(constraints.ordered_vector, (2,)),
        gaussian,
        lambda x: x,
        np.array([-1, 1]) / math.sqrt(math.pi),
        TWO_PI - math.log(2),
    ),
    "positive_ordered_vector": lambda: (
        flat(constraints.positive_ordered_vector, (2,)),
        lambda x: -x.sum(),
        lambda x: x,
        [0.5, 1.5],
        -math.log(2),
    ),
    "l1_ball": lambda: (
        flat(constraints.l1_ball, (2,)),
        lambda x: jnp.log1p(x[0]),
        lambda x: x,
        [1 / 6, 0],
        math.log(2),
    ),
    "zero_sum": lambda: (
        dist.ZeroSumNormal(1.0, (3,)),
        lambda x: x[0],
        lambda x: x,
        np.array([2, -1, -1]) / 3,
        1 / 3,
    ),
    "lower_cholesky": lambda: cholesky_case(constraints.lower_cholesky),
    "softplus_lower_cholesky": lambda: cholesky_case(
        constraints.softplus_lower_cholesky
    ),
    "scaled_unit_lower_cholesky": lambda: cholesky_case(
        constraints.scaled_unit_lower_cholesky
    ),
    "corr_cholesky": lambda: correlation_case(dist.LKJCholesky(3, 2.0), square),
    "corr_matrix": lambda: correlation_case(dist.LKJ(3, 2.0), lambda x: x),
    "positive_definite": lambda: wishart_case(
        dist.Wishart(5.0, jnp.eye(2)), lambda x: x
    ),
    "positive_semidefinite": lambda: (
        flat(constraints.positive_semidefinite, (2, 2)),
        lambda x: -jnp.trace(x) / 2,
        lambda x: x,
        3 * np.eye(2),
        3 * math.log(2) + special.multigammaln(1.5, 2),
    ),
}


def tilted(name):
    """A model with this support, a statistic, its mean, and the log evidence."""
    prior, log_factor, *answers = SUPPORTS[name]()
    return lambda: factor("tilt", log_factor(sample("x", prior))), *answers


@pytest.mark.parametrize("name", SUPPORTS)
def test_every_kind_of_support_has_the_right_density(name):
    """By importance sampling in NumPy, which leaves one small program to compile."""
    model, statistic, mean, log_evidence = tilted(name)
    log_density, start, constrain = from_model(model)

    def at(point):
        position = {"x": point.reshape(start["x"].shape)}
        return log_density(position), jnp.ravel(statistic(constrain(position)["x"]))

    # Cauchy tails, as some supports make a funnel.
    points = np.random.default_rng(0).standard_cauchy((2**18, start["x"].size))
    log_q = stats.cauchy.logpdf(points).sum(axis=1)
    # A plain `vmap` of the factorisations in some supports can deadlock.
    evaluate = HostMap(at, jnp.ravel(start["x"]))
    log_joint, values = map(np.float64, evaluate(points.astype(np.float32)))
    # Far out a matrix is singular in float32. The mean shows that no mass is there.
    weights = np.exp(
        np.where(log_joint < np.inf, log_joint, -np.inf) - log_q - log_evidence
    )
    assert_unbiased(weights, 1)
    gaps = np.where(weights[:, None] > 0, values - np.ravel(mean), 0)
    assert_unbiased(weights[:, None] * gaps, 0, 1e-6)  # some are constants
    assert_biased(gaps, 0, 1e-6)  # the same draws without their weights


@pytest.mark.parametrize("name", SUPPORTS)
@pytest.mark.ci_rows("simplex")
def test_every_kind_of_support_with_default_settings(name):
    model, statistic, mean, log_evidence = tilted(name)
    assert_posterior(
        model, {"x": mean}, log_evidence, f=lambda sites: {"x": statistic(sites["x"])}
    )


def test_a_support_with_no_bijection_says_so():
    with pytest.raises(ValueError, match="ProjectedNormalReparam"):
        from_model(lambda: sample("x", dist.ProjectedNormal(jnp.ones(3))))


def saturated_beta():
    p = sample("p", dist.Beta(0.1, 0.1))
    sample("y", dist.Binomial(10, p), obs=10)
    deterministic("rest", 1 - p)


def saturated_simplex():
    p = sample("p", dist.Dirichlet(jnp.full(3, 0.05)))
    sample("y", dist.Multinomial(10, p), obs=jnp.array([10, 0, 0]))
    deterministic("rest", p[2])


def saturated_lower_bound():
    shifted = transforms.AffineTransform(5.0, 1.0, constraints.positive)
    x = sample("p", dist.TransformedDistribution(dist.Gamma(0.1, 1.0), shifted))
    factor("tilt", 5 - x)
    deterministic("rest", x - 5)


def underflowing_rate():
    with plate("groups", 2):
        rate = sample("p", dist.Gamma(0.02, 1.0))
        sample("y", dist.Poisson(rate), obs=jnp.zeros(2))
    deterministic("rest", rate[0])


SATURATED = {
    saturated_beta: (0.1 / 10.2, special.betaln(10.1, 0.1) - special.betaln(0.1, 0.1)),
    saturated_simplex: (
        0.05 / 10.15,
        special.betaln(10.05, 0.1) - special.betaln(0.05, 0.1),
    ),
    saturated_lower_bound: (0.05, -0.1 * math.log(2)),
    underflowing_rate: (0.01, -0.04 * math.log(2)),
}


@pytest.mark.parametrize("model", SATURATED)
@pytest.mark.ci_rows("saturated_simplex")
def test_mass_nearer_to_a_bound_than_floats_reach(model):
    mean, log_evidence = SATURATED[model]
    assert_posterior(model, {"rest": mean}, log_evidence)


def test_numpyros_own_density_fails_that_test():
    found = numpyro.infer.util.initialize_model(FIT_KEY, saturated_beta)
    proposal = uis.proposals.student_t({"p": 10.0}, 10.0)
    logs = uis.diagnostics.log_weights(KEY, lambda x: -found.potential_fn(x), proposal)
    assert_biased(np.exp(logs - SATURATED[saturated_beta][1]), 1)


def singular_factor():
    p = sample("p", dist.Uniform())
    factor("spike", -0.9 * jnp.log1p(-p))


def saturated_correlation():
    sample("p", dist.LKJCholesky(2, 0.1))


@pytest.mark.parametrize("model", [singular_factor, saturated_correlation])
@pytest.mark.ci_rows("singular_factor")
def test_saturation_that_cannot_be_undone_names_the_site(model):
    log_density, start, constrain = from_model(model)
    with pytest.warns(UserWarning, match="site 'p'"):
        proposal = uis.proposals.fit(FIT_KEY, log_density, start)
    summary = uis.estimate(KEY, lambda x: log_density(x), proposal, constrain)
    assert any("site 'p'" in warning for warning in summary.warnings)


@pytest.mark.exhaustive
def test_an_f_that_saturates_names_the_site():
    log_density, _, constrain = from_model(saturated_beta)
    problem = log_density, uis.proposals.student_t({"p": 10.0}, 10.0, 4)
    clipped = uis.estimate(KEY, *problem, lambda x: jnp.log(constrain(x)["rest"]))
    how_far, where = clipped.warnings[:2]
    assert "float32 rounds the mean" in how_far and "site 'p'" in where
    assert uis.estimate(KEY, *problem).warnings == ()


def triangle():
    a = sample("a", dist.Uniform())
    sample("b", flat(constraints.interval(0, 1 - a)))


def below_a_latent():
    a = sample("a", dist.Exponential(1.0))
    b = sample("b", flat(constraints.less_than(a)))
    factor("decay", b - a)


def nested_uniforms():
    a = sample("a", dist.Uniform())
    sample("b", dist.Uniform(0, a).expand([2]).to_event())


@pytest.mark.parametrize(
    ("model", "means", "log_evidence"),
    [
        (triangle, {"a": 1 / 3, "b": 1 / 3}, -math.log(2)),
        (below_a_latent, {"a": 1, "b": 0}, 0),
        (nested_uniforms, {"a": 1 / 2, "b": 1 / 4}, 0),
    ],
)
@pytest.mark.ci_rows("below_a_latent")
def test_bounds_that_move(model, means, log_evidence):
    assert_posterior(model, means, log_evidence)


DATA = np.array([1.0, 2.0])


def pareto(t):
    sample("y", dist.Pareto(t, 2.0), obs=DATA)


def shifted_exponential(t):
    law = dist.Exponential(1.0, validate_args=False)
    sample(
        "y",
        dist.TransformedDistribution(law, transforms.AffineTransform(t, 1)),
        obs=DATA,
    )


def uniform_in_scan(t):
    scan(lambda _, y: (None, sample("y", dist.Uniform(0, t), obs=y)), None, DATA)


def uniform_far_out(t):
    sample("y", dist.Uniform(0, t), obs=np.array([0.3, 40]))


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize(
    ("observe", "likelihood", "low", "high"),
    [
        (pareto, lambda t: t**4 / 2, 0, 1),
        (shifted_exponential, lambda t: np.exp(2 * t - 3), 0, 1),
        (uniform_in_scan, lambda t: t**-2, 2, 100),
        (uniform_far_out, lambda t: t**-2, 40, 200),
    ],
)
@pytest.mark.ci_rows("pareto-<lambda>-0-1-True")
def test_data_that_bound_a_latent(observe, likelihood, low, high, validate):
    def density(t):
        return 0.5 * np.exp(-(t - low) / 2) * likelihood(t)

    mean, log_evidence = quadrature(density, float, low, high)
    with numpyro.validation_enabled(validate):
        assert_posterior(
            lambda: observe(sample("t", dist.Exponential(0.5))),
            {"t": mean},
            log_evidence - low / 2,
        )


def test_a_start_is_found_beyond_many_bounds_or_the_site_is_named():
    def model(data):
        with plate("groups", 20):
            sample("y", dist.Uniform(0, sample("t", dist.Exponential(0.5))), obs=data)

    log_density, start, _ = from_model(model, np.linspace(1, 50, 20))
    assert np.isfinite(log_density(start))
    with pytest.raises(RuntimeError, match=r"trouble is with \['y'\]"):
        from_model(model, np.linspace(-1, 50, 20))


def test_data_that_validation_would_refuse_stay_the_users_choice():
    def model():
        rate = sample("rate", dist.Exponential(1.0))
        sample("count", dist.Poisson(rate), obs=2.5)
        sample("wait", dist.Exponential(rate), obs=0.0)
        sample("angle", dist.VonMises(0.0, rate), obs=5.0)

    with numpyro.validation_enabled(False):
        log_density, start, _ = from_model(model)
        expected = -numpyro.infer.util.potential_energy(model, (), {}, start)
        assert float(log_density(start)) == pytest.approx(float(expected), abs=1e-5)


SEEN = np.array([True, False, True])
NORMAL_EVIDENCE = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf([1, 2])


def with_obs_mask(seen=SEEN):
    mu = sample("mu", dist.Normal())
    with plate("rows", 3):
        sample("y", dist.Normal(mu), obs=np.array([1, np.nan, 2]), obs_mask=seen)


def test_an_obs_mask_imputes_only_what_is_missing():
    means = {"mu": 1, "y": [1, 1, 2], "y_unobserved": [1, 1, 2]}
    _, start, _ = assert_posterior(with_obs_mask, means, NORMAL_EVIDENCE)
    assert start["y_unobserved"].shape == (1,)


def test_a_traced_mask_gives_the_same_evidence():
    def log_z(seen):
        log_density, start, _ = from_model(with_obs_mask, seen)
        problem = log_density, uis.proposals.laplace(log_density, start)
        block = uis.importance_block(*problem, num_particles=2)
        return run(uis.log_normalizer, 20_000, *problem, num_particles=2), run(
            block, 20_000
        )

    unbiased, bound = jax.jit(log_z)(SEEN)
    assert_unbiased(unbiased.value, NORMAL_EVIDENCE)
    assert_biased(bound.log_z, NORMAL_EVIDENCE)


def padded_groups():
    with plate("groups", 3), handlers.mask(mask=SEEN):
        rate = sample("mu", dist.Gamma(2.0, 1.0))
        sample("y", dist.Poisson(rate), obs=np.array([0, -1, 1]))


def missing_coin():
    p = sample("mu", dist.Uniform())
    with plate("tosses", 3):
        sample("y", dist.Bernoulli(p), obs=np.array([1, 0, 1]), obs_mask=SEEN)


def masked_but_used():
    with plate("rows", 3):
        mu = sample("mu", dist.Normal().mask(SEEN))
        sample("y", dist.Normal(mu), obs=np.full(3, 2.0))


def tempered_prior():
    with handlers.scale(scale=0.5), handlers.scope(prefix="inner"):
        sample("mu", dist.Exponential(1.0))


@pytest.mark.parametrize(
    ("model", "means", "log_evidence"),
    [
        (padded_groups, {"mu": [1, 1, 1.5]}, 2 * math.log(1 / 4)),
        (missing_coin, {"mu": 0.75, "y": [1, 0.75, 1]}, math.log(1 / 3)),
        (masked_but_used, {"mu": [1, 2, 1]}, 2 * stats.norm.logpdf(2, 0, 2**0.5)),
        (tempered_prior, {"inner/mu": 2}, math.log(2)),
    ],
)
@pytest.mark.ci_rows("masked_but_used")
def test_other_masks_and_scales(model, means, log_evidence):
    assert_posterior(model, means, log_evidence)


@pytest.mark.exhaustive
def test_latents_inside_scan():
    def model():
        def step(level, _):
            level = sample("level", dist.Uniform(0, level))
            return level, level

        scan(step, jnp.ones(()), None, length=3)

    assert_posterior(model, {"level": [1 / 2, 1 / 4, 1 / 8]}, 0)


POINTS = np.array([0.5, 2.5, 1.0])


def one_switch():
    mu = sample("mu", dist.Normal())
    z = sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
    loc = deterministic("loc", mu + 2 * z)
    with plate("points", 3):
        sample("y", dist.Normal(loc), obs=POINTS)


def a_switch_for_each_point():
    mu = sample("mu", dist.Normal())
    with plate("points", 3):
        z = sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(deterministic("loc", mu + 2 * z)), obs=POINTS)


def a_chain_of_switches():
    mu, z, locs = sample("mu", dist.Normal()), 0, []
    for time, y in enumerate(POINTS):
        z = sample(
            f"z{time}", dist.Bernoulli(0.3 + 0.5 * z), infer={"enumerate": "parallel"}
        )
        sample(f"y{time}", dist.Normal(mu + 2 * z), obs=y)
        locs.append(mu + 2 * z)
    deterministic("loc", jnp.stack(jnp.broadcast_arrays(*locs), axis=-1))


def switch_prior(model, z):
    chances = 0.3 + 0.5 * np.r_[0, z[:-1]] * (model is a_chain_of_switches)
    each = np.where(z, chances, 1 - chances)
    return each[0] * (z == z[0]).all() if model is one_switch else each.prod()


@pytest.mark.parametrize(
    "model", [one_switch, a_switch_for_each_point, a_chain_of_switches]
)
@pytest.mark.ci_rows("one_switch")
def test_a_deterministic_site_is_averaged_over_enumerated_ones(model):
    switches = np.array([*itertools.product([0, 1], repeat=3)])
    residuals = POINTS - 2 * switches
    masses = [switch_prior(model, z) for z in switches]
    masses *= stats.multivariate_normal(cov=np.eye(3) + 1).pdf(residuals)
    locs = residuals.sum(axis=1, keepdims=True) / 4 + 2 * switches
    means = {
        "loc": np.average(locs, axis=0, weights=masses),
        "square": np.average(locs**2 + 1 / 4, axis=0, weights=masses),
    }
    assert_posterior(
        model,
        means,
        math.log(masses.sum()),
        f=lambda sites: {"loc": sites["loc"], "square": sites["loc"] ** 2},
    )


@pytest.mark.exhaustive
def test_a_hidden_markov_model_in_scan_with_bounds_and_constrained_latents():
    def model():
        t = sample("t", dist.Exponential(1.0))

        def step(last, y):
            z = sample(
                "z", dist.Bernoulli(0.3 + 0.5 * last), infer={"enumerate": "parallel"}
            )
            deterministic("twice", 2 * sample("free", dist.Exponential(2.0)))
            sample("y", dist.Uniform(0, deterministic("top", t + z)), obs=y)
            return z, None

        scan(step, 0, jnp.asarray(POINTS))

    def density(t):
        return np.exp(-t) * sum(
            switch_prior(a_chain_of_switches, z) * np.prod((t + z >= POINTS) / (t + z))
            for z in np.array([*itertools.product([0, 1], repeat=3)])
        )

    grid = np.arange(0.001, 20, 0.002)
    masses = 0.002 * np.array([*map(density, grid)])
    means = {"t": np.average(grid, weights=masses), "twice": 1}
    with pytest.warns(UserWarning, match=r"leaves out the sites \('top',\)"):
        assert_posterior(model, means, math.log(masses.sum()))


def test_what_has_no_fixed_density_says_so():
    def subsampled():
        with plate("rows", 10, subsample_size=2):
            sample("x", dist.Normal())

    def noisy():
        sample("x", dist.Normal(jax.random.normal(numpyro.prng_key())))

    def noisy_prediction():
        noise = jax.random.normal(numpyro.prng_key())
        numpyro.deterministic("y", sample("x", dist.Normal()) + noise)

    def switched_support():
        sample("x", dist.Uniform(0, 1 + sample("z", dist.Bernoulli(0.5))))

    def no_plate():
        z = sample("z", dist.Bernoulli(0.5))
        sample("y", dist.Normal(sample("x", dist.Normal()) + z), obs=DATA)

    with pytest.raises(ValueError, match="hides the Jacobian of 'mu'"):
        from_model(handlers.block(lambda: sample("mu", dist.Uniform()), expose=["mu"]))
    with pytest.raises(ValueError, match="'y' has a batch axis"):
        from_model(no_plate)
    with pytest.raises(ValueError, match="Leave out subsample_size"):
        from_model(subsampled)
    for model in (noisy, noisy_prediction):
        with pytest.warns(UserWarning, match="same key"):
            from_model(model)
    with pytest.raises(ValueError, match="'x' depends on an enumerated site"):
        from_model(switched_support)
    with pytest.raises(RuntimeError, match="'n' cannot be enumerated"):
        from_model(lambda: sample("x", dist.Normal(sample("n", dist.Poisson(1.0)))))


def test_where_numpyro_is_right_the_density_is_the_same():
    def model():
        x = sample("x", dist.TruncatedNormal(low=-DATA, high=DATA + 1))
        scale = sample("scale", dist.LogNormal(), sample_shape=(3,)).mean()
        shares = sample("shares", dist.Dirichlet(jnp.ones((2, 3))))
        counts = np.array([[9, 0, 0], [1, 0, 1]])
        sample("counts", dist.Multinomial(counts.sum(axis=1), shares), obs=counts)
        sample("folded", dist.FoldedDistribution(dist.Uniform(-3 - scale, 1)), obs=2.0)
        mixing = dist.Categorical(shares[0, :2] / shares[0, :2].sum())
        parts = [dist.Normal(x[0]), dist.Cauchy(x[1])]
        sample("mixed", dist.Mixture(mixing, parts), obs=DATA)
        sample("all", dist.Normal(x), obs=DATA, obs_mask=np.ones(2, bool))

    log_density, start, _ = from_model(model)
    assert start["all_unobserved"].size == 0
    position = jax.tree.map(lambda x: x + jnp.cos(x + 1), start)
    theirs = {**position, "all_unobserved": jnp.zeros(2)}
    expected = -numpyro.infer.util.potential_energy(model, (), {}, theirs)
    assert float(log_density(position)) == pytest.approx(float(expected), abs=1e-4)


def test_params_stay_fixed_and_constrain_takes_a_batch():
    def model():
        sample("x", dist.Exponential(numpyro.param("rate", 2.0)))

    with warnings.catch_warnings(action="error"):
        log_density, _, constrain = from_model(model)
    assert log_density({"x": 0.0}) == pytest.approx(math.log(2) - 2)
    np.testing.assert_allclose(
        constrain({"x": jnp.zeros((2, 3))})["x"], np.ones((2, 3))
    )


CENSORED = np.array([True, False, False]), np.array([False, True, False])
AS_NUMPYRO_HAS_IT = {
    "censored": (
        lambda x: dist.IntervalCensoredDistribution(dist.LogNormal(x), *CENSORED),
        np.array([[-np.inf, 1.5], [2.0, np.inf], [0.5, 1.0]]),
    ),
    "on the bounds": (
        lambda x: dist.LogUniform(np.geomspace(0.1, 7, 50), np.geomspace(9, 700, 50)),
        np.stack([np.geomspace(0.1, 7, 50), np.geomspace(9, 700, 50)]),
    ),
}


@pytest.mark.parametrize("name", AS_NUMPYRO_HAS_IT)
@pytest.mark.slow
def test_data_that_a_law_accepts_are_not_second_guessed(name):
    law, data = AS_NUMPYRO_HAS_IT[name]

    def model():
        numpyro.sample("y", law(numpyro.sample("x", dist.Normal())), obs=data)

    expected = dist.Normal().log_prob(0.3) + law(0.3).log_prob(data).sum()
    assert np.isfinite(expected)
    found = jax.jit(from_model(model).log_density)({"x": 0.3})
    np.testing.assert_allclose(found, expected, rtol=1e-5)
